"""What it takes to write your own agent, policy or feature map. docs/extending.md is the guide."""

import tempfile
from abc import abstractmethod
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from offline_linrl import features, policies
from offline_linrl._engine.backups.backward import backward_pass
from offline_linrl._engine.backups.choice import LOWER, UPPER, Greedy, MatrixGame
from offline_linrl._engine.backups.penalty import Elliptical, Penalty
from offline_linrl._engine.backups.variance import value_variance
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._runtime import cluster
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.agents._base import Agent
from offline_linrl.agents._catalog import load_agent
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._paper.single import LSVI
from offline_linrl.agents._saving import AGENTS, PENALTIES
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._collect.run import collect
from offline_linrl.data._dataset import Dataset
from offline_linrl.envs._loading import make_env
from offline_linrl.features._base import DenseMap, Sample
from offline_linrl.features._catalog import FEATURES
from offline_linrl.features._designs import Blocks, Design
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule

__all__ = [
    "LOWER",
    "UPPER",
    "Agent",
    "Elliptical",
    "FeatureMap",
    "GameAgent",
    "Greedy",
    "MatrixGame",
    "Penalty",
    "Policy",
    "Problem",
    "SingleAgent",
    "StateFeatureMap",
    "backward_pass",
    "check",
    "register",
    "value_variance",
]

K = TypeVar("K", bound=type)


class Policy(policies.Policy):
    """A policy for these spaces. Write `probabilities`; masks are applied for you."""

    def __init__(self, observation_space: gym.Space[Any], action_space: gym.Space[Any], *, seed: int | None = None):
        self._spaces = Spaces(observation_space, [action_space])
        self._rng = np.random.default_rng(checks.seed(seed))

    @abstractmethod
    def probabilities(self, states: Any, step: int) -> Any:
        """The (n, A) probabilities at n states, which come as an array, or a dict or tuple of arrays."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _own_spaces(self) -> Spaces:
        if not hasattr(self, "_spaces"):
            raise InputError(f"{self!r} has no spaces. Call super().__init__(observation_space, action_space).")
        return self._spaces

    def _rule(self, spaces: Spaces) -> Rule:
        return _PolicyRule(self)


class _PolicyRule(Rule):
    runs_user_code = True

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy._own_spaces())
        self.policy = policy

    def probabilities(self, states: States, step: int) -> Array:
        output = self.policy.probabilities(self.spaces.codec.decode_batch(states.rows), step)
        table = _matrix(f"{self.policy!r}.probabilities", output, len(states), self.spaces.n_actions)
        checks.distributions(f"{self.policy!r}.probabilities", table)
        return self.restrict(table, states.masks)


def _matrix(name: str, output: Any, rows: int, columns: int | None) -> Array:
    """What a user's method returned, checked to have this shape. With no `columns`, any width but 0 will do."""
    matrix = checks.numeric(name, output)
    if matrix.ndim != 2 or matrix.shape != (rows, columns or max(matrix.shape[1], 1)):
        raise InputError(f"{name} must return shape ({rows}, {columns or 'd'}), but returned {matrix.shape}.")
    return matrix


class _UserMap(features.FeatureMap):
    _extension = True
    _thread_safe = False
    _size: int | None = None

    def fit(self, states: Any) -> None:
        """Learn from a sample of the logged states. Attributes that end in an underscore are saved, as arrays."""

    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)} if is_dataclass(self) else {}

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        self.fit(spaces.codec.decode_batch(sample.states()))
        names = [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]
        learned = {name: np.asarray(getattr(self, name))[None] for name in names}
        self._restore({"state": sample.states()[:1]} | learned)

    def _restore(self, arrays: dict[str, Array]) -> None:
        for name, array in arrays.items():
            if array.dtype.kind not in "iubf":
                raise InputError(f"{type(self).__name__}.{name} must be an array of numbers, but is {array.dtype}.")
        vars(self).update({name: array[0] for name, array in arrays.items() if name.endswith("_")})
        self._stored = arrays

    def _arrays(self) -> dict[str, Array]:
        return self._stored


class FeatureMap(_UserMap, DenseMap):
    """Any φ(state, action), taken to be exact. Write `transform`, and `fit` if need be. Settings are fields."""

    _takes_amounts = True

    @abstractmethod
    def transform(self, states: Any, *actions: Array) -> Any:
        """The (n, d) features of n states, with n actions for each player."""

    def _at(self, states: Array, actions: Array) -> Array:
        spaces = self._require_fitted()
        output = self.transform(spaces.codec.decode_batch(states), *spaces.arguments(actions))
        return _matrix(f"{type(self).__name__}.transform", output, len(states), self._size)

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        self._size = size = self._at(self._stored["state"], spaces.some_actions(1)).shape[1]
        return 1, size, size


