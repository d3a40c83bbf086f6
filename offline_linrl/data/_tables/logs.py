"""From a table with one row a decision to a dataset."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Labels
from offline_linrl._util import Array, checks, warn
from offline_linrl._util.checks import show
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._endings import close
from offline_linrl.data._guessing import guess_actions
from offline_linrl.data._header import checked_range
from offline_linrl.data._tables.cells import Cells, blanks
from offline_linrl.data._tables.columns import Columns, assign
from offline_linrl.data._tables.files import Table, listed, plain, read_table


def read_log(
    path_or_dataframe: Any,
    *,
    episode: str | None = None,
    step: str | None = None,
    observations: Sequence[str] | None = None,
    action: str | None = None,
    reward: str | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    horizon: int | None = None,
    next_observations: Sequence[str] | None = None,
    behavior_probability: str | None = None,
    second_action: str | None = None,
    categorical: Sequence[str] | None = None,
    group: str | None = None,
    return_range: tuple[float, float] | None = None,
    last_row: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Read a CSV, TSV or Parquet file, or a data frame, with one row a decision.

    Columns that are not named are guessed from the header. `dataset.metadata["log"]` records the columns used
    and every rule applied.

    Parameters
    ----------
    episode, step
        The columns that group and order the rows. Steps are consecutive whole numbers, or times.
    observations, next_observations
        Columns of numbers or categories. By default, all that play no other part and do not look ahead.
    action, second_action
        Whole numbers or words. A second action makes a game, in which the first player maximises.
    terminated, truncated, behavior_probability
        Optional columns: the end flags, and the probability with which the logged action was chosen.
    horizon
        The most steps an episode can have. By default, the length of the longest.
    categorical
        Observation or action columns to read as categories even if they hold numbers.
    group
        A column, such as a clinic or a user, whose episodes are not independent. Splits and standard errors go by it.
    return_range
        The lowest and highest return that any policy can have in an episode, for verdicts.
    last_row : "terminated" or "truncated"
        How an episode ends whose last row has no flag set. By default it is truncated if the log has a
        `terminated` column or next observations, and else it terminates.
    encoding, separator, decimal
        How a text file is written. By default, detected.
    """
    checks.choice("last_row", last_row, (None, "terminated", "truncated"))
    horizon = None if horizon is None else checks.horizon(horizon)
    declared = {} if return_range is None else {"return_range": list(checked_range(return_range, "return_range"))}
    table = read_table(path_or_dataframe, encoding=encoding, separator=separator, decimal=decimal)
    given = {
        "episode": episode,
        "step": step,
        "action": action,
        "second_action": second_action,
        "reward": reward,
        "terminated": terminated,
        "truncated": truncated,
        "behavior_probability": behavior_probability,
        "group": group,
    }
    columns = assign(table, given, observations, next_observations, categorical)
    if observations is None and _is_period(table, columns, horizon):
        columns = assign(table, given, observations, next_observations, categorical, stepless=True)
    parts, notes = columns.parts, list(table.notes)
    if observations is None and columns.unused:
        _assume(notes, f"Left out, as no observations of the present: {listed(columns.unused)}.")

    rewards = Cells(table, parts["reward"]).numbers()
    stops, cuts = _flags(table, parts)
    order, ends, first_step = _arrange(table, parts, stops | cuts, notes, horizon)
    steps = _horizon(table, order, ends, horizon)
    stops = _terminations(columns, ends, stops[order], cuts[order], last_row, notes)
    before, after, unknown = _observations(table, columns, order, ends)
    endings = close(ends, stops, unknown, rewards[order], steps)
    notes += endings.notes
    if endings.loss:
        warn(endings.loss)
    kept = order[endings.kept]

    players = [parts[part] for part in ("action", "second_action") if part in parts]
    actions = [
        Cells(table, name).labels() if name in columns.categorical else Cells(table, name).actions() for name in players
    ]
    sides = [Labels.found_in(own) if own.dtype == object else guess_actions(own) for own in actions]
    probabilities = _probabilities(table, parts.get("behavior_probability"))
    space = spaces.Dict([(name, _space(name, before[name], after[name])) for name in before])
    groups = _groups(table, parts.get("group"), kept, endings.terminations | endings.truncations)
    if groups is None:
        _notice_groups(table, columns, actions[0], notes)
    del table  # The cells take most of the memory.
    dataset = Dataset.from_arrays(
        observations={name: values[endings.kept] for name, values in before.items()},
        next_observations={name: values[endings.kept] for name, values in after.items()},
        actions=actions[0][kept] if len(sides) == 1 else np.stack([a[kept].astype(object) for a in actions], 1),
        rewards=rewards[kept],
        terminations=endings.terminations,
        truncations=endings.truncations,
        horizon=steps,
        observation_space=space,
        action_space=sides[0] if len(sides) == 1 else spaces.Tuple(sides),
        behavior_probabilities=None if probabilities is None else probabilities[kept],
    )
    record = {
        "columns": {
            **{part: parts[part] for part in given if part in parts},
            "observations": columns.observations,
            **({"next_observations": columns.following} if columns.following else {}),
        },
        "guessed": columns.guessed,
        "categorical": [name for name, values in before.items() if values.dtype == object],
        "unused": columns.unused,
        "rows": len(order),
        "first_step": first_step,
        "notes": notes,
    }
    header = replace(dataset._header, horizon_declared=horizon is not None, metadata={"log": record, **declared})
    return Dataset(header, [replace(dataset._whole(), groups=groups)])


