"""Playing many episodes side by side: in a model, or in a vector of environments."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate

from offline_linrl._runtime.entropy import FixedEntropy
from offline_linrl._util import Array
from offline_linrl.data._collect.playing import PATIENCE, checked, endless, known_probabilities
from offline_linrl.data._episodes import Episodes, offsets_of
from offline_linrl.envs._task import Task, mask_in
from offline_linrl.policies._rules import Rule


class _Step(NamedTuple):
    """What the running episodes of a batch see after a step."""

    states: Array
    masks: Array | None
    rewards: Array
    terminated: Array
    ended: Array


class _Observed(NamedTuple):
    """The states of the episodes that were running at one step."""

    running: Array
    states: Array
    masks: Array | None


class _Decided(NamedTuple):
    """What the episodes that were running did at one step."""

    running: Array
    actions: Array
    rewards: Array
    probabilities: Array


class ModelBatch:
    """Samples many episodes at once from an environment's known model."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task = task
        self.model = task.known_model("Sampling")
        self.rng = np.random.default_rng(seed)

    def reset(self, n: int) -> tuple[Array, Array | None]:
        states = self.model._start(n, self.rng)
        return states, self._masks(states)

    def _masks(self, states: Array) -> Array | None:
        return None if self.model.masks is None else self.model.masks[states[:, 0]]

    def step(self, step: int, running: Array, states: Array, actions: Array) -> _Step:
        following, rewards, terminated = self.model._sample(step, states, actions, self.rng)
        return _Step(following, self._masks(following), self.task.reward_sign * rewards + 0.0, terminated, terminated)


class VectorBatch:
    """Plays one episode in each copy, and ignores a copy from its end until all are reset together.

    So no automatic reset is taken for a transition, and short episodes are not favoured.
    """

    def __init__(self, task: Task, seed: int) -> None:
        self.task = task
        self.env = task.env
        self.seed: int | None = seed
        self.entropy = FixedEntropy(seed)  # Around steps too, since a vector resets its copies in them.
        # Some releases of Gymnasium share one `metadata` among all vectors of a class, so the attribute comes first.
        mode = getattr(self.env.unwrapped, "autoreset_mode", None) or self.env.metadata.get("autoreset_mode")
        self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self.env.single_action_space.seed(seed + self.env.num_envs)
        self.idle = np.zeros(self.env.num_envs, np.intp)

    def _observe(self, observations: Any, infos: Any) -> tuple[Array, Array | None]:
        spaces = self.task.spaces
        by_copy = list(iterate(self.env.observation_space, observations))
        states = spaces.read_batch(by_copy, "The environment's observations")[0]
        given = [mask_in(observation, _info_of(infos, copy, "action_mask")) for copy, observation in enumerate(by_copy)]
        masks = None
        if any(mask is not None for mask in given):
            all_allowed = np.ones(spaces.n_actions, bool)
            masks = np.vstack([all_allowed if mask is None else spaces.flags(mask) for mask in given])
        self.idle = np.zeros_like(self.idle) if masks is None else masks.argmax(axis=1)
        return states, masks

    def reset(self, n: int) -> tuple[Array, Array | None]:
        with self.entropy:
            states, masks = self._observe(*self.env.reset(seed=self.seed))
        self.seed = self.entropy.bits(31) if self.task.forgets_seed else None
        return states[:n], None if masks is None else masks[:n]

    def step(self, step: int, running: Array, states: Array, actions: Array) -> _Step:
        everyone = self.idle.copy() if actions.ndim == 1 else np.tile(actions[0], (len(self.idle), 1))
        everyone[running] = actions
        with self.entropy:
            observations, rewards, terminated, truncated, infos = self.env.step(self.task.spaces.labels(everyone))
        terminated = np.asarray(terminated, bool)  # A wrapper may give another library's arrays.
        ended = terminated | np.asarray(truncated, bool)
        states, masks = self._observe(observations, infos)
        if ended.any() and self.mode is AutoresetMode.SAME_STEP:
            masks = self._restore_finals(states, masks, ended, infos)
        elif ended.any() and self.mode is AutoresetMode.DISABLED:
            with self.entropy:
                self._observe(*self.env.reset(options={"reset_mask": ended.copy()}))
        masks = None if masks is None else masks[running]
        return _Step(states[running], masks, np.asarray(rewards)[running], terminated[running], ended[running])

    def _restore_finals(self, states: Array, masks: Array | None, ended: Array, infos: Any) -> Array | None:
        """Put each last observation back in place of the first of the next episode."""
        spaces = self.task.spaces
        for copy in np.flatnonzero(ended).tolist():
            final = _info_of(infos, copy, "final_obs")["final_obs"]
            states[copy] = spaces.read(final)[0]
            if isinstance(infos, list):
                final_info = infos[copy].get("final_info")
            else:
                final_info = _info_of(infos.get("final_info", {}), copy, "action_mask")
            if masks is not None:
                mask = mask_in(final, final_info)
                masks[copy] = True if mask is None else spaces.flags(mask)
        return masks


