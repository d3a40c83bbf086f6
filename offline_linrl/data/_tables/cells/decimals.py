"""Which decimal mark a column has. Only a cell such as 1.234 depends on it, but then by a factor of a thousand."""

from collections.abc import Sequence

from offline_linrl._spaces.notation import OTHER_MARK, Notation, fitting_marks, is_doubtful
from offline_linrl.data._tables.table import Table, mark_shown_by


class DoubtfulMarkError(Exception):
    """Nothing says which numbers the doubtful cells are."""


def decimal_mark(table: Table, name: str, texts: Sequence[str]) -> str:
    """The one given; else the one that the column's own distinct `texts`, the earlier log or the other columns show.

    It is "" if none of them shows one, and the column is then read with a point.
    """
    if table.decimal:
        return table.decimal
    own, usual = mark_shown_by(texts), table.usual_notations.get(name, Notation())
    if own:
        _check_thousands(table, name, texts, own, usual)
        return own
    doubtful = {"," if "," in text else "." for text in texts if is_doubtful(text)}
    if not doubtful:
        return ""
    if all(map(usual.settles, doubtful)):
        return usual.decimal
    shown = set(table.columns_by_mark)
    may_be_lists = table.separator in (",", None) and "," not in doubtful  # As "1,5" may be, in another column.
    if shown == {"."} or (shown == {","} and not may_be_lists):
        return shown.pop()
    if shown or table.separator == ";" or "," in doubtful or usual.decimal == ",":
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
