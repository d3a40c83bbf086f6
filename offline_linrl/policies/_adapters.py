"""Rules made from users' functions and objects, and from rules for other spaces."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule, UniformRule, one_hot

_REPEATS = 12  # Calls by which to notice that a function acts at random.


def with_context(function: Callable[..., Any], spaces: Spaces) -> tuple[Callable[[Any, int, Array | None], Any], bool]:
    """Pass `step=` and `mask=` to a function that has those parameters; and say if it is blind to the step."""
    try:
        names = {"step", "mask"} & set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = set()

    if not checks.accepts(function, None, **dict.fromkeys(names)):
        raise InputError(
            f"A policy must take (obs), and may take step and mask, but takes {inspect.signature(function)}."
        )

    def call(observation: Any, step: int, mask: Array | None) -> Any:
        context = {"step": step, "mask": None if mask is None else mask[0].astype(np.int8)}
        return function(observation, **{name: context[name] for name in names})

    blind = "step" not in names and not spaces.clocked
    return call if names else lambda observation, step, mask: function(observation), blind


class FunctionRule(Rule):
    """A function from an observation to an action. Its probabilities are not known, so none are logged.

    It is played as it is, mask or no mask: some environments, such as Taxi, accept masked actions.
    """

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call, self.stationary = with_context(function, spaces)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: Any = None) -> tuple[int, float]:
        return self.spaces.index(self.call(observation, step, mask)), np.nan

    def _indices(self, rows: Array, masks: Array | None, step: int) -> Array:
        observe, index = self.spaces.observation, self.spaces.index
        each = (None if masks is None else masks[i : i + 1] for i in range(len(rows)))
        return np.array(
            [index(self.call(observe(row, step), step, mask)) for row, mask in zip(rows, each, strict=True)], np.intp
        )

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._indices(rows, masks, step), np.full(len(rows), np.nan)

    def probabilities(self, states: States, step: int) -> Array:
        actions = self._indices(states.rows, states.masks, step)
        again = np.arange(_REPEATS) * len(states) // _REPEATS
        masks = None if states.masks is None else states.masks[again]
        if len(states) and (self._indices(states.rows[again], masks, step) != actions[again]).any():
            raise InputError(
                "This needs the policy's probabilities, but the function gave different actions for one "
                "observation. Pass an object with action_probabilities(obs), or ol.policies.EpsilonGreedy "
                "around a deterministic function."
            )
        return one_hot(actions, self.spaces.n_actions)


class ProbabilityRule(Rule):
    """A function from an observation to the probabilities of the actions."""

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call, self.stationary = with_context(function, spaces)

    def probabilities(self, states: States, step: int) -> Array:
        masks = states.masks
        outputs = [
            self.call(self.spaces.observation(row, step), step, None if masks is None else masks[i : i + 1])
            for i, row in enumerate(states.rows)
        ]
        table = checks.numeric("action_probabilities", outputs)
        if table.size != len(states) * self.spaces.n_actions:
            raise InputError(
                f"action_probabilities must give {self.spaces.n_actions} numbers, but gave {checks.show(outputs[0])}."
            )
        table = table.reshape(len(states), self.spaces.n_actions)
        checks.distributions("action_probabilities", table)
        return table


class NoisyRule(Rule):
    """Uniform with probability `epsilon`, and else the `inner` rule."""

    def __init__(self, spaces: Spaces, inner: Rule, epsilon: float) -> None:
        super().__init__(spaces)
        self.inner, self.epsilon, self.horizon = inner, epsilon, inner.horizon
        self.stationary = inner.stationary
        self.uniform = UniformRule(spaces)

    def probabilities(self, states: States, step: int) -> Array:
        noise = self.uniform.probabilities(states, step)
        return (1 - self.epsilon) * self.inner.probabilities(states, step) + self.epsilon * noise

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[int, float]:
        if mask is not None or not isinstance(self.inner, FunctionRule):
            return super().choose(observation, mask, step, rng)
        greedy = self.inner.choose(observation, None, step)[0]
        action = self.uniform.choose(observation, None, step, rng)[0] if rng.random() < self.epsilon else greedy
        return action, (1 - self.epsilon) * (action == greedy) + self.epsilon / self.spaces.n_actions


class TranslatedRule(Rule):
    """A rule made for other spaces: states are recoded, and actions are matched by their labels."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner, self.horizon, self.stationary = inner, inner.horizon, inner.stationary
        own, self.steady = inner.spaces, inner.steady * (not (inner.spaces.reading and inner.spaces.reading.known_from))
        places = [
            np.array([target.find_spelled(label) for label in source.labels])
            for source, target in zip(own.actions, spaces.actions, strict=False)
        ]
        if (
            not own.action.is_like(spaces.action)
            or (own.game, own.turns and own.players) != (spaces.game, spaces.turns and spaces.players)
            or not own.can_read(spaces)
            or any(own.min() < 0 or len(set(own)) < len(own) for own in places)
        ):
            raise InputError(f"The policy was made for {own}, but this task has {spaces}. Use one made for this task.")
        self.joint = spaces.joint.placed(places)
        self.mask_columns = np.concatenate([p + sum(spaces.shape[:i]) for i, p in enumerate(places)])

    def probabilities(self, states: States, step: int) -> Array:
        own = self.inner.spaces
        rows = own.translate(states.rows, self.spaces, step, "The observations given to the policy")
        masks = None if states.masks is None else own.live(states.masks[:, self.mask_columns])
        probabilities = np.zeros((len(states), self.spaces.n_actions))
        probabilities[:, self.joint] = self.inner.probabilities(States(rows, masks), step)
        return probabilities
