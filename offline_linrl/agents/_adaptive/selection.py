"""Choosing among cautions by their value on held-out episodes."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior import BehaviorPolicy, behavior_policy, independent_behavior_policy
from offline_linrl._engine.blocks import Block
from offline_linrl._engine.choice import served
from offline_linrl._engine.fitted_q import FittedQEvaluation
from offline_linrl._engine.fixed_policy import FixedPolicy
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.rows import Rows
from offline_linrl._engine.shard import Sums
from offline_linrl._util import Array
from offline_linrl.agents._adaptive.cautious import cautious_pass
from offline_linrl.agents._adaptive.values import Caution
from offline_linrl.features._states import States


class Selection(NamedTuple):
    name: str
    caution: Caution
    values: dict[str, float]  # Each candidate's held-out score; empty if there were too few episodes.

    def record(self) -> dict[str, Any]:
        return {"candidate": self.name, **self.caution._asdict(), "held_out_scores": self.values}


def candidates(problem: Problem) -> dict[str, Caution]:
    single = tuning.APPROXIMATE_CAUTIONS if problem.features._approximate else tuning.EXACT_CAUTIONS
    table: dict[str, Any] = tuning.GAME_CAUTIONS if problem.spaces.game else single
    return {name: Caution(*settings) for name, settings in table.items()}


def select(
    problem: Problem, options: dict[str, Caution], pooled: bool, sides: tuple[int, ...], seed: int | None
) -> list[Selection]:
    """For each side, the caution to use. Each half of the episodes scores the policies learned on the other."""
    dataset = problem.dataset
    if dataset.n_episodes < tuning.SELECTION_EPISODES:
        return [Selection("balanced", options["balanced"], {}) for _ in sides]
    halves = problem.halves(seed, pooled, units=True)
    # Features that tie actions together cannot tell how often each was taken.
    concentrated = "imitative" in options and problem.features._form != "dense" and _is_concentrated(halves[0])
    unscored = [] if problem.spaces.game else ["wary"] if concentrated else ["wary", "imitative"]
    names = [name for name in options if name not in unscored]
    cautions = [options[name] for name in names]
    # Only a log that chose by the state can mislead approximate features about the actions it rarely took.
    behavior = independent_behavior_policy(dataset) if concentrated and problem.features._approximate else None
    selections = []
    for side in sides:
        scores = [_held_out(problem, train, test, cautions, side, behavior) for train, test in (halves, halves[::-1])]
        values = np.mean([score.occupancy.values if behavior else score.values for score in scores], axis=0)
        values = np.clip(values, *problem.bounds(0))
        gains = -side * (values - values[0])
        leads = gains
        if concentrated or gains.max() > 0:
            influences = np.hstack([score.occupancy.influences for score in scores]) / 2
            errors = np.linalg.norm(influences - influences[0], axis=1) + 1e-9 * problem.scale
            leads = np.where(np.arange(len(names)) == 0, 0, gains - tuning.SELECTION_MARGIN * errors)
        if concentrated:  # Logs that clearly prefer some actions are imitated unless that is shown to be worse.
            index = names.index("imitative")
            margin = np.dot(tuning.IMITATION_MARGIN, [1, dataset.n_episodes**-0.5])
            leads[index] = gains[index] + margin * errors[index]
        best = int(leads.argmax())
        # A winner that does not even match the log shows that the features are too poor to plan with.
        name = "wary" if behavior and values[best] < _logged_value(problem, len(scores[0].stages)) else names[best]
        selections.append(Selection(name, options[name], dict(zip(names, values.tolist(), strict=True))))
    return selections


def _held_out(
    problem: Problem, train: Rows, test: Rows, cautions: list[Caution], side: int, behavior: BehaviorPolicy | None
) -> FittedQEvaluation:
    """The values on `test` of the policies learned on `train`."""
    pooled, spaces, approximate = train.layout.pooled, problem.spaces, problem.features._approximate
    reach = (
        max(tuning.STATIONARY_FROM, round(2 * problem.dataset.lengths.mean()))
        if approximate
        else tuning.SELECTION_LOOK_AHEAD
    )
    horizon = min(problem.horizon, tuning.SELECTION_LOOK_AHEAD, reach) if pooled else None
    stages = cautious_pass(problem, train, cautions, side, horizon)
    stationary = pooled and len(stages) >= tuning.STATIONARY_FROM and train.layout.clock is None

    def probabilities(states: States, step: int) -> Array:
        return stages[0 if stationary else step].policy(states)

    player = served(spaces, side) if spaces.game else None
    outside, plausible = (side, problem.logged_bounds) if approximate else (0, problem.bounds(0))
    doubt = tuning.SELECTION_DOUBT[approximate]
    target = FixedPolicy(probabilities, np.full(len(cautions), outside), doubt, player, stationary, behavior, plausible)
    return FittedQEvaluation(test, target, horizon)


def _logged_value(problem: Problem, steps: int) -> float:
    """The log's mean discounted return over its first steps, as if each episode earned at an even pace."""
    lengths, discounts = problem.dataset.lengths, np.cumsum(problem.discount ** np.arange(steps))
    return float(np.mean(problem.dataset.returns / lengths * discounts[np.minimum(lengths, steps) - 1]))


def _is_concentrated(rows: Rows) -> bool:
    """Whether a state's commonest action takes much more than an even share of its rows."""
    behavior, least = behavior_policy(rows, 0)[0], tuning.CONCENTRATION[rows.features._approximate]

    def sums(block: Block) -> Sums:
        often = behavior.probabilities(block.here)
        even = 1 / block.here.spaces.n_actions if block.here.masks is None else 1 / block.here.masks.sum(axis=1)
        excess = often.max(axis=1) - even - least * (1 - even)
        return (excess[block.states] @ block.counts,)

    return bool((rows.total(0, sums) or (0,))[0] > 0)
