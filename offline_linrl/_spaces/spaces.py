"""The observation and action spaces of one task, together."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._arrays import Array
from offline_linrl._checks import show
from offline_linrl._errors import InputError
from offline_linrl._spaces import serial
from offline_linrl._spaces.actions import Actions, check_count
from offline_linrl._spaces.codec import Codec


def clocked(state_space: Space[Any], horizon: int) -> spaces.Dict:
    """The space of observations {"state": ..., "step": ...}."""
    return spaces.Dict({"state": state_space, "step": spaces.Discrete(horizon + 1)})


def _has_clock(space: Space[Any]) -> bool:
    if not isinstance(space, spaces.Dict) or set(space.spaces) != {"state", "step"}:
        return False
    step = space["step"]
    return isinstance(step, spaces.Discrete) and bool(step.start == 0)


class Spaces:
    """What is observed and what can be done.

    With two players, action (a, b) has the joint index a·B + b, and a mask is the players' masks end to end.

    Attributes
    ----------
    codec : Codec
        For the state: the observation without its step, if it has one.
    shape : tuple of int
        The number of actions of each player.
    """

    def __init__(self, observation_space: Space[Any], action_spaces: Sequence[Space[Any]]) -> None:
        self.observation_space = observation_space
        self.clocked = _has_clock(observation_space)
        self.codec = Codec(observation_space["state"] if self.clocked else observation_space)  # type: ignore[index]
        self.actions = tuple(Actions(space) for space in action_spaces)
        self.shape = tuple(actions.n for actions in self.actions)
        self.n_actions = math.prod(self.shape)
        check_count(self.n_actions)

    @property
    def action_space(self) -> Space[Any]:
        parts = [actions.space for actions in self.actions]
        return parts[0] if len(parts) == 1 else spaces.Tuple(parts)

    def read(self, observation: Any) -> tuple[Array, int | None]:
        """The (1, width) state in an observation, and its step if it has one."""
        if self._carries_step(observation):
            return self.codec.encode(observation["state"]), observation["step"]
        return self.codec.encode(observation), None

    def read_batch(self, batch: Any, name: str = "observations") -> tuple[Array, Array | None]:
        """The (n, width) states in a batch of observations, and their steps if they have them."""
        if self._carries_step(batch):
            return self.codec.encode_batch(batch["state"], name), np.asarray(batch["step"])
        if not hasattr(batch, "keys") and len(batch) and self._carries_step(batch[0]):
            states = self.codec.encode_each([item["state"] for item in batch], name)
            return states, np.array([item["step"] for item in batch])
        return self.codec.encode_batch(batch, name), None

    def _carries_step(self, observation: Any) -> bool:
        if not isinstance(observation, Mapping) or observation.keys() != {"state", "step"}:
            return False
        space = self.codec.space
        return self.clocked or not (isinstance(space, spaces.Dict) and "step" in space.spaces)

    def observation(self, state: Array, step: int) -> Any:
        """The observation of a (width,) state at a step."""
        decoded = self.codec.decode(state)
        return {"state": decoded, "step": step} if self.clocked else decoded

    def observations(self, states: Array, steps: Array) -> Any:
        decoded = self.codec.decode_batch(states)
        return {"state": decoded, "step": steps} if self.clocked else decoded

    def label(self, index: int) -> Any:
        """The action with this joint index; with two players, a pair."""
        if len(self.actions) == 1:
            return self.actions[0].labels[index]
        first, second = divmod(index, self.shape[1])
        return self.actions[0].labels[first], self.actions[1].labels[second]

    def labels(self, indices: Array) -> Array:
        """The actions with these joint indices; with two players, in two columns."""
        own = np.unravel_index(indices, self.shape)
        columns = [actions.array[part] for actions, part in zip(self.actions, own, strict=True)]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def index(self, action: Any) -> int:
        """The joint index of an action; with two players, of a pair."""
        if len(self.actions) == 1:
            return self.actions[0].index(action)
        return self.actions[0].index(action[0]) * self.shape[1] + self.actions[1].index(action[1])

    def sides(self, masks: Array) -> list[Array]:
        """Each player's part of (n, ΣA) masks."""
        return np.split(masks, np.cumsum(self.shape)[:-1], axis=1)

    def allowed(self, masks: Array) -> Array:
        """(n, ΣA) masks as (n, ΠA) flags of the joint actions."""
        if len(self.shape) == 1:
            return masks
        first, second = self.sides(masks)
        joint: Array = (first[:, :, None] & second[:, None, :]).reshape(len(masks), -1)
        return joint

    def mask(self, observation: Any, given: Any) -> Array | None:
        """One agent's (1, A) mask: the one given, else the observation's "action_mask", else None."""
        if given is None and isinstance(observation, Mapping):
            given = observation.get("action_mask")
        return None if given is None else self.live(self.flags(given))

    def flags(self, mask: Any) -> Array:
        """A mask as a new (1, ΣA) bool array."""
        flags = np.array(mask)
        if flags.shape != (sum(self.shape),) or flags.dtype.kind not in "iubf":
            raise InputError(
                f"An action mask needs one flag for each of {sum(self.shape)} actions, but is {show(mask)}."
            )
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
        return {
            "observation_space": serial.describe(self.observation_space),
            "action_spaces": [serial.describe(actions.space) for actions in self.actions],
        }

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Spaces":
        action_spaces = [serial.restore(part) for part in record["action_spaces"]]
        return cls(serial.restore(record["observation_space"]), action_spaces)

    @cached_property
    def _identity(self) -> Any:
        return serial.describe(self.codec.space), [serial.describe(actions.space) for actions in self.actions]

    def same_task(self, other: "Spaces") -> bool:
        """Whether states and actions are encoded alike, whatever the horizon."""
        return self is other or self._identity == other._identity

    def __repr__(self) -> str:
        return f"observations {self.observation_space} and actions {self.action_space}"
