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
        low, high = bounds
        return cls(
            weights=values[None],
            factor=advantages.factor,
            low=low,
            high=high,
            behavior=behavior,
            advantages=advantages,
            min_count=min_count,
            step=0,
        )

    def arrays(self) -> dict[str, Array]:
        advantages = self.advantages
        scalars = advantages.least_noise, advantages.reach, self.factor.ridge, self.low, self.high, self.min_count
        return prefixed("behavior", self.behavior.arrays()) | {
            "values": self.weights[0],
            "advantages": advantages.weights,
            "variances": advantages.variances,
            "whitener": self.factor.whitener,
            "scalars": np.array(scalars),
        }

    @classmethod
    def restore(cls, arrays: dict[str, Array], spaces: Spaces) -> Self:
        least_noise, reach, ridge, low, high, min_count = arrays["scalars"].tolist()
        advantages = Advantages(
            weights=arrays["advantages"],
            variances=arrays["variances"],
            factor=Factor(arrays["whitener"], ridge),
            least_noise=least_noise,
            reach=reach,
        )
        behavior = restore_behavior(within("behavior", arrays), spaces)
        return cls.of(arrays["values"], advantages, behavior, bounds=(low, high), min_count=min_count)

    def logged(self, states: States) -> Any:
        """The behavior policy's `Distribution`."""
        return behavior_at(states, self.behavior, self.step)

    def fitted(self, states: States) -> _Fitted:
        return _fitted(states, self, self.step)

    def policy(self, states: States) -> Any:
        """The tilted `Distribution`."""
        fitted = self.fitted(states)
        tilt = self.advantages.tilt(fitted.coefficients, fitted.variances, fitted.widths)
        least_share = self.min_count * np.square(fitted.widths)[:, None]  # The state is worth 1/width² rows.
        return self.logged(states).tilted(tilt, least_share)

    def q(self, states: States) -> Array:
        fitted = self.fitted(states)
        advantages = self.logged(states).function(fitted.coefficients, states.amounts)
        return np.asarray(np.clip(fitted.values[:, None] + advantages, self.low, self.high)[None])

    def counts(self, states: States) -> Counts:
        """The state's rows, shared out by the behavior policy."""
        shares = self.logged(states).nearby(states.amounts)
        counts = shares * effective_count(self.fitted(states).widths)[:, None]
        return Counts(effective=counts, shares=shares, unsupported=counts < 1e-3)


@cached()
def _fitted(states: States, q: AnchoredQ, step: int) -> _Fitted:
    matrix = cast(Landmarks, states.features).matrix(states.rows, step)
    return _Fitted(
        values=matrix @ q.weights[0],
        coefficients=matrix @ q.advantages.weights,
        variances=matrix @ q.advantages.variances,
        widths=widths_at(matrix, q.factor),
    )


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


def stages_of(q: AnchoredQ, horizon: int, timed: bool) -> list[Stage]:
    """A stage for each step, from the first step's values. Unless they are `timed`, the steps are all alike."""
    if not timed:
        return [Stage(q, Mode())] * horizon
    return [Stage(replace(q, step=step, token=q.token + str(step).encode()), Mode()) for step in range(horizon)]
