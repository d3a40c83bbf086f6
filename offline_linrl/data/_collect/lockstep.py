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


class ModelBatch:
    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.model, self.rng = task, task.known_model("Sampling"), np.random.default_rng(seed)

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
        self.task, self.env = task, task.env
        self.seed: int | None = seed
        self.entropy = FixedEntropy(seed)  # Around steps too, since a vector resets its copies in them.
        # Some releases of Gymnasium share one `metadata` among all vectors of a class, so the attribute comes first.
        mode = getattr(self.env.unwrapped, "autoreset_mode", None) or self.env.metadata.get("autoreset_mode")
        self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self.env.single_action_space.seed(seed + self.env.num_envs)
        self.idle = np.zeros(self.env.num_envs, np.intp)

    def _observe(self, observations: Any, infos: Any) -> tuple[Array, Array | None]:
        spaces, each = self.task.spaces, list(iterate(self.env.observation_space, observations))
        states = spaces.read_batch(each, "The environment's observations")[0]
        given = [mask_in(own, _info_of(infos, copy, "action_mask")) for copy, own in enumerate(each)]
        masks = None
        if any(mask is not None for mask in given):
            masks = np.vstack([np.ones(spaces.n_actions, bool) if own is None else spaces.flags(own) for own in given])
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
        own = (np.asarray(column)[running] for column in (rewards, terminated, ended))
        return _Step(states[running], None if masks is None else masks[running], *own)

    def _restore_finals(self, states: Array, masks: Array | None, ended: Array, infos: Any) -> Array | None:
        """Put each last observation back in place of the first of the next episode."""
        spaces, listed = self.task.spaces, isinstance(infos, list)
        for copy in np.flatnonzero(ended).tolist():
            final = _info_of(infos, copy, "final_obs")["final_obs"]
            states[copy] = spaces.read(final)[0]
            last = (
                infos[copy].get("final_info") if listed else _info_of(infos.get("final_info", {}), copy, "action_mask")
            )
            if masks is not None:
                mask = mask_in(final, last)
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
    spaces = batch.task.spaces
    states, masks = batch.reset(n)
    running, lengths, terminated = np.arange(n), np.zeros(n, np.int64), np.zeros(n, bool)
    seen, done = [(running, states, masks)], []
    for step in range(horizon or PATIENCE):
        actions, probabilities = rule.sample(states, masks if masks is None else spaces.live(masks), step, rng)
        result = batch.step(step, running, states, actions)
        rule.rewarded(result.rewards, ~result.ended)
        states, masks = result.states, result.masks
        seen.append((running, states, masks))
        done.append((running, actions, result.rewards, probabilities))
        if result.ended.any():
            lengths[running[result.ended]], terminated[running] = step + 1, result.terminated
            going = ~result.ended
            running, states, masks = running[going], states[going], None if masks is None else masks[going]
            if not len(running):
                break
    if horizon is None and len(running):
        raise endless()
    lengths[running] = len(done)
    offsets = offsets_of(lengths)
    firsts = offsets[:-1] + np.arange(n)

    def column(records: list[Any], field: int, starts: Array, blank: Array) -> Array:
        for step, record in enumerate(records):
            if record[field] is not None:
                blank[step:][starts if len(record[0]) == n else starts[record[0]]] = record[field]
        return blank

    total, masked = int(offsets[-1]), any(record[2] is not None for record in seen)
    episodes = Episodes(
        offsets,
        column(seen, 1, firsts, np.empty((total + n, spaces.codec.width), spaces.codec.dtype)),
        column(done, 1, offsets[:-1], spaces.action.empty(total)),
        column(done, 2, offsets[:-1], np.empty(total)),
        terminated,
        np.zeros(n, np.uint64),
        column(seen, 2, firsts, np.ones((total + n, sum(spaces.shape)), bool)) if masked else None,
        known_probabilities(column(done, 3, offsets[:-1], np.empty(total))),
    )
    return checked(episodes, batch.task, horizon)
