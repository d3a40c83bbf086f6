"""How much memory a fit will take, worked out before it starts."""

import math
from typing import NamedTuple

from offline_linrl._engine.sample import DatasetSample
from offline_linrl._runtime.memory import physical
from offline_linrl._util import InputError, checks
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import FeatureMap

_SMALL_FLOATS = 2**20  # A pass with no more keeps its matrices, which every release can read.
_WORKING_COPIES = 6  # Of a step's Gram matrix, while it is summed and factorised.


class Passes(NamedTuple):
    """The backward passes of an algorithm."""

    kept: int = 1  # By the agent.
    held: int = 1  # At once, during the fit.
    fixed_ridge: bool = False  # They need a Gram matrix only to factorise it.


def is_low_rank(features: FeatureMap, passes: Passes, dataset: Dataset) -> bool:
    """Whether to do without the Gram matrices: they are large, and a step has on average fewer rows than features.

    The agent's file then holds logged states, so this is for games and boards, and never for one agent's measurements.
    """
    steps = int(dataset.lengths.max())
    large = steps * math.prod(features._gram_shape) > _SMALL_FLOATS
    few_rows = dataset.n_steps < steps * features.dimension
    if not (passes.fixed_ridge and features._form == "block" and large and few_rows):
        return False
    return dataset._header.spaces.game or not (DatasetSample(dataset).states() % 1).any()


def check_room(features: FeatureMap, passes: Passes, horizon: int, matrices: int, low_rank_rows: int | None) -> None:
    """Refuse a fit that is past the limit. A pass keeps so many `matrices`, or else spans of so many rows."""
    factors = matrices * math.prod(features._gram_shape)
    working = _WORKING_COPIES * math.prod(features._gram_shape)
    if low_rank_rows is not None:
        factors = min(2 * factors, 2 * low_rank_rows * features._gram_shape[-1])
        working = 0
    each = factors + horizon * features.dimension
    what = f"A fit of {features.dimension:,} features over {horizon:,} steps"
    remedy = "Use fewer features, a shorter horizon, or an agent that pools the steps."
    checks.model_size(what, passes.kept * each, remedy)
    peak = 8 * (passes.held * each + working)
    if 0 < physical() < peak:
        raise InputError(
            f"{what} would take {peak / 2**30:,.1f} GiB, but this machine has {physical() / 2**30:,.1f} GiB. {remedy}"
        )
