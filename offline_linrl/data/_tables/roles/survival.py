"""Columns that say whether a time is final, as in a survival study."""

import re
from contextlib import suppress

from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import words
from offline_linrl.data._tables.table import Table, listed

_CENSORING = re.compile(r"(^|_)(cens|censor|censored|censoring|uncensored|cnsr|lost_to_follow_?up|ltfu)(_|\d|$)")
_EVENT = re.compile(
    r"((is|has|was|vital|survival|surv|os|pfs|dfs|rfs|event|death|final|follow_?up)_)?"
    r"(status|stat|fustat|event|delta|observed|dead|death|died|deceased|alive|failed|failure|fail|relapsed?|churn(ed)?)"
    r"(_(flag|indicator|observed|occurred|event))?"
)
_DURATION = re.compile(
    r"time$|(^|_)(t|time|duration|survival|surv|lifetime|tenure|follow_?up|os|pfs|dfs|rfs|aval|"
    r"hours|days?|weeks?|months?|years?)(_|$)"
)


def _is_flag(table: Table, name: str) -> bool:
    """A third value may be a competing risk."""
    with suppress(TypeError):  # Lists.
        return bool(table.frame[name].replace("", None).nunique() in (2, 3))
    return False


def without_survival_flags(table: Table, columns: Columns, notes: Notes) -> Columns:
    """The columns with any flags of censoring recorded, and not among the observations unless named as such."""
    outcome = columns.outcome
    is_duration = bool(_DURATION.search(words(outcome)))
    unconfirmed = columns.unconfirmed
    episode = columns.parts.get("episode")
    if is_duration and (episode is None or table.frame[episode].is_unique):  # An end flag cannot cut a row's own time.
        unconfirmed += [columns.parts[part] for part in ("terminated", "truncated") if part in columns.parts]
    flags = tuple(
        name
        for name in unconfirmed
        if (_CENSORING.search(words(name)) or (is_duration and _EVENT.fullmatch(words(name)))) and _is_flag(table, name)
    )
    if not flags:
        return columns
    notes.alarm(
        f"{listed(flags)} looks like a survival flag, which says whether {outcome!r} is final or was cut short "
        "(censored). A value that was cut short would be taken as final, so no verdict is Better. Give each period a "
        "row of its own, and then flag the real ends with terminated= (--terminated). If the column was known before "
        "the decision, name it among the observations."
    )
    return columns.without_observations(flags)._replace(survival_flags=flags)
