"""The exact learner for continuous actions: a search takes the place of the maximum."""

from dataclasses import replace

import numpy as np

from offline_linrl._engine.backups.backward import Backup, backward_pass
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.backups.regression import Fit
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.backups.variance import MeanAndNoise
from offline_linrl._engine.rows.problem import Problem
from offline_linrl.agents._learners.amounts import AmountValues, Supported


def amounts_pass(problem: Problem, pooled: bool, search: Supported) -> list[Stage]:
    """Value iteration on the plain estimates. All the pessimism lies in the search."""
    features = problem.features

    def penalty(backup: Backup, fit: Fit) -> AmountValues:
        low, high = problem.bounds(backup.step)
        if features._learns_metric:  # No value may lie beyond all targets, or overshoots would compound.
            posterior = fit.notes
            low, high = np.clip([posterior.worst[0], posterior.best[0]], low, high).tolist()
            noise = posterior.noise
        else:
            noise = fit.notes
        centre = float(fit.centre[0])
        return AmountValues(fit.weights, fit.gram.factor, low=low, high=high, centre=centre, noise=float(noise[0]))

    if features._learns_metric:  # Their error is far more than the grid's, so backups take its maximum as it is.
        search = replace(search, rounds=0)
    ridge = Shrinkage.for_features(features) if features._learns_metric else MeanAndNoise()
    return backward_pass(problem.rows(pooled), ridge=ridge, penalty=penalty, choice=search)
