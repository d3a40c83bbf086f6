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
    is_large = steps * math.prod(features._gram_shape) > LARGE_GRAM
    has_few_rows = dataset.n_steps < steps * features.dimension
    if not (features._form == "block" and is_large and has_few_rows):
        return False
    return dataset._header.spaces.game or _has_whole_number_states(dataset)


def _has_whole_number_states(dataset: Dataset) -> bool:
    return not (DatasetSample(dataset).states() % 1).any()


def check_room(
    features: FeatureMap, passes: Passes | None, horizon: int, matrices: int, low_rank_rows: int | None
) -> None:
    """Refuse a fit that is past the limit. A pass keeps so many `matrices`, or else spans of so many rows.

    Without `passes`, the algorithm may keep less, so only what it must hold is set against the machine's memory.
    """
    passes = passes or Passes(kept=1, held=0)
    gram_floats = math.prod(features._gram_shape)
    factor_floats = matrices * gram_floats
    working_floats = _WORKING_COPIES * gram_floats
    if low_rank_rows is not None:
        factor_floats = min(2 * factor_floats, 2 * low_rank_rows * features._gram_shape[-1])
        working_floats = 0
    pass_floats = factor_floats + horizon * features.dimension

    what = f"A fit of {features.dimension:,} features over {horizon:,} steps"
    remedy = "Use fewer features, a shorter horizon, or an agent that pools the steps."
    checks.model_size(what, passes.kept * pass_floats, remedy)
    peak_bytes = 8 * (passes.held * pass_floats + working_floats)
    machine_bytes = physical()
    if 0 < machine_bytes < peak_bytes:
        raise InputError(
            f"{what} would take {peak_bytes / 2**30:,.1f} GiB, but this machine has {machine_bytes / 2**30:,.1f} GiB. "
            f"{remedy}"
        )
