"""What a policy is."""

from abc import ABC, abstractmethod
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


def read_observation(actor: Any, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
    spaces = actor._own_spaces()
    if spaces.schema and spaces.schema.stages:  # The step says which columns are known.
        step = read_step(actor, step)
    row, clock = spaces.read(obs, step)
    step = read_step(actor, clock if step is None else step)
    return States(row, spaces.mask(obs, mask, step)), step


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
        if (spaces := self._own_spaces()).amounts:
            states, step = self._read(obs, step, mask)
            return spaces.label(self._rule(spaces).sample(states.rows, None, step, self._rng)[0][0])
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
