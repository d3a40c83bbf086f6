"""What can be learned about anyone's environment by looking at it."""

import math
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from offline_linrl._runtime.entropy import FixedEntropy
from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError, checks
from offline_linrl.envs._declarations import Declarations
from offline_linrl.envs._layers import SILENT, WATCHING, layers_of, passes_through, spaces_of
from offline_linrl.envs._linear import ModelEnv
from offline_linrl.envs._model import Model
from offline_linrl.envs._reward_sums import RewardSums
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.features import FeatureMap

_REHEARSED_STEPS = 500

NOT_ARGUMENTS = "render_mode", "num_envs", "vectorization_mode", "vector_kwargs", "wrappers"  # Of one environment.

OLD_GYM = (
    "An environment must follow Gymnasium: reset(seed=, options=) returns (observation, info), and step(action) "
    "returns (observation, reward, terminated, truncated, info)."
)


class Origin(NamedTuple):
    """A registered id and its arguments. They are `complete` if they make this very environment, wrappers and all."""

    id: str
    arguments: dict[str, Any]
    complete: bool


class Task:
    """A Gymnasium environment, or a vector of them.

    What the innermost environment declares (features, reward range, model) is believed only as far as the
    wrappers around it leave that true.
    """

    _batched: Any = ModelEnv
    copies: Sequence["Task"] = ()  # Those of a vector, if they differ.
    reward_sign = 1.0  # Turns the model's rewards into the maximiser's.
    forgets_seed = False  # Each reset starts a new generator, in a process where `FixedEntropy` does not reach.

    def __init__(self, env: Any) -> None:
        self.env: Any = env
        if not isinstance(env, gym.Env | gym.vector.VectorEnv):
            hint = f" Make one with gymnasium.make({env!r})." if isinstance(env, str) else ""
            raise InputError(f"env must be a Gymnasium or PettingZoo environment, but is {checks.show(env)}.{hint}")
        self.vector = isinstance(env, gym.vector.VectorEnv)
        self.layers = layers_of(env)
        copies = _copies(self.layers[-1])
        self.declarations = Declarations([self.layers + copy.layers for copy in copies] or [self.layers])
        self.sums = RewardSums()
        if self.vector:
            self.spaces = Spaces(self.env.single_observation_space, [self.env.single_action_space])
            if copies:
                self.declarations.changes.update(*(copy.declarations.changes for copy in copies))
                self.forgets_seed = any(copy.forgets_seed for copy in copies)
                self.layers[-1:] = copies[0].layers
                self.copies = [] if all(map(copies[0].is_like, copies[1:])) else copies
        else:
            self.spaces = Spaces(env.observation_space, [env.action_space])
        self.core = self.layers[-1]
        self.spaces.action.also_called(self._action_meanings())
        if not checks.accepts(self.core.reset, seed=None):
            raise InputError(f"{OLD_GYM} But the reset of {self.name} takes no seed.")

    def seed_actions(self, seed: int) -> None:
        """Seed the action space, for policies that sample from it."""
        self.env.action_space.seed(seed)

    def check_first_reset(self) -> None:
        """Refuse an environment that turns out to be another than it said."""

    def end_episode(self, finished: bool) -> None:
        """Take note of the episode just played, which the environment has `finished` or we have cut."""

    def _only(self, kinds: tuple[type, ...]) -> bool:
        """Whether it is one environment, or copies that are alike, within wrappers of these kinds alone."""
        return not self.copies and all(type(layer) in kinds for layer in self.layers[:-1])

    def is_like(self, other: "Task") -> bool:
        """Whether two copies have the same layers, arguments, horizon and first mean rewards."""

        def looks(task: Task) -> Any:
            model = getattr(task.core, "model", None)
            rewards = model.mean_rewards(0).tolist() if isinstance(model, Model) else None
            return list(map(type, task.layers)), task.arguments, task.horizon(), rewards

        return bool(looks(self) == looks(other))

    def _action_meanings(self) -> Any:
        """The names of the actions, from the outermost layer that numbers them as we do."""
        for layer in self.layers:
            renames = isinstance(layer, gym.ActionWrapper | gym.vector.VectorActionWrapper)
            if renames or spaces_of(layer).actions != [self.spaces.action_space]:
                break
            if callable(meanings := getattr(layer, "get_action_meanings", None)):
                return meanings()
        return ()

    def rehearse(self) -> None:
        """Play a little, to learn what cannot be seen of copies in other processes. Only for a spare environment."""
        self.seed_actions(0)
        self.declarations.wants_features = self.declarations.wants_behavior = True
        env = next((layer for layer in self.layers if not passes_through(layer)), self.core)  # So no video is made.
        with self.declarations.watched(restart=False):
            env.reset(seed=0)
            with FixedEntropy(0) as entropy:
                observation, info = env.reset()
            self.forgets_seed = entropy.requests > 0
            for _ in range(_REHEARSED_STEPS if self.declarations.taps() else 0):
                mask = mask_in(observation, info)
                legal = np.flatnonzero([] if mask is None else mask)
                action = env.action_space.sample()
                if len(legal):
                    action = self.spaces.label(env.action_space.np_random.choice(legal))
                observation, _, terminated, truncated, info = env.step(action)
                if terminated or truncated:
                    observation, info = env.reset()

    @property
    def features(self) -> FeatureMap | None:
        return self.declarations.features

    @property
    def behavior_policy(self) -> Any:
        return self.declarations.behavior_policy

    @property
    def reward_range(self) -> tuple[float, float] | None:
        declared = getattr(self.core, "reward_range", None)
        if declared is None or not self._only(SILENT + WATCHING) or not all(map(math.isfinite, declared)):
            return None
        return float(declared[0]), float(declared[1])

    def horizon(self, given: int | None = None) -> int | None:
        """The smallest of the horizon given and the environment's own limits; in a vector, the longest copy's."""
        if self.copies:
            horizons = [copy.horizon(given) for copy in self.copies]
            return max(filter(None, horizons)) if all(horizons) else None
        limits = [getattr(self.core, name, None) for name in ("horizon", "max_episode_steps")]
        cycles = getattr(self.core, "max_cycles", None)  # In a cycle, each player moves once.
        if isinstance(cycles, int | np.integer):
            limits.append(2 * cycles if self.spaces.turns else cycles)
        limits += [layer._max_episode_steps for layer in self.layers if isinstance(layer, wrappers.TimeLimit)]
        known = [int(limit) for limit in limits if isinstance(limit, int | np.integer) and limit > 0]
        if given is not None:
            known.append(checks.horizon(given))
        return checks.horizon(min(known)) if known else None

    @property
    def batchable(self) -> bool:
        """Whether sampling the model is the same as calling `step`."""
        kind = type(self.core)
        base = self._batched
        untouched = isinstance(self.core, base) and (kind.step, kind.reset) == (base.step, base.reset)
        return untouched and self._only(SILENT) and self.core.render_mode != "human"

    @cached_property
    def model(self) -> Model | None:
        if not self._only(SILENT + WATCHING) or getattr(self.core, "fickle_passenger", False):
            return None  # Taxi's fickle passenger acts outside its table.
        if isinstance(getattr(self.core, "model", None), Model):
            model: Model = self.core.model
            return model
        has_table = hasattr(self.core, "P") and hasattr(self.core, "initial_state_distrib")
        if has_table and self.spaces.codec.n_states and self.spaces.action.labels:
            masks = getattr(self.core, "action_mask", None)
            return TabularModel(
                self.core.P, self.core.initial_state_distrib, self.spaces.shape, masks if callable(masks) else None
            )
        return None

    def known_model(self, purpose: str) -> Model:
        if self.model is None:
            raise InputError(
                f"{purpose} needs the true model, which {self.name} does not expose, or which a wrapper may "
                "have changed. Use ol.evaluate for rollouts, or give the environment `P` and "
                "`initial_state_distrib` as Gymnasium's toy-text environments have."
            )
        return self.model

    @cached_property
    def origin(self) -> Origin | None:
        spec = getattr(self.core, "spec", None)
        return Origin(str(spec.id), spec.kwargs, complete=self._only(SILENT + WATCHING)) if spec else None

    @property
    def name(self) -> str:
        return self.origin.id if self.origin else type(self.core).__name__

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that made the environment, as JSON values."""
        given = self.origin.arguments if self.origin else {}
        arguments = {key: _plain(value) for key, value in given.items() if key not in NOT_ARGUMENTS}
        for layer in self.layers:
            if isinstance(layer, wrappers.TimeLimit):
                arguments["max_episode_steps"] = layer._max_episode_steps
        return arguments

    @property
    def remakeable(self) -> bool:
        """Whether the name and the arguments describe the environment fully."""
        return self.origin is not None and self.origin.complete


def mask_in(observation: Any, info: Any) -> Any:
    mask = info.get("action_mask") if info else None
    return observation.get("action_mask") if mask is None and isinstance(observation, dict) else mask


def _copies(vector: Any) -> list[Task]:
    """The environments in a vector, where they can be seen. Those in other processes are made again."""
    if isinstance(vector, gym.vector.SyncVectorEnv):
        return [Task(env) for env in vector.envs]
    if not isinstance(vector, gym.vector.AsyncVectorEnv):
        return []
    copies = []
    for make in {id(make): make for make in vector.env_fns}.values():
        with closing(make()) as env:
            copies.append(Task(env))
            copies[-1].rehearse()
    return copies


def _plain(value: Any) -> Any:
    """An argument as a JSON value, or else the name of its type."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple) and len(value) <= 1000:
        return [_plain(entry) for entry in value]
    simple = isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value))
    return value if simple else f"<{type(value).__name__}>"
