"""Other libraries' models, which choose actions in a method named `predict`."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from offline_linrl._runtime.threads import slices
from offline_linrl._spaces import Amounts, Spaces
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.checks import show
from offline_linrl._util.errors import OfflineLinRLError, cause_of
from offline_linrl.policies import _model_inputs as inputs

_BATCH_VALUES = 2**22
_BOUNDS_SLACK = 0.1  # As a share of an amount's range.
_STEPWISE_PARAMETERS = {"state", "episode_start", "deterministic"}


def is_model(policy: Any) -> bool:
    """Whether an object is played by its `predict`. That comes last among the ways in which it might be."""
    if not callable(getattr(policy, "predict", None)) or isinstance(policy, type):
        return False
    if any(hasattr(policy, name) for name in ("_rule", "act", "action_probabilities")):
        return False
    return not callable(policy) or _is_network(policy)


def _is_network(policy: Any) -> bool:
    """Whether it is a policy of Stable-Baselines3. That can be called, but only with tensors."""
    return hasattr(policy, "obs_to_tensor")


def as_model(policy: Any, spaces: Spaces) -> "Model":
    if _parameters(policy) & _STEPWISE_PARAMETERS:
        return StepwiseModel(policy, spaces)
    return BatchModel(policy, spaces)


def _parameters(policy: Any) -> set[str]:
    try:
        return set(inspect.signature(policy.predict).parameters)
    except (TypeError, ValueError):
        return set()


def _same_bounds(box: Box, amounts: Amounts) -> bool:
    """Whether the bounds agree roughly. Those of a log are only the extremes that it holds."""
    if box.low.size != amounts.k:
        return False
    low, high = np.array([box.low.ravel(), box.high.ravel()], np.float64)
    slack = _BOUNDS_SLACK * np.nan_to_num(high - low, posinf=0)
    return bool(np.isclose([low, high], [amounts.low, amounts.high], rtol=0, atol=slack).all())


class Model(ABC):
    """A model, tied to the spaces of a task."""

    def __init__(self, policy: Any, spaces: Spaces) -> None:
        self.policy = policy
        self.spaces = spaces
        self.name = type(policy).__name__

    def indices(self, rows: Array, masks: Array | None, step: int) -> Array:
        """The index, or the amounts, of the action in each of (n, width) states."""
        indices = self.spaces.action.empty(len(rows))
        for batch in slices(len(rows), _BATCH_VALUES // rows.shape[1] + 1):
            with self._blamed():
                actions = self._actions(rows[batch], None if masks is None else masks[batch], step)
            indices[batch] = self._as_indices(actions)
        return indices

    def act(self, observation: Any, mask: Array | None = None) -> Any:
        """The action for one observation."""
        row, step = self.spaces.read(observation)
        masks = None if mask is None else mask[None] != 0
        return self.spaces.label(self.indices(row, masks, step or 0)[0])

    @abstractmethod
    def _actions(self, rows: Array, masks: Array | None, step: int) -> list[Any]:
        """One action for each state, as the model gives it."""

    def _as_indices(self, actions: list[Any]) -> list[Any]:
        index = self.spaces.index if self.spaces.game else self._index
        try:
            return [index(action) for action in actions]
        except InputError as error:
            raise InputError(f"{self.name}.predict must return actions of this task. {error}") from error

    def _index(self, action: Any) -> Any:
        """A classifier may have learned "5" where the log has 5."""
        space = self.spaces.action
        return space.named(action) if isinstance(action, str) else space.index(action)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Turn a failure within the model into an error that names it."""
        try:
            yield
        except (OfflineLinRLError, MemoryError):
            raise
        except Exception as error:  # Each library fails in its own way on inputs that it was not fitted for.
            cause = cause_of(error)
            raise InputError(
                f"{self.name}.predict failed ({type(error).__name__}: {cause}). It must be fitted, and take this "
                f"task's observations, {show(self.spaces.column_names)}. Otherwise, pass a function that calls it."
            ) from error


class BatchModel(Model):
    """`predict(x)` gives an action for each row of a batch, as in d3rlpy and scikit-learn."""

    def _actions(self, rows: Array, masks: Array | None, step: int) -> list[Any]:
        result = self.policy.predict(inputs.for_batch_model(self.spaces, rows, step, self.policy))
        if isinstance(result, tuple) or np.shape(result)[:1] != (len(rows),):
            raise InputError(
                f"{self.name}.predict must return one action for each of {len(rows):,} rows, but gave {show(result)}. "
                "If it takes one observation, pass a function: lambda obs: model.predict(obs)."
            )
        return list(np.asarray(result).tolist())


