"""What can be learned about anyone's environment by looking at it."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError, checks
from offline_linrl.envs._linear import ModelEnv
from offline_linrl.envs._model import Model
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.envs._wrappers import FEATURE_WRAPPERS
from offline_linrl.features import FeatureMap

_SILENT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit, *FEATURE_WRAPPERS)
_WATCHING = (wrappers.RecordEpisodeStatistics, wrappers.RenderCollection, wrappers.HumanRendering, wrappers.RecordVideo)

NOT_ARGUMENTS = "render_mode", "num_envs", "vectorization_mode", "vector_kwargs", "wrappers"  # Of one environment.

OLD_GYM = (
    "An environment must follow Gymnasium: reset(seed=, options=) returns (observation, info), and step(action) "
    "returns (observation, reward, terminated, truncated, info)."
)


def _layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, then the environment itself."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env
    yield env


class Task:
    """A Gymnasium environment, or a vector of them.

    What the innermost environment declares (features, reward range, model) is believed only as far as the
    wrappers around it leave that true.
    """

    _batched: Any = ModelEnv
    copies: Sequence["Task"] = ()  # Those of a vector, if they differ.
    reward_sign = 1.0  # Turns the model's rewards into the maximiser's.

    def __init__(self, env: Any) -> None:
        self.env: Any = env
        if not isinstance(env, gym.Env | gym.vector.VectorEnv):
            hint = f" Make one with gymnasium.make({env!r})." if isinstance(env, str) else ""
            raise InputError(f"env must be a Gymnasium or PettingZoo environment, but is {checks.show(env)}.{hint}")
        self.vector = isinstance(env, gym.vector.VectorEnv)
        self.layers = list(_layers(env))
        if self.vector:
            self.spaces = Spaces(self.env.single_observation_space, [self.env.single_action_space])
            if copies := _copies(self.layers[-1]):
                self.layers[-1:] = copies[0].layers
                self.copies = [] if all(map(copies[0].is_like, copies[1:])) else copies
        else:
            self.spaces = Spaces(env.observation_space, [env.action_space])
        self.core = self.layers[-1]
        if not self.spaces.amounts and callable(meanings := self._declared("get_action_meanings")):
            self.spaces.actions[0].also_called(meanings())
        if not checks.accepts(self.core.reset, seed=None):
            raise InputError(f"{OLD_GYM} But the reset of {self.name} takes no seed.")

    def seed_actions(self, seed: int) -> None:
        """Seed the action space, for policies that sample from it."""
        self.env.action_space.seed(seed)

    def _only(self, kinds: tuple[type, ...]) -> bool:
        return not self.copies and all(type(layer) in kinds for layer in self.layers[:-1])

    def is_like(self, other: "Task") -> bool:
        def looks(task: Task) -> Any:
            own = getattr(task.core, "model", None)
            rewards = own.mean_rewards(0).tolist() if isinstance(own, Model) else None
            return list(map(type, task.layers)), task.arguments, task.horizon(), rewards

        return bool(looks(self) == looks(other))

    def _declared(self, name: str, kind: Any = object) -> Any:
        """An attribute about states and actions, from the outermost layer that sees them as we do."""
        changers = (
            gym.ObservationWrapper
            | gym.ActionWrapper
            | gym.vector.VectorObservationWrapper
            | gym.vector.VectorActionWrapper
        )
        for layer in self.layers:
            own = [
                getattr(layer, f"single_{s}", getattr(layer, s, None)) for s in ("observation_space", "action_space")
            ]
            if isinstance(layer, changers) or own != [self.spaces.observation_space, self.spaces.action_space]:
                return None
            value = getattr(layer, name, None)
            if value is not None and isinstance(value, kind):
                return value
        return None

    @property
    def features(self) -> FeatureMap | None:
        features: FeatureMap | None = self._declared("features", FeatureMap)
        return features

    @property
    def behavior_policy(self) -> Any:
        return self._declared("behavior_policy")

    @property
    def reward_range(self) -> tuple[float, float] | None:
        declared = getattr(self.core, "reward_range", None)
        if declared is None or not self._only(_SILENT + _WATCHING) or not all(map(math.isfinite, declared)):
            return None
        return float(declared[0]), float(declared[1])

    def horizon(self, given: int | None = None) -> int | None:
        """The smallest of the horizon given and the environment's own limits; in a vector, the longest copy's."""
        if self.copies:
            own = [copy.horizon(given) for copy in self.copies]
            return max(filter(None, own)) if all(own) else None
        limits = [getattr(self.core, name, None) for name in ("horizon", "max_episode_steps", "max_cycles")]
        limits += [layer._max_episode_steps for layer in self.layers if isinstance(layer, wrappers.TimeLimit)]
        known = [int(limit) for limit in limits if isinstance(limit, int | np.integer) and limit > 0]
        if given is not None:
            known.append(checks.horizon(given))
        return checks.horizon(min(known)) if known else None

    @property
    def batchable(self) -> bool:
        """Whether sampling the model is the same as calling `step`."""
        kind, base = type(self.core), self._batched
        untouched = isinstance(self.core, base) and (kind.step, kind.reset) == (base.step, base.reset)
        return untouched and self._only(_SILENT) and self.core.render_mode != "human"

    @cached_property
    def model(self) -> Model | None:
        if not self._only(_SILENT + _WATCHING) or getattr(self.core, "fickle_passenger", False):
            return None  # Taxi's fickle passenger acts outside its table.
        if isinstance(getattr(self.core, "model", None), Model):
            model: Model = self.core.model
            return model
        if (
            hasattr(self.core, "P")
            and hasattr(self.core, "initial_state_distrib")
            and self.spaces.codec.n_states
            and not self.spaces.amounts
        ):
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

    @property
    def name(self) -> str:
        spec = getattr(self.core, "spec", None)
        return str(spec.id) if spec else type(self.core).__name__

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that made the environment, as JSON values."""
        spec = getattr(self.core, "spec", None)
        arguments = {
            key: _plain(value) for key, value in (spec.kwargs if spec else {}).items() if key not in NOT_ARGUMENTS
        }
        for layer in self.layers:
            if isinstance(layer, wrappers.TimeLimit):
                arguments["max_episode_steps"] = layer._max_episode_steps
        return arguments

    @property
    def remakeable(self) -> bool:
        """Whether the name and the arguments describe the environment fully."""
        return self._only(_SILENT + _WATCHING) and getattr(self.core, "spec", None) is not None


def _copies(vector: Any) -> list[Task]:
    """The environments in a vector, where they can be seen. Those in other processes are made again."""
    if not isinstance(vector, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
        return []
    if isinstance(vector, gym.vector.SyncVectorEnv):
        return [Task(env) for env in vector.envs]
    made = [make() for make in {id(make): make for make in vector.env_fns}.values()]
    for env in made:
        env.close()
    return [Task(env) for env in made]


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple) and len(value) <= 1000:
        return [_plain(item) for item in value]
    simple = isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value))
    return value if simple else f"<{type(value).__name__}>"
