"""The episodes to learn on, and those to judge on."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine.rows.folds import units_of
from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._dataset import Dataset


class Split(NamedTuple):
    """The training episodes and the held-out ones, with any notes on how they were divided."""

    train: Dataset
    test: Dataset
    notes: tuple[str, ...] = ()


def split_log(data: Dataset, how: str, holdout: float, seed: int | None) -> Split:
    """Hold out this share of the episodes, and at least two."""
    holdout = max(checks.real("holdout", holdout, 0, 1, strict=True), 2 / data.n_episodes)
    seed = checks.seed(seed)
    if checks.choice("split", how, ("random", "time")) == "time":
        return _by_time(data, holdout)
    test, train = data.split(holdout, seed=seed or 0)
    return Split(train, test)


def _is_later(times: Array, share: float) -> Array:
    """Flags of about this share of the latest. Equal times stay on one side, and neither side is empty."""
    distinct, counts = np.unique(times, return_counts=True)
    later_shares = 1 - np.cumsum(counts)[:-1] / len(times)
    return np.asarray(times > distinct[np.abs(later_shares - share).argmin()])


def _by_time(data: Dataset, holdout: float) -> Split:
    """Hold out the latest episodes.

    A group on both sides would bring the luck that the agent learned from into the test. So the latest groups are held
    out, and each group gives up its episodes on the other side of the cut.
    """
    if data._header.transitions:
        raise InputError('split="time" needs whole episodes, but these are transitions. Use split="random".')
    is_dated = bool(np.isfinite(data._dates).any())
    times = np.nan_to_num(data._dates, nan=np.nanmin(data._dates)) if is_dated else np.arange(data.n_episodes)
    units = units_of(data)
    if np.ptp(times) == 0 or not units.any():
        lacking = "groups" if np.ptp(times) else "dates"
        raise InputError(f'split="time" needs at least 2 {lacking}, but the log has 1. Use split="random".')

    is_test = _is_later(times, holdout)
    is_train = ~is_test
    if len(data._groups):
        late_shares = np.bincount(units, is_test) / np.bincount(units)
        ranks = np.argsort(np.argsort(late_shares, kind="stable"))
        is_held_out = _is_later(ranks[units], float(is_test.mean()))
        is_train, is_test = is_train & ~is_held_out, is_test & is_held_out

    by = "date" if is_dated else "their order, since the log has no dates (name them with date=, --date)"
    note = f"The policy was learned on the earlier episodes and judged on the later, by {by}."
    undated = int(np.isnan(data._dates).sum())
    if is_dated and undated:
        note += f" The {undated:,} with no date count as the earliest."
    left_out = int(np.sum(~is_train & ~is_test))
    if left_out:
        note += f" So that no group is on both sides, {left_out:,} episodes were left out."
    return Split(data._subset(is_train), data._subset(is_test), (note,))
