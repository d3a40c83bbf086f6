"""Choosing the features. No estimate of a policy's value has a say: it would share one side's blind spots."""

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.metric import (
    has_few_inputs,
    wants_even_resolution,
    with_learned_features,
    with_learned_metric,
)
from offline_linrl._engine.pooling import can_pool
from offline_linrl._engine.problem import Problem


@progress.stage("Learning features", 0.3)
def choose_features(problem: Problem, pool_steps: bool | str) -> tuple[Problem, bool]:
    """The problem under the features to use, and whether to pool the steps.

    Learned features earn their keep by dropping columns, shrinking noise, or making do with few rows. Where a long
    task needs none of that, Fourier features are taken, whose even resolution tells better where the data ends.
    """
    few = has_few_inputs(problem)
    learned = with_learned_features(problem)
    pooled = can_pool(problem if few else learned) if pool_steps == "auto" else bool(pool_steps) or problem.transitions
    learned = with_learned_metric(learned, pooled)
    ample = problem.dataset.n_steps >= tuning.FOURIER_ROWS * problem.spaces.n_actions
    if few and ample and not problem.spaces.game and wants_even_resolution(learned):
        return problem, pooled
    return learned, pooled
