"""A log's observation columns: their values, what stands in for the empty cells, and their spaces."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Labels, Reading
from offline_linrl._spaces.dates import Dates
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.encoders.scaling import MAX_CATEGORIES
from offline_linrl._spaces.encoders.words import spaced, words_in
from offline_linrl._spaces.labels import Texts
from offline_linrl._spaces.reading import MISSING
from offline_linrl._util import Array, warn
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain, unused_name
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.dates import NotDatesError
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.table import Table, listed
from offline_linrl.features._catalog import RECURRING_NOVELTY

_SAMPLE = 100_000
_FEW_LABELS = 20


class Observed(NamedTuple):
    """A column before each decision, and after it if the table says. Numbers have NaN for empty, and labels None."""

    before: Array
    after: Array | None
    encoder: Calendar | Words | None = None  # For dates, which are days by now, and for free text.


def empty(values: Array) -> Array:
    return np.asarray(np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values))


def differ(first: Array, second: Array) -> Array:
    return np.asarray((first != second) & ~(empty(first) & empty(second)))


def _is_free_text(cells: Cells) -> bool:
    """Whether the cells are several words each, too many to be categories, and no names such as "Store 12".

    Names recur, and most have a word of their own.
    """
    if len(cells.text) <= min(MAX_CATEGORIES, max(_FEW_LABELS, len(cells.codes) / 2)):
        return False
    texts = cells.text[:_SAMPLE]
    if np.mean([len(spaced(text).split()) for text in texts]) < 2:
        return False
    cells_recur = np.count_nonzero(np.bincount(cells.codes) == 1) < RECURRING_NOVELTY * len(cells.codes)
    return not cells_recur or len({word for text in texts for word in words_in(text)}) < len(texts) / 2


def _read(cells: Cells, notes: Notes) -> tuple[Array, Calendar | Words | None]:
    try:
        dates = cells.dates()
    except NotDatesError as reason:
        notes.assume(f"Column {cells.names[0]!r} is read as categories, since {reason}. Write dates as 2024-01-31.")
        return cells.labels(), None
    if dates is not None:
        return dates.days, Calendar.fitted(dates.days[~np.isnan(dates.days)], dates.form)
    if _is_free_text(cells) and not cells.are_numbers():
        return cells.words(), Words.fitted(cells.words())
    return cells.observations(), None


def read_observed(table: Table, columns: Columns, missing: str, notes: Notes) -> dict[str, Observed]:
    """In the table's order. A column with no value at all is left out."""
    n, observed = len(table.rows), {}
    for i, name in enumerate(columns.observations):
        names = [name, *columns.following[i : i + 1]]
        words = bool(set(names) & set(columns.categorical))
        cells = Cells(table, *names, strict=None, words=words)
        if missing == "error" and not cells.present[:n].all():
            raise cells.missing('Fill it in, or set missing="fill" (--missing fill).', ~cells.present[:n])
        if cells.present[:n].any():
            values, encoder = (cells.labels(), None) if words else _read(cells, notes)
            values = cells.padded(values, None if values.dtype == object else np.nan)
            observed[name] = Observed(values[:n], values[n:] if columns.following else None, encoder)
    blank = [name for name in columns.observations if name not in observed]
    if not observed:
        raise table.error(f"a log needs observations, but {listed(blank)} hold no value. Name other columns.")
    if blank:
        notes.assume(f"Left out, as they hold no value: {listed(blank)}.")
    return observed


def breaks(observed: dict[str, Observed], order: Array) -> Array:
    """Flags of the rows whose next observation is not the observation of the row after them. The last row has none."""
    differing = [
        differ(own.after[order[:-1]], own.before[order[1:]]) for own in observed.values() if own.after is not None
    ]
    return np.asarray(np.any(differing, axis=0))


def in_order(
    table: Table, columns: Columns, observed: dict[str, Observed], order: Array, ends: Array
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """Each column before and after each step, and the last rows whose next observation is not given."""
    unknown, before, after = ends.copy(), {}, {}
    for own in observed.values():
        unknown &= own.after is None or empty(own.after[order])
    for name, own in observed.items():
        before[name] = own.before[order]
        after[name] = before[name][np.arange(len(order)) + ~ends]
        if own.after is None:
            continue
        given = own.after[order]
        if (broken := differ(given, after[name]) & ~empty(given) & ~ends).any():
            row, following = int(broken.argmax()), columns.following[columns.observations.index(name)]
            raise table.error(
                f"within an episode, {following!r} must equal the next row's {name!r}, but row "
                f"{table.rows[order[row]]} has {show(given[row])} and row {table.rows[order[row + 1]]} has "
                f"{show(after[name][row])}. Correct one, or start a new episode there."
            )
        after[name] = np.where(ends & ~unknown, given, after[name])
    return before, after, unknown


def reading_of(before: dict[str, Array], after: dict[str, Array], encoders: dict[str, Calendar | Words]) -> Reading:
    """An empty number becomes the median, with a flag, and an empty category a category of its own.

    A column with no empty cell gets neither: a new case that lacks it counts as the median or the commonest category.
    """
    fills, flags = dict[str, Any](), dict[str, str]()
    for name, values in before.items():
        gaps = empty(values)
        some, gapped = values[~gaps][:: len(values) // _SAMPLE + 1].tolist(), gaps.any() or empty(after[name]).any()
        if values.dtype == object:
            fills[name] = (
                MISSING if gapped or name in encoders else max(Counter(some).items(), key=lambda item: item[1])[0]
            )
        else:
            fills[name] = float(np.percentile(some or [0.0], 50, method="lower"))
            flags |= {name: unused_name(f"{name}_missing", before)} if gapped else {}
    categorical = tuple(name for name, values in before.items() if values.dtype == object)
    return Reading(fills, categorical, flags).with_encoders(encoders)


def space_of(reading: Reading, before: dict[str, Array], after: dict[str, Array]) -> spaces.Dict:
    """For columns that have been filled."""
    own = {name: _space(name, before[name], after[name], reading.encoders.get(name)) for name in reading.fills}
    return spaces.Dict(list((own | reading.added_spaces).items()))


def kinds_of(reading: Reading) -> dict[str, str]:
    """What each of the table's observation columns became."""
    plain_kinds = {name: "a category" if name in reading.categorical else "a number" for name in reading.fills}
    return plain_kinds | {name: encoder.account for name, encoder in reading.encoders.items()}


def _space(name: str, before: Array, after: Array, encoder: Calendar | Words | None) -> Space[Any]:
    if isinstance(encoder, Calendar):
        return Dates(encoder.form)
    if isinstance(encoder, Words):
        return Texts.found_in(np.concatenate([before, after]))
    if before.dtype != object:
        if re.search(r"(^|_)(id|no|number)$", plain(name)) and len(np.unique(before)) > _FEW_LABELS:
            warn(
                f"Column {name!r} is read as a quantity, but is named like an id. "
                "If it is one, leave it out of observations."
            )
        return spaces.Box(-np.inf, np.inf, (), np.float64)
    labels = Labels.found_in(np.concatenate([before, after]))
    if labels.n > max(_FEW_LABELS, len(before) / 2):
        warn(
            f"Column {name!r} has {labels.n:,} categories in {len(before):,} rows, too many to learn from. If it "
            "is an id, name the observations without it."
        )
    return labels
