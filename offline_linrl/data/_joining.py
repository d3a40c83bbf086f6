"""One header for several datasets. Logs may differ in their categories, their actions and their empty cells."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Labels, Reading, Spaces
from offline_linrl._spaces.dates import Dates
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.labels import Texts
from offline_linrl._spaces.layout import Layout
from offline_linrl._spaces.notation import Notation
from offline_linrl._spaces.spellings import MISSING, Spellings
from offline_linrl._util import InputError, warn
from offline_linrl._util.arrays import ranges
from offline_linrl._util.text import unused_name
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._game_facts import joined_facts
from offline_linrl.data._guessing import guess_actions, spanned
from offline_linrl.data._header import Header
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import same_features

_MIXED_DATES = (
    "Some of the joined logs tell the time by dates and others by numbers, so no verdict checks that a gain still "
    "holds in the latest episodes. Write all as dates."
)


def joined_header(headers: Sequence[Header]) -> Header:
    """The header of several datasets together. Those that cannot be joined are refused."""
    widest = max(headers, key=lambda header: header.horizon)
    features = next((header.features for header in headers if header.features is not None), None)
    task = _common_task(headers, widest, features)
    readings = [header.spaces.reading for header in headers if header.spaces.reading]
    if len({reading.layout.net_of is None for reading in readings}) > 1:
        warn("A cost was taken off the rewards of only some of the joined logs. Check that the others are net of it.")
    lows, highs = zip(*(header.reward_range for header in headers), strict=True)
    return replace(
        widest,
        spaces=_laid_out_for_all(task, readings),
        reward_range=(min(lows), max(highs)),
        features=features,
        metadata=_joined_metadata(headers, widest),
        spend=widest.spend if len({header.spend for header in headers}) == 1 else None,
        transitions=any(header.transitions for header in headers),
        starts=[start for header in headers for start in header.starts or ()] or None,
    )


def _common_task(headers: Sequence[Header], widest: Header, features: FeatureMap | None) -> Spaces:
    """Spaces that hold the episodes of all the datasets. `widest` is the header with the longest horizon."""
    are_logs = all("log" in header.metadata for header in headers)
    task = widest.spaces
    for number, header in enumerate(headers):
        if not header.spaces.same_task(task):
            united = _united(task, header.spaces, are_logs) if features is None else None
            if united is None:
                raise InputError(
                    f"Datasets to join must share their spaces, but number {number} has {header.spaces} and "
                    f"another has {widest.spaces}. Declare the same spaces for both."
                )
            task = united
        if header.features is not None and not same_features(header.features, features):
            raise InputError(f"Datasets to join must share their features, but number {number} has others.")
        if header.cost != widest.cost:
            raise InputError(
                "Datasets to join must all have rewards or all have costs, but these mix them. Read them alike."
            )
    return task


def _joined_metadata(headers: Sequence[Header], widest: Header) -> dict[str, Any]:
    """The entries that all the datasets share, and the notes and warnings of each."""
    metadata = {
        key: entry
        for key, entry in widest.metadata.items()
        if all(header.metadata.get(key) == entry for header in headers)
    }
    if records := [header.metadata["log"] for header in headers if "log" in header.metadata]:
        metadata["log"] = _merged(records)
    for key in ("notes", "warnings"):  # Of other tools' data.
        if lines := [line for header in headers for line in header.metadata.get(key, ())]:
            metadata[key] = list(dict.fromkeys(lines))
    if any("game" in header.metadata for header in headers):
        metadata["game"] = joined_facts(headers)
    return metadata


def _laid_out_for_all(task: Spaces, readings: list[Reading]) -> Spaces:
    if task.reading is None:
        return task
    notations: dict[str, Notation] = {}
    for reading in readings:
        for name, notation in reading.notations.items():
            notations[name] = notation.joined(notations.get(name, notation))
    for name, joined in notations.items():
        if not joined.decimal and any(reading.notation(name).decimal == "," for reading in readings):
            warn(
                f"Column {name!r} was read with a decimal comma in one of the joined logs, and with a point in "
                "another. If they are written alike, read both with decimal= (--decimal)."
            )
            break
    return task.laid_out(reduce(Layout.joined, (reading.layout for reading in readings)), notations)


def _labels_of_both(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    """A column with a word in it has "10" where one without has 10. They are one label, and the text stands for it."""
    texts = Spellings(label for label in dict.fromkeys([*first, *second]) if isinstance(label, str))
    return [label for label in (*first, *second) if isinstance(label, str) or texts.find(label) is None]


def _merged(records: list[dict[str, Any]]) -> dict[str, Any]:
    """One `metadata["log"]` for several logs. What was noticed in any one holds for the whole."""
    merged: dict[str, Any] = dict(records[0], rows=sum(record["rows"] for record in records))
    for key in ("notes", "warnings", "suspects", "survival_flags", "uncounted"):
        merged[key] = list(dict.fromkeys(entry for record in records for entry in record.get(key, ())))
    dates = [record["date"] for record in records if "date" in record]
    if len({date["calendar"] for date in dates}) > 1:
        merged.pop("date", None)
        merged["warnings"].append(_MIXED_DATES)
        warn(_MIXED_DATES)
    elif dates:
        merged["date"] = dates[0]
    merged["filled"] = dict(sum((Counter(record.get("filled", {})) for record in records), Counter[str]()))
    merged["source"] = ", ".join(dict.fromkeys(filter(None, (record.get("source") for record in records)))) or None
    return merged


def _union(first: Any, second: Any) -> Space[Any] | None:
    if isinstance(first, Labels) and isinstance(second, Labels):
        if Texts in (type(first), type(second)):
            return Texts.found_in([*first.labels, *second.labels])
        return Labels.found_in(_labels_of_both(first.labels, second.labels))
    if {type(first), type(second)} == {Dates, Labels}:  # One log's were read as categories.
        return first if isinstance(first, Dates) else second
    if isinstance(first, Dates) and isinstance(second, Dates) and first != second:
        return Dates()
    return first if first == second else None


def _united(first: Spaces, second: Spaces, are_logs: bool) -> Spaces | None:
    """Spaces that hold both, or None if there are none."""
    # Only in a game with turns do the players' names appear in the states, and have to agree.
    players = first.players if first.turns else first.players._replace(names=second.players.names)
    if players != second.players or len(first.shape) != len(second.shape) or first.clocked:
        return None
    actions = _united_actions(first, second, are_logs)
    observation_spaces: Any = [first.observation_space, second.observation_space]
    if not (first.shares_columns(second) and set(first.column_names) == set(second.column_names)):
        space = _union(*observation_spaces)
        reading = first.reading
    else:
        columns = {name: _union(*(space[name] for space in observation_spaces)) for name in first.column_names}
        readings = [task.reading for task in (first, second) if task.reading]
        if None in columns.values() or len({str(reading.known_from) for reading in readings}) > 1:
            return None
        reading = _reading(readings) if readings else None
        if reading:
            columns |= reading.added_spaces
        space = spaces.Dict([(name, column) for name, column in columns.items() if column is not None])
    return None if space is None or actions is None else Spaces(space, actions, first.players, reading)


def _united_actions(first: Spaces, second: Spaces, are_logs: bool) -> list[Space[Any]] | None:
    """For each player, a space with the actions of both; or None. Only a log's bounds and numbers may be widened."""
    if are_logs and first.amounts and second.amounts and first.amount_names == second.amount_names:
        return [spanned(np.array([first.amounts.low, first.amounts.high, second.amounts.low, second.amounts.high]))]
    may_renumber = are_logs and not (first.amounts or second.amounts)
    are_numbers = may_renumber and _has_numbered_actions(first) and _has_numbered_actions(second)
    united = []
    for in_first, in_second in zip(first.actions, second.actions, strict=True):
        if may_renumber and (spaces.Discrete in (type(in_first.space), type(in_second.space)) or are_numbers):
            united.append(guess_actions(np.array(_labels_of_both(in_first.labels, in_second.labels), object)))
        elif (union := _union(in_first.space, in_second.space)) is not None:
            united.append(union)
        else:
            return None
    return united


