"""Choosing among cautions by their value on held-out episodes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.behavior import LearnedBehavior, behavior_policy
from offline_linrl._engine.blocks import Block
from offline_linrl._engine.choice import Stage, settled_steps
from offline_linrl._engine.fitted_q import FittedQEvaluation, Occupancy
from offline_linrl._engine.fixed_policy import FixedPolicy, pooled_rows
from offline_linrl._engine.folds import folds_of, units_of
from offline_linrl._engine.metric import with_learned_metric
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.sample import bounded
from offline_linrl._engine.sequential import Trace, carry_over
from offline_linrl._engine.shard import Sums
from offline_linrl._runtime import threads
from offline_linrl._util import Array
from offline_linrl.agents._adaptive.cautious import cautious_pass
from offline_linrl.agents._adaptive.values import LOGGED, Caution
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._states import States


def candidates(problem: Problem, min_count: float) -> dict[str, Caution]:
    """The cautions that suit the features. The first is the default."""
    features = problem.features
    table: dict[str, Any] = tuning.APPROXIMATE_CAUTIONS if features._approximate else tuning.EXACT_CAUTIONS
    if features._learns_metric:
        table = {**table, "balanced": (tuning.LEARNED_RADIUS, 0.0, 0.0, problem.softness), "bold": ()}
    return {name: Caution(*own)._replace(min_count=min_count) for name, own in table.items()}


class Selection(NamedTuple):
    name: str
    scores: dict[str, float]  # Each candidate's held-out score; empty if there were too few episodes.


class _HeldOut(NamedTuple):
    stages: list[Stage]
    occupancy: Occupancy
    problem: Problem


class Selector:
    """Each half of the episodes scores the policies learned on the other.

    With approximate features, the scores are corrected by `behavior`, a model of the logged policy with features and
    trees of its own, so that they do not share the candidates' blind spots.
    """

    def __init__(
        self,
        problem: Problem,
        cautions: dict[str, Caution],
        pooled: bool,
        seed: int | None,
        behavior: LearnedBehavior | None,
    ) -> None:
        self.cautions, self.pooled, self.behavior = cautions, pooled, behavior
        self.learned, self.look_ahead = problem.features._learns_metric, _look_ahead(problem) if pooled else None
        self.seen = min(1.0, tuning.SELECTION_ROWS / problem.dataset.n_steps) if behavior else 1.0
        if behavior:
            rows = min(tuning.SELECTION_ROWS, tuning.SELECTION_WORK // (self.look_ahead or 1))
            sample = bounded(problem.dataset, rows, tuning.SELECTION_EPISODES)
            # The trees serve the logged actions' chances alone: the agent that is returned will not have them.
            episodes = replace(sample._whole(), probabilities=behavior.of_logged(sample._whole()))
            problem = problem.on(Dataset(sample._header, [episodes]), local=True)
            self.behavior = behavior = behavior.without_trees(logged=True)
        self.problem, self.halves = problem, folds_of(problem.dataset, 2, seed)
        self.rows = [problem.rows(pooled, half, units=True, behavior=behavior) for half in self.halves]

    @progress.stage("Choosing how cautious to be", 0.5, 8)
    def select(self, fall_back: bool) -> Selection:
        problem = self.problem
        fall_back = fall_back and not problem.transitions  # Those have no returns to compare with.
        modelled = problem.features._form != "dense"  # Those cannot tell how often an action was taken.
        concentrated = modelled and self._is_concentrated()
        unscored = ["wary"] if concentrated else ["wary", "imitative"]
        # Boldness shows its cost beyond the look-ahead of the scores. On learned features it differs in nothing else.
        short = self.behavior is not None and 2 * (self.look_ahead or problem.horizon) < problem.horizon
        unscored += ["bold"] * (self.learned or short)
        names = [name for name in self.cautions if name not in unscored]
        if len(names) == 1 and not fall_back:
            return Selection(names[0], {})
        cautions = [self.cautions[name] for name in names]
        folds = threads.each(lambda fold: self._held_out(fold, cautions), (0, 1), threaded=self.learned)
        steps = len(folds[0].stages)
        values = np.mean([fold.occupancy.values for fold in folds], axis=0)
        values = np.clip(values, *problem.bounds(problem.horizon - steps))
        influences = np.hstack([fold.occupancy.influences for fold in folds]) / 2
        errors = np.linalg.norm(influences - influences[0], axis=1) + 1e-9 * problem.scale
        margins = np.where(np.arange(len(names)), tuning.SELECTION_MARGIN, 0)
        if concentrated and not self.learned:  # Such a log is imitated unless that is shown to be worse.
            margins[names.index("imitative")] = -np.dot(tuning.IMITATION_MARGIN, [1, problem.dataset.n_episodes**-0.5])
        best = int((values - values[0] - margins * errors).argmax())
        scores = dict(zip(names, values.tolist(), strict=True))
        if not (modelled and fall_back):
            return Selection(names[best], scores)
        logged = [_logged_value(half, problem, steps) for half in self.halves]
        scores[LOGGED] = float(np.mean([value for value, _ in logged]))
        gain = values[best] - scores[LOGGED]
        error = np.linalg.norm(influences[best] - np.hstack([own for _, own in logged]) / 2) + 1e-9 * problem.scale
        if self.behavior and problem.horizon > 1:
            if self._ran_away(values, influences)[[0, best]].any():
                return Selection(LOGGED, scores)
            chances = self.behavior.of_logged
            traces = threads.each(lambda own: Trace(own.problem, own.stages, chances), folds, threaded=self.learned)
            gain -= carry_over(traces)[best]
        # Scores with doubt are pessimistic already, and those of a sample understate what all the data can teach.
        margin = tuning.FALLBACK_MARGIN * (2 * self.seen - 1) * self.learned
        margin = margin if self.behavior else -tuning.EXACT_FALLBACK_MARGIN
        return Selection(names[best] if gain >= margin * error else LOGGED, scores)

    def _ran_away(self, values: Array, influences: Array) -> Array:
        """Flags of the scores that lie beyond every logged return, and are less precise than a few episodes. Where
        they see only the start of the horizon, a runaway may not have got that far, and the second is enough."""
        tolerable = self.problem.dataset.returns.std() / np.sqrt(tuning.RUNAWAY_EPISODES)
        beyond = np.clip(values, *self.problem.logged_bounds) != values
        beyond |= 2 * (self.look_ahead or self.problem.horizon) < self.problem.horizon
        return np.asarray(beyond & (np.linalg.norm(influences, axis=1) > tolerable))

    def _held_out(self, fold: int, cautions: list[Caution]) -> _HeldOut:
        """The values on one half of the policies learned on the other, and the problem on that half."""
        problem, (train, test), behavior = self.problem, self.rows[:: 1 - 2 * fold], self.behavior
        if self.learned:  # A metric that had seen the other half would flatter the policies.
            problem = with_learned_metric(problem.on(self.halves[fold]), self.pooled, tuning.METRIC_FEATURES)
            train = problem.rows(self.pooled)
            test = problem.rows(self.pooled, self.halves[1 - fold], units=True, behavior=behavior)
        stages = cautious_pass(problem, train, cautions, behavior, self.look_ahead)
        stationary = self.pooled and len(stages) >= tuning.STATIONARY_FROM and train.layout.clock is None

        def probabilities(states: States, step: int) -> Array:
            return stages[0 if stationary else step].policy(states)

        approximate = problem.features._approximate
        outside, plausible = (-1, problem.logged_bounds) if approximate else (0, problem.bounds(0))
        doubt = 0.0 if self.learned else tuning.SELECTION_DOUBT[approximate]
        fills = np.full(len(cautions), outside)
        target = FixedPolicy(
            probabilities,
            fills,
            doubt,
            None,
            len(stages) if stationary else settled_steps(stages),
            behavior,
            plausible,
            pooled_rows(problem),
        )
        evaluation = FittedQEvaluation(test, target, self.look_ahead)
        return _HeldOut(evaluation.stages, evaluation.occupancy, problem.on(self.halves[1 - fold]))

    def _is_concentrated(self) -> bool:
        """Whether a state's commonest action takes much more than an even share of its rows."""
        rows, model = self.rows[0], self.behavior
        behavior, least = model or behavior_policy(rows, 0), tuning.CONCENTRATION[rows.features._approximate]

        def sums(block: Block) -> Sums:
            often = behavior.probabilities(block.here)
            even = 1 / block.here.spaces.n_actions if block.here.masks is None else 1 / block.here.masks.sum(axis=1)
            return ((often.max(axis=1) - even - least * (1 - even))[block.states] @ block.counts,)

        return bool((rows.total(0, sums) or (0,))[0] > 0)


def _look_ahead(problem: Problem) -> int:
    """Of pooled passes that only serve to choose. Approximate features say little beyond two mean episodes."""
    reach = max(tuning.STATIONARY_FROM, round(2 * problem.mean_length))
    return min(
        problem.horizon, tuning.SELECTION_LOOK_AHEAD, reach if problem.features._approximate else problem.horizon
    )


def _logged_value(dataset: Dataset, problem: Problem, steps: int) -> tuple[float, Array]:
    """The mean return of the first steps, and its influences. An episode that was cut short goes on at its own pace."""
    discount, weights = problem.discount, np.cumsum(problem.discount ** np.arange(steps))

    def returns(chunk: Episodes) -> Array:
        own = np.add.reduceat(chunk.rewards * discount ** chunk.steps() * (chunk.steps() < steps), chunk.offsets[:-1])
        return np.asarray(
            own * np.where(chunk.terminated, 1, weights[-1] / weights[np.minimum(chunk.lengths, steps) - 1])
        )

    each = dataset._gather(returns)
    return float(each.mean()), np.bincount(units_of(dataset), each - each.mean()) / len(each)
