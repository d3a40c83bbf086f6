"""A dataset with its features and discount: all that an algorithm is given."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.rows.blocks import Layout
from offline_linrl._engine.rows.folds import folds_of
from offline_linrl._engine.rows.footprint import Passes, check_room, is_low_rank
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._engine.rows.sums import Objective, Rows
from offline_linrl._runtime.cache import cached_property
from offline_linrl._runtime.memory import DEFAULT_LIMIT, Budget, parse_limit, physical
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.weighting import row_worth_for
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._game_facts import GameFacts
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import default_features


class Problem:
    """Attributes: the `dataset`, the fitted `features`, the `horizon` H and the `dimension` d."""

    _passes: Passes | None = None  # Set by the paper's agents.

    def __init__(
        self,
        dataset: Dataset,
        features: FeatureMap | None,
        discount: float,
        inherit: bool = True,
        *,
        memory_limit: int | str | None = None,
        client: Any = None,
        variance_data: Dataset | None = None,
    ) -> None:
        dataset = dataset._without_lost_rows()
        self.dataset = dataset
        self.variance_data = variance_data and variance_data._without_lost_rows()
        self.spaces = dataset._header.spaces
        self.horizon = dataset.horizon
        self.transitions = dataset._header.transitions
        self._set_objective(discount, dataset.reward_range)
        if self.spaces.game:
            GameFacts.of(dataset._header).check_discount(discount)

        if features is None and inherit:
            features = _inherited_features(dataset)
        self._sample = DatasetSample(dataset)
        self._unfitted = features or default_features(self.spaces, self._sample)
        self.generic = features is None and self._unfitted._approximate  # Nothing better is known about the task.
        if not self.generic:
            self.features = self._unfitted._fit(self.spaces, self._sample)

        self.client = client
        self.budget = self._budget(memory_limit)

    def _set_objective(self, discount: float, reward_range: tuple[float, float]) -> None:
        self.discount = discount
        self.reward_range = reward_range
        self.objective = Objective(self.horizon, discount, reward_range)
        self.scale = self.objective.scale
        self.bounds = self.objective.bounds

    def _budget(self, limit: int | str | None) -> Budget:
        """With no limit given, data that is in memory may keep the features of its states there too."""
        if limit is not None:
            return Budget(parse_limit(limit))
        is_in_memory = all(isinstance(part, Episodes) for part in self.dataset._parts)
        is_read_often = self._unfitted._approximate and self.horizon > 1
        return Budget(DEFAULT_LIMIT, physical() // 4 if is_in_memory and is_read_often else 0)

    @cached_property
    def features(self) -> FeatureMap:
        """Generic ones are fitted only when needed, since the adaptive agents put learned ones in their place."""
        return self._unfitted._fit(self.spaces, self._sample)

    @property
    def dimension(self) -> int:
        return self.features.dimension

    def under(self, features: FeatureMap) -> "Problem":
        """The same problem with other features, which are fitted already."""
        other = object.__new__(Problem)
        vars(other).update(vars(self), features=features, _unfitted=features, _clock=self._clock)
        return other

    def on(self, dataset: Dataset, local: bool = False) -> "Problem":
        """The same problem on a part of its episodes. If `local`, they are a bounded sample, which stays here."""
        other = self.under(self.features)
        other.dataset = dataset._without_lost_rows()
        if local:
            vars(other).pop("logged_bounds", None)
            other.client = None
            other.budget = other._budget(None)
        return other

    def paying(self, outcome: Callable[[Episodes], Array], bounds: tuple[float, float], discount: float) -> "Problem":
        """The same problem, with another outcome of each row in place of its reward."""
        other = self.on(self.dataset._paying(outcome, bounds))
        other._set_objective(discount, bounds)
        vars(other).pop("logged_bounds", None)
        return other

    def __reduce__(self) -> Any:
        raise TypeError("a function of blocks must not refer to the whole dataset")

    @property
    def open_ended(self) -> bool:
        """Whether the horizon is no deadline, but merely the length of one unusually long episode."""
        return not self.dataset._header.horizon_declared and self._few_reach_horizon()

    def _few_reach_horizon(self) -> bool:
        return bool(np.mean(self.dataset.lengths == self.horizon) < 0.05)

    @property
    def mean_length(self) -> float:
        """Of an episode. For transitions, that which their share of terminations implies."""
        dataset = self.dataset
        if not self.transitions:
            return float(dataset.lengths.mean())
        chance_to_go_on = 1 - dataset._endings.sum() / dataset.n_steps
        return float(np.sum(chance_to_go_on ** np.arange(self.horizon)))

    @property
    def softness(self) -> float:
        """The weight of the other actions against the best one in a backup on learned features."""
        return tuning.SOFTNESS * (1 - self.mean_length / self.horizon) ** 2

    @cached_property
    def _clock(self) -> int | None:
        """The last step, if many episodes reach it and all of those are marked as terminated there."""
        if self.horizon == 1 or self.transitions or self._few_reach_horizon():
            return None
        all_terminate = self.dataset._endings[self.dataset.lengths == self.horizon].all()
        return self.horizon - 1 if all_terminate else None

    @cached_property
    def logged_bounds(self) -> tuple[float, float]:
        """The range of the logged returns and 0, widened by one reward.

        An episode that was cut short counts as going on to the horizon at the same pace.
        """
        if self.transitions:
            return self.bounds(0)
        dataset = self.dataset
        lowest_reward, highest_reward = self.reward_range
        returns = dataset.returns * np.where(dataset._endings, 1, self.horizon / dataset.lengths)
        return min(returns.min(), 0) + min(lowest_reward, 0), max(returns.max(), 0) + max(highest_reward, 0)

    @staticmethod
    def row_worth(dataset: Dataset, are_counted: bool = False) -> float | None:
        """The sample weight that counts as one row, so that all together count as many as would be as precise.

        Where an estimate counts rows only to see whether an action was logged at all, each is at least one.
        """
        if not dataset._is_weighted:
            return None
        return float(dataset.weights.min()) if are_counted else row_worth_for(dataset.returns, dataset.weights)

    def halves(self, seed: int | None) -> tuple[Rows, Rows]:
        """Two independent sets of rows: the dataset and `variance_data`, or else half of the episodes each."""
        if self.variance_data is not None:
            return self.rows(), self.rows(dataset=self.variance_data)
        half, other_half = folds_of(self.dataset, 2, seed)
        return self.rows(dataset=half), self.rows(dataset=other_half)

    def rows(
        self,
        pooled: bool = False,
        dataset: Dataset | None = None,
        *,
        units: bool = False,
        behavior: Any = None,
        only_steps: Array | None = None,
        steps: Array | None = None,
    ) -> Rows:
        """The rows of the dataset, or of another of the same task. With `steps`, only of those, one at a time.

        `units` and `behavior` are for estimates: they are `Layout`'s `units` and `scoring_columns`.
        """
        dataset = dataset or self.dataset
        pooled = pooled or self.transitions
        longest = int(dataset.lengths.max())
        self._check_same_task(dataset, longest)

        has_gram_per_step = not pooled and steps is None
        low_rank = has_gram_per_step and self._passes is not None and is_low_rank(self.features, dataset)
        check_room(
            self.features,
            self._passes,
            self.horizon,
            matrices=longest if has_gram_per_step else 1,
            low_rank_rows=dataset.n_steps if low_rank else None,
        )

        starts = None
        if units and dataset._header.starts:
            starts = self.spaces.read_batch(dataset._header.starts)[0]
        layout = Layout(
            features=self.features._for_sums(),
            state_floats=self._state_floats(pooled),
            block_floats=self._block_floats(),
            pooled=pooled,
            clock=self._clock if pooled else None,
            units=units,
            scoring_columns=behavior,
            starts=starts,
            steps=None if steps is None else tuple(steps.tolist()),
            low_rank=low_rank,
            row_worth=self.row_worth(dataset, are_counted=units and not self.features._approximate),
        )
        return Rows(dataset, self.objective, layout, self.budget, self.client, only_steps)

    def _check_same_task(self, dataset: Dataset, longest: int) -> None:
        if not dataset._header.spaces.same_task(self.spaces) or longest > self.horizon:
            raise InputError(
                f"Both datasets must come from one task, with {self.spaces} and horizon {self.horizon}, but one has "
                f"{dataset._header.spaces} and horizon {dataset.horizon}. Declare the same for both."
            )

    def _state_floats(self, pooled: bool) -> int:
        """How many numbers a state takes while its block is worked on: a few for each action, and its features."""
        n_actions = self.spaces.n_actions
        feature_vectors = {"diagonal": 0, "block": 1, "dense": n_actions if pooled else 1}[self.features._form]
        floats = 8 * n_actions + feature_vectors * self.features._gram_shape[-1]
        if self.spaces.amounts:  # The options of a search, each with its polynomials.
            floats += limits.SEARCH_GRID[1] ** 2 * 2 * tuning.POLYNOMIAL_DEGREES[1]
        return floats

    def _block_floats(self) -> int:
        """How many numbers a block may take."""
        shape = self.features._gram_shape
        # With many actions, each block's Gram matrices are large whatever its size, so it may as well have many rows.
        has_many_actions = len(shape) == 3 and shape[0] > 25
        if has_many_actions:
            return max(self.budget.block_floats, 8 * math.prod(shape))
        return self.budget.block_floats


def _inherited_features(dataset: Dataset) -> FeatureMap | None:
    features = dataset.features
    if dataset.metadata.get("features_not_stored"):
        warn(
            "The dataset's features were a function, which files do not hold. Using the default features; "
            "pass features= to use yours."
        )
    return features