def _has_numbered_actions(task: Spaces) -> bool:
    """Whether a log's actions are whole numbers, and cannot have been declared to be categories."""
    if task.reading is None or "categorical" in task.reading.layout.keywords:
        return False
    return all(type(label) is int for actions in task.actions for label in actions.labels)


def _reading(readings: list[Reading]) -> Reading:
    """One reading for the columns of two logs. Where they differ, the first's fills hold."""
    first = _with_dates_of(readings[-1], readings[0])
    last = _with_dates_of(readings[0], readings[-1])
    fills = {name: MISSING if last.fills[name] == MISSING else fill for name, fill in first.fills.items()}
    stages = {
        name: list(dict.fromkeys([*actions, *last.stages.get(name, ())])) for name, actions in first.stages.items()
    }
    encoders = first.encoders | last.encoders
    encoders = {name: _encoder(first.encoders.get(name), encoder) for name, encoder in encoders.items()}
    joined = replace(
        first, fills=fills, flags=last.flags | first.flags, stages=stages, allowed=first.allowed or last.allowed
    )
    return joined.with_encoders(encoders)


def _with_dates_of(other: Reading, reading: Reading) -> Reading:
    """The reading, with those of its categorical columns that are dates in the other log as dates too."""
    dated = [name for name in other.dates if name in reading.categorical]
    flags = {name: unused_name(f"{name}_missing", reading.fills) for name in dated if reading.fills[name] == MISSING}
    return replace(
        reading,
        fills=reading.fills | {name: other.fills[name] for name in dated},
        categorical=tuple(name for name in reading.categorical if name not in dated),
        flags=reading.flags | flags,
    )


def _encoder(first: Calendar | Words | None, last: Calendar | Words) -> Calendar | Words:
    """An encoder that makes every input that either of the two makes."""
    if isinstance(first, Words) and isinstance(last, Words):
        return Words(tuple(sorted({*first.words, *last.words})))
    if isinstance(first, Calendar) and isinstance(last, Calendar):
        return first._replace(parts=tuple(dict.fromkeys([*first.parts, *last.parts])))
    return last


def translated(episodes: Episodes, source: Spaces, target: Spaces) -> Episodes:
    """The same episodes in wider spaces. Where there are masks, an action that is new to them is not allowed."""
    steps = ranges(0 * episodes.lengths, episodes.lengths + 1)
    states = target.translate(episodes.states, source, steps, "observations")
    if target.amounts:
        return replace(episodes, states=states)
    places = [
        np.array([new.named(label) for label in old.labels])
        for old, new in zip(source.actions, target.actions, strict=True)
    ]
    masks = None
    if episodes.masks is not None:
        masks = np.zeros((len(steps), sum(target.shape)), bool)
        for new, old, place in zip(target.sides(masks), source.sides(episodes.masks), places, strict=True):
            new[:, place] = old
    return replace(
        episodes,
        states=states,
        actions=target.joint.placed(places)[episodes.actions],
        masks=masks,
    )
