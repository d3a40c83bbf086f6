"""Episodes in memory, as flat columns."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import ranges, scramble

BLANKS = {"lost": False, "dates": np.nan, "weights": 1.0}  # What these fields hold where a log says nothing of them.


@dataclass(frozen=True, eq=False)
class Episodes:
    """E whole episodes of N steps in all. Episode e has rows offsets[e] to offsets[e + 1].

    `states` and `masks` have one more row an episode, so step i of the column starts from row i + e.
    """

    offsets: Array  # (E + 1,)
    states: Array  # (N + E, width)
    actions: Array  # (N,) joint indices, or (N, k) amounts
    rewards: Array  # (N,)
    terminated: Array  # (E,); the others were truncated
    ids: Array  # (E,) uint64, which follow an episode through splits, joins and files
    masks: Array | None = None  # (N + E, ΣA)
    probabilities: Array | None = None  # (N,) of the action taken; for amounts, its density
    groups: Array | None = None  # (E,) uint64: episodes with the same value are not independent
    lost: Any = None  # (E,) flags of those whose last observation was not logged. The one before stands in its place.
    dates: Any = None  # (E,): when each began, or NaN
    weights: Any = None  # (E,) sample weights, which are above 0
    spends: Array | None = None  # (N,): what each decision used up

    def __post_init__(self) -> None:
        for name, blank in BLANKS.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(self.n_episodes, blank))

    @property
    def n_episodes(self) -> int:
        return len(self.terminated)

    @property
    def n_steps(self) -> int:
        return len(self.rewards)

    @property
    def nbytes(self) -> int:
        return sum(getattr(getattr(self, field.name), "nbytes", 0) for field in fields(self))

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def grouped(self) -> bool:
        return self.groups is not None

    @property
    def own_groups(self) -> Array:
        """Each episode's group. With no groups, each episode is a group of one."""
        return self.ids if self.groups is None else self.groups

    @property
    def assigned_by_group(self) -> bool:
        """Whether each group has one action throughout, as in a cluster trial."""
        if self.groups is None:
            return False
        _, firsts, group = np.unique(self.groups[self.episode()], return_index=True, return_inverse=True)
        return bool((self.actions == self.actions[firsts[group]]).all())

    def episode(self) -> Array:
        """Each row's episode."""
        return np.repeat(np.arange(self.n_episodes), self.lengths)

    def row_weights(self) -> Array | None:
        """Each row's sample weight; None if all are 1."""
        return np.repeat(self.weights, self.lengths) if (self.weights != 1).any() else None

    def steps(self) -> Array:
        """Each row's step."""
        return ranges(np.zeros_like(self.lengths), self.lengths)

    def origins(self) -> Array:
        """Each row's place in `states`; its next state comes just after."""
        return np.arange(self.n_steps) + self.episode()

    def firsts(self) -> Array:
        """Each episode's first place in `states`."""
        return self.offsets[:-1] + np.arange(self.n_episodes)

    def at_ends(self, flags: Array) -> Array:
        """(E,) flags, placed on each episode's last row."""
        column = np.zeros(self.n_steps, bool)
        column[self.offsets[1:] - 1] = flags
        return column

    def last_rows(self) -> Array:
        """Whether each row is its episode's last."""
        return self.at_ends(np.ones(self.n_episodes, bool))

    def returns(self, discount: float = 1.0) -> Array:
        rewards = self.rewards if discount == 1 else self.rewards * discount ** self.steps()
        return np.add.reduceat(rewards, self.offsets[:-1])

    def take(self, chosen: Array) -> "Episodes":
        """The episodes with these indices."""
        lengths = self.lengths[chosen]
        rows = ranges(self.offsets[chosen], lengths)
        places = ranges(self.offsets[chosen] + chosen, lengths + 1)
        return self._select(offsets_of(lengths), chosen, rows, places)

    def _select(self, offsets: Array, chosen: Array | slice, rows: Array | slice, places: Array | slice) -> "Episodes":
        return Episodes(
            offsets,
            self.states[places],
            self.actions[rows],
            self.rewards[rows],
            self.terminated[chosen],
            self.ids[chosen],
            None if self.masks is None else self.masks[places],
            None if self.probabilities is None else self.probabilities[rows],
            None if self.groups is None else self.groups[chosen],
            self.lost[chosen],
            self.dates[chosen],
            self.weights[chosen],
            None if self.spends is None else self.spends[rows],
        )

    def without_lost_rows(self) -> "Episodes":
        """Each lost episode ends one row earlier, in the last state that is known. It must have such a row."""
        lengths = self.lengths - self.lost
        rows = ranges(self.offsets[:-1], lengths)
        places = ranges(self.firsts(), lengths + 1)
        return replace(self._select(offsets_of(lengths), slice(None), rows, places), lost=None)

    def chunks(self, max_steps: int) -> Iterator["Episodes"]:
        if self.n_steps <= max_steps:
            yield self
            return
        for first, last in spans(self.offsets, max_steps):
            start, stop = self.offsets[first], self.offsets[last]
            offsets = self.offsets[first : last + 1] - start
            yield self._select(offsets, slice(first, last), slice(start, stop), slice(start + first, stop + last))

    def open_masks(self, spaces: Spaces) -> Array | None:
        """The masks for backups. A last state may allow nothing: its value is never used, but must be finite."""
        if self.masks is None:
            return None
        return spaces.legal(self.states, self.masks | ~spaces.allowed(self.masks).any(axis=1, keepdims=True))

    def check_masks(self, spaces: Spaces, first_episode: int = 0) -> None:
        """Every state that was acted in must have a legal action."""
        if self.masks is None:
            return
        stuck = ~spaces.allowed(self.masks[self.origins()]).any(axis=1)
        if stuck.any():
            row = int(stuck.argmax())
            raise InputError(
                "An action mask must allow at least one action, but the one in episode "
                f"{first_episode + self.episode()[row]}, step {self.steps()[row]} does not. Correct the mask."
            )


