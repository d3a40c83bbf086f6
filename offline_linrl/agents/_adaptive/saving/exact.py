"""The exact learner's pass over finite actions. Steps that share their weights are stored once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_linrl._engine.backups.choice import Choice, Stage
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.overlap import Overlap
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.agents._learners.values import Caution, CautiousQ
from offline_linrl.agents._legacy.exact import RegressedOverlap
from offline_linrl.agents._saving import distinct, pack_factors, unpack_factors
from offline_linrl.features._designs import Factor


class _Scalars(NamedTuple):
    """A step's row of the array "scalars"."""

    centre: float
    worst: float
    noise: float
    shrinkage: float
    low: float
    high: float


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    values: list[CautiousQ] = [stage.action_values for stage in stages]
    kept, index = distinct(values)
    caution = values[0].caution
    arrays = {
        "caution": np.array(caution if caution.trust else caution[:-1], float),  # Format version 3 added the trust.
        "weights": np.concatenate([q.weights for q in kept]),
        "weight_index": index,
        "scalars": np.array([[getattr(q, name) for name in _Scalars._fields] for q in values]),
        "effects": np.array([q.effects for q in kept]),
        "action_counts": np.array([q.action_counts for q in kept]),
    }
    if any(q.stretch for q in kept):
        arrays["stretches"] = np.array([q.stretch for q in kept])
    return arrays | _pack_overlap(values, kept)


def _pack_overlap(values: list[CautiousQ], kept: list[CautiousQ]) -> dict[str, Array]:
    """Each step's two Gram matrices, and any model of the behavior policy. With no model, the two alternate."""
    behavior = values[0].overlap.behavior
    if behavior is None:
        regressed = [q.overlap.weights for q in kept if isinstance(q.overlap, RegressedOverlap)]
        arrays = {"behavior": np.concatenate(regressed)} if regressed else {}
        return arrays | pack_factors([factor for q in values for factor in (q.factor, q.weighted)])
    steps = np.array([getattr(behavior, "horizon", 0), *(q.overlap.step for q in kept)])
    arrays = prefixed("logged", behavior.arrays() | {"steps": steps})
    arrays |= prefixed("error", pack_factors([q.weighted for q in values]))
    return arrays | pack_factors([q.factor for q in values])


def unpack(
    arrays: dict[str, Array],
    choice: Choice,
    restore: Callable[[dict[str, Array]], Behavior],
    kind: type[CautiousQ] = CautiousQ,
) -> list[Stage]:
    factors = unpack_factors(arrays)
    caution = Caution(*arrays["caution"].tolist())
    if logged := within("logged", arrays):
        behavior = restore(logged)
        count_factors = factors
        error_factors = unpack_factors(within("error", arrays))
    else:
        behavior = None
        count_factors = factors[::2]
        error_factors = factors[1::2]

    kept: dict[int, CautiousQ] = {}
    stages = []
    by_step = zip(arrays["weight_index"], count_factors, error_factors, arrays["scalars"], strict=True)
    for step, (index, factor, error_factor, row) in enumerate(by_step):
        scalars = _Scalars(*row.tolist())
        if index not in kept:
            kept[index] = kind(
                weights=arrays["weights"][index][None],
                factor=factor,
                caution=caution,
                weighted=error_factor,
                overlap=_unpack_overlap(arrays, index, factor, behavior),
                action_counts=arrays["action_counts"][index],
                effects=arrays["effects"][index],
                stretch=float(arrays["stretches"][index]) if "stretches" in arrays else 0.0,
                **scalars._asdict(),
            )
        q = replace(
            kept[index], centre=scalars.centre, worst=scalars.worst, low=scalars.low, high=scalars.high, step=step
        )
        stages.append(Stage(q, choice))
    return stages


def _unpack_overlap(arrays: dict[str, Array], index: int, factor: Factor, behavior: Behavior | None) -> Overlap:
    if "behavior" in arrays:
        return RegressedOverlap(factor, weights=arrays["behavior"][index][None])
    if behavior is None:
        return Overlap(factor)
    steps = within("logged", arrays)["steps"][1:]  # The horizon comes first.
    return Overlap(factor, behavior, int(steps[index]))
