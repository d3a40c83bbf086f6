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
        self.joint = (Turns if self.turns else Together)(tuple(map(count_actions, action_spaces)))
        check_count(self.joint.n)
        self.actions: tuple[Any, ...] = tuple(
            (Amounts if isinstance(own, spaces.Box) else Actions)(own) for own in action_spaces
        )
        self.action: ActionSpace = self.actions[0]
        self.amounts: Amounts | None = next((own for own in self.actions if isinstance(own, Amounts)), None)
        if self.amounts and self.game:
            raise InputError(
                f"A game's actions must be discrete, but one player's are the amounts {self.amounts.space}. Group "
                "them into a few choices."
            )
        self.shape, self.n_actions = self.joint.sizes, self.joint.n
        self.sides, self.allowed = self.joint.sides, self.joint.allowed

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
        other._source = self._source and self._source.laid_out(layout, notations)
        return other

    def with_history(self, signals: Sequence[Signal]) -> "Spaces":
        """In a table, the summaries are columns like any other, whose cells are empty where no row came before."""
        history, reading = History(signals, self.codec.names), self.reading
        present: Any = self.codec.space
        parts = list(present.spaces.items()) if reading else [(unused_name(OBSERVATION, history.meanings), present)]
        dtype = np.float32 if self.codec.wide else np.float64
        space = spaces.Dict([*parts, *((summary.name, summary.space(dtype)) for summary in history.summaries)])
        if reading:
            summaries = [summary for summary in history.summaries if summary.kind != FIRST]
            reading = replace(
                reading,
                fills=reading.fills | {own.name: MISSING if own.labels else own.start for own in summaries},
                categorical=(*reading.categorical, *(own.name for own in summaries if own.labels)),
                flags=reading.flags | {own.name: history.first_row for own in summaries if own.is_empty_at_first},
            )
        other = self._derived(space, reading)
        other.history = history
        return other

    def reduced(self, reduction: Reduction) -> "Spaces":
        other = self._derived(reduction.space, None)
        other.reduction = reduction
        return other

    def _derived(self, state_space: Space[Any], reading: Reading | None) -> "Spaces":
        if self.clocked:
            state_space = spaces.Dict({"state": state_space, "step": self.observation_space["step"]})  # type: ignore[index]
        other = Spaces(state_space, [self.action.space], reading=reading)
        other.actions, other.action, other._source = self.actions, self.action, self
        return other

    def without_texts(self) -> "Spaces":
        """The same spaces, but for the log's free texts, which are private and which no new case needs."""
        if not len(self.codec.texts):
            return self
        present = self.present
        leaves = (Texts([MISSING]) if isinstance(leaf.space, Texts) else leaf.space for leaf in present.codec.leaves)
        own = [actions.space for actions in self.actions]
        other = Spaces(with_leaves(present.codec.space, leaves), own, self.players, present.reading)
        return other.with_history(self.history.signals) if self.history else other

    @property
    def format_version(self) -> int:
        """The lowest of a file that can hold them."""
        text = any(isinstance(leaf.space, Utf8) for leaf in self.codec.leaves)
        if self._source or text:
            return 3
        return max(2 if self.turns else self.action.format_version, self.reading.format_version if self.reading else 1)

    def side(self, side: int) -> "Spaces":
        """One player's own observations and actions."""
        space: Any = self.codec.space[side] if self.players.paired else self.codec.space  # type: ignore[index]
        space = space[OBSERVATION] if self.turns and not self.reading else space
        if self.clocked:
            space = spaces.Dict({"state": space, "step": self.observation_space["step"]})  # type: ignore[index]
        return Spaces(space, [self.actions[side].space], reading=self.reading and replace(self.reading, allowed=()))

    def label(self, index: Any) -> Any:
        """The action with this joint index; with two players, a pair."""
        if len(self.actions) == 1:
            return self.action.member(index)
        if self.turns:
            return self.actions[int(index >= self.shape[0])].labels[index - self.shape[0] * (index >= self.shape[0])]
        first, second = divmod(index, self.shape[1])
        return self.actions[0].labels[first], self.actions[1].labels[second]

    def labels(self, indices: Array) -> Array:
        """The actions with these joint indices; with two players, in two columns."""
        columns = self.arguments(indices)
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def arguments(self, indices: Array) -> list[Array]:
        """The same as an array for each player; with turns, one of the movers' actions."""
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
        count = self.amounts.k if self.amounts else 0
        return (
            list(self.reading.amounts)
            if self.reading and self.reading.amounts
            else ["action" + f"_{i}" * (count > 1) for i in range(count)]
        )

    def index(self, action: Any) -> Any:
        """The joint index of an action; with two players, of a pair."""
        if len(self.actions) == 1:
            return self.actions[0].index(action)
        if self.turns:
            if not isinstance(action, Mapping) or len(action) != 1:
                raise InputError(f"A move must be {{player: action}}, but found {show(action)}.")
            side = self.players.side(name := next(iter(action)))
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
        row = self.read(state, step)[0]
        side = int(self.movers(row)[0])
        given = given.get(self.players.names[side]) if isinstance(given, Mapping) else given
        if given is None and self.reading:
            given = self.reading.mask(state, step, [self.actions[side].labels])
        elif given is None and isinstance(state, Mapping) and isinstance(state[OBSERVATION], Mapping):
            given = state[OBSERVATION].get("action_mask")
        return self.live(np.asarray(self.legal(row, None if given is None else self.flags(given, self.shape[side]))))

    def masks_of(self, table: Any, steps: Array) -> Array | None:
        """The (n, ΣA) masks that the reading finds in a table's columns, or in a sequence of its rows."""
        assert self.reading is not None
        labels, known = [actions.labels for actions in self.actions[self.turns :]], dict[Any, Any]()
        names = [name for own in self.reading.allowed if own for name in own.columns]
        if hasattr(table, "keys"):
            cells = [list(table[name]) if name in table else [None] * len(steps) for name in names]
        else:
            cells = [[row.get(name) if hasattr(row, "keys") else None for row in table] for name in names]
        masks = np.ones((len(steps), sum(map(len, labels))), bool)
        for i, (step, *own) in enumerate(zip(steps.tolist(), *cells, strict=True)):
            key = repr((step * bool(self.reading.stages), own))
            if key not in known:
                known[key] = self.reading.mask(dict(zip(names, own, strict=True)), step, labels)
            masks[i] = known[key]
        return masks

    def joint_mask(self, observations: Any, given: Mapping[Any, Any]) -> Array | None:
        """Both players' masks end to end, from a dict of masks or else from their observations."""
        for name in given:
            self.players.side(name)
        masks: list[Any] = []
        for name, n in zip(self.players.names, self.shape, strict=True):
            mask, own = given.get(name), observations[name] if self.players.key(observations) else None
            masks.append(own.get("action_mask") if mask is None and isinstance(own, Mapping) else mask)
            if masks[-1] is not None and np.shape(masks[-1]) != (n,):
                raise InputError(
                    f"The mask of {name!r} needs a flag for each of {n} actions, but is {show(masks[-1])}."
                )
        if all(mask is None for mask in masks):
            return None
        return np.concatenate([np.ones(n) if mask is None else mask for mask, n in zip(masks, self.shape, strict=True)])

    def flags(self, mask: Any, size: int | None = None) -> Array:
        """A mask as a new (1, ΣA) bool array, or one of another size."""
        flags, size = np.array(mask), size or sum(self.shape)
        self.action.check_maskable(mask)
        if flags.shape != (size,) or flags.dtype.kind not in "iubf" or flags.max() > 1:
            raise InputError(f"An action mask needs one flag, 0 or 1, for each of {size} actions, but is {show(mask)}.")
        return flags.astype(bool, copy=False)[None]

    def live(self, masks: Array) -> Array:
        """Check that masks leave every player an action."""
        open_ = self.allowed(masks).any(axis=1)
        if not open_.all():
            raise InputError(
                f"An action mask must allow at least one action, but is {show(masks[~open_][0].astype(int))}. "
                "End the episode in states with no legal action."
            )
        return masks

    def describe(self) -> dict[str, Any]:
        """All but a reduction, which takes arrays."""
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
        players = record["players"] and Players.restore(record["players"])
        if len(action_spaces) != (len(players.names) if players else 1):
            raise ValueError("the players do not match the action spaces")
        reading = Reading.restore(record) if "schema" in record else None
        present = cls(serial.restore(record["observation_space"], widest), action_spaces, players, reading)
        return present.with_history(list(map(Signal.restore, record["history"]))) if "history" in record else present

    @cached_property
    def _identity(self) -> Any:
        actions = [serial.describe(actions.space, False) for actions in self.actions]
        return (
            serial.describe(self.codec.space, False),
            actions,
            self.players[not self.turns :],  # With turns, the names say which side a state is for.
            self.reading.encoding if self.reading else {},
            self.reduction and self.reduction.digest,
        )

    def same_task(self, other: "Spaces") -> bool:
        """Whether states and actions are encoded alike, whatever the horizon."""
        return self is other or self._identity == other._identity

    def __repr__(self) -> str:
        history = " with their history" * bool(self.unreduced.history)
        return f"observations {self.present.observation_space}{history} and actions {self.action_space}"
