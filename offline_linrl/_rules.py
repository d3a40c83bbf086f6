"""A policy tied to a task's spaces: the one form in which the collector and the evaluators see any policy."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from offline_linrl import _checks
from offline_linrl._arrays import Array, draw
from offline_linrl._errors import InputError
from offline_linrl._spaces import Players, Spaces
from offline_linrl.features._states import States

_REPEATS = 12  # Calls by which to notice that a function acts at random.


class Rule(ABC):
    """Chooses action indices at encoded states."""

    horizon: int | None = None  # The number of steps for which the rule is defined, if limited.
    stationary = False  # Known to be the same at every step.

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


class Actor(ABC):
    """What policies and agents share: reading one observation, and becoming a rule."""

    _rng: np.random.Generator

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        spaces = self._own_spaces()
        row, clock = spaces.read(obs)
        return States(row, spaces.mask(obs, mask)), self._step(clock if step is None else step)

    def _step(self, step: Any) -> int:
        if step is not None:
            return _checks.integer("step", step[()] if isinstance(step, np.ndarray) else step, 0)
        if self._needs_step():
            raise InputError(
                f"{type(self).__name__} depends on the step, but the observation has none. Pass step=, the "
                "number of actions already taken in this episode."
            )
        return 0

    def _needs_step(self) -> bool:
        return False

    @abstractmethod
    def _own_spaces(self) -> Spaces:
        """The spaces in which the policy acts when it is called directly."""

    @abstractmethod
    def _rule(self, spaces: Spaces) -> Rule:
        """The policy as a rule for these spaces, or else for its own."""


def pick(probabilities: Array, rng: np.random.Generator) -> int:
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


class UniformRule(Rule):
    stationary = True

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


def _with_context(
    function: Callable[..., Any], spaces: Spaces
) -> tuple[Callable[[Any, int, Array | None], Any], bool]:
    """Pass `step=` and `mask=` to a function that has those parameters; and say if it is blind to the step."""
    try:
        names = {"step", "mask"} & set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = set()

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
        self.call, self.stationary = _with_context(function, spaces)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: Any = None) -> tuple[int, float]:
        return self.spaces.index(self.call(observation, step, mask)), np.nan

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
        self.call, self.stationary = _with_context(function, spaces)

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
        return table


class TranslatedRule(Rule):
    """A rule made for other spaces: states are recoded, and actions are matched by their labels."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner, self.horizon, self.stationary = inner, inner.horizon, inner.stationary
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


class PairRule(Rule):
    """Two players who choose independently, each with a policy of its own."""

    def __init__(self, policies: Mapping[Any, Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        if not spaces.game or policies.keys() != set(spaces.players.names):
            wanted = f"one for each of {spaces.players.names}" if spaces.game else "a game"
            raise InputError(
                f"A dict of policies needs {wanted}, but has the keys {_checks.show(list(policies))}."
            )
        own = [policies[name] for name in spaces.players.names]
        self.informed = [hasattr(policy, "_side_rule") for policy in own]  # These see the whole state.
        self.sides: list[Rule] = [
            policy._side_rule(spaces, side) if self.informed[side] else bind(policy, spaces.side(side))
            for side, policy in enumerate(own)
        ]
        self.horizon = min((rule.horizon for rule in self.sides if rule.horizon), default=None)
        self.stationary = all(rule.stationary for rule in self.sides)

    def _view(self, side: int, rows: Array, masks: Array | None) -> tuple[Array, Array | None]:
        if self.informed[side]:
            return rows, masks
        if self.spaces.players.paired:
            width = self.sides[side].spaces.codec.width
            rows = rows[:, -width:] if side else rows[:, :width]
        return rows, None if masks is None else self.spaces.sides(masks)[side]

    def probabilities(self, states: States, step: int) -> Array:
        views = (States(*self._view(side, states.rows, states.masks)) for side in (0, 1))
        return independent(
            *(rule.probabilities(view, step) for rule, view in zip(self.sides, views, strict=True))
        )

    def sample(
        self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        (a, p), (b, q) = (
            rule.sample(*self._view(side, rows, masks), step, rng) for side, rule in enumerate(self.sides)
        )
        return a * self.spaces.shape[1] + b, p * q

    def choose(
        self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator
    ) -> tuple[int, float]:
        actions, probabilities = self.sample(self.spaces.read(observation)[0], mask, step, rng)
        return int(actions[0]), probabilities[0]


class MarginalRule(Rule):
    """One player's part of a rule for both. It takes the game's states, with both masks or just its own."""

    def __init__(self, joint: Rule, side: int) -> None:
        self.game = joint.spaces
        super().__init__(Spaces(self.game.observation_space, [self.game.actions[side].space]))
        self.joint, self.side, self.horizon, self.stationary = joint, side, joint.horizon, joint.stationary

    def probabilities(self, states: States, step: int) -> Array:
        if states.masks is not None and states.masks.shape[1] < sum(self.game.shape):
            masks = np.ones((len(states), sum(self.game.shape)), bool)
            self.game.sides(masks)[self.side][:] = states.masks
            states = States(states.rows, masks)
        return marginal(self.joint.probabilities(states, step), self.game, self.side)


def independent(first: Array, second: Array) -> Array:
    """(n, A) and (n, B) strategies as (n, A·B) joint probabilities."""
    joint: Array = (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
    return joint


def marginal(joint: Array, spaces: Spaces, side: int) -> Array:
    """One player's part of (n, A·B) joint probabilities."""
    strategy: Array = joint.reshape(len(joint), *spaces.shape).sum(axis=2 - side)
    return strategy


def one_hot(actions: Array, n_actions: int) -> Array:
    return np.asarray(actions[..., None] == np.arange(n_actions), np.float64)


def bind(policy: Any, spaces: Spaces) -> Rule:
    """Tie any kind of policy to the spaces of a task."""
    if isinstance(policy, type):
        raise InputError(f"A policy must be an instance, but is the class {policy.__name__}. Call it first.")
    if isinstance(policy, Mapping):
        return PairRule(policy, spaces)
    if spaces.game and hasattr(policy, "_side_rule"):
        raise InputError(
            "One player needs an opponent. Pass opponent=, or a dict with a policy for each player."
        )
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
    if isinstance(policy, Mapping):
        return ", ".join(f"{name}: {describe(own)}" for name, own in policy.items())
    return repr(policy) if hasattr(policy, "_rule") else getattr(policy, "__name__", type(policy).__name__)


def players_of(policy: Any) -> Players | None:
    """The players as the first game agent within a policy knows them."""
    if isinstance(policy, Mapping):
        return next(filter(None, map(players_of, policy.values())), None)
    if hasattr(policy, "_known_players"):
        players: Players | None = policy._known_players()
        return players
    return None
