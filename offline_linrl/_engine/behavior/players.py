"""The behavior policy of a game: a mixed strategy for each player."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.learning import count_behavior, learn_behavior
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.sample import DatasetSample, bounded
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._sides import SideView
from offline_linrl.features import OneHot
from offline_linrl.features._catalog import default_features
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False)
class LoggedStrategies(Identified):
    models: tuple[Behavior, ...]

    @classmethod
    def fitted(cls, dataset: Dataset) -> "LoggedStrategies":
        spaces = dataset._header.spaces
        if not isinstance(default_features(spaces, DatasetSample(dataset)), OneHot):
            sample = bounded(dataset, limits.SAMPLE_ROWS)
            return cls(tuple(learn_behavior(SideView(spaces, side).of(sample)) for side in (0, 1)))
        rows = bounded(dataset, limits.SAMPLE_VALUES // max(spaces.shape))._whole()
        origins = rows.origins()
        states = rows.states[origins]
        steps = np.zeros_like(rows.steps()) if dataset._header.transitions else rows.steps()
        masks = np.ones((rows.n_steps, sum(spaces.shape)), bool) if rows.masks is None else rows.masks[origins]
        models = []
        for actions, legal in zip(spaces.joint.split(rows.actions), spaces.sides(masks), strict=True):
            moves = Decisions(states, steps, allowed=legal, actions=actions).take(actions >= 0)
            models.append(count_behavior(moves, n_actions=legal.shape[1]))
        return cls(tuple(models))

    @property
    def timed(self) -> bool:
        """Whether either strategy depends on the step."""
        return any(model.timed for model in self.models)

    @property
    def format_version(self) -> int:
        return max(model.format_version for model in self.models)

    def at(self, states: States, step: int) -> list[Array]:
        """Each player's (n, its actions) probabilities, which are all 0 where it waits."""
        return _strategies(states, self, step if self.timed else 0)

    def arrays(self) -> dict[str, Array]:
        return prefixed("strategy0", self.models[0].arrays()) | prefixed("strategy1", self.models[1].arrays())

    @classmethod
    def restore(
        cls, arrays: dict[str, Array], spaces: Spaces, restore: Callable[[dict[str, Array], Spaces], Behavior]
    ) -> "LoggedStrategies":
        return cls(tuple(restore(within(f"strategy{side}", arrays), SideView(spaces, side).spaces) for side in (0, 1)))


@cached()
def _strategies(states: States, logged: LoggedStrategies, step: int) -> list[Array]:
    return _chances(logged, states.spaces, states.rows, states.masks, step)


def _chances(logged: LoggedStrategies, spaces: Spaces, rows: Array, masks: Array | None, step: int) -> list[Array]:
    masks = np.ones((len(rows), sum(spaces.shape)), bool) if masks is None else masks
    players = zip(logged.models, spaces.sides(masks), strict=True)
    return [model.at(rows, step, SideView.waiting(legal)).probabilities * legal for model, legal in players]


def chose_together(dataset: Dataset) -> bool:
    """Whether some pair of actions is clearly more or less common than independent choices would make it."""
    spaces = dataset._header.spaces
    if spaces.turns:
        return False
    sample = bounded(dataset, min(limits.SAMPLE_ROWS, limits.SAMPLE_VALUES // max(spaces.shape)))
    logged = LoggedStrategies.fitted(sample)
    rows = sample._whole()
    steps = rows.steps() if logged.timed else np.zeros_like(rows.steps())
    excess = np.zeros(spaces.shape)  # For each pair, the sum of the products of the players' residuals.
    variance = np.zeros(spaces.shape)
    for step in np.unique(steps).tolist():
        origins = rows.origins()[steps == step]
        masks = None if rows.masks is None else rows.masks[origins]
        strategies = _chances(logged, spaces, rows.states[origins], masks, step)
        taken = spaces.joint.split(rows.actions[steps == step])
        residuals = [
            np.eye(chances.shape[1])[actions] - chances for actions, chances in zip(taken, strategies, strict=True)
        ]
        variances = [chances * (1 - chances) for chances in strategies]
        excess += residuals[0].T @ residuals[1]
        variance += variances[0].T @ variances[1]
    level = np.log(2 * excess.size / tuning.FALSE_ALARM)  # In Bernstein's inequality.
    return bool((excess**2 > 2 * level * (variance + np.abs(excess) / 3)).any())
