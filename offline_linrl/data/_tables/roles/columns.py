"""Which column of a log plays which part."""

import shlex
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from offline_linrl._util import InputError
from offline_linrl.data._tables.roles.advice import advice_columns, drawn_actions
from offline_linrl.data._tables.roles.masks import NO_MASKS, MaskColumns
from offline_linrl.data._tables.roles.names import NAMES, among, key, named_like, no_observations, successors
from offline_linrl.data._tables.roles.naming import names_in, one, require, several
from offline_linrl.data._tables.roles.request import PARTS, Request
from offline_linrl.data._tables.table import Table, listed

_OUTCOMES = "reward", "cost"
_MADE_BY_STAGES = "episode", "step", "action"


class Columns(NamedTuple):
    parts: dict[str, str]
    observations: list[str]
    following: list[str]  # The next observations, in the same order; or none.
    categorical: list[str]
    guessed: list[str]
    unused: list[str]
    amounts: tuple[str, ...] = ()  # The action's columns, if they hold amounts.
    masks: tuple[MaskColumns, MaskColumns] = NO_MASKS
    key: tuple[str, ...] = ()  # Those that the episode column was made from, if several.
    player: str | None = None  # The one that says whose turn it is.
    date: str | None = None  # The one that says when episodes began, if it was named.
    survival_flags: tuple[str, ...] = ()
    uncounted: str | None = None  # A cost or a revenue, of which nobody has said whether it counts.
    stages: tuple[str, ...] = ()  # For a table that was wide: the action columns.
    known_from: Mapping[str, int] = MappingProxyType({})  # And the step from which each later column is known.

    @property
    def outcome_part(self) -> str:
        return "reward" if "reward" in self.parts else "cost"

    @property
    def outcome(self) -> str:
        return self.parts[self.outcome_part]

    @property
    def spend(self) -> str | None:
        """The column that was named as the spend, or else the cost that is taken off the reward."""
        return self.parts.get("spend") or (self.parts.get("cost") if "reward" in self.parts else None)

    @property
    def unconfirmed(self) -> list[str]:
        """The columns to which the user gave no part."""
        return [*(self.observations if "observations" in self.guessed else ()), *self.unused]

    def without_observations(self, names: Collection[str]) -> "Columns":
        """The columns with these observations left out, unless no others remain or they have next observations."""
        others = _without(self.observations, names)
        if not others or self.following:
            return self
        left_out = [name for name in self.observations if name in names]
        return self._replace(observations=others, unused=[*self.unused, *left_out])

    def roles(self, observations: list[str]) -> dict[str, Any]:
        """The user's own columns, under `read_log`'s keywords. `observations` are those that were kept."""
        parts = {part: name for part, name in self.parts.items() if not (self.stages and part in _MADE_BY_STAGES)}
        roles: dict[str, Any] = {"stages": list(self.stages), **parts}
        if len(self.amounts) > 1:
            roles["action"] = list(self.amounts)
        if self.key:
            roles["episode"] = list(self.key)
        roles |= {"player": self.player, "observations": observations, "next_observations": self.following}
        roles["allowed"] = self.masks[0].present
        return {part: names for part, names in roles.items() if names}


class UnnamedColumnsError(InputError):
    """Its message ends with a command, to which the missing flags are added."""

    def after(self, command: str) -> str:
        text, flags = self.args[1:]
        return f"{text} For example: {command} {flags}"

    def __str__(self) -> str:
        return self.after(f"offline-linrl improve {shlex.quote(self.args[0])}")


def _as_before(table: Table, request: Request, taken: Collection[str]) -> tuple[dict[str, str], set[str]]:
    """The parts of an earlier log whose columns this table has free, and all the columns that that log had."""
    roles = request.like.layout.roles if request.like else {}
    lists = ([names] if isinstance(names, str) else names for names in roles.values())
    known = {column for names in lists for name in names if (column := table.find(name))}
    parts = {part: table.find(roles[part]) for part in NAMES if isinstance(roles.get(part), str)}
    return {part: name for part, name in parts.items() if name and name not in taken}, known


def _guess_parts(
    table: Table, request: Request, named: dict[str, str], spoken_for: list[str], skipped: Collection[str]
) -> dict[str, str]:
    """The column for each part: as named, else as in an earlier log, else by its name.

    A column of an earlier log keeps its part, or its lack of one.
    """
    parts = dict(named)
    earlier, known = _as_before(table, request, named.values())
    for part, name in earlier.items():
        if _is_open(part, parts, skipped) and (part == "step" or name not in spoken_for):
            parts[part] = name
    if not {"action", "second_action"} & set(parts) and not table.find("action"):
        first, second = table.find("action_0"), table.find("action_1")
        if first and second and not table.find("action_2") and "action" not in table.spread:
            parts |= {"action": first, "second_action": second}
    has_letters = all(map(table.find, "ar")) and any(map(table.find_all, ("s", "s_0", "s0", "s1", "state")))
    letters = {"action": " a", "reward": " r"} if has_letters else {}
    taken = {*spoken_for, *known, *_entries(table), *_observed_outcomes(table)}
    for part in NAMES:
        if not _is_open(part, parts, skipped):
            continue
        usual = NAMES[part] + letters.get(part, "")
        alike = named_like(table, usual, taken | set(parts.values()))
        if part == "step" and not alike and request.horizon != 1:  # An observation may count the steps too.
            alike = [name for name in spoken_for if key(name) == "step"]
        if len(alike) > 1 and key(alike[0]) == key(alike[1]):
            raise table.error(f"the {part} could be column {alike[0]!r} or {alike[1]!r}. Name one.")
        if alike:
            parts[part] = alike[0]
        elif part == "action" and (drawn := drawn_actions(table)):
            parts[part] = drawn
        elif part == "action" and (lists := [root for root in table.spread if among(root, usual)]):
            one(table, part, lists[0])
    return parts


