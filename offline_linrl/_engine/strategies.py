"""The logged policy of a game: a mixed strategy for each player, fitted on a bounded sample.

Where states do not recur, it is the model of `behavior.py` for each player. Where they do, it is their frequencies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior import LearnedBehavior, learn_behavior
from offline_linrl._engine.sample import DatasetSample, bounded
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys, scramble
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._sides import SideView
from offline_linrl.features import Learned, OneHot
from offline_linrl.features._catalog import default_features
from offline_linrl.features._states import States

_PULLS = np.append(10 ** np.arange(-2, 5.1, 0.25), 1e12)
_LEVELS = "all", "state", "step"


class Frequencies(NamedTuple):
    """How often each action was taken in each group of decisions, and the `pull`, in rows, to a coarser estimate."""

    keys: Array
    counts: Array
    pull: Array

    def refine(self, coarse: Array, keys: Array, legal: Array) -> Array:
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        counts = self.counts[place] * legal * (self.keys[place] == keys)[:, None]
        return np.asarray((counts + self.pull * coarse) / (counts.sum(axis=1, keepdims=True) + self.pull))


def _keys(states: Array, steps: Array) -> dict[str, Array]:
    """Groups of decisions, each finer than the last: all of them, those in one state, and those at one step too."""
    own = row_keys(states)
    return dict(zip(_LEVELS, (0 * own, own, scramble(own ^ steps.astype(np.uint64))), strict=True))


def _frequencies(states: Array, steps: Array, actions: Array, legal: Array) -> dict[str, Frequencies]:
    """Each pull is the one that best predicts a decision from all the others. A level that adds nothing is left out."""
    levels, chances = {}, 1 / legal.sum(axis=1)
    for level, keys in _keys(states, steps).items() if len(actions) else ():
        keys, group = np.unique(keys, return_inverse=True)
        counts = np.bincount(group * legal.shape[1] + actions, minlength=len(keys) * legal.shape[1]).reshape(
            len(keys), -1
        )
        same, others = counts[group, actions] - 1, np.vecdot(counts[group], legal) - 1
        scores = np.array([np.log((same + pull * chances) / (others + pull)).sum() for pull in _PULLS])
        if scores.max() > scores[-1] + tuning.BEHAVIOR_EVIDENCE:
            pull = _PULLS[scores.argmax()]
            levels[level], chances = (
                Frequencies(keys, counts, np.array([pull])),
                (same + pull * chances) / (others + pull),
            )
    return levels


@dataclass(frozen=True, eq=False)
class LoggedStrategies(Identified):
    models: tuple[LearnedBehavior | dict[str, Frequencies], ...]

    @classmethod
    def fitted(cls, dataset: Dataset) -> "LoggedStrategies":
        spaces = dataset._header.spaces
        if not isinstance(default_features(spaces, DatasetSample(dataset)), OneHot):
            sample = bounded(dataset, tuning.BEHAVIOR_ROWS)
            return cls(tuple(learn_behavior(SideView(spaces, side).of(sample), True) for side in (0, 1)))
        rows, models = bounded(dataset, tuning.BEHAVIOR_CELLS // max(spaces.shape))._whole(), []
        states, steps = rows.states[rows.origins()], rows.steps() * (not dataset._header.transitions)
        masks = np.ones((rows.n_steps, sum(spaces.shape)), bool) if rows.masks is None else rows.masks[rows.origins()]
        for actions, legal in zip(spaces.joint.split(rows.actions), spaces.sides(masks), strict=True):
            own = (actions >= 0) & legal[np.arange(len(actions)), actions]
            models.append(_frequencies(states[own], steps[own], actions[own], legal[own]))
        return cls(tuple(models))

    @property
    def timed(self) -> bool:
        """Whether either strategy depends on the step."""
        return any(isinstance(model, dict) and "step" in model for model in self.models)

    def at(self, states: States, step: int) -> list[Array]:
        """Each player's (n, own actions) probabilities, which are all 0 where it waits."""
        return _strategies(states, self, step * self.timed)

    def arrays(self) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for side, model in enumerate(self.models):
            if isinstance(model, dict):
                own = {f"{level}_{name}": part for level in model for name, part in model[level]._asdict().items()}
            else:
                own = {**model.features._arrays(), "logits": model.weights}
            found |= {f"strategy{side}_{name}": array for name, array in own.items()}
        return found

    @classmethod
    def restore(cls, arrays: dict[str, Array], spaces: Spaces) -> "LoggedStrategies":
        def model(side: int) -> LearnedBehavior | dict[str, Frequencies]:
            own = {name.partition("_")[2]: part for name, part in arrays.items() if name.startswith(f"strategy{side}_")}
            if "logits" in own:
                return LearnedBehavior(Learned()._fit(SideView(spaces, side).spaces, own), own["logits"], 1)
            levels = (level for level in _LEVELS if f"{level}_keys" in own)
            return {level: Frequencies(*(own[f"{level}_{name}"] for name in Frequencies._fields)) for level in levels}

        return cls((model(0), model(1)))


@cached()
def _strategies(states: States, logged: LoggedStrategies, step: int) -> list[Array]:
    return _chances(logged, states.spaces, states.rows, states.masks, step)


def _chances(logged: LoggedStrategies, spaces: Spaces, rows: Array, masks: Array | None, step: int) -> list[Array]:
    steps, found = np.full(len(rows), step), []
    masks = np.ones((len(rows), sum(spaces.shape)), bool) if masks is None else masks
    for model, legal in zip(logged.models, spaces.sides(masks), strict=True):
        if isinstance(model, dict):
            chances, keys = legal / np.maximum(legal.sum(axis=1, keepdims=True), 1), _keys(rows, steps)
            for level, frequencies in model.items():
                chances = frequencies.refine(chances, keys[level], legal)
        else:
            chances = model.predict(rows, steps, SideView.waiting(legal)) * legal
        found.append(chances)
    return found


def chose_together(dataset: Dataset) -> bool:
    """Whether some pair of actions is clearly more or less common than independent choices would make it."""
    spaces = dataset._header.spaces
    if spaces.turns:
        return False
    sample = bounded(dataset, min(tuning.BEHAVIOR_ROWS, tuning.BEHAVIOR_CELLS // max(spaces.shape)))
    logged, rows = LoggedStrategies.fitted(sample), sample._whole()
    excess, variance, steps = np.zeros(spaces.shape), np.zeros(spaces.shape), rows.steps() * logged.timed
    for step in np.unique(steps).tolist():
        places, taken = rows.origins()[steps == step], spaces.joint.split(rows.actions[steps == step])
        chances = _chances(
            logged, spaces, rows.states[places], None if rows.masks is None else rows.masks[places], step
        )
        first, second = (np.eye(own.shape[1])[actions] - own for actions, own in zip(taken, chances, strict=True))
        excess += first.T @ second
        variance += (chances[0] * (1 - chances[0])).T @ (chances[1] * (1 - chances[1]))
    level = np.log(2 * excess.size / tuning.COLLUSION_CHANCE)  # In Bernstein's inequality.
    return bool((excess**2 > 2 * level * (variance + np.abs(excess) / 3)).any())
