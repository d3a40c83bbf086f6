"""What the order of the episodes and the importance ratios say against an estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.sequential import Trace, carry_over
from offline_linrl._spaces import Codec
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.evaluation._offpolicy.evaluator import Bracket
from offline_linrl.features._inputs import Inputs


class Doubts(NamedTuple):
    notes: list[str]
    down: float  # How much lower the value may be, besides its noise.
    up: float
    leverage: (
        float  # A hidden cause's bias is at most this times a measure of its strength; 0 with logged probabilities.
    )


def doubts_from(
    traces: Sequence[Trace], value: Bracket, charged: tuple[float, float] | None, logged: bool, multiplied: bool
) -> Doubts:
    """With a `charged` range, weight that the log lacks counts as outside the data."""
    rows, _, _, ratios, squares, errors, _ = np.sum([trace.by_step for trace in traces], axis=0).T
    episodes = sum(trace.episodes for trace in traces)
    # Rare actions may by luck have shown none of their bad outcomes. Allow for one more of their rows, with the worst
    # residual seen, standing for as many decisions as such a row does.
    decisions, shared = np.sum([trace.by_rarity for trace in traces], axis=0).T
    weight, extremes = (decisions / (shared + 1)).max() / episodes, np.array([trace.extremes for trace in traces])
    notes, down, up, total = [], -weight * extremes.min(), weight * extremes.max(), rows.sum()
    if charged and not logged and sum(trace.surprises for trace in traces) < tuning.SHARP_RULE * total:
        # A model blurs a sharp rule, and its edge then looks like a place where the log tried both actions.
        blurred = ((decisions - shared)[0] - (decisions - shared)[2]) / episodes
        down, up = down - blurred * extremes.min(), up + blurred * extremes.max()
        notes.append(
            "The log all but follows a fixed rule, so it says little about doing otherwise. Log some exploration."
        )
    overlap = ratios.sum() ** 2 / max(squares.sum() * total, 1e-300)
    if overlap < tuning.POOR_OVERLAP:
        notes.append(
            f"Overlap is poor: the log rarely did what this policy does, so only about {overlap:.1%} of the logged "
            "decisions speak for it."
        )
    if not multiplied and (hidden := float(carry_over(traces)[0])):
        down += hidden
        notes.append(
            f"The estimators disagree. One that follows whole episodes is {number(hidden)} lower than one that takes "
            "each step alone, so earlier actions seem to matter in ways that the observations do not show. The bound "
            "allows for it. Add the history that matters as columns."
        )
    drift = _drift(np.sum([trace.by_period for trace in traces], axis=0), logged) * total / episodes
    if abs(drift) > np.linalg.norm(value.influences[0]) / 4:
        down, up = down + max(drift, 0), up + max(-drift, 0)
        notes.append(
            "The logged policy changes along the log, and the observations do not say why. Comparing within stretches "
            f"of the log moves the estimate by {number(-drift)}, and the bound allows for that. Add the time as a "
            "column."
        )
    noise = tuning.DISAGREEMENT * np.sqrt(max(squares.sum() - 2 * ratios.sum() + total, 1)) / total
    if charged and (lacking := 1 - value.outside - ratios.sum() / total - noise) > 0:
        share = min(1.0, lacking * total / episodes)
        down, up = down + share * (value.values[0] - charged[0]), up + share * (charged[1] - value.values[0])
        notes.append(
            f"At least {lacking:.1%} of the policy's decisions have no match in the log, and count at their worst."
        )
    # The omitted variable bound of Chernozhukov et al. (2022), step by step.
    leverage = np.sqrt(errors * np.maximum(squares - 2 * ratios + rows, 0)).sum() / episodes
    return Doubts(notes, down, up, 0.0 if logged else float(leverage))


def _drift(by_period: Array, logged: bool) -> float:
    """The bias of a decision's correction that lies between stretches of the log, if their ratios clearly differ."""
    from scipy.special import chdtri

    rows, ratios, squares, residuals, _ = by_period[by_period[:, 0] > 0].T
    mean = ratios.sum() / rows.sum()
    variance = squares.sum() / rows.sum() - mean**2
    if logged or len(rows) < 2 or variance <= 1e-9:
        return 0.0
    if ((ratios - mean * rows) ** 2 / rows).sum() / variance < chdtri(len(rows) - 1, tuning.DRIFT_CHANCE):
        return 0.0
    products = by_period[by_period[:, 0] > 0, 4]
    within = np.where(ratios > 0, products / np.maximum(ratios, 1e-300), residuals / rows)
    return float((products.sum() - rows @ within) / rows.sum())


def unseen_note(allowance: float) -> str:
    return (
        "Similar cases show that the models miss a pattern behind both the decisions and the rewards. The "
        f"bound allows {number(allowance)} for it. Add that pattern as a column, or log the probabilities."
    )


def robustness(gain: float, leverage: float) -> float:
    """The share of both variations that a hidden cause must explain to erase a gain (Cinelli and Hazlett, 2020)."""
    ratio = (max(gain, 0) / leverage) ** 2
    return float((np.sqrt(ratio**2 + 4 * ratio) - ratio) / 2)


def sampled(traces: Sequence[Trace], codec: Codec) -> tuple[Array, Array, Array, Array]:
    """The arguments of `unseen_bias`."""
    states, units, excess, residuals = map(np.concatenate, zip(*(trace.sample for trace in traces), strict=True))
    units = units * len(traces) + np.repeat(np.arange(len(traces)), [len(trace.sample[1]) for trace in traces])
    return Inputs.fitted(codec, states)(states), units, excess, residuals


def unseen_bias(inputs: Array, units: Array, excess: Array, residuals: Array) -> float:
    """The bias of a decision that neighbouring rows reveal, if they clearly do; else 0.

    What both models miss still makes one row's ratio go with its neighbours' residuals (Robins et al., 2008).
    Neighbours are far apart in many columns, and see only a part of that bias.
    """
    from sklearn.neighbors import NearestNeighbors

    if len(inputs) <= 2 * tuning.NEIGHBOURS or not inputs.shape[1]:
        return 0.0
    near = NearestNeighbors(n_neighbors=tuning.NEIGHBOURS, algorithm="brute").fit(inputs).kneighbors()[1]
    others = units[near] != units[:, None]
    terms = (
        (excess - excess.mean())
        * ((residuals - residuals.mean())[near] * others).sum(axis=1)
        / np.maximum(others.sum(axis=1), 1)
    )
    clear = abs(terms.sum()) > tuning.NEIGHBOUR_ERRORS * np.linalg.norm(np.bincount(units, terms))
    return float(terms.mean() * clear)
