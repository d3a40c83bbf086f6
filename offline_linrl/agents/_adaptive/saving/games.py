"""The two passes of `AdaptivePMVI`, one for each side."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from offline_linrl._engine.backups.choice import MatrixGame, Stage
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.agents._adaptive.saving import exact
from offline_linrl.agents._learners.strategies import Anchored, Payoffs
from offline_linrl.agents._legacy.behavior import restore_behavior
from offline_linrl.agents._legacy.exact import PAYOFFS
from offline_linrl.agents._saving import distinct, pack_factors, pack_sides, unpack_factors, unpack_sides


def pack(passes: Sequence[Sequence[Stage]]) -> dict[str, Array]:
    logged: LoggedStrategies = passes[0][0].action_values.logged
    return pack_sides([_pack_side(stages) for stages in passes]) | logged.arrays()


def unpack(arrays: dict[str, Array], spaces: Spaces, *, caution: float, exploit: bool) -> list[list[Stage]]:
    logged = LoggedStrategies.restore(arrays, spaces, restore_behavior)
    return [
        _unpack_side(side_arrays, logged, Anchored(side, caution=caution, exploit=exploit))
        for side, side_arrays in unpack_sides(arrays, 2)
    ]


def _pack_side(stages: Sequence[Stage]) -> dict[str, Array]:
    """Steps that share their weights are stored once. Each step's two Gram matrices alternate."""
    values: list[Payoffs] = [stage.action_values for stage in stages]
    kept, index = distinct(values)
    scalars = np.array([(q.low, q.high, q.centre, q.prior_rows, q.spread) for q in values])
    arrays = {"weights": np.concatenate([q.weights for q in kept]), "weight_index": index, "scalars": scalars}
    return arrays | pack_factors([factor for q in values for factor in (q.factor, q.weighted)])


def _unpack_side(arrays: dict[str, Array], logged: LoggedStrategies, choice: Anchored) -> list[Stage]:
    factors = unpack_factors(arrays)
    kept: dict[int, Payoffs] = {}
    stages = []
    by_step = zip(arrays["weight_index"], factors[::2], factors[1::2], arrays["scalars"], strict=True)
    for step, (index, factor, weighted, scalars) in enumerate(by_step):
        low, high, centre, prior_rows, spread = scalars.tolist()
        if index not in kept:
            kept[index] = Payoffs(
                weights=arrays["weights"][index][None],
                factor=factor,
                low=low,
                high=high,
                weighted=weighted,
                centre=centre,
                prior_rows=prior_rows,
                spread=spread,
                step=step,
                logged=logged,
            )
        stages.append(Stage(replace(kept[index], centre=centre, low=low, high=high), choice))
    return stages


def pack_version_1(passes: Sequence[Sequence[Stage]]) -> dict[str, Array]:
    """Format version 1 had no anchor. It penalised the payoffs instead, as the exact learner does."""
    return pack_sides([exact.pack(stages) for stages in passes])


def unpack_version_1(arrays: dict[str, Array], spaces: Spaces) -> list[list[Stage]]:
    restore = partial(restore_behavior, spaces=spaces)
    return [
        exact.unpack(side_arrays, MatrixGame(side), restore, PAYOFFS[side])
        for side, side_arrays in unpack_sides(arrays, 2)
    ]
