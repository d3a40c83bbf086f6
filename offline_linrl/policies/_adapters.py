"""Rules made from users' functions and objects, and from rules for other spaces."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule, UniformRule, one_hot

_REPEATS = 12  # Calls by which to notice that a function acts at random.


def with_context(function: Callable[..., Any], spaces: Spaces) -> tuple[Callable[[Any, int, Array | None], Any], bool]:
    """A user's policy as a function of (observation, step, mask), and whether it is blind to the step.

    The step and the mask are passed on only if it has parameters of those names.
    """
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

    def call_without_context(observation: Any, step: int, mask: Array | None) -> Any:
        return function(observation)

    blind = "step" not in names and not spaces.clocked
    return (call if names else call_without_context), blind


def _outputs(call: Callable[..., Any], spaces: Spaces, rows: Array, masks: Array | None, step: int) -> Iterator[Any]:
    """What a function from `with_context` returns at each of (n, width) states."""
    for i, row in enumerate(rows):
        yield call(spaces.observation(row, step), step, None if masks is None else masks[i : i + 1])


class FunctionRule(Rule):
    """A function from an observation to an action. Its probabilities are not known, so none are logged.

    It is played as it is, mask or no mask: some environments, such as Taxi, accept masked actions.
    """

    runs_user_code = True

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call, self.stationary = with_context(function, spaces)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: Any = None) -> tuple[int, float]:
        return self.spaces.index(self.call(observation, step, mask)), np.nan

    def _indices(self, rows: Array, masks: Array | None, step: int) -> Array:
        actions = _outputs(self.call, self.spaces, rows, masks, step)
        return np.array([self.spaces.index(action) for action in actions], np.intp)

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

    runs_user_code = True

    def __init__(self, function: Callable[..., Any], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.call, self.stationary = with_context(function, spaces)

    def probabilities(self, states: States, step: int) -> Array:
        outputs = list(_outputs(self.call, self.spaces, states.rows, states.masks, step))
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
        self.inner = inner
        self.epsilon = epsilon
        self.horizon = inner.horizon
        self.stationary = inner.stationary
        self.uniform = UniformRule(spaces)

    def probabilities(self, states: States, step: int) -> Array:
        noise = self.uniform.probabilities(states, step)
        return (1 - self.epsilon) * self.inner.probabilities(states, step) + self.epsilon * noise

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[int, float]:
        if mask is not None or not isinstance(self.inner, FunctionRule):
            return super().choose(observation, mask, step, rng)
        greedy, _ = self.inner.choose(observation, None, step)
        action = greedy
        if rng.random() < self.epsilon:
            action, _ = self.uniform.choose(observation, None, step, rng)
        uniform_chance = self.epsilon / self.spaces.n_actions
        return action, (1 - self.epsilon + uniform_chance if action == greedy else uniform_chance)


def made_for_other_task(made_for: Spaces, spaces: Spaces) -> InputError:
    return InputError(f"The policy was made for {made_for}, but this task has {spaces}. Use one made for this task.")


def _have_same_players(first: Spaces, second: Spaces) -> bool:
    """Whether both are for as many players, who move in the same way. With turns, their names must agree too."""
    if (first.game, first.turns) != (second.game, second.turns):
        return False
    return not first.turns or first.players == second.players


class TranslatedRule(Rule):
    """A rule made for other spaces: states are recoded, and actions are matched by their labels."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        made_for = inner.spaces
        self.inner = inner
        self.horizon = inner.horizon
        self.stationary = inner.stationary
        reveals_columns_later = made_for.reading and made_for.reading.known_from
        self.steady = 0 if reveals_columns_later else inner.steady
        places = [  # For each player, where the rule's actions are among the task's.
            np.array([target.find_spelled(label) for label in source.labels])
            for source, target in zip(made_for.actions, spaces.actions, strict=False)
        ]
        if (
            not made_for.action.is_like(spaces.action)
            or not _have_same_players(made_for, spaces)
            or not made_for.can_read(spaces)
            or any(indices.min() < 0 or len(set(indices)) < len(indices) for indices in places)
        ):
            raise made_for_other_task(made_for, spaces)
        self.joint = spaces.joint.placed(places)
        self.mask_columns = np.concatenate([indices + sum(spaces.shape[:side]) for side, indices in enumerate(places)])

    def probabilities(self, states: States, step: int) -> Array:
        made_for = self.inner.spaces
        rows = made_for.translate(states.rows, self.spaces, step, "The observations given to the policy")
        masks = None if states.masks is None else made_for.live(states.masks[:, self.mask_columns])
        probabilities = np.zeros((len(states), self.spaces.n_actions))
        probabilities[:, self.joint] = self.inner.probabilities(states.viewed_as(rows, masks), step)
        return probabilities
