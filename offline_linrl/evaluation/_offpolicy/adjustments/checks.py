"""Allowances for errors that the spread of the scores does not show. docs/verdict.md gives the log that needs each."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl._util.text import number
from offline_linrl._util.weighting import centred, effective_sample_size, row_worth
from offline_linrl.evaluation._offpolicy.adjustments.strata import stratifications
from offline_linrl.evaluation._offpolicy.interval.bounds import Adjustment, clear_part, is_clear
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence, Sample, error_of_sum
from offline_linrl.features._inputs import Inputs

LIMITED_OVERLAP, MISSING_WEIGHT = "Limited overlap", "Missing weight"


def pseudo_observation(value: float, returns: Array, weights: Array) -> Adjustment:
    """A sample with no failure shows no variance. So allow for one more episode like the most extreme."""
    share = 1 / (effective_sample_size(weights) + 1)
    down, up = share * max(value - returns.min(), 0), share * max(returns.max() - value, 0)
    return Adjustment("Pseudo-observation", down, up, "One more episode could be as bad as the worst in the log.")


def limited_overlap(evidence: Evidence) -> Adjustment:
    """The few rows of a rare action may by luck have shown none of its bad outcomes. So allow for one more, with the
    worst residual seen.

    It stands for as many decisions as such a row can: among those with the lowest propensities, their number over one
    more than the number that the log shares.
    """
    rows = evidence.rows
    order = np.lexsort((scramble(np.arange(len(rows.ratios))), rows.propensities))
    weights = evidence.weights[order]
    shared = np.cumsum(weights * np.minimum(rows.ratios, 1)[order]) / row_worth(weights)
    decisions = float(np.max(np.cumsum(weights) / (shared + 1)))
    residuals, share = rows.residuals[rows.ratios > 0], decisions / evidence.episodes
    reason = (
        f"Where the log is thinnest, one of its rows stands for {decisions:,.0f} of the policy's decisions. One more "
        "such row could be as bad as the worst seen."
    )
    return Adjustment(LIMITED_OVERLAP, -share * residuals.min(initial=0), share * residuals.max(initial=0), reason)


def smoothing_bias(evidence: Evidence) -> Adjustment | None:
    """The rows that check a continuous action are only near it. What the model says that the exact amount adds to them
    is checked by nothing, so allow for all of it."""
    rows = evidence.rows
    if not evidence.dataset._header.spaces.amounts:
        return None
    weights = evidence.weights * rows.ratios
    size = float(abs(weights @ rows.advantages) / max(weights.sum(), 1e-300)) * evidence.decisions
    reason = "Only a model says what the policy's exact amounts add to the logged ones near them."
    return Adjustment("Smoothing bias", size, size, reason)


class _Weights(NamedTuple):
    """Importance weights whose mean is due to be 1."""

    weights: Array
    sample_weights: Array
    units: Array
    per_episode: float  # How many of them an episode has.

    @classmethod
    def of_decisions(cls, evidence: Evidence) -> "_Weights":
        return cls(evidence.rows.ratios, evidence.weights, evidence.units, evidence.decisions)

    @classmethod
    def of_episodes(cls, evidence: Evidence) -> "_Weights":
        """The products of their ratios; or 0, if the estimate made no use of those."""
        lasts = np.flatnonzero(np.diff(evidence.rows.episodes, append=-1))
        return cls(evidence.products[lasts] * evidence.multiplied, evidence.weights[lasts], evidence.units[lasts], 1.0)

    @property
    def missing(self) -> float:
        """The share of their due total that they clearly lack."""
        lack, counts = 1 - self.weights, self.sample_weights
        error = error_of_sum(counts * centred(lack, counts), self.units)
        return clear_part(counts @ lack, error + 1e-6) / float(counts.sum())


def missing_weight(evidence: Evidence) -> Adjustment | None:
    """Importance ratios average 1. What they clearly lack belongs to decisions that the model alone speaks for.

    Where some of the state is hidden, only their products over whole episodes correct the model.
    """
    if not evidence.cross_fitted:  # The counts of the very same rows have already said what is missing.
        return None
    weights = _Weights.of_decisions(evidence) if evidence.markov else _Weights.of_episodes(evidence)
    missing = weights.missing
    if not missing:
        return None
    share, (low, high) = min(missing * weights.per_episode, 1.0), evidence.plausible
    down, up = share * max(evidence.value - low, 0), share * max(high - evidence.value, 0)
    reason = f"At least {missing:.1%} of the policy's decisions have no match in the log, and count at their worst."
    return Adjustment(MISSING_WEIGHT, down, up, reason)


def negative_control(evidence: Evidence) -> Adjustment | None:
    """Weights on pooled steps cannot correct a model that should not have pooled them. So the same estimator is put to
    the behavior policy, whose value the returns show."""
    if evidence.control is None:
        return None
    units = Units.of(evidence.dataset)
    bias = units.mean(evidence.control)
    if not is_clear(abs(bias), units.standard_error(evidence.control), tests=2):
        return None
    reason = (
        f"Put to the logged policy, whose value is known, the estimator is off by {number(bias)}. The steps may differ "
        "in ways that the observations do not show. The bound allows for as much."
    )
    return Adjustment.for_bias("Negative control", bias, reason)


def _errors_of_models(sample: Sample) -> tuple[Array, Array]:
    """The excesses and the residuals, each less its mean and times its sample weight.

    The model of the values takes part of a pattern that it misses for an effect of the actions that the pattern drives.
    So the residuals get back what it credits to the excesses, as in a partially linear model.
    """
    rows, weights = sample.rows, sample.weights
    excesses, roots = centred(rows.excesses, weights), np.sqrt(weights)
    credited = excesses @ np.linalg.lstsq(roots[:, None] * excesses, -roots * rows.advantages)[0]
    return weights[:, None] * excesses, weights * (centred(rows.residuals, weights) + credited)


def _neighbours_residuals(points: Array, units: Array, residuals: Array, weights: Array) -> Array:
    """For each row, the mean of those of its neighbours in other units. The `residuals` come times their weights."""
    from sklearn.neighbors import NearestNeighbors

    near = NearestNeighbors(n_neighbors=tuning.NEIGHBOURS, algorithm="brute").fit(points).kneighbors()[1]
    is_independent = units[near] != units[:, None]
    totals = np.maximum(np.vecdot(weights[near], is_independent), 1e-300)
    return np.asarray(np.vecdot(residuals[near], is_independent) / totals)


def second_order_bias(evidence: Evidence) -> Adjustment | None:
    """The bias is the mean product of the two models' errors. A pattern that both miss still makes a row's excess go
    with its neighbours' residuals. Neighbours lie some way apart, and so see only a part of it.

    They are sought in all columns alike, and in those that the log is found to go by.
    """
    if evidence.nearness is None:
        return None
    samples = [evidence.sample(tuning.NEIGHBOUR_ROWS)]
    if others := evidence.nearness.others:
        samples.append(others._replace(units=others.units + samples[0].units.max() + 1))
    states = np.concatenate([sample.states for sample in samples])
    units = np.concatenate([sample.units for sample in samples])
    excesses, residuals = map(np.concatenate, zip(*map(_errors_of_models, samples), strict=True))
    metrics = Inputs.fitted(evidence.dataset._header.spaces.codec, states)(states), evidence.nearness.points(states)
    if len(states) <= 2 * tuning.NEIGHBOURS or not all(points.size for points in metrics):
        return None
    weights = np.concatenate([sample.weights for sample in samples])
    nearby = [_neighbours_residuals(points, units, residuals, weights) for points in metrics]
    products = [excess * residual for excess in excesses.T for residual in nearby]
    tests = len(products)
    clear = [terms.mean() for terms in products if is_clear(abs(terms.sum()), error_of_sum(terms, units), tests)]
    if not clear:
        return None
    bias = float(tuning.NEIGHBOUR_FACTOR * max(clear, key=abs) * evidence.decisions)
    reason = (
        "Similar cases show that the models miss a pattern behind both the decisions and the rewards. The bound allows "
        f"{number(abs(bias))} for it. Add that pattern as a column, or log the probabilities."
    )
    return Adjustment.for_bias("Second-order bias", bias, reason)


def fixed_effects(evidence: Evidence) -> Adjustment | None:
    """If the ratios clearly differ between periods, groups or categories, so may the rewards. Then compare only within
    them. The largest such allowance counts."""
    if evidence.logged:
        return None
    found = []
    for strata in stratifications(evidence.dataset, evidence.sample(tuning.VERDICT_ROWS)):
        if strata.show_unexplained_choices():
            bias, error = (evidence.decisions * part for part in strata.comparison_within())
            reason = (
                f"The logged policy differs between the {strata.name}, and the models do not explain why. Comparing "
                f"only within each moves the estimate by {number(-bias)}. Add what differs as a column."
            )
            found.append(Adjustment("Fixed effects", max(2 * error + bias, 0), max(2 * error - bias, 0), reason))
    return max(found, key=lambda adjustment: adjustment.down + adjustment.up, default=None)


def allowances(evidence: Evidence) -> tuple[list[Adjustment], list[Adjustment]]:
    """Those that any log gets, and those for the faults that this one shows."""
    routine = limited_overlap(evidence), smoothing_bias(evidence)
    faults = missing_weight(evidence), negative_control(evidence), second_order_bias(evidence), fixed_effects(evidence)
    return list(filter(None, routine)), list(filter(None, faults))
