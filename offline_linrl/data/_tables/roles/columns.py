"""Which column of a log plays which part."""

import shlex
from collections.abc import Iterable
from typing import Any, NamedTuple

from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.roles.names import NAMES, among, is_no_observation, key, named_like, successors
from offline_linrl.data._tables.table import Table, listed, negated


class Columns(NamedTuple):
    parts: dict[str, str]
    observations: list[str]
    following: list[str]  # The next observations, in the same order; or none.
    categorical: list[str]
    guessed: list[str]
    unused: list[str]
    amounts: tuple[str, ...] = ()  # The action's columns, if they hold amounts.

    @property
    def outcome(self) -> str:
        return self.parts.get("reward") or self.parts["cost"]


class NoColumnError(InputError):
    """A column that was named is not there."""


class UnnamedColumnsError(InputError):
    """Its message ends with a command, to which the missing flags are added."""

    def after(self, command: str) -> str:
        text, flags = self.args[1:]
        return f"{text} For example: {command} {flags}"

    def __str__(self) -> str:
        return self.after(f"offline-linrl improve {shlex.quote(self.args[0])}")


def names_in(table: Table, argument: str, names: Any) -> list[Any]:
    """The names in a list, or in text with commas between them."""
    if isinstance(names, str):
        return [names] if table.find_all(names) else names.split(",")
    if not isinstance(names, Iterable | None):
        raise InputError(f"{argument} must be a list of column names, but is {show(names)}.")
    return [own for name in (() if names is None else names) for own in names_in(table, argument, str(name))]


def require(table: Table, names: Iterable[Any]) -> None:
    absent = [str(name) for name in names if not table.find_all(name)]
    for name in filter(negated, absent):
        if column := table.find(name.strip()[1:]):
            raise table.error(
                f"there is no column {name!r}, and a sign cannot be part of a name. To minimise {column!r}, give it as "
                f"cost= (--cost {shlex.quote(column)}) in place of the reward."
            )
    if absent:
        raise NoColumnError(
            f"{table.origin}: there is no column {' or '.join(map(repr, absent))}. The columns are "
            f"{listed(table.names)}."
        )


def several(table: Table, argument: str, names: Any) -> list[str]:
    require(table, own := names_in(table, argument, names))
    found = [column for name in own for column in table.find_all(name)]
    if len(set(found)) < len(found):
        raise InputError(f"{argument} must name each column once, but is {show(found)}.")
    return found


def _one(table: Table, part: str, name: Any) -> str:
    found = table.find_all(name)
    if len(found) > 1:
        raise table.error(
            f"the {part} needs one number or word a row, but {name!r} holds {len(found)}. Name one of {listed(found)}."
        )
    return found[0]


def _guess_parts(table: Table, parts: dict[str, str], taken: list[str], skipped: Iterable[str]) -> dict[str, str]:
    found = dict(parts)
    if not {"action", "second_action"} & set(parts) and not table.find("action"):
        pair = table.find("action_0"), table.find("action_1")
        if pair[0] and pair[1] and not table.find("action_2") and "action" not in table.spread:
            found |= {"action": pair[0], "second_action": pair[1]}
    letters = all(map(table.find, "ar")) and any(table.find_all(name) for name in ("s", "s_0", "s0", "s1", "state"))
    for part in (part for part in NAMES if part not in (*found, *skipped)):
        if part in ("reward", "cost") and {"reward", "cost"} & set(found):
            continue
        usual = NAMES[part] + {"action": " a", "reward": " r"}.get(part, "") * letters
        alike = named_like(table, usual, [*found.values(), *taken, *_entries(table)])
        if part == "step" and not alike:
            alike = [name for name in taken if key(name) == "step"]
        if len(alike) > 1 and key(alike[0]) == key(alike[1]):
            raise table.error(f"the {part} could be column {alike[0]!r} or {alike[1]!r}. Name one.")
        if alike:
            found[part] = alike[0]
        elif part == "action" and (lists := [root for root in table.spread if among(root, usual)]):
            _one(table, part, lists[0])
    return found


