"""The exact learner's pass over finite actions as the arrays of an agent file. docs/files.md describes them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from offline_linrl._engine.backups.choice import Choice, Stage
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.overlap import Overlap
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.agents._learners.values import Caution, CautiousQ
from offline_linrl.agents._legacy.exact import RegressedOverlap
from offline_linrl.agents._saving import distinct, pack_factors, unpack_factors


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    values: list[CautiousQ] = [stage.action_values for stage in stages]
    kept, index = distinct(values)
    caution, behavior = values[0].caution, values[0].overlap.behavior
    arrays = {
        "caution": np.array(caution if caution.trust else caution[:-1], float),  # Format version 3 added the trust.
        "weights": np.concatenate([q.weights for q in kept]),
        "weight_index": index,
        "scalars": np.array([(q.centre, q.worst, q.noise, q.shrinkage, q.low, q.high) for q in values]),
        "effects": np.array([q.effects for q in kept]),
        "action_counts": np.array([q.action_counts for q in kept]),
    }
    if any(q.stretch for q in kept):
        arrays["stretches"] = np.array([q.stretch for q in kept])
    if behavior is None:
        regressed = [q.overlap.weights for q in kept if isinstance(q.overlap, RegressedOverlap)]
        arrays |= {"behavior": np.concatenate(regressed)} if regressed else {}
        return arrays | pack_factors([factor for q in values for factor in (q.factor, q.weighted)])
    steps = np.array([getattr(behavior, "horizon", 0), *(q.overlap.step for q in kept)])
    arrays |= prefixed("logged", behavior.arrays() | {"steps": steps})
    arrays |= prefixed("error", pack_factors([q.weighted for q in values]))
    return arrays | pack_factors([q.factor for q in values])


def unpack(
    arrays: dict[str, Array],
    choice: Choice,
    restore: Callable[[dict[str, Array]], Behavior],
    kind: type[CautiousQ] = CautiousQ,
) -> list[Stage]:
    factors, caution, logged = unpack_factors(arrays), Caution(*arrays["caution"].tolist()), within("logged", arrays)
    behavior = restore(logged) if logged else None
    counted, weighted = (factors, unpack_factors(within("error", arrays))) if logged else (factors[::2], factors[1::2])
    kept: dict[int, CautiousQ] = {}
    stages: list[Stage] = []
    for i, factor, errors, scalars in zip(arrays["weight_index"], counted, weighted, arrays["scalars"], strict=True):
        centre, worst, noise, shrinkage, low, high = scalars.tolist()
        if i not in kept:
            overlap = Overlap(factor, behavior, int(logged["steps"][1 + i]) if logged else 0)
            if "behavior" in arrays:
                overlap = RegressedOverlap(factor, weights=arrays["behavior"][i][None])
            model = caution, errors, overlap, arrays["action_counts"][i]
            priors = centre, worst, noise, shrinkage, arrays["effects"][i]
            stretch = float(arrays["stretches"][i]) if "stretches" in arrays else 0.0
            kept[i] = kind(arrays["weights"][i][None], factor, low, high, *model, *priors, stretch=stretch)
        stages.append(Stage(replace(kept[i], centre=centre, worst=worst, low=low, high=high, step=len(stages)), choice))
    return stages