def _is_open(part: str, assigned: Collection[str], skipped: Collection[str]) -> bool:
    rivals = _OUTCOMES if part in _OUTCOMES else (part,)
    return part not in skipped and not any(rival in assigned for rival in rivals)


def _observed_outcomes(table: Table) -> list[str]:
    """Of several columns that are named like an outcome, those with a next value beside them are observations."""
    outcomes = named_like(table, " ".join(NAMES[part] for part in _OUTCOMES))
    observed = with_next_values(table, outcomes) if len(outcomes) > 1 else []
    return observed if len(observed) < len(outcomes) else []


def with_next_values(table: Table, names: list[str]) -> list[str]:
    """The columns among these that have a column of what follows them, as observations do."""
    return list(_following(table, names, table.names))


def _entries(table: Table) -> list[str]:
    return [name for entries in table.spread.values() if len(entries) > 1 for name in entries]


def _following(table: Table, observations: list[str], free: list[str]) -> dict[str, str]:
    """For each observation that has one, the column of what follows it."""
    keys = {key(name): name for name in free}
    following = {}
    for name in observations:
        if candidates := [keys[form] for form in successors(name, table.root(name)) if form in keys]:
            following[name] = candidates[0]
    return following


def assign(table: Table, request: Request, reserved: Iterable[str] = (), skipped: Collection[str] = ()) -> Columns:
    """Find the columns that were named, and guess the others: no `reserved` column, and no `skipped` part."""
    given = {part: name for part, name in request.named(PARTS).items() if name is not None}
    lists = request.named("observations next_observations categorical")
    in_lists = [name for keyword, names in lists.items() for name in names_in(table, keyword, names)]
    require(table, [*given.values(), *in_lists])
    named = {part: one(table, part, name) for part, name in given.items()}
    observations, next_observations, categorical = (several(table, keyword, names) for keyword, names in lists.items())
    _check_distinct(table, named, observations)
    parts = _guess_parts(table, request, named, [*observations, *next_observations, *reserved], skipped)
    guessed = [part for part in parts if part not in named]
    taken = {*parts.values(), *next_observations, *reserved}
    free = [name for name in table.names if name not in taken]
    if request.observations is None:
        useless = no_observations(dict.fromkeys(map(table.root, table.names))) | advice_columns(table)
        observations = [name for name in free if table.root(name) not in useless]
        observations = _without(observations, _following(table, observations, observations).values())
        guessed.append("observations")
    if request.next_observations is None:
        following = _following(table, observations, _without(free, observations))
        if observations and len(following) == len(observations):
            next_observations = list(following.values())
            guessed.append("next_observations")
    is_bounded = request.horizon is not None and (request.horizon == 1 or bool(next_observations))
    _check_complete(table, parts, observations, is_bounded, bool(next_observations))
    if next_observations and len(next_observations) != len(observations):
        raise table.error(
            f"next_observations needs one column for each of the observations {listed(observations)}, but has "
            f"{listed(next_observations)}. Name both, in the same order."
        )
    return Columns(
        parts,
        observations,
        next_observations,
        categorical,
        guessed,
        unused=_without(free, [*observations, *next_observations]),
    )


def _without(names: list[str], others: Iterable[str]) -> list[str]:
    left_out = set(others)
    return [name for name in names if name not in left_out]


def _check_distinct(table: Table, named: dict[str, str], observations: list[str]) -> None:
    for name in named.values():
        roles = [part for part, column in named.items() if column == name]
        if name in observations and roles not in (["step"], ["episode"], ["group"], ["episode", "group"]):
            roles.append("an observation")
        if len(roles) > 1 and roles not in (["episode", "group"], ["cost", "spend"]):
            raise table.error(f"column {name!r} is given as both {roles[0]} and {roles[1]}. Choose one.")


def _check_complete(
    table: Table, parts: dict[str, str], observations: list[str], bounded: bool, transitions: bool
) -> None:
    """One error for all that could not be guessed."""
    wanted = {}
    if "action" not in parts:
        wanted["--action COLUMN"] = "No column is named like the action. Name it with action= (--action)."
    if not {"reward", "cost"} & set(parts):
        wanted["--reward COLUMN"] = (
            "No column is named like the reward. Name it with reward= (--reward), or with cost= (--cost) if less is "
            "better."
        )
    if not observations:
        wanted["--observations COLUMN,COLUMN"] = (
            "No observation column is left. Name them with observations= (--observations)."
        )
    if not bounded and not {"episode", "step", "start", "terminated", "truncated"} & set(parts):
        if transitions:
            wanted["--horizon STEPS"] = (
                "The rows are transitions, with no episodes. Say how many steps to plan for with horizon= (--horizon)."
            )
        else:
            wanted["--horizon 1"] = (
                "Nothing shows where episodes end. If each row is a case of its own, set horizon=1 (--horizon 1); "
                "else name a column with episode= (--episode), or for several decisions in a row give stages= "
                "(--stages)."
            )
    if wanted:
        text = f"{table.origin}: the columns are {listed(table.names)}. {' '.join(wanted.values())}"
        raise UnnamedColumnsError(table.origin.replace("The table", "FILE"), text, " ".join(wanted))
