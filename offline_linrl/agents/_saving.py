"""Backward passes as the arrays of an agent file. docs/files.md describes them."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from offline_linrl._engine.backups.backward import usual_choice
from offline_linrl._engine.backups.choice import LOWER, UPPER, Greedy, MatrixGame, Stage
from offline_linrl._engine.backups.penalty import Elliptical, PenalisedQ
from offline_linrl._engine.backups.search import Search
from offline_linrl._engine.rows.footprint import Passes, check_room
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import distinct_rows, narrowed, prefixed, within
from offline_linrl._util.registry import Registry
from offline_linrl.features import FeatureMap
from offline_linrl.features._designs import Factor
from offline_linrl.solvers._low_rank import LowRankFactor, Support, SupportSum

SIDES = {LOWER: "lower", UPPER: "upper"}
AGENTS, PENALTIES = Registry(), Registry()


def distinct(things: Sequence[Any]) -> tuple[list[Any], Array]:
    """One of each identified thing, and the place of each among those."""
    kept = {thing.token: thing for thing in things}
    number = {token: index for index, token in enumerate(kept)}
    return list(kept.values()), np.array([number[thing.token] for thing in things])


def pack_factors(factors: list[Factor]) -> dict[str, Array]:
    kept, index = distinct(factors)
    whiteners, ridges = np.stack([factor.whitener for factor in kept]), np.array([factor.ridge for factor in kept])
    return {"whiteners": whiteners, "ridges": ridges, "whitener_index": index}


def unpack_factors(arrays: dict[str, Array]) -> list[Factor]:
    kept = [Factor(w, float(ridge)) for w, ridge in zip(arrays["whiteners"], arrays["ridges"], strict=True)]
    return [kept[index] for index in arrays["whitener_index"]]


def pack_supports(passes: list[list[LowRankFactor]]) -> dict[str, Array]:
    """Low-rank factors as the pairs that they were made from. Each state is stored once, for all passes and steps."""
    states = np.concatenate([factor.support.states for factors in passes for factor in factors])
    examples, numbers = distinct_rows(states)
    sides = []
    for factors in passes:
        counts = np.array([len(factor.support.actions) for factor in factors])
        own, numbers = np.split(numbers, [counts.sum()])
        pairs = {
            "counts": counts,
            "states": narrowed(own),
            "actions": narrowed(np.concatenate([factor.support.actions for factor in factors])),
            "weights": narrowed(np.concatenate([factor.support.weights for factor in factors])),
        }
        sides.append({"ridges": np.array([factor.ridge for factor in factors]), **prefixed("pair", pairs)})
    return {"states": narrowed(states[examples]), **pack_sides(sides)}


def unpack_supports(arrays: dict[str, Array], states: Array, features: FeatureMap) -> list[Factor]:
    """One pass's factors, made again from its pairs."""
    spaces, pairs = features._require_fitted(), within("pair", arrays)
    steps = len(pairs["counts"])
    if (pairs["counts"] < 0).any() or pairs["counts"].sum() >= steps * features.dimension:
        raise ValueError("the pairs are not those of a low-rank pass")
    check_room(features, Passes(len(spaces.shape), len(spaces.shape)), steps, steps, int(pairs["counts"].sum()))
    factors: list[Factor] = []
    for ridge, count, end in zip(arrays["ridges"].tolist(), pairs["counts"], np.cumsum(pairs["counts"]), strict=True):
        step = slice(end - count, end)
        own = states[pairs["states"][step]].astype(spaces.codec.dtype)
        support = Support(own, pairs["actions"][step], pairs["weights"][step])
        factors.append(LowRankFactor(SupportSum.of(support, features), spaces.n_actions, ridge))
    return factors


def pack_sides(passes: list[dict[str, Array]]) -> dict[str, Array]:
    """The arrays of each pass, under one set of names."""
    return {k: v for word, own in zip(SIDES.values(), passes, strict=False) for k, v in prefixed(word, own).items()}


def unpack_sides(arrays: dict[str, Array], count: int) -> list[tuple[int, dict[str, Array]]]:
    return [(side, within(word, arrays)) for side, word in list(SIDES.items())[:count]]


def pack_penalised(passes: Sequence[Sequence[Stage]]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The users' own penalties, if any, and the arrays. An elliptical penalty is held as its signed radius."""
    penalties, arrays = {}, []
    for word, stages in zip(SIDES.values(), passes, strict=False):
        values: list[PenalisedQ] = [stage.action_values for stage in stages]
        penalty: Any = values[0].penalty
        if {type(stage.choice) for stage in stages} - {Greedy, MatrixGame, Search} or any(
            q.penalty != penalty for q in values
        ):
            raise InputError("A file holds a pass with one penalty, and Greedy or MatrixGame. Return one such pass.")
        if type(penalty) is not Elliptical:
            kind = type(penalty)
            penalties[word] = {"type": kind.__name__, "settings": asdict(penalty), **PENALTIES.origin(kind)}
        radius = 1 if word in penalties else penalty.radius
        scalars = np.array([(q.side * radius * q.scale, q.low, q.high, q.unsupported) for q in values])
        weights = np.concatenate([q.weights for q in values])
        arrays.append({"weights": weights, "scalars": scalars})
    factors = [[stage.action_values.factor for stage in stages] for stages in passes]
    low_rank = all(isinstance(factor, LowRankFactor) for own in factors for factor in own)
    packed = pack_supports(factors) if low_rank else pack_sides([pack_factors(own) for own in factors])
    return {"penalties": penalties} if penalties else {}, pack_sides(arrays) | packed


def unpack_penalised(learned: dict[str, Any], arrays: dict[str, Array], features: FeatureMap) -> list[list[Stage]]:
    spaces, passes = features._require_fitted(), []
    for side, own in unpack_sides(arrays, len(spaces.shape)):
        record = learned.get("penalties", {}).get(SIDES[side])
        penalty = PENALTIES.find(record["type"], record)(**record["settings"]) if record else Elliptical(1.0)
        choice, stages = usual_choice(spaces, side), list[Stage]()
        factors = unpack_supports(own, arrays["states"], features) if "states" in arrays else unpack_factors(own)
        for w, factor, row in zip(own["weights"], factors, own["scalars"].tolist(), strict=True):
            scale, low, high, unsupported = row
            q = PenalisedQ(w[None], factor, low, high, penalty, side, len(stages), abs(scale), unsupported)
            stages.append(Stage(q, choice))
        passes.append(stages)
    return passes