class StateFeatureMap(_UserMap):
    """ψ(state), with a block of weights for each action, taken to be approximate. Otherwise like `FeatureMap`."""

    _form = "block"
    _approximate = True

    @abstractmethod
    def transform(self, states: Any) -> Any:
        """The (n, m) features of n states. Keep their norm near 1, and include a constant."""

    def _design(self, states: Array, keep: bool = False) -> Design:
        spaces = self._require_fitted()
        output = self.transform(spaces.codec.decode_batch(states))
        matrix = _matrix(f"{type(self).__name__}.transform", output, len(states), self._size)
        return Blocks(matrix, spaces.n_actions, keep)

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        self._size = size = self._design(self._stored["state"]).matrix.shape[1]  # type: ignore[attr-defined]
        return spaces.n_actions, size, size


def register(kind: K) -> K:
    """Let an agent, penalty or feature map class be loaded from files, and an agent be named. Use it as a decorator."""
    for base, registry in ((Agent, AGENTS), (Penalty, PENALTIES), (features.FeatureMap, FEATURES)):
        if isinstance(kind, type) and issubclass(kind, base):
            registry.add(kind)
            return kind
    raise InputError(f"register takes a subclass of Agent, Penalty or a feature map, but got {checks.show(kind)}.")


def check(thing: Any, dataset: Dataset | None = None) -> None:
    """Try an agent, a feature map or a policy, or its class, and raise an InputError for the first broken promise.

    An agent must leave its settings alone, give the same values when fitted again, from a file under a small memory
    limit, and after saving, play only legal actions, and be fit to send to a cluster. `dataset` is a small one that
    suits the class; by default it is simulated, with one real number as the state.
    """
    if isinstance(thing, type) and not checks.accepts(thing):
        raise InputError(f"{thing.__name__} needs arguments, which check cannot guess. Pass an instance.")
    thing = thing() if isinstance(thing, type) else thing
    if isinstance(thing, Policy):
        spaces = thing._own_spaces()
        _check_acting(thing, spaces, [spaces.observation_space.sample() for _ in range(20)])
        return
    agent = LSVI(features=thing) if isinstance(thing, features.FeatureMap) else thing
    if not isinstance(agent, Agent):
        raise InputError(f"check takes an agent, a feature map or an extend.Policy, but got {checks.show(thing)}.")
    name = "ContinuousLinearGame" if agent._players == 2 else "ContinuousLinear"
    data = dataset or collect(make_env(f"offline_linrl/{name}-v0", {"horizon": 3}), 2000, seed=0)
    spaces = data._header.spaces
    rows = next(data._chunks()).states[:20]
    _check_fitting(agent, data, rows, checked=thing)
    if not spaces.game:
        _check_acting(agent, spaces, [spaces.observation(row, 0) for row in rows])


def _check_fitting(agent: Agent, data: Dataset, rows: Array, checked: Any) -> None:
    """Fit an agent in several ways, and compare its values at some states. Errors name what is being `checked`."""
    spaces = data._header.spaces
    settings = repr(agent)

    def values(fitted: Any) -> Array:
        states = States(rows, spaces.legal(rows, None), fitted.features_)
        return np.array(
            [stage.action_values.q(states) for stages in fitted._passes for stage in (stages[0], stages[-1])]
        )

    def require(holds: Any, promise: str) -> None:
        if not holds:
            raise InputError(f"{checked!r} must {promise}.")

    def require_same(fitted: Any, when: str) -> None:
        require(np.allclose(values(fitted), expected, rtol=1e-6, atol=1e-6), f"give the same values {when}")

    expected = values(agent.fit(data))
    require(repr(agent) == settings, f"leave its settings alone in fit, but was {settings} before")
    require(np.isfinite(expected).all(), "give finite values, but gave NaN or infinity")
    cluster.packed(agent._passes[0][0].values)
    with tempfile.TemporaryDirectory() as folder:
        data_file = Path(folder, "data.h5")
        agent_file = Path(folder, "agent.h5")
        data.save(data_file)
        agent.save(agent_file)
        require_same(load_agent(agent_file, agent.features), "after saving. Keep its settings in dataclass fields")
        require_same(agent.fit(data), "when fitted again. Seed all randomness")
        require_same(agent.fit(data_file, memory_limit="1MiB"), "however the rows are cut into blocks")


def _check_acting(policy: Any, spaces: Spaces, observations: list[Any]) -> None:
    for number, observation in enumerate(observations):
        mask = np.ones(spaces.n_actions, bool)
        if spaces.n_actions > 1:
            mask[number % spaces.n_actions] = False
        first, again = (policy.action_probabilities(observation, step=0, mask=mask) for _ in range(2))
        if not (np.allclose(first, again) and np.isclose(first[mask].sum(), 1)):
            raise InputError(
                f"{policy!r} must give the same probabilities of legal actions each time, but gave "
                f"{checks.show(first)}, then {checks.show(again)}. Leave the drawing of actions to `act`."
            )
