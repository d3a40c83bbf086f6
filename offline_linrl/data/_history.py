"""Datasets with summaries of each episode's earlier rows as more columns."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from offline_linrl._spaces import Labels, Spaces
from offline_linrl._spaces.encoders.picture import layout_of
from offline_linrl._spaces.history import MEAN, PREVIOUS, RECENT, TOTAL, Signal
from offline_linrl._spaces.text import Utf8
from offline_linrl._util import InputError
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._header import Header
from offline_linrl.features._tuning import MAX_LEVELS


def _observed(spaces: Spaces) -> Iterator[Signal]:
    """The observations to summarise: numbers, and categories that are few. Pictures, texts, dates and ids are not."""
    codec, reading = spaces.codec, spaces.reading
    names = codec.names
    for leaf in codec.leaves:
        if isinstance(leaf.space, Utf8) or layout_of(leaf.space):
            continue
        for place in range(leaf.columns.start, leaf.columns.stop):
            name = names[place]
            low, levels = int(codec.low[place]), int(codec.levels[place])
            if reading and (name not in reading.fills or name in reading.encoders):
                continue
            if 0 < levels <= MAX_LEVELS:
                labels = getattr(leaf.space, "labels", tuple(range(low, low + levels)))
                yield Signal(name, place, (PREVIOUS, MEAN), labels, low)
            elif not isinstance(leaf.space, Labels):
                yield Signal(name, place, (PREVIOUS, MEAN), usual=reading.fills[name] if reading else 0.0)


def _acted(spaces: Spaces, name: str) -> list[Signal]:
    """The signal of the action, or one for each of its amounts."""
    place = spaces.codec.width
    kinds = PREVIOUS, RECENT, TOTAL
    if spaces.amounts:
        middle = spaces.action.some(3)[1].tolist()
        return [Signal(amount, place + i, kinds, usual=middle[i]) for i, amount in enumerate(spaces.amount_names)]
    labels = tuple(str(label.tolist()) if isinstance(label, np.ndarray) else label for label in spaces.action.labels)
    return [Signal(name, place, kinds if len(labels) <= MAX_LEVELS else (PREVIOUS,), labels)]


def signals_of(spaces: Spaces, action: str = "action", outcome: str = "reward", cost: bool = False) -> list[Signal]:
    """All that can be summed up of a task's rows. `action` and `outcome` are the names for those."""
    if spaces.game:
        raise InputError("history is for one agent, but this is a game. Leave it out.")
    place = spaces.codec.width + int(np.prod(spaces.action.shape))
    rewarded = Signal(outcome, place, (PREVIOUS, RECENT, MEAN), sign=-1.0 if cost else 1.0)
    return [*_acted(spaces, action), rewarded, *_observed(spaces)]


def _logged_signals(header: Header) -> list[Signal]:
    """All of a dataset's signals, under the names that its log gives them."""
    if header.transitions:
        raise InputError("history needs whole episodes, but these rows are transitions. Name the episode column.")
    columns = header.metadata.get("log", {}).get("columns", {})
    outcome = "cost" if header.cost else "reward"
    name = columns.get(outcome, outcome)
    if "reward" in columns and "cost" in columns:
        name = f"{name}_less_{columns['cost']}"
    return signals_of(header.spaces, columns.get("action", "action"), name, header.cost)


def telling_signals(header: Header, episodes: Episodes) -> list[Signal]:
    """The signals worth summarising in a log: not columns that never change in an episode, nor rewards that come last.

    A reward that never changes in an episode may be its final outcome, which no row could have known.
    """
    signals = _logged_signals(header)
    earlier = ~episodes.last_rows()
    if not earlier.any():
        return []
    origins = episodes.origins()[earlier]
    rewards = episodes.rewards[earlier]
    width = header.spaces.codec.width
    *actions, rewarded = (signal for signal in signals if signal.place >= width)
    rewards_tell = np.ptp(rewards) > 0 and (rewards != np.roll(episodes.rewards, -1)[earlier]).any()
    outcome = [rewarded._replace(usual=rewarded.sign * float(np.median(rewards)))] if rewards_tell else []
    changes = (episodes.states[origins] != episodes.states[origins + 1]).any(axis=0)
    changing = [signal for signal in signals if signal.place < width and changes[signal.place]]
    return [*actions, *outcome, *changing]


def signals_like(header: Header, others: Iterable[Signal]) -> list[Signal]:
    """The signals of a dataset that another history has too, with that one's usual values."""
    usual = {signal.name: signal.usual for signal in others}
    return [signal._replace(usual=usual[signal.name]) for signal in _logged_signals(header) if signal.name in usual]


def with_summaries(episodes: Episodes, spaces: Spaces) -> Episodes:
    """Episodes of `spaces.present`, with the summaries of `spaces.history` beside each state."""
    assert spaces.history is not None
    ends = episodes.offsets[1:]
    actions, rewards = (np.insert(column, ends, 0, axis=0) for column in (episodes.actions, episodes.rewards))
    summaries = spaces.history.along(episodes.lengths + 1, episodes.states, actions, rewards)
    return replace(episodes, states=spaces.beside(episodes.states, summaries))


def without_summaries(episodes: Episodes, spaces: Spaces) -> Episodes:
    """Episodes of these spaces, with only the columns of `spaces.present`."""
    codec = spaces.present.codec
    return replace(episodes, states=episodes.states[:, : codec.width].astype(codec.dtype))
