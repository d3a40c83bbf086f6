"""Adjustments for a bias that remains because the models of the values and of the log are both wrong."""

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl._util.weighting import centred
from offline_linrl.evaluation._offpolicy.adjustments.significance import error_of_sum, is_significant
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics, Sample
from offline_linrl.features._inputs import Inputs


def negative_control(diagnostics: Diagnostics) -> Adjustment | None:
    """Allow for the error that the same estimator makes on the behavior policy, whose value the returns show.

    This is for weights on pooled steps, which cannot correct a model that should not have pooled them.
    """
    errors = diagnostics.control_errors
    if errors is None:
        return None
    units = Units.of(diagnostics.dataset)
    bias = units.mean(errors)
    if not is_significant(abs(bias), units.standard_error(errors), tests=2):
        return None
    reason = (
        f"Put to the logged policy, whose value is known, the estimator is off by {number(bias)}. The steps may differ "
        "in ways that the observations do not show. The bound allows for as much."
    )
    return Adjustment.for_bias("Negative control", bias, reason)


def second_order_bias(diagnostics: Diagnostics) -> Adjustment | None:
    """Allow for a pattern that both models miss. The bias is the mean product of their errors (Robins et al., 2008).

    Such a pattern makes a row's excess go with its neighbours' residuals. Neighbours lie some way apart, and so see
    only a part of it. They are sought in all columns alike, and in those that the log is found to go by.
    """
    search = diagnostics.neighbours
    if search is None:
        return None
    samples = [diagnostics.sample(limits.SMALL_SAMPLE)]
    if search.training is not None:
        first_unused_unit = samples[0].units.max() + 1
        samples.append(search.training._replace(units=search.training.units + first_unused_unit))
    states = np.concatenate([sample.states for sample in samples])
    units = np.concatenate([sample.units for sample in samples])
    weights = np.concatenate([sample.weights for sample in samples])
    excesses = np.concatenate([_weighted_excesses(sample) for sample in samples])
    residuals = np.concatenate([_weighted_residuals(sample) for sample in samples])

    all_columns = Inputs.fitted(diagnostics.dataset._header.spaces.codec, states)
    embeddings = all_columns(states), search.embed(states)
    if len(states) <= 2 * tuning.NEIGHBOURS or not all(points.size for points in embeddings):
        return None
    nearby_residuals = [_neighbours_residuals(points, units, residuals, weights) for points in embeddings]
    products = [excess * nearby for excess in excesses.T for nearby in nearby_residuals]
    significant = [
        terms.mean()
        for terms in products
        if is_significant(abs(terms.sum()), error_of_sum(terms, units), tests=len(products))
    ]
    if not significant:
        return None

    bias = float(tuning.NEIGHBOUR_FACTOR * max(significant, key=abs) * diagnostics.decisions_per_episode)
    reason = (
        "Similar cases show that the models miss a pattern behind both the decisions and the rewards. The bound allows "
        f"{number(abs(bias))} for it. Add that pattern as a column, or log the probabilities."
    )
    return Adjustment.for_bias("Second-order bias", bias, reason)


def _weighted_excesses(sample: Sample) -> Array:
    """The errors of the model of the log: the excesses, less their mean and times their sample weights."""
    return np.asarray(sample.weights[:, None] * centred(sample.rows.excesses, sample.weights))


def _weighted_residuals(sample: Sample) -> Array:
    """The errors of the model of the values: the residuals, less their mean and times their sample weights.

    That model takes part of a pattern that it misses for an effect of the actions that the pattern drives. So the
    residuals get back what it credits to the excesses, as in a partially linear model.
    """
    rows, weights = sample.rows, sample.weights
    excesses = centred(rows.excesses, weights)
    roots = np.sqrt(weights)
    slopes, *_ = np.linalg.lstsq(roots[:, None] * excesses, -roots * rows.advantages)
    return np.asarray(weights * (centred(rows.residuals, weights) + excesses @ slopes))


def _neighbours_residuals(points: Array, units: Array, weighted_residuals: Array, weights: Array) -> Array:
    """For each row, the mean residual of those of its nearest neighbours that belong to other units."""
    from sklearn.neighbors import NearestNeighbors

    algorithm = "kd_tree" if points.shape[1] <= tuning.FEW_INPUTS else "brute"
    _, nearest = NearestNeighbors(n_neighbors=tuning.NEIGHBOURS, algorithm=algorithm).fit(points).kneighbors()
    is_independent = units[nearest] != units[:, None]
    totals = np.maximum(np.vecdot(weights[nearest], is_independent), 1e-300)
    return np.asarray(np.vecdot(weighted_residuals[nearest], is_independent) / totals)
