"""The observation and action spaces of one task, together."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import serial
from offline_linrl._spaces.actions import Actions, ActionSpace, Amounts, check_count, count_actions
from offline_linrl._spaces.codec import with_leaves
from offline_linrl._spaces.history import FIRST, History, Signal
from offline_linrl._spaces.joint import Together, Turns
from offline_linrl._spaces.labels import Texts
from offline_linrl._spaces.layout import Layout
from offline_linrl._spaces.notation import Notation
from offline_linrl._spaces.observations import Observations
from offline_linrl._spaces.players import OBSERVATION, Players
from offline_linrl._spaces.reading import Reading
from offline_linrl._spaces.reduction import Reduction
from offline_linrl._spaces.spellings import MISSING
from offline_linrl._spaces.text import Utf8
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import unused_name


def _with_summaries(reading: Reading, history: History) -> Reading:
    """In a table, the summaries are columns like any other, whose cells are empty where no row came before."""
    summaries = [summary for summary in history.summaries if summary.kind != FIRST]
    fills = {summary.name: MISSING if summary.labels else summary.start for summary in summaries}
    categorical = tuple(summary.name for summary in summaries if summary.labels)
    flags = {summary.name: history.first_row for summary in summaries if summary.is_empty_at_first}
    return replace(
        reading,
        fills=reading.fills | fills,
        categorical=(*reading.categorical, *categorical),
        flags=reading.flags | flags,
    )


class Spaces(Observations):
    """What is observed and what can be done.

    With two players, `joint` numbers the joint actions, and a mask is the players' masks end to end.

    Attributes
    ----------
    codec : Codec
        For the state: the observation without its step, if it has one.
    shape : tuple of int
        The number of actions of each player.
    actions : tuple of ActionSpace
        Each player's.
    action : ActionSpace
        The first player's, which also says how a joint index is held.
    amounts : Amounts or None
        The same if it is a Box, for the methods that only continuous actions have.
    players : Players
        Meaningful only if `game`.
    reading : Reading or None
        If the observations are the rows of a table.
    asked_in_turn : bool
        Whether a user's function plays for one player at a time: in a game with turns, or with sealed moves.
    """

    def __init__(
        self,
        observation_space: Space[Any],
        action_spaces: Sequence[Space[Any]],
        players: Players | None = None,
        reading: Reading | None = None,
    ) -> None:
        super().__init__(observation_space, len(action_spaces) == 2, players, reading)
        self.asked_in_turn = self.turns
        sizes = tuple(map(count_actions, action_spaces))
        self.joint = Turns(sizes) if self.turns else Together(sizes)
        check_count(self.joint.n)
        self.actions: tuple[Any, ...] = tuple(
            Amounts(space) if isinstance(space, spaces.Box) else Actions(space) for space in action_spaces
        )
        self.action: ActionSpace = self.actions[0]
        self.amounts: Amounts | None = next((actions for actions in self.actions if isinstance(actions, Amounts)), None)
        if self.amounts and self.game:
            raise InputError(
                f"A game's actions must be discrete, but one player's are the amounts {self.amounts.space}. Group "
                "them into a few choices."
            )
        self.shape = self.joint.sizes
        self.n_actions = self.joint.n
        self.sides = self.joint.sides
        self.allowed = self.joint.allowed

    @property
    def action_space(self) -> Space[Any]:
        parts = [actions.space for actions in self.actions]
        return parts[0] if len(parts) == 1 else spaces.Tuple(parts)

    def legal(self, states: Array, masks: Array | None) -> Array | None:
        """(n, ΣA) masks, or None, as the engine needs them: with turns, a player who waits may do nothing."""
        if not self.turns:
            return masks
        moving: Array = self.movers(states)[:, None] == np.repeat([0, 1], self.shape)
        if masks is not None and masks.shape[1] < self.n_actions:  # The mover's own.
            masks = np.hstack([masks if masks.shape[1] == n else np.ones((len(masks), n), bool) for n in self.shape])
        return moving if masks is None else moving & masks

    def ignoring(self, columns: Array) -> "Spaces":
        """The same spaces, but any value is accepted in these discrete columns."""
        other = copy.copy(self)
        other.codec = copy.copy(self.codec)
        other.codec.strict = np.setdiff1d(self.codec.strict, columns)
        return other

    def laid_out(self, layout: Layout, notations: dict[str, Notation]) -> "Spaces":
        """The same spaces, for a log with another layout and notations."""
        assert self.reading is not None
        other = copy.copy(self)
        other.reading = replace(self.reading, layout=layout, notations=notations)
        other._source = self._source.laid_out(layout, notations) if self._source else None
        return other

    def with_history(self, signals: Sequence[Signal]) -> "Spaces":
        """These spaces, with summaries of the signals' earlier values after the state."""
        history = History(signals, self.codec.names)
        present: Any = self.codec.space
        if self.reading:
            parts = list(present.spaces.items())
        else:
            parts = [(unused_name(OBSERVATION, history.meanings), present)]
        dtype = np.float32 if self.codec.wide else np.float64
        parts += [(summary.name, summary.space(dtype)) for summary in history.summaries]
        other = self._derived(spaces.Dict(parts), _with_summaries(self.reading, history) if self.reading else None)
        other.history = history
        return other

    def reduced(self, reduction: Reduction) -> "Spaces":
        other = self._derived(reduction.space, None)
        other.reduction = reduction
        return other

    def _derived(self, state_space: Space[Any], reading: Reading | None) -> "Spaces":
        other = Spaces(self._with_our_clock(state_space), [self.action.space], reading=reading)
        other.actions = self.actions
        other.action = self.action
        other._source = self
        return other

    def _with_our_clock(self, state_space: Space[Any]) -> Space[Any]:
        """The space of observations around a state, which carry the step if ours do."""
        if not self.clocked:
            return state_space
        return spaces.Dict({"state": state_space, "step": self.observation_space["step"]})  # type: ignore[index]

    def without_texts(self) -> "Spaces":
        """The same spaces, but for the log's free texts, which are private and which no new case needs."""
        if not len(self.codec.texts):
            return self
        present = self.present
        leaves = (Texts([MISSING]) if isinstance(leaf.space, Texts) else leaf.space for leaf in present.codec.leaves)
        action_spaces = [actions.space for actions in self.actions]
        other = Spaces(with_leaves(present.codec.space, leaves), action_spaces, self.players, present.reading)
        return other.with_history(self.history.signals) if self.history else other

    @property
    def format_version(self) -> int:
        """The lowest file format that can hold these spaces."""
        text = any(isinstance(leaf.space, Utf8) for leaf in self.codec.leaves)
        if self._source or text:
            return 3
        for_actions = 2 if self.turns else self.action.format_version
        for_reading = self.reading.format_version if self.reading else 1
        return max(for_actions, for_reading)

    def side(self, side: int) -> "Spaces":
        """One player's own observations and actions."""
        space: Any = self.codec.space[side] if self.players.paired else self.codec.space  # type: ignore[index]
        if self.turns and not self.reading:
            space = space[OBSERVATION]
        reading = replace(self.reading, allowed=()) if self.reading else None
        return Spaces(self._with_our_clock(space), [self.actions[side].space], reading=reading)

    def label(self, index: Any) -> Any:
        """The action with this joint index; with two players, a pair."""
        if len(self.actions) == 1:
            return self.action.member(index)
        if self.turns:
            if index < self.shape[0]:
                return self.actions[0].labels[index]
            return self.actions[1].labels[index - self.shape[0]]
        first, second = divmod(index, self.shape[1])
        return self.actions[0].labels[first], self.actions[1].labels[second]

    def labels(self, indices: Array) -> Array:
        """The actions with these joint indices; with two players, in two columns."""
        columns = self.arguments(indices)
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def arguments(self, indices: Array) -> list[Array]:
        """The actions with these joint indices, as an array for each player; with turns, one of the movers' actions."""
        if self.turns:
            return [np.concatenate([actions.array for actions in self.actions])[indices]]
        return [actions.members(part) for actions, part in zip(self.actions, self.split(indices), strict=True)]

    def split(self, indices: Array) -> Sequence[Array]:
        """Each player's own indices, with -1 where it waits."""
        return self.joint.split(indices) if self.game else [indices]

    def holds(self, indices: Array) -> bool:
        """Whether all of these are (joint) indices of actions."""
        if self.game:
            return bool(indices.min() >= 0 and indices.max() < self.n_actions)
        return bool(np.isclose(indices, self.action.clip(indices), rtol=1e-6, atol=0).all())

    def some_actions(self, count: int) -> Array:
        """Indices or amounts from all over the action space."""
        return np.linspace(0, self.n_actions - 1, count).astype(np.intp) if self.game else self.action.some(count)

    @property
    def amount_names(self) -> list[str]:
        """A name for each number of an action."""
        if self.reading and self.reading.amounts:
            return list(self.reading.amounts)
        count = self.amounts.k if self.amounts else 0
        return ["action"] if count == 1 else [f"action_{i}" for i in range(count)]

    def index(self, action: Any) -> Any:
        """The joint index of an action; with two players, of a pair."""
        if len(self.actions) == 1:
            return self.actions[0].index(action)
        if self.turns:
            if not isinstance(action, Mapping) or len(action) != 1:
                raise InputError(f"A move must be {{player: action}}, but found {show(action)}.")
            name = next(iter(action))
            side = self.players.side(name)
            return side * self.shape[0] + self.actions[side].index(action[name])
        if self.players.key(action):
            action = [action[name] for name in self.players.names]
        if not isinstance(action, list | tuple | np.ndarray) or len(action) != 2:
            raise InputError(f"A game needs an action for each of {self.players.names}, but found {show(action)}.")
        return self.actions[0].index(action[0]) * self.shape[1] + self.actions[1].index(action[1])

    def mask(self, observation: Any, given: Any, step: int = 0) -> Array | None:
        """A (1, ΣA) mask: the one given, else that of the table's row, else the observation's "action_mask"."""
        if self.turns:
            return self._turn_mask(self._joint(observation), given, step)
        if given is None and self.reading:
            given = self.reading.mask(observation, step, [actions.labels for actions in self.actions])
        if self.game and (given is None or isinstance(given, Mapping)):
            given = self.joint_mask(observation, given or {})
        elif given is None and isinstance(observation, Mapping):
            given = observation.get("action_mask")
        return None if given is None else self.live(self.flags(given))

    def _turn_mask(self, state: Any, given: Any, step: int) -> Array:
        row, _ = self.read(state, step)
        side = int(self.movers(row)[0])
        given = given.get(self.players.names[side]) if isinstance(given, Mapping) else given
        if given is None and self.reading:
            given = self.reading.mask(state, step, [self.actions[side].labels])
        elif given is None and isinstance(state, Mapping) and isinstance(state[OBSERVATION], Mapping):
            given = state[OBSERVATION].get("action_mask")
        movers_mask = None if given is None else self.flags(given, self.shape[side])
        return self.live(np.asarray(self.legal(row, movers_mask)))

    def masks_of(self, table: Any, steps: Array) -> Array | None:
        """The (n, ΣA) masks that the reading finds in a table's columns, or in a sequence of its rows."""
        assert self.reading is not None
        choosers = self.actions[1:] if self.turns else self.actions  # With turns, a row has only the mover's mask.
        labels = [actions.labels for actions in choosers]
        names = [name for allowed in self.reading.allowed if allowed for name in allowed.columns]
        if hasattr(table, "keys"):
            cells = [list(table[name]) if name in table else [None] * len(steps) for name in names]
        else:
            cells = [[row.get(name) if hasattr(row, "keys") else None for row in table] for name in names]
        masks = np.ones((len(steps), sum(map(len, labels))), bool)
        known: dict[str, Any] = {}
        for i, (step, *row_cells) in enumerate(zip(steps.tolist(), *cells, strict=True)):
            key = repr((step if self.reading.stages else 0, row_cells))
            if key not in known:
                known[key] = self.reading.mask(dict(zip(names, row_cells, strict=True)), step, labels)
            masks[i] = known[key]
        return masks

    def joint_mask(self, observations: Any, given: Mapping[Any, Any]) -> Array | None:
        """Both players' masks end to end, from a dict of masks or else from their observations."""
        for name in given:
            self.players.side(name)
        masks: list[Any] = []
        for name, n in zip(self.players.names, self.shape, strict=True):
            mask = given.get(name)
            if mask is None and self.players.key(observations) and isinstance(observations[name], Mapping):
                mask = observations[name].get("action_mask")
            if mask is not None and np.shape(mask) != (n,):
                raise InputError(f"The mask of {name!r} needs a flag for each of {n} actions, but is {show(mask)}.")
            masks.append(mask)
        if all(mask is None for mask in masks):
            return None
        return np.concatenate([np.ones(n) if mask is None else mask for mask, n in zip(masks, self.shape, strict=True)])

    def flags(self, mask: Any, size: int | None = None) -> Array:
        """A mask as a new (1, ΣA) bool array, or one of another size."""
        flags = np.array(mask)
        size = size or sum(self.shape)
        self.action.check_maskable(mask)
        if flags.shape != (size,) or flags.dtype.kind not in "iubf" or flags.max() > 1:
            raise InputError(f"An action mask needs one flag, 0 or 1, for each of {size} actions, but is {show(mask)}.")
        return flags.astype(bool, copy=False)[None]

    def live(self, masks: Array) -> Array:
        """Check that masks leave every player an action."""
        has_action = self.allowed(masks).any(axis=1)
        if not has_action.all():
            raise InputError(
                f"An action mask must allow at least one action, but is {show(masks[~has_action][0].astype(int))}. "
                "End the episode in states with no legal action."
            )
        return masks

    def describe(self) -> dict[str, Any]:
        """The spaces as a JSON record. It leaves out a reduction, which takes arrays."""
        if self._source:
            return dict(self._source.describe(), **({"history": self.history.record()} if self.history else {}))
        return {
            "observation_space": serial.describe(self.observation_space),
            "action_spaces": [serial.describe(actions.space) for actions in self.actions],
            "players": self.players.record() if self.game else None,
            **(self.reading.record() if self.reading else {}),
        }

    @classmethod
    def restore(cls, record: dict[str, Any], widest: int) -> "Spaces":
        action_spaces = [serial.restore(part) for part in record["action_spaces"]]
        players = Players.restore(record["players"]) if record["players"] else None
        if len(action_spaces) != (len(players.names) if players else 1):
            raise ValueError("the players do not match the action spaces")
        reading = Reading.restore(record) if "schema" in record else None
        present = cls(serial.restore(record["observation_space"], widest), action_spaces, players, reading)
        return present.with_history(list(map(Signal.restore, record["history"]))) if "history" in record else present

    @cached_property
    def _identity(self) -> Any:
        # Only with turns do the names matter: they say which side a state is for.
        players = self.players if self.turns else self.players._replace(names=())
        return (
            serial.describe(self.codec.space, typed=False),
            [serial.describe(actions.space, typed=False) for actions in self.actions],
            players,
            self.reading.encoding if self.reading else {},
            self.reduction.digest if self.reduction else None,
        )

    def same_task(self, other: "Spaces") -> bool:
        """Whether states and actions are encoded alike, whatever the horizon."""
        return self is other or self._identity == other._identity

    def __repr__(self) -> str:
        history = " with their history" if self.unreduced.history else ""
        return f"observations {self.present.observation_space}{history} and actions {self.action_space}"
