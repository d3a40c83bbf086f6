"""The adaptive agents' passes as the arrays of an agent file. docs/files.md describes them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offline_linrl._engine.behavior import BehaviorPolicy, LearnedBehavior
from offline_linrl._engine.choice import Choice, Stage
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.agents._adaptive.values import Caution, CautiousQ
from offline_linrl.agents._saving import distinct, pack_factors, prefixed, unpack_factors, within
from offline_linrl.features import Learned


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    """For stages with one caution."""
    values: list[CautiousQ] = [stage.action_values for stage in stages]
    kept, index = distinct(values)
    arrays = {
        "caution": np.array(values[0].cautions[0], float),
        "weights": np.concatenate([q.weights for q in kept]),
        "weight_index": index,
        "scalars": np.array([(q.centre[0], q.worst[0], q.noise[0], q.shrinkage[0], q.low, q.high) for q in values]),
        "effects": np.concatenate([q.effects for q in kept]),
        "action_counts": np.array([q.action_counts for q in kept]),
    }
    model = values[0].behavior.learned
    if model is None:
        behaviors = [q.behavior.weights for q in kept if q.behavior.weights is not None]
        arrays |= {"behavior": np.concatenate(behaviors)} if behaviors else {}
        return arrays | pack_factors([factor for q in values for factor in (q.factor, q.weighted)])
    steps = np.array([model.horizon, *(q.behavior.step for q in kept)])
    arrays |= prefixed("logged", {**model.features._arrays(), "logits": model.weights, "steps": steps})
    return (
        arrays
        | pack_factors([q.factor for q in values])
        | prefixed("error", pack_factors([q.weighted for q in values]))
    )


def unpack(arrays: dict[str, Array], side: int, choice: Choice, spaces: Spaces) -> list[Stage]:
    factors, cautions, logged = (
        unpack_factors(arrays),
        (Caution(*arrays["caution"].tolist()),),
        within("logged", arrays),
    )
    model, pairs = None, zip(factors[::2], factors[1::2], strict=True)
    if logged:
        model = LearnedBehavior(Learned()._fit(spaces, logged), logged["logits"], int(logged["steps"][0]))
        pairs = zip(factors, unpack_factors(within("error", arrays)), strict=True)
    kept: dict[int, CautiousQ] = {}
    stages = []
    for i, (plain, weighted), row in zip(arrays["weight_index"], pairs, arrays["scalars"], strict=True):
        if i not in kept:
            weights = arrays["behavior"][i][None] if "behavior" in arrays else None
            behavior = BehaviorPolicy(plain, weights, model, int(logged["steps"][1 + i]) if logged else 0)
            parts = cautions, side, weighted, behavior, arrays["action_counts"][i]
            priors = row[0:1], row[1:2], row[2:3], row[3:4], arrays["effects"][i][None]
            kept[i] = CautiousQ(arrays["weights"][i][None], plain, 0, 0, *parts, *priors)
        stages.append(Stage(replace(kept[i], centre=row[0:1], worst=row[1:2], low=row[4], high=row[5]), choice))
    return stages