def _assume(notes: list[str], note: str) -> None:
    notes.append(note)
    warn(note)


def _is_period(table: Table, columns: Columns, horizon: int | None) -> bool:
    """If every episode is one row, a column that was guessed to count steps says instead when the case arose."""
    parts = columns.parts
    single = horizon == 1 or (horizon is None and "episode" in parts and table.frame[parts["episode"]].is_unique)
    if not single or "step" not in columns.guessed:
        return False
    moments, counted = Cells(table, parts["step"]).moments()
    return counted and 1 < len(np.unique(moments)) < len(moments)


def _groups(table: Table, name: str | None, kept: Array, ends: Array) -> Array | None:
    """A hash of each episode's group, which is the same in every log."""
    if name is None:
        return None
    labels, position = np.unique(Cells(table, name).labels().astype(str)[kept], return_inverse=True)
    if (changes := (np.diff(position) != 0) & ~ends[:-1]).any():
        row = int(changes.argmax())
        raise table.error(
            f"an episode must lie in one group, but rows {table.rows[kept[row]]} and {table.rows[kept[row + 1]]} have "
            f"{name} {show(labels[position[row]])} and {show(labels[position[row + 1]])}. Name a column that is "
            "constant in each."
        )
    hashes = [int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest()) for label in labels.tolist()]
    return np.array(hashes, np.uint64)[position[ends]]


def _notice_groups(table: Table, columns: Columns, actions: Array, notes: list[str]) -> None:
    """A column that is no observation, yet fixes the action, shows that whole groups were assigned together."""
    for name in columns.unused:
        codes, values = table.frame[name].factorize()
        example = np.zeros(len(values) + 1, np.intp)
        example[codes] = np.arange(len(codes))
        if (
            len(set(actions[example].tolist())) < len(values) <= len(codes) / 5
            and (actions[example[codes]] == actions).all()
        ):
            _assume(
                notes,
                f"All rows with the same {name!r} have the same action. If those were assigned together, a verdict is "
                f"too sure of itself without group= (--group {name}).",
            )


def _flags(table: Table, parts: dict[str, str]) -> tuple[Array, Array]:
    stops, cuts = (
        Cells(table, parts[part]).flags() if part in parts else np.zeros(len(table.rows), bool)
        for part in ("terminated", "truncated")
    )
    if "done" in plain(parts.get("terminated", "")):  # Gym's "done" is set at a time limit too.
        stops = stops & ~cuts
    return stops, cuts


def _arrange(
    table: Table, parts: dict[str, str], flagged: Array, notes: list[str], horizon: int | None
) -> tuple[Array, Array, int | None]:
    """The rows in episode order, which of them in that order end an episode, and the number of a first step."""
    first_step = None
    moments, counted = Cells(table, parts["step"]).moments() if "step" in parts else (None, False)
    if "episode" in parts:
        episodes = Cells(table, parts["episode"]).ranks()
    elif horizon == 1:
        episodes = np.arange(len(table.rows))
    elif moments is not None or {"terminated", "truncated"} & set(parts):
        starts = flagged[:-1] if moments is None else flagged[:-1] | (moments[1:] < moments[:-1])
        episodes = np.cumsum(np.append(False, starts))
        _assume(notes, "With no episode column, an episode ends at an end flag or where the step falls back.")
    else:
        raise table.error(
            f"a log must show where its episodes end, but none of {listed(table.names)} is named like an episode, "
            "a step or an end flag. Name one with episode= (--episode); or if each row is a case of its own, "
            "set horizon=1 (--horizon 1)."
        )
    order = np.argsort(episodes, kind="stable") if moments is None else np.lexsort((moments, episodes))
    ends = np.append(np.diff(episodes[order]) != 0, True)

    def refuse(bad: Array, rule: str, remedy: str) -> None:
        if bad.any():
            pair = order[bad.argmax() :][:2]
            found = " and ".join(
                f"{parts[part]} " + ", ".join(dict.fromkeys(map(_shown, table.frame[parts[part]].iloc[pair])))
                for part in ("episode", "step")
                if part in parts
            )
            first, second = table.rows[pair]
            raise table.error(f"{rule}, but rows {first} and {second} have {found}. {remedy}")

    if moments is None:
        notes.append("With no step column, each episode's rows are taken in the table's order.")
    else:
        gaps, inside = np.diff(moments[order]), ~ends[:-1]
        remedy = (
            "Remove or renumber one." if "episode" in parts else "Name the episode column with episode= (--episode)."
        )
        refuse(inside & (gaps == 0), "a step may not be repeated in an episode", remedy)
        if counted and plain(parts["step"]) not in ("time", "timestamp", "date", "datetime"):
            remedy = "Add the missing rows, or name the column timestamp if it tells the time."
            refuse(inside & (gaps > 1), "an episode's step numbers may have no gap", remedy)
            firsts = moments[order][np.roll(ends, 1)]
            first_step = int(firsts.min())
            if late := int((firsts > firsts.min()).sum()):
                note = f"Episodes that start after step {firsts.min():g}: {late:,}. Each is counted from its first row."
                _assume(notes, note)
    refuse(
        flagged[order] & ~ends,
        "no row may follow an end flag in its episode",
        "Clear the flag on the first, or give the later rows their own episode.",
    )
    return order, ends, first_step


