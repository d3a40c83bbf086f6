"""Rules that choose amounts. Where a finite rule gives indices and probabilities, these give amounts and densities."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from offline_linrl._spaces import Amounts, Spaces
from offline_linrl._util import Array, InputError
from offline_linrl.features._states import States
from offline_linrl.policies._adapters import made_for_other_task, with_context
from offline_linrl.policies._rules import Rule


def no_probabilities() -> InputError:
    return InputError("This needs the probability of each action, but the actions are amounts. Use act.")


def at_random() -> InputError:
    return InputError(
        "This needs a policy that gives one amount for each observation, but this one draws at random. Use ol.evaluate."
    )


class AmountRule(Rule):
    """A rule for continuous actions."""

    @property
    def box(self) -> Amounts:
        return cast(Amounts, self.spaces.action)

    @abstractmethod
    def amounts(self, states: States, step: int) -> Array:
        """The (n, k) amounts of a rule that is deterministic."""

    def outcomes(self, states: States, step: int) -> list[tuple[float, Array]]:
        """Weighted amounts that have the rule's mean of any cubic in one amount."""
        return [(1.0, self.amounts(states, step))]

    def decide(self, states: States, step: int) -> Array:
        return self.amounts(states, step)

    def probabilities(self, states: States, step: int) -> Array:
        raise no_probabilities()

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        states, position = States.distinct(rows, None)
        return self.amounts(states, step)[position], np.full(len(rows), np.nan)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[Any, float]:
        amounts, densities = self.sample(self.spaces.read(observation)[0], None, step, rng)
        return amounts[0], densities[0]


class FunctionAmounts(AmountRule):
    """A function from an observation to amounts. Those beyond the bounds are clipped."""

    runs_user_code = True

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call, self.stationary = with_context(function, spaces)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: Any = None) -> tuple[Any, float]:
        return self.box.index(self.call(observation, step, None)), np.nan

    def sample(self, rows: Array, masks: Array | None, step: int, rng: Any = None) -> tuple[Array, Array]:
        amounts = [self.choose(self.spaces.observation(row, step), None, step)[0] for row in rows]
        return np.array(amounts), np.full(len(rows), np.nan)

    def amounts(self, states: States, step: int) -> Array:
        amounts, _ = self.sample(states.rows, None, step)
        rechecked = slice(None, None, len(states) // 4 + 1)
        again, _ = self.sample(states.rows[rechecked], None, step)
        if not self._repeats(amounts[rechecked], again):
            raise at_random()
        return amounts

    def _repeats(self, first: Array, again: Array) -> bool:
        return np.array_equal(first, again)


class NoisyAmounts(AmountRule):
    """Uniform with probability `epsilon`, and else the `inner` rule."""

    def __init__(self, spaces: Spaces, inner: Any = None, epsilon: float = 1.0) -> None:
        super().__init__(spaces)
        self.box.require_bounds("A uniform policy")
        self.inner = inner
        self.epsilon = epsilon
        self.horizon = inner.horizon if inner else None
        self.stationary = inner.stationary if inner else True

    def amounts(self, states: States, step: int) -> Array:
        raise at_random()

    def outcomes(self, states: States, step: int) -> list[tuple[float, Array]]:
        low = np.tile(self.box.low, (len(states), 1))
        width = self.box.high - self.box.low
        # The two Gauss–Legendre points stand for the uniform part.
        outcomes = [(self.epsilon / 2, low + width * (3 + sign * np.sqrt(3)) / 6) for sign in (-1, 1)]
        if self.inner:
            outcomes += [
                ((1 - self.epsilon) * weight, amounts) for weight, amounts in self.inner.outcomes(states, step)
            ]
        return outcomes

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        # As many amounts must round to a bound as to any other whole number.
        margin = 0.5 if self.box.whole else 0.0
        low, high = self.box.low - margin, self.box.high + margin
        amounts = rng.uniform(low, high, (len(rows), self.box.k))
        if self.inner is not None:
            kept = rng.random(len(rows)) >= self.epsilon
            if kept.any():
                amounts[kept], _ = self.inner.sample(rows[kept], None, step, rng)
        width = high - low
        density = 1 / width[width > 0].prod() if self.epsilon == 1 else np.nan
        return self.box.members(amounts).reshape(amounts.shape).astype(np.float64), np.full(len(rows), density)


class TranslatedAmounts(AmountRule):
    """A rule made for other spaces, with as many amounts."""

    def __init__(self, inner: Any, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner = inner
        self.horizon = inner.horizon
        self.stationary = inner.stationary
        if not (inner.spaces.action.is_like(spaces.action) and inner.spaces.can_read(spaces)):
            raise made_for_other_task(inner.spaces, spaces)

    def amounts(self, states: States, step: int) -> Array:
        rows = self.inner.spaces.translate(states.rows, self.spaces, step, "The observations given to the policy")
        return self.box.clip(self.inner.amounts(states.viewed_as(rows, None), step))
