"""The one backward pass. Agents and estimators differ in the parts that they hand it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from offline_linrl._display.progress import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.choice import LOWER, ActionValues, Choice, Greedy, MatrixGame, Stage
from offline_linrl._engine.backups.regression import Fit, Ridge, RowWeights, regress
from offline_linrl._engine.backups.search import Search
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.sums import Objective, Rows
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, checks


@cached()
def next_values(block: Block, following: Stage | None, discount: float) -> Array:
    """γ·V_{t+1} at the block's next states: (C or 1, len(there))."""
    return np.zeros((1, len(block.there))) if following is None else discount * following.values(block.there)


@dataclass(frozen=True, eq=False)
class Bellman(Identified):
    """The targets y = r + γ·V_{t+1}(x′), for `count` value functions."""

    following: Stage | None
    discount: float
    count: int

    def __call__(self, block: Block) -> Array:
        return _target_sums(block, self)

    def next_values(self, block: Block) -> Array:
        values = next_values(block, self.following, self.discount)
        return values if len(values) == self.count else np.broadcast_to(values, (self.count, len(block.there)))


@cached()
def _target_sums(block: Block, targets: Bellman) -> Array:
    sums: Array = block.rewards + block.sum_next(targets.next_values(block))
    return sums


@cached()
def squared_targets(block: Block, targets: Bellman) -> Array:
    return block.squared_targets(targets.next_values(block))


@dataclass(eq=False)
class Backup:
    """What the parts know of the step at hand.

    `step` numbers the rows, and `index` the stages; they differ if a pooled pass looks less far ahead than the horizon.
    `renew` says whether estimates from residuals are due: pooled steps share them until the look-ahead has doubled.
    """

    rows: Rows
    step: int
    index: int
    side: int
    following: Stage | None
    targets: Bellman
    ridge: Ridge
    renew: bool

    @cached_property
    def unweighted(self) -> Fit:
        return regress(self.rows, self.step, self.targets, self.ridge, None, self.targets.count)

    def weighted(self, weights: RowWeights) -> Fit:
        return regress(self.rows, self.step, self.targets, self.ridge.for_weights(self), weights, self.targets.count)


Weights: TypeAlias = Callable[[Backup], RowWeights | None]


def usual_choice(spaces: Spaces, side: int = LOWER) -> Choice:
    return MatrixGame(side) if spaces.game else Search() if spaces.amounts else Greedy()


def backward_pass(
    rows: Rows,
    *,
    penalty: Callable[[Backup, Fit], ActionValues],
    ridge: float | Ridge = 1.0,
    weights: Weights | None = None,
    choice: Choice | None = None,
    targets: Callable[[Stage | None, float, int], Bellman] = Bellman,
    horizon: int | None = None,
    count: int = 1,
    backups: int | None = None,
) -> list[Stage]:
    """For t = H−1 … 0: regress the targets, apply the penalty, and choose actions. Returns a stage for each step.

    Parameters
    ----------
    penalty
        Turns a step's regression into its action values.
    ridge
        λ.
    weights
        The weight of each row, such as `1 / value_variance(...)`. By default 1.
    choice
        How a state's value follows from its action values. By default `Greedy()`, in a game `MatrixGame(LOWER)`,
        and for amounts a search.
    targets, horizon, count, backups
        The package's own: what is regressed, a shorter horizon for pooled rows, the value functions at once, and the
        look-ahead after which all earlier pooled steps share their action values.
    """
    objective, layout = rows.objective, rows.layout
    horizon = horizon or objective.horizon
    choice = choice or usual_choice(rows.features._require_fitted())
    ridge = ridge if isinstance(ridge, Ridge) else Ridge(checks.real("ridge", ridge, strict=True))
    stages: list[Stage] = []
    following, row_weights, repeated = None, None, 0
    with progress(None, horizon) as advance:
        for ahead in range(1, horizon + 1):
            step = objective.horizon - ahead
            has_doubled = ahead.bit_count() == 1
            lacks_weights = weights is not None and row_weights is None
            renew = not layout.pooled or has_doubled or layout.clock == step + 1 or lacks_weights
            own = targets(following, objective.discount, count)
            backup = Backup(rows, step, horizon - ahead, choice.side, following, own, ridge, renew)
            if weights is not None and renew:
                row_weights = weights(backup)
            fit = backup.unweighted if row_weights is None else backup.weighted(row_weights)
            values, ridge = penalty(backup, fit), ridge.after(fit)
            stages.append(following := Stage(values, choice))
            advance(1)
            repeated += layout.pooled and ahead > 2 and values.repeats()
            if repeated > 1 and (
                ahead == backups or has_settled(rows, values.weights, stages[-2].action_values.weights, repeated)
            ):
                stages += _continued(stages, objective, horizon)
                break
    return stages[::-1]


def has_settled(rows: Rows, now: Array, before: Array, steps: int) -> bool:
    """Whether a pooled pass that has taken so many like steps changes no more, or has done all the work that it may."""
    approximate = rows.features._approximate
    if np.abs(now - before).max() <= limits.SETTLED[approximate] * np.abs(now).max():
        return True
    return steps >= 2 * tuning.LOOK_AHEAD and steps * len(now) * _work(rows) >= limits.PASS_WORK[approximate]


@cached()
def _work(rows: Rows) -> int:
    pairs: int = (rows.total(0, lambda block: (len(block.counts),)) or (0,))[0]
    return pairs * rows.features._require_fitted().n_actions


def _continued(stages: list[Stage], objective: Objective, horizon: int) -> Iterator[Stage]:
    """The rest of a settled pass. Only the level of its values still moves, by the same discounted amount a step."""
    last, choice, done, drift = stages[-1].action_values, stages[-1].choice, len(stages), 0.0
    rise = last.centre - stages[-2].action_values.centre
    for steps in range(1, horizon - done + 1):
        drift = objective.discount * (drift + rise)
        yield Stage(last.earlier(steps, drift, *objective.bounds(objective.horizon - done - steps)), choice)
