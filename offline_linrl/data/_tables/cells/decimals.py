"""Which decimal mark a column has. Only a cell such as 1.234 depends on it, but then by a factor of a thousand."""

from collections.abc import Sequence

from offline_linrl._spaces.notation import OTHER_MARK, Notation, fitting_marks, is_doubtful
from offline_linrl.data._tables.table import Table, mark_shown_by


class DoubtfulMarkError(Exception):
    """Nothing says which numbers the doubtful cells are."""


def decimal_mark(table: Table, name: str, texts: Sequence[str]) -> str:
    """A column's mark: the one given; else the one that its distinct `texts`, the earlier log or other columns show.

    It is "" if none of them shows one, and the column is then read with a point.
    """
    if table.decimal:
        return table.decimal
    column_mark = mark_shown_by(texts)
    usual = table.usual_notations.get(name, Notation())
    if column_mark:
        _check_thousands(table, name, texts, column_mark, usual)
        return column_mark
    doubtful = {"," if "," in text else "." for text in texts if is_doubtful(text)}
    if not doubtful:
        return ""
    if all(map(usual.settles, doubtful)):
        return usual.decimal
    table_marks = set(table.columns_by_mark)
    may_be_lists = table.separator in (",", None) and "," not in doubtful  # As "1,5" may be, in another column.
    if table_marks == {"."} or (table_marks == {","} and not may_be_lists):
        return table_marks.pop()
    if table_marks or table.separator == ";" or "," in doubtful or usual.decimal == ",":
        raise DoubtfulMarkError
    return "."


def _check_thousands(table: Table, name: str, texts: Sequence[str], decimal: str, usual: Notation) -> None:
    """One slip such as 1,5 must not turn the 1.234 beside it into a thousand times that. More must speak for it."""
    group = OTHER_MARK[decimal]
    holding = [text for text in texts if group in text]
    if not any(map(is_doubtful, holding)) or (usual.grouped and usual.decimal == decimal):
        return
    shows_thousands = any(fitting_marks(text) == [decimal] for text in holding)
    others = {mark for mark, columns in table.columns_by_mark.items() if columns != [name]}
    if not shows_thousands and others != {decimal} and table.separator != group:
        raise DoubtfulMarkError
