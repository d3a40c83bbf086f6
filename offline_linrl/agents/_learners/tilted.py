"""How an anchored agent, or a clone, acts: by the behavior policy, tilted toward the advantages if it has any."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from offline_linrl._engine.backups.choice import ActionValues, Choice, Stage
from offline_linrl._engine.backups.counts import Counts, effective_count
from offline_linrl._engine.behavior.models import Behavior, behavior_at, restore_behavior
from offline_linrl._runtime.cache import cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.agents._learners.anchored import Advantages, widths_at
from offline_linrl.features._designs import Factor
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._states import States
from offline_linrl.policies._rules import one_hot


class _Fitted(NamedTuple):
    """At n states."""

    values: Array  # (n,)
    coefficients: Array  # (n, C), of the advantages.
    variances: Array  # (n,), of their targets.
    widths: Array  # (n,)


@dataclass(frozen=True, eq=False)
class AnchoredQ(ActionValues):
    """Q = V + A at one step. Its `weights` are those of V. With `min_count`, see `AdaptivePEVI`."""

    behavior: Behavior
    advantages: Advantages
    min_count: float
    step: int

    @classmethod
    def of(
        cls, values: Array, advantages: Advantages, behavior: Behavior, bounds: Sequence[float], min_count: float
    ) -> Self:
        """At the first step."""
        return cls(values[None], advantages.factor, bounds[0], bounds[1], behavior, advantages, min_count, 0)

    def arrays(self) -> dict[str, Array]:
        least_noise, reach = self.advantages.least_noise, self.advantages.reach
        return prefixed("behavior", self.behavior.arrays()) | {
            "values": self.weights[0],
            "advantages": self.advantages.weights,
            "variances": self.advantages.variances,
            "whitener": self.factor.whitener,
            "scalars": np.array([least_noise, reach, self.factor.ridge, self.low, self.high, self.min_count]),
        }

    @classmethod
    def restore(cls, arrays: dict[str, Array], spaces: Spaces) -> Self:
        least_noise, reach, ridge, low, high, min_count = arrays["scalars"].tolist()
        factor = Factor(arrays["whitener"], ridge)
        advantages = Advantages(arrays["advantages"], arrays["variances"], factor, least_noise, reach)
        behavior = restore_behavior(within("behavior", arrays), spaces)
        return cls.of(arrays["values"], advantages, behavior, (low, high), min_count)

    def logged(self, states: States) -> Any:
        return behavior_at(states, self.behavior, self.step)

    def fitted(self, states: States) -> _Fitted:
        return _fitted(states, self, self.step)

    def policy(self, states: States) -> Any:
        """The tilted `Distribution`."""
        _, coefficients, variances, widths = self.fitted(states)
        least_share = self.min_count * np.square(widths)[:, None]
        return self.logged(states).tilted(self.advantages.tilt(coefficients, variances, widths), least_share)

    def q(self, states: States) -> Array:
        values, coefficients, *_ = self.fitted(states)
        advantages = self.logged(states).function(coefficients, states.amounts)
        return np.asarray(np.clip(values[:, None] + advantages, self.low, self.high)[None])

    def counts(self, states: States) -> Counts:
        """The state's rows, shared out by the behavior policy."""
        shares = self.logged(states).nearby(states.amounts)
        counts = shares * effective_count(self.fitted(states).widths)[:, None]
        return Counts(counts, shares, counts < 1e-3)


@cached()
def _fitted(states: States, q: AnchoredQ, step: int) -> _Fitted:
    matrix = cast(Landmarks, states.features).matrix(states.rows, step)
    coefficients, variances = matrix @ q.advantages.weights, matrix @ q.advantages.variances
    return _Fitted(matrix @ q.weights[0], coefficients, variances, widths_at(matrix, q.factor))


class Mode(Choice):
    """Plays the usual action of the tilted policy."""

    def values(self, action_values: AnchoredQ, states: States) -> Array:
        return action_values.fitted(states).values[None]

    def actions(self, action_values: AnchoredQ, states: States, rng: Any = None) -> Array:
        return states.spaces.action.clip(action_values.policy(states).mode())

    def policy(self, action_values: AnchoredQ, states: States) -> Array:
        return one_hot(self.actions(action_values, states), states.spaces.n_actions)[None]

    def merits(self, action_values: AnchoredQ, states: States, options: States) -> Array:
        return cast(Array, action_values.policy(states).closeness(options.amounts))


def stages_of(first: AnchoredQ, horizon: int, timed: bool) -> list[Stage]:
    """Unless they are `timed`, the steps are all alike."""
    if not timed:
        return [Stage(first, Mode())] * horizon
    return [Stage(replace(first, step=step, token=first.token + str(step).encode()), Mode()) for step in range(horizon)]
