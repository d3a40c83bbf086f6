"""The one backward pass. Agents and estimators differ in the parts that they hand it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from offline_linrl._display.progress import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.choice import LOWER, ActionValues, Choice, Greedy, MatrixGame, Stage
from offline_linrl._engine.backups.regression import Fit, Ridge, RowWeights, regress
from offline_linrl._engine.backups.search import Search
from offline_linrl._engine.rows.blocks import Block, Layout
from offline_linrl._engine.rows.sums import Objective, Rows
from offline_linrl._runtime.cache import Identified, cached, cached_property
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
        """The (C, p) sums of y over the rows of each pair."""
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
    """The (C, p) sums of y² over the rows of each pair."""
    return block.squared_targets(targets.next_values(block))


@dataclass(eq=False)
class Backup:
    """What the parts know of the step at hand.

    Attributes
    ----------
    step, index
        The number of the rows, and that of the stage. They differ if a pooled pass looks less far than the horizon.
    side
        LOWER or UPPER.
    following
        The stage of the next step; None at the last.
    renew
        Whether estimates from residuals are due. Pooled steps share them until the look-ahead has doubled.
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
        return regress(self.rows, self.step, self.targets, self.ridge, count=self.targets.count)

    def weighted(self, weights: RowWeights) -> Fit:
        return regress(self.rows, self.step, self.targets, self.ridge.for_weights(self), weights, self.targets.count)


Weights: TypeAlias = Callable[[Backup], RowWeights | None]


def usual_choice(spaces: Spaces, side: int = LOWER) -> Choice:
    if spaces.game:
        return MatrixGame(side)
    return Search() if spaces.amounts else Greedy()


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
    targets
        What is regressed. This argument and the next three are for the package's own use.
    horizon
        A shorter horizon, for pooled rows.
    count
        The number of value functions that are fitted at once.
    backups
        The look-ahead after which all earlier pooled steps share their action values.
    """
    objective = rows.objective
    horizon = horizon or objective.horizon
    choice = choice or usual_choice(rows.features._require_fitted())
    if not isinstance(ridge, Ridge):
        ridge = Ridge(checks.real("ridge", ridge, strict=True))

    stages: list[Stage] = []  # From the last step to the first.
    following = None
    row_weights = None
    like_steps = 0  # Pooled backups that all earlier steps would repeat.
    with progress(None, horizon) as advance:
        for look_ahead in range(1, horizon + 1):
            step = objective.horizon - look_ahead
            lacks_weights = weights is not None and row_weights is None
            backup = Backup(
                rows=rows,
                step=step,
                index=horizon - look_ahead,
                side=choice.side,
                following=following,
                targets=targets(following, objective.discount, count),  # y = r + γ·V(x′)
                ridge=ridge,
                renew=lacks_weights or _estimates_are_due(rows.layout, step, look_ahead),
            )
            if weights is not None and backup.renew:
                row_weights = weights(backup)  # 1/σ²
            fit = backup.unweighted if row_weights is None else backup.weighted(row_weights)  # w = Σ⁻¹·Σφy/σ²
            action_values = penalty(backup, fit)  # Q = φᵀw − Γ
            following = Stage(action_values, choice)  # V = max Q
            stages.append(following)
            ridge = ridge.after(fit)
            advance(1)

            # A pooled pass stops once further backups would only repeat this one.
            if rows.layout.pooled and look_ahead > 2 and action_values.repeats():
                like_steps += 1
            if like_steps > 1 and (look_ahead == backups or _stages_have_settled(rows, stages, like_steps)):
                stages += _remaining_stages(stages, objective, horizon)
                break
    return stages[::-1]


def _estimates_are_due(layout: Layout, step: int, look_ahead: int) -> bool:
    """They are whenever the step's rows differ from the next step's, and whenever the look-ahead has doubled."""
    has_other_rows = not layout.pooled or layout.clock == step + 1
    has_doubled = look_ahead.bit_count() == 1
    return has_other_rows or has_doubled


def _stages_have_settled(rows: Rows, stages: list[Stage], like_steps: int) -> bool:
    return has_settled(rows, stages[-1].action_values.weights, stages[-2].action_values.weights, like_steps)


def has_settled(rows: Rows, now: Array, before: Array, steps: int) -> bool:
    """Whether a pooled pass changes no more, or has done all the work that it may.

    It has taken so many like `steps`. `now` and `before` are the (C, d) weights of the last two.
    """
    approximate = rows.features._approximate
    if np.abs(now - before).max() <= limits.SETTLED[approximate] * np.abs(now).max():
        return True
    if steps < 2 * tuning.LOOK_AHEAD:
        return False
    return steps * len(now) * _work_per_backup(rows) >= limits.PASS_WORK[approximate]


@cached()
def _work_per_backup(rows: Rows) -> int:
    """Pairs × actions."""
    total = rows.total(0, lambda block: (len(block.counts),))
    n_pairs: int = total[0] if total else 0
    return n_pairs * rows.features._require_fitted().n_actions


def _remaining_stages(stages: list[Stage], objective: Objective, horizon: int) -> list[Stage]:
    """The rest of a settled pass. Only the level of its values still moves, by the same discounted amount a step."""
    settled = stages[-1]
    rise = settled.action_values.centre - stages[-2].action_values.centre
    drift = 0.0
    remaining = []
    for steps_earlier in range(1, horizon - len(stages) + 1):
        drift = objective.discount * (drift + rise)
        low, high = objective.bounds(objective.horizon - len(stages) - steps_earlier)
        remaining.append(Stage(settled.action_values.earlier(steps_earlier, drift, low, high), settled.choice))
    return remaining