class StepwiseModel(Model):
    """`predict(obs, state, episode_start, deterministic)` gives (action, state), as in Stable-Baselines3.

    It is asked for its deterministic action. Its own draws would not follow our seed, nor have known probabilities.
    """

    def __init__(self, policy: Any, spaces: Spaces) -> None:
        super().__init__(policy, spaces)
        self.parameters = _parameters(policy)
        network = policy if _is_network(policy) else getattr(policy, "policy", None)
        self.takes_batches = _is_network(network) and hasattr(policy, "observation_space")
        self.may_be_recurrent = not self.takes_batches or hasattr(network, "lstm_actor")
        self.normalizer = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
        self._lacked_masks = False
        self._warn_of_other_units()

    def _warn_of_other_units(self) -> None:
        policy = self.policy
        model_space = getattr(policy, "action_space", None)
        if isinstance(model_space, Box) and self.spaces.amounts and not _same_bounds(model_space, self.spaces.amounts):
            warn(
                f"This {self.name} chooses amounts in {model_space}, but this task's are in "
                f"{self.spaces.action_space}. They are clipped, not rescaled. If the units differ, pass a function "
                "that converts them."
            )
        # An on-policy model keeps this observation only under VecNormalize. Its saved file lacks the statistics.
        was_normalized = hasattr(policy, "rollout_buffer") and getattr(policy, "_last_original_obs", None) is not None
        if was_normalized and self.normalizer is None:
            warn(
                f"This {self.name} was trained under VecNormalize, but has none now, so it is given raw observations. "
                "If those were normalised, load it with env=VecNormalize.load(...)."
            )

    def next_action(self, row: Array, mask: Array | None, step: int, state: Any) -> tuple[Any, Any]:
        """The index of the action in a (width,) state, and the memory that a recurrent model needs at the next step."""
        with self._blamed():
            action, state = self._predict_one(row, mask, step, state)
        return self._as_indices([action])[0], state

    def _actions(self, rows: Array, masks: Array | None, step: int) -> list[Any]:
        if self.takes_batches:
            actions, state = self._predict_batch(rows, masks, step, None)
            self._refuse_memory(state)
            return list(actions)
        actions = []
        for number, row in enumerate(rows):
            action, state = self._predict_one(row, None if masks is None else masks[number], step, None)
            self._refuse_memory(state)
            actions.append(action)
        return actions

    def _refuse_memory(self, state: Any) -> None:
        if state is not None:
            raise InputError(
                f"This needs a policy of the observation alone, but {self.name} is recurrent: its predict returns a "
                "state. Pass it by itself to ol.evaluate or ol.collect, in an environment for one agent."
            )

    def _predict_one(self, row: Array, mask: Array | None, step: int, state: Any) -> tuple[Any, Any]:
        if self.takes_batches:
            actions, state = self._predict_batch(row[None], None if mask is None else mask[None], step, state)
            return actions[0], state
        observation = self.spaces.present.observation(inputs.present_rows(self.spaces, row[None])[0], step)
        return self._predict(observation, mask, state, np.array([step == 0]))

    def _predict_batch(self, rows: Array, masks: Array | None, step: int, state: Any) -> tuple[Any, Any]:
        observations = inputs.for_space(self.spaces, rows, step, self.policy.observation_space)
        if self.normalizer is not None:
            observations = self.normalizer.normalize_obs(observations)
        return self._predict(observations, masks, state, np.full(len(rows), step == 0))

    def _predict(self, observations: Any, masks: Array | None, state: Any, starts: Array) -> tuple[Any, Any]:
        if "action_masks" in self.parameters:
            self._check_masks(masks)
        context = {"state": state, "episode_start": starts, "deterministic": True, "action_masks": masks}
        result = self.policy.predict(observations, **{name: context[name] for name in self.parameters & set(context)})
        has_state = isinstance(result, tuple) and len(result) == 2 and ("state" in self.parameters or result[1] is None)
        return result if has_state else (result, None)

    def _check_masks(self, masks: Array | None) -> None:
        if masks is not None and self.spaces.action.space.shape:
            raise InputError(
                f"{self.name} takes a mask for each part of an action, but this task has one for whole actions in "
                f"{self.spaces.action_space}. Pass a function (obs, mask) that converts it."
            )
        if masks is None and not self._lacked_masks:
            self._lacked_masks = True
            warn(
                f"{self.name} takes action masks, but this task gives none, so it may choose forbidden actions. An "
                'environment must put its mask in info["action_mask"]; a method action_masks() is not called.'
            )
