"""What a policy is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule, pick


def read_step(actor: Any, step: Any) -> int:
    """The step given to a policy or an agent; 0 if there is none and it needs none."""
    if step is not None:
        return checks.integer("step", step[()] if isinstance(step, np.ndarray) else step, 0)
    if actor._needs_step():
        raise InputError(
            f"{type(actor).__name__} depends on the step, but the observation has none. Pass step=, the "
            "number of actions already taken in this episode."
        )
    return 0


def read_observation(actor: Any, obs: Any, step: int | None, mask: Any, history: Any = None) -> tuple[States, int]:
    """The state and the step that the arguments of `act` stand for."""
    spaces = actor._own_spaces()
    if history is not None or (spaces.unreduced.history and not has_summaries(spaces.unreduced, obs)):
        return _read_after(_earlier_steps(history), spaces, obs, step, mask)
    if spaces.reading and spaces.reading.stages:  # The step says which columns are known.
        step = read_step(actor, step)
    row, clock = spaces.read(obs, step)
    step = read_step(actor, clock if step is None else step)
    return States(row, spaces.mask(obs, mask, step)), step


def has_summaries(spaces: Spaces, observed: Any) -> bool:
    """Whether an observation, or a batch, brings the columns of its history ready-made."""
    assert spaces.history is not None
    example = observed[0] if isinstance(observed, list) and observed else observed
    example = example["state"] if spaces.clocked and hasattr(example, "keys") and "state" in example else example
    return hasattr(example, "keys") and all(name in example for name in spaces.history.meanings)


def _earlier_steps(history: Any) -> list[Any] | None:
    if history is None:
        return None
    if not isinstance(history, Sequence) or not all(
        isinstance(entry, Sequence) and len(entry) == 3 for entry in history
    ):
        raise InputError(f"history must be a list of (observation, action, reward), but is {checks.show(history)}.")
    return list(history)


def _read_after(earlier: list[Any] | None, spaces: Spaces, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
    """The state that follows an episode's earlier steps."""
    present = spaces.present
    history = spaces.unreduced.history
    count = len(earlier or ())
    row, clock = present.read(obs, count)
    step = clock if step is None else step
    if step != count and (step is not None or earlier is None):
        problem = "is not given" if earlier is None else f"has {count} at step {step}"
        raise InputError(
            "history must hold the (observation, action, reward) of each earlier step of this episode, but "
            f"{problem}. Pass history=[] at the first step, and add to it after each."
        )
    if history is not None:
        summaries = history.start(1)
        costs = any(signal.sign < 0 for signal in history.signals)
        for number, (seen, action, reward) in enumerate(earlier or ()):
            outcome = checks.numeric("A reward in history", [reward]).ravel()
            taken = np.array([present.action.named(action)])
            state, _ = present.read(seen)
            summaries = history.advance(summaries, number, state, taken, -outcome if costs else outcome)
        row = spaces.unreduced.beside(row, summaries)
    return States(spaces.from_unreduced(row), present.mask(obs, mask, count)), count


class Policy(ABC):
    """A distribution over actions for each state and step. Steps count from 0. To write one, see `extend.Policy`."""

    _rng: np.random.Generator
    _wrapped: Any = None  # The policy that this one is built on.

    def action_probabilities(self, obs: Any, *, step: int | None = None, mask: Any = None) -> Array:
        """The probability of each action, in the order of the action space."""
        states, step = self._read(obs, step, mask)
        probabilities: Array = self._rule(self._own_spaces()).probabilities(states, step)[0]
        return probabilities

    def act(self, obs: Any, *, step: int | None = None, mask: Any = None) -> Any:
        """An action for one observation.

        Parameters
        ----------
        step : int, optional
            The number of actions already taken in this episode, unless the observation carries it.
        mask : array of flags, optional
            Which actions are legal.
        """
        spaces = self._own_spaces()
        if spaces.amounts:
            states, step = self._read(obs, step, mask)
            amounts, _ = self._rule(spaces).sample(states.rows, None, step, self._rng)
            return spaces.label(amounts[0])
        probabilities = self.action_probabilities(obs, step=step, mask=mask)
        return spaces.label(pick(probabilities, self._rng))

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        return read_observation(self, obs, step, mask)

    def _needs_step(self) -> bool:
        return False

    @abstractmethod
    def _own_spaces(self) -> Spaces:
        """The spaces in which the policy acts when it is called directly."""

    @abstractmethod
    def _rule(self, spaces: Spaces) -> Rule:
        """The policy as a rule for these spaces, or else for its own."""