def _info_of(infos: Any, copy: int, key: str) -> dict[str, Any]:
    """One copy's info, as far as this key goes, from a dict of arrays or from `DictInfoToList`'s list of dicts."""
    if isinstance(infos, list):
        return dict(infos[copy])
    return {key: infos[key][copy]} if key in infos and (f"_{key}" not in infos or infos[f"_{key}"][copy]) else {}


def in_lockstep(
    batch: ModelBatch | VectorBatch, rule: Rule, n: int, horizon: int | None, rng: np.random.Generator
) -> Episodes:
    """Play n episodes side by side, until the last has ended."""
    spaces = batch.task.spaces
    states, masks = batch.reset(n)
    running = np.arange(n)
    lengths = np.zeros(n, np.int64)
    terminated = np.zeros(n, bool)
    observed = [_Observed(running, states, masks)]
    decided = []
    for step in range(horizon or PATIENCE):
        actions, probabilities = rule.sample(states, masks if masks is None else spaces.live(masks), step, rng)
        result = batch.step(step, running, states, actions)
        rule.rewarded(result.rewards, ~result.ended)
        states, masks = result.states, result.masks
        observed.append(_Observed(running, states, masks))
        decided.append(_Decided(running, actions, result.rewards, probabilities))
        if result.ended.any():
            lengths[running[result.ended]] = step + 1
            terminated[running] = result.terminated
            going = ~result.ended
            running, states = running[going], states[going]
            masks = None if masks is None else masks[going]
            if not len(running):
                break
    if horizon is None and len(running):
        raise endless()
    lengths[running] = len(decided)
    return checked(_as_episodes(batch.task, observed, decided, lengths, terminated), batch.task, horizon)


def _as_episodes(
    task: Task, observed: list[_Observed], decided: list[_Decided], lengths: Array, terminated: Array
) -> Episodes:
    """From one record a step to columns in episode order."""
    spaces = task.spaces
    n = len(lengths)
    offsets = offsets_of(lengths)
    n_steps = int(offsets[-1])
    first_rows = offsets[:-1]
    first_states = first_rows + np.arange(n)

    def column(records: list[Any], field: str, starts: Array, blank: Array) -> Array:
        for step, record in enumerate(records):
            if (values := getattr(record, field)) is not None:
                blank[step:][starts if len(record.running) == n else starts[record.running]] = values
        return blank

    masks = None
    if any(record.masks is not None for record in observed):
        masks = column(observed, "masks", first_states, np.ones((n_steps + n, sum(spaces.shape)), bool))
    blank_states = np.empty((n_steps + n, spaces.codec.width), spaces.codec.dtype)
    return Episodes(
        offsets=offsets,
        states=column(observed, "states", first_states, blank_states),
        actions=column(decided, "actions", first_rows, spaces.action.empty(n_steps)),
        rewards=column(decided, "rewards", first_rows, np.empty(n_steps)),
        terminated=terminated,
        ids=np.zeros(n, np.uint64),
        masks=masks,
        probabilities=known_probabilities(column(decided, "probabilities", first_rows, np.empty(n_steps))),
    )
