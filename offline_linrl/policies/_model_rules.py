"""Rules that ask another library's model. Like a function, it is played as it is, and logs no probabilities."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.features._states import States
from offline_linrl.policies._adapters import FunctionRule
from offline_linrl.policies._amounts import FunctionAmounts
from offline_linrl.policies._models import Model, StepwiseModel
from offline_linrl.policies._rules import Rule

_ROUNDING = 1e-4  # As a share of an amount's range.


class ModelRule(FunctionRule):
    def __init__(self, model: Model, spaces: Spaces) -> None:
        super().__init__(model.act, spaces)
        self.model = model

    def _indices(self, rows: Array, masks: Array | None, step: int) -> Array:
        return self.model.indices(rows, masks, step)


class ModelAmounts(FunctionAmounts):
    def __init__(self, model: Model, spaces: Spaces) -> None:
        super().__init__(model.act, spaces)
        self.model = model

    def sample(self, rows: Array, masks: Array | None, step: int, rng: Any = None) -> tuple[Array, Array]:
        return self.model.indices(rows, None, step), np.full(len(rows), np.nan)

    def _repeats(self, first: Array, again: Array) -> bool:
        """A network's sums are rounded differently in batches of other sizes."""
        width = self.box.high - self.box.low
        scale = np.where(np.isfinite(width), width, np.abs(first).max(axis=0, initial=1.0))
        return bool((np.abs(first - again) <= _ROUNDING * scale).all())


class RecurrentRule(Rule):
    """Plays whole episodes from their start, and hands the model its state from the step before."""

    def __init__(self, model: StepwiseModel, memoryless: Rule) -> None:
        super().__init__(model.spaces)
        self.model = model
        self.memoryless = memoryless  # It refuses a model that does return a state.
        self._memories: list[Any] = []  # One for each running episode.

    def probabilities(self, states: States, step: int) -> Array:
        return self.memoryless.probabilities(states, step)

    def without_memory(self) -> Rule:
        return self.memoryless

    def sample(self, rows: Array, masks: Array | None, step: int, rng: Any = None) -> tuple[Array, Array]:
        if not step:
            self._memories = [None] * len(rows)
        actions = self.spaces.action.empty(len(rows))
        for number, row in enumerate(rows):
            mask = None if masks is None else masks[number]
            actions[number], self._memories[number] = self.model.next_action(row, mask, step, self._memories[number])
        return actions, np.full(len(rows), np.nan)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: Any = None) -> tuple[Any, float]:
        row, _ = self.spaces.read(observation)
        actions, _ = self.sample(row, mask, step)
        return actions[0], np.nan

    def rewarded(self, rewards: Any, going: Array | None = None) -> None:
        if going is not None:
            self._memories = [self._memories[number] for number in np.flatnonzero(going)]
