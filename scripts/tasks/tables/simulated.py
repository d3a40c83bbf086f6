"""The base of the simulated tables of decisions, in which any policy's true value can be measured."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import offline_linrl as ol
from scripts.tasks import SCORING_SEED

Columns = dict[str, Any]  # For each name, an array with an entry for each running episode.
Rule = Callable[[pd.DataFrame, int], Any]  # From the cases at one step, and that step, to their actions.


class TableTask:
    """A task whose episodes all advance together. A subclass gives `reset`, `step` and perhaps `propensities`.

    The state is a dict of columns. Those whose names start with "_" are hidden from the log and from policies.
    """

    title: str
    horizon = 1
    n_actions = 2
    episodes = 10_000  # In a log.
    trials = 20_000  # The episodes on which a policy is scored.
    logs_propensities = False
    read_options: ClassVar[dict[str, Any]] = {}  # For read_log.

    def reset(self, rng: np.random.Generator, n: int) -> Columns:
        """The first states of n episodes."""
        raise NotImplementedError

    def step(self, rng: np.random.Generator, state: Columns, action: np.ndarray, step: int) -> tuple[Any, Columns]:
        """The rewards, and the columns that change. Among those, "_ended" flags the episodes that end early."""
        raise NotImplementedError

    def propensities(self, state: Columns, step: int) -> np.ndarray:
        """The behavior policy's probabilities, as (n, actions) or as one row for all."""
        return np.full(self.n_actions, 1 / self.n_actions)

    def behave(self, rng: np.random.Generator, state: Columns, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Actions drawn from the behavior policy, and the propensity of each."""
        n = len(state["_episode"])
        probabilities = np.broadcast_to(self.propensities(state, step), (n, self.n_actions))
        return drawn_actions(probabilities, rng.random(n))

    def play(self, seed: int, n: int, rule: Rule | None) -> Iterator[Columns]:
        """The rows of n episodes, one step at a time. With no rule, the behavior policy acts."""
        rng = np.random.default_rng([seed, 0])
        behavior_rng = np.random.default_rng([seed, 1])
        state = self.reset(rng, n) | {"_episode": np.arange(n)}
        for step in range(self.horizon):
            episodes = state["_episode"]
            visible = {name: column for name, column in state.items() if not name.startswith("_")}
            if rule is None:
                action, propensity = self.behave(behavior_rng, state, step)
                if self.logs_propensities:
                    visible["propensity"] = propensity
            else:
                action_type = float if self.read_options.get("continuous") else int
                action = np.asarray(rule(pd.DataFrame(visible, episodes), step), action_type)
            reward, changes = self.step(rng, state, action, step)
            ended = changes.pop("_ended", np.zeros(len(episodes), bool)) | (step == self.horizon - 1)
            yield visible | {"episode": episodes, "step": step, "action": action, "reward": reward, "done": ended}
            if ended.all():
                return
            state = {name: column[~ended] for name, column in (state | changes).items()}

    def frame(self, seed: int, episodes: int | None = None) -> pd.DataFrame:
        """A log of the behavior policy, as the table that a user would have."""
        steps = map(pd.DataFrame, self.play(seed, episodes or self.episodes, None))
        return pd.concat(steps).sort_values(["episode", "step"], ignore_index=True)

    def log(self, seed: int, episodes: int | None = None, **options: Any) -> ol.Dataset:
        return ol.read_log(self.frame(seed, episodes), **self.read_options | options)

    def behavior_value(self, log: ol.Dataset) -> float:
        return self.score()

    def score(self, policy: Any = None) -> float:
        """The mean return of an agent, of a `Rule`, or with None of the behavior policy."""
        played: list[Columns] = []

        def follow_advice(cases: pd.DataFrame, step: int) -> pd.Series:
            if "history" in getattr(policy, "chosen_", {}):
                undecided = cases.assign(episode=cases.index, step=step)
                advice = policy.recommend(pd.concat([*map(pd.DataFrame, played), undecided], ignore_index=True))
            else:
                advice = policy.recommend(cases, step=step)
            return advised_actions(advice.iloc[-len(cases) :])

        rule = follow_advice if hasattr(policy, "recommend") else policy
        for rows in self.play(SCORING_SEED, self.trials, rule):
            played.append(rows)  # One at a time, as the rule reads them.
        return sum(rows["reward"].sum() for rows in played) / self.trials


def advised_actions(advice: pd.DataFrame) -> pd.Series:
    """The actions in a result of `recommend`, with 0 where the agent gives no advice."""
    actions = advice["recommended_action"]
    return actions.where(actions.notna(), 0)


def drawn_actions(probabilities: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The action that each uniform number picks from its row of (n, actions) probabilities, and its probability."""
    actions = (probabilities.cumsum(axis=1)[:, :-1] <= uniforms[:, None]).sum(axis=1)
    return actions, probabilities[np.arange(len(actions)), actions]


def normals(rng: np.random.Generator, n: int, count: int) -> Columns:
    """So many columns of standard normal numbers, named x0, x1 and so on."""
    return {f"x{i}": column for i, column in enumerate(rng.normal(size=(count, n)))}


def coin(chance: np.ndarray) -> np.ndarray:
    """The (n, 2) probabilities of two actions, from those of action 1."""
    return np.column_stack([1 - chance, chance])


def happens(rng: np.random.Generator, logit: np.ndarray) -> np.ndarray:
    """Flags that are true with these log-odds."""
    return rng.random(len(logit)) < expit(logit)


def explored(logits: list[np.ndarray], share: float) -> np.ndarray:
    """A softmax over each action's logits, mixed with this share of uniform actions."""
    return (1 - share) * softmax(np.column_stack(logits), axis=1) + share / len(logits)
