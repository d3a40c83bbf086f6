"""Choosing among cautions by their value on held-out episodes."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._cautious import cautious_pass
from offline_linrl.agents._cautious_q import Caution
from offline_linrl.agents._decisions import served
from offline_linrl.agents._fqe import Evaluation, Target, fitted_q
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._propensity import Propensity
from offline_linrl.agents._source import Source, Sums, deal
from offline_linrl.agents._support import habits, support_of
from offline_linrl.features._base import DenseMap
from offline_linrl.features._states import States

# In each set, the first is the default. Approximate features err most where data is thin and gain from a
# soft backup; with the others, the estimates are unbiased and only their noise needs guarding against.
_EXACT = {
    "balanced": Caution(radius=0.4, doubt=0.15),
    "imitative": Caution(radius=1.0, doubt=0.3, lean=3.0),
    "bold": Caution(),
}
_APPROXIMATE = {
    "balanced": Caution(doubt=0.85, softness=0.15),
    "imitative": Caution(lean=3.0, softness=1.0),
    "bold": Caution(radius=0.5, doubt=0.03),
    "wary": Caution(lean=30.0, softness=1.0),  # Not scored: the last resort.
}
_GAME = {"balanced": Caution(radius=0.15, doubt=0.02), "wary": Caution(radius=1.0, doubt=0.2)}

_MIN_EPISODES = 10
_MAX_LOOK_AHEAD = 200  # Of pooled passes that only serve to choose; if approximate, also two mean episodes.
_STATIONARY_FROM = 30  # From this horizon on, a pooled candidate is judged by its first step's policy.
_MARGIN = 2.0  # Standard errors by which a candidate must beat the default.


class Selection(NamedTuple):
    name: str
    caution: Caution
    values: dict[str, float]  # Each candidate's held-out score; empty if there were too few episodes.

    def record(self) -> dict[str, Any]:
        return {"candidate": self.name, **self.caution._asdict(), "held_out_scores": self.values}


def candidates(problem: Problem) -> dict[str, Caution]:
    return _GAME if problem.spaces.game else _APPROXIMATE if problem.features._approximate else _EXACT


def select(
    problem: Problem, options: dict[str, Caution], pooled: bool, sides: tuple[int, ...], seed: int | None
) -> list[Selection]:
    """For each side, the caution to use. Each half of the episodes scores the policies learned on the other."""
    dataset = problem.dataset
    if dataset.n_episodes < _MIN_EPISODES:
        return [Selection("balanced", options["balanced"], {}) for _ in sides]
    first = deal(dataset.n_episodes, 2, seed) == 0
    halves = [problem.source(pooled, dataset._subset(own), units=True) for own in (first, ~first)]
    # Features that tie actions together cannot tell how often each was taken.
    habit = "imitative" in options and not isinstance(problem.features, DenseMap) and _has_habit(halves[0])
    unscored = [] if problem.spaces.game else ["wary"] if habit else ["wary", "imitative"]
    names = [name for name in options if name not in unscored]
    cautions = [options[name] for name in names]
    # Only a log that chose by the state can mislead approximate features about the actions it rarely took.
    propensity = Propensity(dataset) if habit and problem.features._approximate else None
    selections = []
    for side in sides:
        scores = [_held_out(problem, train, test, cautions, side, propensity) for train, test in (halves, halves[::-1])]
        values = np.mean([score.flow.values if propensity else score.values for score in scores], axis=0)
        values = np.clip(values, *problem.bounds(0))
        gains = -side * (values - values[0])
        leads = gains
        if habit or gains.max() > 0:
            influences = np.hstack([score.flow.influences for score in scores]) / 2
            errors = np.linalg.norm(influences - influences[0], axis=1) + 1e-9 * problem.scale
            leads = np.where(np.arange(len(names)) == 0, 0, gains - _MARGIN * errors)
        if habit:  # Logs with a clear habit are imitated unless that is shown to be worse.
            index = names.index("imitative")
            margin = 0.5 + 11 / np.sqrt(dataset.n_episodes)  # The less data, the more a habit is worth.
            leads[index] = gains[index] + margin * errors[index]
        best = int(leads.argmax())
        # A winner that does not even match the log shows that the features are too poor to plan with.
        name = "wary" if propensity and values[best] < _logged_value(problem, len(scores[0].stages)) else names[best]
        selections.append(Selection(name, options[name], dict(zip(names, values.tolist(), strict=True))))
    return selections


def _held_out(
    problem: Problem, train: Source, test: Source, cautions: list[Caution], side: int, propensity: Propensity | None
) -> Evaluation:
    """The values on `test` of the policies learned on `train`."""
    pooled, spaces, approximate = train.layout.pooled, problem.spaces, problem.features._approximate
    reach = max(_STATIONARY_FROM, round(2 * problem.dataset.lengths.mean())) if approximate else _MAX_LOOK_AHEAD
    horizon = min(problem.horizon, _MAX_LOOK_AHEAD, reach) if pooled else None
    stages = cautious_pass(problem, train, cautions, side, horizon)
    stationary = pooled and len(stages) >= _STATIONARY_FROM and train.layout.clock is None

    def probabilities(states: States, step: int) -> Array:
        return stages[0 if stationary else step].policy(states)

    player = served(spaces, side) if spaces.game else None
    outside, doubt, plausible = (side, 0.3, problem.logged_bounds) if approximate else (0, 1.0, problem.bounds(0))
    target = Target(probabilities, np.full(len(cautions), outside), doubt, player, stationary, propensity, plausible)
    return fitted_q(problem, test, target, horizon)


def _logged_value(problem: Problem, steps: int) -> float:
    """The log's mean discounted return over its first steps, as if each episode earned at an even pace."""
    lengths, worth = problem.dataset.lengths, np.cumsum(problem.discount ** np.arange(steps))
    return float(np.mean(problem.dataset.returns / lengths * worth[np.minimum(lengths, steps) - 1]))


def _has_habit(source: Source) -> bool:
    """Whether a state's commonest action takes much more than an even share of its rows."""
    support = support_of(source, 0)

    def sums(block: Block) -> Sums:
        often = habits(block.here, support.factor, support.behavior)
        even = 1 / block.here.spaces.n_actions if block.here.masks is None else 1 / block.here.masks.sum(axis=1)
        excess = often.max(axis=1) - even - (0.4 if support.behavior is None else 0.25) * (1 - even)
        return (excess[block.states] @ block.counts,)

    return bool((source.total(0, sums) or (0,))[0] > 0)
