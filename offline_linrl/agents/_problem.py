"""A dataset with its features and discount: all that an algorithm is given."""

import math
from functools import cached_property

import numpy as np

from offline_linrl import _checks
from offline_linrl._arrays import Array
from offline_linrl._errors import InputError, warn
from offline_linrl.agents._blocks import Layout
from offline_linrl.agents._source import Source
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import default_features

_SAMPLE_STATES = 50_000
_BLOCK_FLOATS = 2**22


def return_bounds(reward_range: tuple[float, float], steps: int, discount: float) -> tuple[float, float]:
    """The returns that the rewards allow in this many steps, if the episode may end after any of them."""
    span = steps if discount == 1 else (1 - discount**steps) / (1 - discount)
    low, high = reward_range
    return min(low, low * span), max(high, high * span)


class Problem:
    """Attributes: the `horizon` H, the `dimension` d, and `scale`, the largest absolute reward allowed."""

    def __init__(self, dataset: Dataset, features: FeatureMap | None, discount: float) -> None:
        self.dataset, self.discount = dataset, discount
        self.spaces, self.horizon, self.reward_range = (
            dataset._header.spaces,
            dataset.horizon,
            dataset.reward_range,
        )
        self.scale = max(map(abs, self.reward_range)) or 1.0
        features = features or dataset.features
        if features is None:
            if dataset.metadata.get("features_not_stored"):
                warn(
                    "The dataset's features were a function, which files do not hold. Using the default "
                    "features; pass features= to use yours."
                )
            features = default_features(self.spaces, lambda: self.sample)
        self.features = features._fit(self.spaces, lambda: self.sample)
        self.dimension = self.features.dimension

    @cached_property
    def sample(self) -> Array:
        """States from all over the dataset."""
        total = self.dataset.n_steps + self.dataset.n_episodes
        if total <= _SAMPLE_STATES:
            return np.concatenate([chunk.states for chunk in self.dataset._chunks()])
        places = np.sort(np.random.default_rng(0).choice(total, _SAMPLE_STATES, replace=False))
        parts = []
        for chunk in self.dataset._chunks():
            parts.append(chunk.states[places[(places >= 0) & (places < len(chunk.states))]])
            places -= len(chunk.states)
        return np.concatenate(parts)

    def bounds(self, step: int) -> tuple[float, float]:
        """The lowest and highest return from this step on."""
        return return_bounds(self.reward_range, self.horizon - step, self.discount)

    def by_step(self, dataset: Dataset | None = None, only_steps: Array | None = None) -> Source:
        """The rows of the dataset, or of another of the same task, for one regression a step."""
        dataset = dataset or self.dataset
        if not dataset._header.spaces.same_task(self.spaces) or dataset.lengths.max() > self.horizon:
            raise InputError(
                f"Both datasets must come from one task, with {self.spaces} and horizon {self.horizon}, but one "
                f"has {dataset._header.spaces} and horizon {dataset.horizon}. Declare the same for both."
            )
        shape = self.features._gram_shape
        _checks.model_size(
            f"One regression on {self.dimension:,} features for each of {self.horizon:,} steps",
            int(dataset.lengths.max()) * math.prod(shape) + self.horizon * self.dimension,
            "Use fewer features, a shorter horizon, or an agent that pools the steps.",
        )
        per_state = 4 * self.spaces.n_actions + (shape[-1] if len(shape) > 1 else 0)
        return Source.of(dataset, Layout(self.features, max(1, _BLOCK_FLOATS // per_state)), only_steps)
