"""A policy tied to a task's spaces: the one form in which the collector and the evaluators see any policy."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl import _checks
from offline_linrl._arrays import Array, draw
from offline_linrl._errors import InputError
from offline_linrl._spaces import Spaces
from offline_linrl.features._states import States

_REPEATS = 12  # Calls by which to notice that a function acts at random.


class Rule(ABC):
    """Chooses action indices at encoded states."""

    horizon: int | None = None  # The number of steps for which the rule is defined, if limited.

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces

    @abstractmethod
    def probabilities(self, states: States, step: int) -> Array:
        """The (n, A) probabilities of the (joint) actions."""

    def sample(
        self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """An action for each of (n, width) states, and its probability, which is NaN if unknown."""
        states, position = States.distinct(rows, masks)
        probabilities = self.probabilities(states, step)
        actions = draw(probabilities, position, rng)
        return actions, probabilities[position, actions]

    def choose(
        self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[int, float]:
        """`sample` for one raw observation and its (1, ΣA) mask."""
        probabilities = self.probabilities(States(self.spaces.read(observation)[0], mask), step)[0]
        action = pick(probabilities, rng)
        return action, probabilities[action]

    def restrict(self, probabilities: Array, masks: Array | None) -> Array:
        """Condition on the allowed actions; where none had any probability, spread it evenly."""
        if masks is None:
            return probabilities
        allowed = self.spaces.allowed(masks)
        kept = probabilities * allowed
        kept = np.where(kept.any(axis=1, keepdims=True), kept, allowed)
        restricted: Array = kept / kept.sum(axis=1, keepdims=True)
        return restricted


def pick(probabilities: Array, rng: np.random.Generator) -> int:
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


class UniformRule(Rule):
    def probabilities(self, states: States, step: int) -> Array:
        n = self.spaces.n_actions
        return self.restrict(np.full((len(states), n), 1 / n), states.masks)

    def sample(
        self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        if masks is not None:
            return super().sample(rows, masks, step, rng)
        n = self.spaces.n_actions
        return rng.integers(n, size=len(rows)), np.full(len(rows), 1 / n)

    def choose(
        self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[int, float]:
        if mask is None:
            return int(rng.random() * self.spaces.n_actions), 1 / self.spaces.n_actions
        options = self.spaces.allowed(mask)[0].nonzero()[0]
        return int(options[int(rng.random() * len(options))]), 1 / len(options)


def _with_context(function: Callable[..., Any]) -> Callable[[Any, int, Array | None], Any]:
    """Pass `step=` and `mask=` to a function that has those parameters."""
    try:
        names = {"step", "mask"} & set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = set()

    def call(observation: Any, step: int, mask: Array | None) -> Any:
        context = {"step": step, "mask": None if mask is None else mask[0].astype(np.int8)}
        return function(observation, **{name: context[name] for name in names})

    return call if names else lambda observation, step, mask: function(observation)


class FunctionRule(Rule):
    """A function from an observation to an action. Its probabilities are not known, so none are logged."""

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call = _with_context(function)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: Any = None) -> tuple[int, float]:
        action = self.spaces.index(self.call(observation, step, mask))
        if mask is not None and not self.spaces.allowed(mask)[0, action]:
            raise InputError(
                f"A policy must obey the action mask, but chose {_checks.show(self.spaces.label(action))} at "
                f"step {step} under the mask {_checks.show(mask[0].astype(int))}. Give the function a "
                "`mask` parameter, or wrap it in ol.policies.EpsilonGreedy, which keeps to legal actions."
            )
        return action, np.nan

    def _indices(self, rows: Array, masks: Array | None, step: int) -> Array:
        observe, index = self.spaces.observation, self.spaces.index
        each = (None if masks is None else masks[i : i + 1] for i in range(len(rows)))
        return np.array(
            [index(self.call(observe(row, step), step, mask)) for row, mask in zip(rows, each, strict=True)],
            np.intp,
        )

    def sample(
        self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        actions = [
            self.choose(
                self.spaces.observation(row, step), None if masks is None else masks[i : i + 1], step
            )[0]
            for i, row in enumerate(rows)
        ]
        return np.array(actions, np.intp), np.full(len(rows), np.nan)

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
        return self.restrict(one_hot(actions, self.spaces.n_actions), states.masks)


class ProbabilityRule(Rule):
    """A function from an observation to the probabilities of the actions."""

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call = _with_context(function)

    def probabilities(self, states: States, step: int) -> Array:
        masks = states.masks
        outputs = [
            self.call(self.spaces.observation(row, step), step, None if masks is None else masks[i : i + 1])
            for i, row in enumerate(states.rows)
        ]
        table = _checks.numeric("action_probabilities", outputs)
        if table.size != len(states) * self.spaces.n_actions:
            raise InputError(
                f"action_probabilities must give {self.spaces.n_actions} numbers, but gave {_checks.show(outputs[0])}."
            )
        table = table.reshape(len(states), self.spaces.n_actions)
        _checks.distributions("action_probabilities", table)
        return self.restrict(table, masks)


class TranslatedRule(Rule):
    """A rule made for other spaces: states are recoded, and actions are matched by their labels."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner, self.horizon = inner, inner.horizon
        own = inner.spaces
        places = [
            np.array([target.find(label) for label in source.labels])
            for source, target in zip(own.actions, spaces.actions, strict=False)
        ]
        if (
            len(own.shape) != len(spaces.shape)
            or own.codec.width != spaces.codec.width
            or min(map(min, places)) < 0
        ):
            raise InputError(
                f"The policy was made for {own}, but this task has {spaces}. Use one made for this task."
            )
        self.joint = np.ravel_multi_index(np.ix_(*places), spaces.shape).ravel()
        self.mask_columns = np.concatenate([p + sum(spaces.shape[:i]) for i, p in enumerate(places)])

    def probabilities(self, states: States, step: int) -> Array:
        own, rows = self.inner.spaces, states.rows
        if own.codec.labelled or self.spaces.codec.labelled:
            rows = own.codec.recode(rows, self.spaces.codec)
        else:
            own.codec.check(rows, "The observations given to the policy")
        masks = None if states.masks is None else own.live(states.masks[:, self.mask_columns])
        probabilities = np.zeros((len(states), self.spaces.n_actions))
        probabilities[:, self.joint] = self.inner.probabilities(States(rows, masks), step)
        return probabilities


def one_hot(actions: Array, n_actions: int) -> Array:
    return np.asarray(actions[..., None] == np.arange(n_actions), np.float64)


def bind(policy: Any, spaces: Spaces) -> Rule:
    """Tie any kind of policy to the spaces of a task."""
    if isinstance(policy, type):
        raise InputError(f"A policy must be an instance, but is the class {policy.__name__}. Call it first.")
    if hasattr(policy, "_rule"):
        rule: Rule = policy._rule(spaces)
        return rule if rule.spaces.same_task(spaces) else TranslatedRule(rule, spaces)
    if hasattr(policy, "action_probabilities"):
        return ProbabilityRule(policy.action_probabilities, spaces)
    function = getattr(policy, "act", policy)
    if not callable(function):
        raise InputError(
            "A policy must be an agent, a function from an observation to an action, or one of ol.policies, "
            f"but is {_checks.show(policy)}."
        )
    return FunctionRule(function, spaces)


def describe(policy: Any) -> str:
    """A policy's name, free of memory addresses."""
    return repr(policy) if hasattr(policy, "_rule") else getattr(policy, "__name__", type(policy).__name__)