def _shown(value: Any) -> str:
    return show(value) if isinstance(value, str) else str(value)


def _horizon(table: Table, order: Array, ends: Array, declared: int | None) -> int:
    last = np.flatnonzero(ends)
    lengths = np.diff(last, prepend=-1)
    if declared is not None and lengths.max() > declared:
        raise table.error(
            f"no episode may be longer than the horizon, {declared}, but the one that ends in row "
            f"{table.rows[order[last[lengths.argmax()]]]} has {lengths.max()} steps. Raise horizon."
        )
    return declared or int(lengths.max())


def _terminations(
    columns: Columns, ends: Array, stops: Array, cuts: Array, rule: str | None, notes: list[str]
) -> Array:
    unflagged = ends & ~stops & ~cuts
    told = "terminated" in columns.parts
    chosen = rule or ("truncated" if told or columns.following else "terminated")
    if unflagged.any() and not (ends.all() and chosen == "terminated"):  # One-step episodes need no rule.
        note = f"Episodes whose last row has no end flag: {unflagged.sum():,}. They are read as {chosen}."
        other = "truncated" if chosen == "terminated" else "terminated"
        if rule or told:
            notes.append(note)
        else:
            _assume(notes, f'{note} For the other rule, set last_row="{other}" (--last-row {other}).')
    return stops | unflagged if chosen == "terminated" else stops


def _observations(
    table: Table, columns: Columns, order: Array, ends: Array
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """Each column before and after each step, and the rows whose next observation is not given."""
    n, before, after = len(order), {}, {}
    unknown = np.ones(n, bool)
    if columns.following:
        unknown = np.all([blanks(table, name) for name in columns.following], axis=0)
        unknown[order] &= ends
    for i, name in enumerate(columns.observations):
        names, own = [name, *columns.following[i : i + 1]], table
        if columns.following and unknown.any():
            filled = table.frame[names[1]].astype(object).where(~unknown, table.frame[name].astype(object))
            own = replace(table, frame=table.frame.assign(**{names[1]: filled}))
        cells = Cells(own, *names)
        values = cells.labels() if set(names) & set(columns.categorical) else cells.observations()
        before[name] = values[:n][order]
        after[name] = values[n:][order] if columns.following else before[name][np.arange(n) + ~ends]
        broken = (after[name][:-1] != before[name][1:]) & ~ends[:-1]
        if broken.any():
            row = int(broken.argmax())
            raise table.error(
                f"within an episode, {names[-1]!r} must equal the next row's {name!r}, but row "
                f"{table.rows[order[row]]} has {show(after[name][row])} and row {table.rows[order[row + 1]]} has "
                f"{show(before[name][row + 1])}. Correct one, or start a new episode there."
            )
    return before, after, unknown[order]


def _probabilities(table: Table, name: str | None) -> Array | None:
    if name is None:
        return None
    values = Cells(table, name).numbers()
    odd = (values <= 0) | (values > 1 + 1e-9)
    if odd.any():
        raise table.error(
            f"behavior probabilities must lie in (0, 1], but row {table.rows[odd.argmax()]}, column {name!r} is "
            f"{values[odd][0]:g}. Give the probability with which the logged action was chosen."
        )
    return values


def _space(name: str, before: Array, after: Array) -> Space[Any]:
    if before.dtype != object:
        if re.search(r"(^|_)(id|no|number)$", plain(name)) and len(np.unique(before)) > 20:
            warn(
                f"Column {name!r} is read as a quantity, but is named like an id. "
                "If it is one, leave it out of observations."
            )
        return spaces.Box(-np.inf, np.inf, (), np.float64)
    labels = Labels.found_in(np.concatenate([before, after]))
    if labels.n > max(20, len(before) / 2):
        warn(
            f"Column {name!r} has {labels.n:,} categories in {len(before):,} rows, too many to learn from. If it "
            "is an id or a date, name the observations without it."
        )
    return labels
