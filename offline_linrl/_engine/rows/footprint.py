"""How much memory a fit will take, worked out before it starts."""

import math
from typing import NamedTuple

from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._runtime.memory import physical
from offline_linrl._util import InputError, checks
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import FeatureMap
from offline_linrl.features._designs import LARGE_GRAM

_WORKING_COPIES = 3  # Of a step's Gram matrix while it is factorised: Σ, its root, and that root's inverse.


class Passes(NamedTuple):
    """The backward passes of one of the paper's algorithms. Each has a fixed λ, and keeps a factor for every step."""

    kept: int  # By the agent.
    held: int  # At once, during the fit.


def is_low_rank(features: FeatureMap, dataset: Dataset) -> bool:
    """Whether to do without the Gram matrices: they are large, and a step has on average fewer rows than features.

    The agent's file then holds logged states, so this is for games and boards, and never for one agent's measurements.
    """
    steps = int(dataset.lengths.max())
    large = steps * math.prod(features._gram_shape) > LARGE_GRAM
    few_rows = dataset.n_steps < steps * features.dimension
    if not (features._form == "block" and large and few_rows):
        return False
    return dataset._header.spaces.game or not (DatasetSample(dataset).states() % 1).any()


def check_room(
    features: FeatureMap, passes: Passes | None, horizon: int, matrices: int, low_rank_rows: int | None
) -> None:
    """Refuse a fit that is past the limit. A pass keeps so many `matrices`, or else spans of so many rows.

    Without `passes`, the algorithm may keep less, so only what it must hold is set against the machine's memory.
    """
    kept, held = passes or (1, 0)
    factors = matrices * math.prod(features._gram_shape)
    working = _WORKING_COPIES * math.prod(features._gram_shape)
    if low_rank_rows is not None:
        factors = min(2 * factors, 2 * low_rank_rows * features._gram_shape[-1])
        working = 0
    each = factors + horizon * features.dimension
    what = f"A fit of {features.dimension:,} features over {horizon:,} steps"
    remedy = "Use fewer features, a shorter horizon, or an agent that pools the steps."
    checks.model_size(what, kept * each, remedy)
    peak = 8 * (held * each + working)
    if 0 < physical() < peak:
        raise InputError(
            f"{what} would take {peak / 2**30:,.1f} GiB, but this machine has {physical() / 2**30:,.1f} GiB. {remedy}"
        )
