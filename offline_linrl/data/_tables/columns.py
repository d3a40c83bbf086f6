"""Which column of a log plays which part."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.files import Table, listed, plain

# Each part's usual names, the most telling first.
NAMES = {
    "episode": "episode episode_id episode_index ep ep_id trajectory trajectory_id traj traj_id session "
    "session_id run run_id game_id patient_id customer_id user_id patient customer user id",
    "step": "step step_id step_index timestep time_step t period round turn timestamp datetime date time day week",
    "action": "action actions act action_1 action_0 player_0_action max_action decision treatment",
    "second_action": "second_action action_2 opponent_action player_1_action min_action",
    "reward": "reward rewards rew payoff profit",
    "terminated": "terminated termination terminations terminal terminals is_terminal done dones is_done",
    "truncated": "truncated truncation truncations timeout timeouts is_truncated",
    "behavior_probability": "behavior_probability behaviour_probability behavior_probabilities behavior_prob "
    "action_probability action_prob propensity propensity_score pscore probability prob",
}
_AFTERWARDS = re.compile(r"next_.+|.+_next|(total_|episode_)?returns?|return_to_go|(total|cumulative)_reward")
_ROW_NUMBERS = re.compile(r"unnamed:_\d+|index")


class Columns(NamedTuple):
    parts: dict[str, str]
    observations: list[str]
    following: list[str]  # The next observations, in the same order; or none.
    categorical: list[str]
    guessed: list[str]
    unused: list[str]


def _key(name: str) -> str:
    return plain(name).replace("_", "")


def named_like(table: Table, part: str, taken: Iterable[str] = ()) -> list[str]:
    """The columns with one of a part's usual names, the most telling first."""
    free = [name for name in table.names if name not in taken]
    return [name for usual in NAMES[part].split() for name in free if _key(name) == _key(usual)]


def is_no_observation(name: str) -> bool:
    """Whether a name suggests row numbers, or something not yet known when the decision was made."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))
    later = ("terminated", "truncated", "behavior_probability", "second_action")
    return bool(_AFTERWARDS.fullmatch(words) or _ROW_NUMBERS.fullmatch(words)) or any(
        _key(name) == _key(usual) for part in later for usual in NAMES[part].split()
    )


def _several(table: Table, argument: str, names: Any) -> list[str]:
    if isinstance(names, str):
        names = [names] if table.find(names) else names.split(",")
    if not isinstance(names, Iterable | None):
        raise InputError(f"{argument} must be a list of column names, but is {show(names)}.")
    found: list[str] = []
    for name in () if names is None else names:
        found += _several(table, argument, name) if "," in str(name) and not table.find(name) else [table.require(name)]
    if len(set(found)) < len(found):
        raise InputError(f"{argument} must name each column once, but is {show(found)}.")
    return found


def assign(
    table: Table, given: dict[str, Any], observations: Any, following: Any, categorical: Any, stepless: bool = False
) -> Columns:
    """Find the columns that were named, and guess the others."""
    parts = {part: table.require(name) for part, name in given.items() if name is not None}
    seen, after = (_several(table, "observations", observations), _several(table, "next_observations", following))
    for name in parts.values():
        roles = [part for part, column in parts.items() if column == name]
        if name in seen and roles not in (["step"], ["episode"], ["group"], ["episode", "group"]):
            roles.append("an observation")
        if len(roles) > 1 and roles != ["episode", "group"]:
            raise table.error(f"column {name!r} is given as both {roles[0]} and {roles[1]}. Choose one.")
    guessed = []
    if not {"action", "second_action"} & set(parts) and not table.find("action"):
        pair = table.find("action_0"), table.find("action_1")
        if pair[0] and pair[1] and not table.find("action_2"):
            parts |= {"action": pair[0], "second_action": pair[1]}
            guessed += ["action", "second_action"]
    for part in (part for part in NAMES if part != "step" or not stepless):
        alike = [] if part in parts else named_like(table, part, [*parts.values(), *seen, *after])
        if part == "step" and part not in parts and not alike:
            alike = [name for name in seen if _key(name) == "step"]
        if len(alike) > 1 and _key(alike[0]) == _key(alike[1]):
            raise table.error(f"the {part} could be column {alike[0]!r} or {alike[1]!r}. Name one.")
        if alike:
            parts[part] = alike[0]
            guessed.append(part)
    for part in ("action", "reward"):
        if part not in parts:
            raise table.error(
                f"a log needs a column for the {part}, but none of {listed([n for n in table.names if n not in seen])} "
                "has such a name. "
                f"Name it with {part}= (--{part})."
            )
    free = [name for name in table.names if name not in (*parts.values(), *after)]
    if observations is None:
        seen = [name for name in free if not is_no_observation(name)]
        guessed.append("observations")
    if not seen:
        raise table.error(
            f"a log needs at least one observation column, but none is left among {listed(table.names)}. "
            "Name them with observations= (--observations)."
        )
    if following is None:
        keys = {_key(name): name for name in free if name not in seen}
        found = [keys.get(f"next{_key(name)}") or keys.get(f"{_key(name)}next") for name in seen]
        if all(found):
            after = [name for name in found if name]
            guessed.append("next_observations")
    if after and len(after) != len(seen):
        raise table.error(
            f"next_observations needs one column for each of the observations {listed(seen)}, but has "
            f"{listed(after)}. Name both, in the same order."
        )
    unused = [name for name in free if name not in seen and name not in after]
    return Columns(parts, seen, after, _several(table, "categorical", categorical), guessed, unused)
