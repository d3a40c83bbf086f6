"""Fitted Q evaluation: the backward pass with a fixed policy."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import Backup, Bellman, backward_pass
from offline_linrl._engine.backups.choice import Stage, settled_steps
from offline_linrl._engine.backups.regression import Fit, RowWeights, TowardMean, gram_of
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.backups.variance import value_variance
from offline_linrl._engine.evaluating.fixed_policy import Case, FittedQ, FixedPolicy, Support
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._replay import at_each_row
from offline_linrl.features import FeatureMap
from offline_linrl.features._states import States


def fitted_q(
    rows: Rows, target: FixedPolicy, counted: Rows, weighted: bool = False, targets: Any = Bellman
) -> list[Stage]:
    """The target's fitted values at each step.

    It regresses on `rows`, and counts the data behind each action in `counted`, which may have more.

    With `weighted`, this is VA-OPE (Min et al., 2021) with η = σ_r = 1: rows are weighted by
    1/(max(1, variance of the next value) + 1), in units of the reward scale.
    """
    features = cast(Any, rows.features)
    objective = rows.objective
    # A charge that grew with the steps left could not be extrapolated.
    one_range = rows.layout.pooled and objective.horizon > tuning.LONG_HORIZON

    def unpenalised(backup: Backup, fit: Fit) -> FittedQ:
        return FittedQ(
            fit.weights,
            gram_of(rows, backup.step).factor,
            *objective.bounds(0 if one_range else backup.step),
            centre=fit.centre,
            step=backup.step,
            weighted=fit.gram.factor,
            row_weights=fit.row_weights,
            support=_support(counted, rows.layout.first_served(backup.step)),
            steady=backup.step < target.steady and target.player is None,
        )

    ridge = Shrinkage.for_features(features) if features._learns_metric else TowardMean()
    weights = _variance_aware if weighted else None
    count = len(target.is_central)
    return backward_pass(
        rows, penalty=unpenalised, ridge=ridge, weights=weights, choice=target, targets=targets, count=count
    )


def fitted_rewards(rows: Rows, target: FixedPolicy) -> list[Stage]:
    """The same regressions, of each step's reward alone. They need no next state, so lost rows count."""
    return fitted_q(rows, target, rows, targets=lambda following, discount, count: Bellman(None, discount, count))


def with_fitted_rewards(stages: list[Stage], features: FeatureMap, chunk: Episodes) -> Episodes:
    """The chunk with fitted rewards in place of the logged, so that the rows that stayed speak for the lost ones."""

    def fitted(states: States, rows: Array, step: int) -> Array:
        q = stages[step].action_values
        pairs = states.under(features).design.pairs(np.arange(len(rows)), chunk.actions[rows])
        return np.asarray(pairs.predict(q.weights)[Case.CENTRAL] + q.centre[Case.CENTRAL])

    return replace(chunk, rewards=at_each_row(chunk, fitted, settled_steps(stages)))


@cached(keep=2)
def _support(rows: Rows, step: int) -> Support:
    gram = gram_of(rows, step)
    return Support(gram.rows, gram.factor, step)


def _variance_aware(backup: Backup) -> RowWeights | None:
    if backup.following is None:
        return None
    variance = value_variance(backup.rows, ridge=None).at(backup)
    return RowWeights(lambda block: 2 / (variance(block) + 1))