def _entries(table: Table) -> list[str]:
    return [name for own in table.spread.values() if len(own) > 1 for name in own]


def _following(table: Table, seen: list[str], free: list[str]) -> dict[str, str]:
    """For each observation that has one, the column of what follows it."""
    keys = {key(name): name for name in free}
    found = {name: [keys[own] for own in successors(name, table.root(name)) if own in keys] for name in seen}
    return {name: own[0] for name, own in found.items() if own}


def assign(
    table: Table, given: dict[str, Any], lists: dict[str, Any], horizon: int | None, skipped: Iterable[str] = ()
) -> Columns:
    """Find the columns that were named, one to a part in `given` and several in `lists`, and guess the others."""
    given = {part: name for part, name in given.items() if name is not None}
    require(table, [*given.values(), *(name for part, own in lists.items() for name in names_in(table, part, own))])
    if {"reward", "cost"} <= set(given):
        raise InputError(
            f"A log has a reward or a cost, but both were given: {given['reward']!r} and {given['cost']!r}."
        )
    named = {part: _one(table, part, name) for part, name in given.items()}
    seen, after, categorical, masks = (several(table, part, own) for part, own in lists.items())
    for name in named.values():
        roles = [part for part, column in named.items() if column == name]
        if name in seen and roles not in (["step"], ["episode"], ["group"], ["episode", "group"]):
            roles.append("an observation")
        if len(roles) > 1 and roles != ["episode", "group"]:
            raise table.error(f"column {name!r} is given as both {roles[0]} and {roles[1]}. Choose one.")
    parts = _guess_parts(table, named, [*seen, *after, *masks], skipped)
    guessed = [part for part in parts if part not in named]
    free = [name for name in table.names if name not in (*parts.values(), *after, *masks)]
    if lists["observations"] is None:
        roots = list(dict.fromkeys(map(table.root, table.names)))
        useless = {root for root in roots if is_no_observation(root, roots)}
        seen = [name for name in free if table.root(name) not in useless]
        later = set(_following(table, seen, seen).values())
        seen = [name for name in seen if name not in later]
        guessed.append("observations")
    if lists["next_observations"] is None:
        found = _following(table, seen, [name for name in free if name not in seen])
        if seen and len(found) == len(seen):
            after = list(found.values())
            guessed.append("next_observations")
    _check_complete(table, parts, seen, horizon is not None and (horizon == 1 or bool(after)), bool(after))
    if after and len(after) != len(seen):
        raise table.error(
            f"next_observations needs one column for each of the observations {listed(seen)}, but has "
            f"{listed(after)}. Name both, in the same order."
        )
    unused = [name for name in free if name not in seen and name not in after]
    return Columns(parts, seen, after, categorical, guessed, unused)


def _check_complete(table: Table, parts: dict[str, str], seen: list[str], bounded: bool, transitions: bool) -> None:
    """One error for all that could not be guessed."""
    wanted = {}
    if "action" not in parts:
        wanted["--action COLUMN"] = "No column is named like the action. Name it with action= (--action)."
    if not {"reward", "cost"} & set(parts):
        wanted["--reward COLUMN"] = (
            "No column is named like the reward. Name it with reward= (--reward), or with cost= (--cost) if less is "
            "better."
        )
    if not seen:
        wanted["--observations COLUMN,COLUMN"] = (
            "No observation column is left. Name them with observations= (--observations)."
        )
    if not bounded and not {"episode", "step", "start", "terminated", "truncated"} & set(parts):
        wanted["--horizon STEPS" if transitions else "--horizon 1"] = (
            "The rows are transitions, with no episodes. Say how many steps to plan for with horizon= (--horizon)."
            if transitions
            else "Nothing shows where episodes end. If each row is a case of its own, set horizon=1 (--horizon 1); "
            "else name a column with episode= (--episode), or for several decisions in a row give stages= (--stages)."
        )
    if wanted:
        text = f"{table.origin}: the columns are {listed(table.names)}. {' '.join(wanted.values())}"
        raise UnnamedColumnsError(table.origin.replace("The table", "FILE"), text, " ".join(wanted))
