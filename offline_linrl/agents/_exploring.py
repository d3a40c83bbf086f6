"""An agent that sometimes tries the other actions, so that the next log can speak for them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from offline_linrl._display import html
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util import Array, InputError, PathLike, checks, warn
from offline_linrl._util.arrays import draw
from offline_linrl._util.text import number
from offline_linrl.agents._base import Agent, Stored, setting
from offline_linrl.agents._single import SingleAgent
from offline_linrl.features._states import States
from offline_linrl.solvers._rounding import ROUNDING


@dataclass(kw_only=True, eq=False, repr=False)
class Exploring(SingleAgent):
    """The agent that `explore` makes.

    Attributes
    ----------
    agent_
        The agent that it follows when it does not explore.
    """

    share: float = setting(0.1, partial(checks.real, low=0, high=1))

    _uses_dataset_features = False
    _logs_propensities = True

    def learn(self, problem: Problem) -> Any:
        raise InputError("An exploring agent is not fitted. Fit the agent, and call ol.explore again.")

    def __repr__(self) -> str:
        return f"explore({self.agent_!r}, {self.share:g})"

    def set_params(self, **params: Any) -> Self:
        """As for every agent, but since this one is not fitted, a new `share` or `seed` holds at once."""
        super().set_params(**params)
        self._params_at_fit = None
        if "seed" in params:
            self._rng = np.random.default_rng(self.seed)
        if "share" in params:
            _warn_of_overspending(self.agent_, self.share)
        return self

    def __sklearn_clone__(self) -> Self:
        """It cannot be fitted, so a clone explores around the same fitted agent."""
        return super().__sklearn_clone__()._around(self.agent_)

    def _html_body(self) -> str:
        return html.paragraph(f"Tries another action with the chance {self.share:g}.") + self.agent_._html_body()

    def export(self, path: PathLike) -> None:
        """An export gives only the action, so this is refused."""
        raise InputError(
            "An exploring agent must record its propensities, but an export gives only the action. Use recommend, or "
            "export its agent_."
        )

    def _around(self, agent: SingleAgent) -> Self:
        self._adopt(agent._fitted(), agent.features_, agent._seen)
        self._header = agent._fitted()
        self.agent_ = agent
        return self

    def _stored(self) -> Stored:
        stored = self.agent_._stored()
        record = stored.record | {"exploring": {"share": self.share, "seed": self.seed}}
        return replace(stored, record=record, version=max(stored.version, 3))

    def _probabilities(self, states: States, stage: int) -> Array:
        usual = self.agent_._probabilities(states, stage)
        allowed = np.ones(usual.shape, bool) if states.allowed is None else states.allowed
        n_others = allowed.sum(axis=1, keepdims=True) - 1
        exploratory = allowed * (1 - usual) / np.maximum(n_others, 1)
        return np.where(n_others > 0, (1 - self.share) * usual + self.share * exploratory, usual)

    def _choices(self, states: States, stage: int) -> Array:
        return draw(self._probabilities(states, stage), np.arange(len(states)), self._rng)

    def _draws(self) -> bool:
        return True

    def _draws_by_case(self) -> bool:
        return True

    def _q(self, states: States, stage: int) -> Array:
        return self.agent_._q(states, stage)

    def _support(self, states: States, stage: int) -> Array:
        return self.agent_._support(states, stage)

    def _needs_step(self) -> bool:
        return self.agent_._needs_step()

    def _stationary(self) -> bool:
        return self.agent_._stationary()

    def _steady(self) -> int:
        return self.agent_._steady()

    def _stage(self, step: int) -> int:
        return self.agent_._stage(step)


def explore(agent: Any, share: float, *, seed: int | None = None) -> Exploring:
    """An agent that acts like this one, but with the chance `share` takes one of the other allowed actions, evenly.

    Its `recommend` adds the `propensity` of what it drew. Add the rewards to that table, and it is the next log.

    Parameters
    ----------
    agent
        A fitted agent or a tree, with a list of actions.
    seed
        Fixes the draws. By default they are fresh.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> import pandas as pd
    >>> agent = ol.explore(ol.AdaptivePEVI().fit("datasets/inventory.csv"), 0.1, seed=0)
    >>> advice = agent.recommend(pd.DataFrame({"stock": [0, 9]}), step=0)
    >>> advice[["recommended_action", "propensity"]].to_numpy().tolist()
    [['order 5', 0.9], ['order 0', 0.9]]
    """
    agent = agent.agent_ if isinstance(agent, Exploring) else agent
    if not isinstance(agent, SingleAgent) or agent._own_spaces().game:
        description = "a game's" if isinstance(agent, Agent) else checks.show(agent)
        raise InputError(
            f"explore needs a fitted agent for one decision-maker, but this is {description}. For a result of improve, "
            "pass its agent; for any other policy, use ol.policies.EpsilonGreedy."
        )
    remedy = "Add noise of a known density yourself, and log that as the propensity."
    agent._own_spaces().action.require_list("explore draws from a list of actions", remedy)
    exploring = around(agent._as_fitted(), share, seed)
    _warn_of_overspending(agent, exploring.share)
    return exploring


def around(agent: SingleAgent, share: float, seed: int | None) -> Exploring:
    return Exploring(share=share, seed=seed, discount=agent.discount)._around(agent)


def _warn_of_overspending(agent: SingleAgent, share: float) -> None:
    plan = agent._spending
    if plan is None or plan.budget is None:
        return
    means = plan.tariff.means
    exploratory_spend = (plan.decisions * means.sum() - plan.spend) / max(len(means) - 1, 1)
    spend = (1 - share) * plan.spend + share * exploratory_spend
    if spend > plan.budget * (1 + ROUNDING):
        warn(
            f"Exploring spends too: about {number(spend)} an episode in all, where the budget is "
            f"{number(plan.budget)}. To keep that, explore less, or fit the agent with a lower budget."
        )
