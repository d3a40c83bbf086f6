"""A log's observation columns: their values, what stands in for the empty cells, and their spaces."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Labels, Reading
from offline_linrl._spaces.cells import are_empty
from offline_linrl._spaces.dates import Dates
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.encoders.scaling import MAX_CATEGORIES
from offline_linrl._spaces.encoders.words import spaced, words_in
from offline_linrl._spaces.labels import Texts
from offline_linrl._spaces.notation import BLANKS, Notation
from offline_linrl._spaces.spellings import MISSING
from offline_linrl._util import Array, warn
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain, unused_name
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.dates import DateCells, NotDatesError
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.table import Table, listed
from offline_linrl.features._tuning import RECURRING_NOVELTY

_SAMPLE = 100_000
_FEW_LABELS = 20


class Observed(NamedTuple):
    """A column before each decision, and after it if the table says. Numbers have NaN for empty, and labels None."""

    before: Array
    after: Array | None
    encoder: Calendar | Words | None = None  # For dates, which are days by now, and for free text.
    notation: Notation = Notation()


def differ(first: Array, second: Array) -> Array:
    return np.asarray((first != second) & ~(are_empty(first) & are_empty(second)))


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


class _Read(NamedTuple):
    """The values of a column's cells that are present."""

    cells: Cells
    values: Array
    encoder: Calendar | Words | None = None


def _as_dates(cells: Cells, dates: DateCells) -> _Read:
    return _Read(cells, dates.days, Calendar.fitted(dates.days[~np.isnan(dates.days)], dates.form))


def _as_text(cells: Cells) -> _Read:
    texts = cells.words()
    return _Read(cells, texts, Words.fitted(texts))


def _guessed(cells: Cells, notes: Notes, form: str | None = None) -> _Read:
    try:
        dates = cells.dates(form)
    except NotDatesError as reason:
        notes.assume(f"Column {cells.names[0]!r} is read as categories, since {reason}. Write dates as 2024-01-31.")
        return _Read(cells, cells.labels())
    if dates is not None:
        return _as_dates(cells, dates)
    if (numbers := cells.if_numeric()) is not None:
        return _Read(cells, numbers)
    return _as_text(cells) if _is_free_text(cells) else _Read(cells, cells.labels())


def _as_before(table: Table, names: list[str], like: Reading, name: str, notes: Notes) -> _Read:
    """Read columns as an earlier log's column of this `name` was read."""
    if name in like.labels:
        cells = Cells(table, *names, strict=None, blanks=like.labels[name].spellings.blanks)
        return _Read(cells, like.values(name, cells.labels()))
    if like.holds_words(name):
        return _as_text(Cells(table, *names, strict=None, blanks=()))
    cells = Cells(table, *names, strict=None, blanks=BLANKS)
    if isinstance(calendar := like.encoders.get(name), Calendar):
        return _guessed(cells, notes, calendar.form)
    return _Read(cells, cells.numbers())


def read_observed(table: Table, columns: Columns, request: Request, notes: Notes) -> dict[str, Observed]:
    """Each observation, in the table's order. A column with no value is left out, unless an earlier log had it."""
    n = len(table.rows)
    like = request.like
    observed = {}
    earlier = {table.find(name): name for name in like.fills} if like else {}
    categorical = set(columns.categorical)
    for i, name in enumerate(columns.observations):
        names = [name, *columns.following[i : i + 1]]
        if like and name in earlier:
            cells, values, encoder = _as_before(table, names, like, earlier[name], notes)
        elif categorical.intersection(names):
            cells = Cells(table, *names, strict=None, blanks=())
            values = cells.labels()
            encoder = None
        else:
            cells, values, encoder = _guessed(Cells(table, *names, strict=None), notes)
        if request.missing == "error" and not cells.present[:n].all():
            raise cells.missing('Fill it in, or set missing="fill" (--missing fill).', ~cells.present[:n])
        if cells.present[:n].any() or name in earlier:
            are_numbers = values.dtype != object and encoder is None
            values = cells.padded(values, None if values.dtype == object else np.nan)
            after = values[n:] if columns.following else None
            observed[name] = Observed(
                values[:n], after, encoder, cells.notation_of_numbers if are_numbers else cells.notation_of_words
            )
    blank = [name for name in columns.observations if name not in observed]
    if not observed:
        raise table.error(f"a log needs observations, but {listed(blank)} hold no value. Name other columns.")
    if blank:
        notes.assume(f"Left out, as they hold no value: {listed(blank)}.")
    return observed


def breaks(observed: dict[str, Observed], order: Array) -> Array:
    """Flags of the rows whose next observation is not the observation of the row after them. The last row has none."""
    differing = [
        differ(column.after[order[:-1]], column.before[order[1:]])
        for column in observed.values()
        if column.after is not None
    ]
    return np.asarray(np.any(differing, axis=0))


def in_order(
    table: Table, columns: Columns, observed: dict[str, Observed], order: Array, ends: Array
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """Each column before and after each step, and the last rows whose next observation is not given."""
    unknown = ends.copy()
    for column in observed.values():
        if column.after is not None:
            unknown &= are_empty(column.after[order])
    before, after = {}, {}
    for name, column in observed.items():
        before[name] = column.before[order]
        after[name] = before[name][np.arange(len(order)) + ~ends]
        if column.after is None:
            continue
        given = column.after[order]
        broken = differ(given, after[name]) & ~are_empty(given) & ~ends
        if broken.any():
            row = int(broken.argmax())
            following = columns.following[columns.observations.index(name)]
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
    fills: dict[str, Any] = {}
    flags: dict[str, str] = {}
    for name, values in before.items():
        gaps = are_empty(values)
        sample = values[~gaps][:: len(values) // _SAMPLE + 1].tolist()
        has_gaps = gaps.any() or are_empty(after[name]).any()
        if values.dtype == object:
            fills[name] = MISSING if has_gaps or name in encoders else Counter(sample).most_common(1)[0][0]
        else:
            fills[name] = float(np.percentile(sample or [0.0], 50, method="lower"))
            if has_gaps:
                flags[name] = unused_name(f"{name}_missing", before)
    categorical = tuple(name for name, values in before.items() if values.dtype == object)
    return Reading(fills, categorical, flags).with_encoders(encoders)


def space_of(reading: Reading, before: dict[str, Array], after: dict[str, Array]) -> spaces.Dict:
    """The observation space of columns whose empty cells have been filled."""
    by_column = {name: _space(name, before[name], after[name], reading.encoders.get(name)) for name in reading.fills}
    return spaces.Dict(list((by_column | reading.added_spaces).items()))


def kinds_of(reading: Reading) -> dict[str, str]:
    """What each of the table's observation columns became."""
    plain_kinds = {name: "a category" if reading.holds_words(name) else "a number" for name in reading.fills}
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
