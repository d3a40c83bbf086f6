"""Which agent `improve` fits, and the policy that comes of it."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

from offline_linrl._engine import tuning
from offline_linrl._util import InputError, checks
from offline_linrl.agents import AdaptivePEVI, AdaptivePMVI, Agent, simplify
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import FeatureMap


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of these names of `improve`, which say what to learn."""

    agent: Any
    features: FeatureMap | None
    seed: int | None
    keep_to_log: bool
    depth: int | None
    budget: float | None
    spend: Any

    def check_suits(self, dataset: Dataset) -> None:
        if dataset.players:
            self._check_for_game()
        if self.agent is not None:
            self._check_agent()

    def _check_for_game(self) -> None:
        if self.keep_to_log:
            raise InputError("keep_to_log is for one agent: in a game, the opponent need not keep to it. Leave it out.")
        if self.depth is not None:
            raise InputError(
                "depth is for one agent: a game's strategies must stay mixed, and a tree's are not. Leave it out."
            )
        if self.budget is not None or self.spend is not None:
            raise InputError("budget and spend are for one agent, but this is a game. Leave them out.")

    def _check_agent(self) -> None:
        agent = self.agent
        if not isinstance(agent, Agent):
            hint = "Call it first." if isinstance(agent, type) else "To judge a fixed policy, use ol.compare."
            raise InputError(f"agent must be an unfitted agent, such as ol.LSVI(), but is {checks.show(agent)}. {hint}")
        if hasattr(agent, "features_"):
            raise InputError(
                "agent must be unfitted, so that it has not seen the held-out episodes, but this "
                f"{type(agent).__name__} has been fitted. Pass a new one; or to judge it as it is, use "
                'ol.compare(agent, "logged", other_log).'
            )
        given = [name for name in ("features", "budget", "spend") if getattr(self, name) is not None]
        if self.keep_to_log or given:
            name = "keep_to_log" if self.keep_to_log else given[0]
            raise InputError(
                f"{name} is for the default agent, but agent= was given too. Give the agent its own settings."
            )


class Candidate(NamedTuple):
    """A learned policy that is to be judged."""

    policy: Any  # The agent itself, or a tree that was made of it.
    agent: Any


def learn(recipe: Recipe, train: Dataset, settings: Settings) -> Candidate:
    agent = _unfitted_agent(recipe, bool(train.players), settings.discount)
    agent.fit(train, memory_limit=settings.memory_limit, client=settings.client)
    policy = agent if recipe.depth is None else simplify(agent, train, depth=recipe.depth)
    return Candidate(policy, agent)


def learn_exploiter(agent: Any, train: Dataset, settings: Settings) -> Agent:
    """A second agent for a game, like the first, which makes the most of the logged opponent."""
    exploiter = AdaptivePMVI(
        features=agent.features,
        discount=settings.discount,
        seed=agent.seed,
        pool_steps=getattr(agent, "chosen_", {}).get("pool_steps", "auto"),
        opponent="logged",
    )
    return exploiter.fit(train, memory_limit=settings.memory_limit, client=settings.client)


def _unfitted_agent(recipe: Recipe, is_game: bool, discount: float) -> Agent:
    """A copy of the user's agent, or else the adaptive one."""
    if recipe.agent is not None:
        agent: Agent = copy.copy(recipe.agent)
        if agent.seed is None:
            agent.seed = recipe.seed
        return agent
    if is_game:
        return AdaptivePMVI(features=recipe.features, discount=discount, seed=recipe.seed)
    return AdaptivePEVI(
        features=recipe.features,
        discount=discount,
        seed=recipe.seed,
        min_count=tuning.ENOUGH_SAMPLES if recipe.keep_to_log else 0.0,
        budget=recipe.budget,
        spend=recipe.spend,
    )