def offsets_of(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def spans(offsets: Array, max_steps: int) -> Iterator[tuple[int, int]]:
    """Runs of whole episodes, each of at most `max_steps` steps or else of one episode."""
    first = 0
    while first < len(offsets) - 1:
        last = max(first + 1, int(np.searchsorted(offsets, offsets[first] + max_steps, side="right")) - 1)
        yield first, last
        first = last


def concatenate(parts: Sequence[Episodes]) -> Episodes:
    """Join episodes. Missing masks allow everything; probabilities and spends are kept only if all have them."""
    if len(parts) == 1:
        return parts[0]
    width = next((part.masks.shape[1] for part in parts if part.masks is not None), 0)
    masks = [np.ones((len(part.states), width), bool) if part.masks is None else part.masks for part in parts]
    probabilities = [part.probabilities for part in parts if part.probabilities is not None]
    spends = [part.spends for part in parts if part.spends is not None]
    columns = ("states", "actions", "rewards", "terminated", "ids", *BLANKS)
    return Episodes(
        offsets=offsets_of(np.concatenate([part.lengths for part in parts])),
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in columns},
        masks=np.concatenate(masks) if width else None,
        probabilities=np.concatenate(probabilities) if len(probabilities) == len(parts) else None,
        spends=np.concatenate(spends) if len(spends) == len(parts) else None,
        groups=np.concatenate([part.own_groups for part in parts]) if any(part.grouped for part in parts) else None,
    )


def episode_ids(first: int, count: int, *origin: Array) -> Array:
    """Ids for episodes `first` onward of the run or log that the `origin` arrays identify."""
    digest = hashlib.blake2b(digest_size=8)
    for array in origin:
        digest.update(np.ascontiguousarray(array).data)
    return scramble(np.arange(first, first + count), int.from_bytes(digest.digest()))
