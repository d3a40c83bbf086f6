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


def distinct(parts: Sequence[Any]) -> tuple[list[Any], Array]:
    """The parts without those that repeat a `token`, and for each of the given parts its place among the kept."""
    kept = {part.token: part for part in parts}
    place_of = {token: place for place, token in enumerate(kept)}
    return list(kept.values()), np.array([place_of[part.token] for part in parts])


def pack_factors(factors: list[Factor]) -> dict[str, Array]:
    kept, index = distinct(factors)
    return {
        "whiteners": np.stack([factor.whitener for factor in kept]),
        "ridges": np.array([factor.ridge for factor in kept]),
        "whitener_index": index,
    }


def unpack_factors(arrays: dict[str, Array]) -> list[Factor]:
    kept = [Factor(w, float(ridge)) for w, ridge in zip(arrays["whiteners"], arrays["ridges"], strict=True)]
    return [kept[index] for index in arrays["whitener_index"]]


def pack_supports(passes: list[list[LowRankFactor]]) -> dict[str, Array]:
    """Low-rank factors as the pairs that they were made from. Each state is stored once, for all passes and steps."""
    states = np.concatenate([factor.support.states for factors in passes for factor in factors])
    examples, state_numbers = distinct_rows(states)
    sides = []
    for factors in passes:
        counts = np.array([len(factor.support.actions) for factor in factors])
        numbers_of_pass, state_numbers = np.split(state_numbers, [counts.sum()])
        pairs = {
            "counts": counts,
            "states": narrowed(numbers_of_pass),
            "actions": narrowed(np.concatenate([factor.support.actions for factor in factors])),
            "weights": narrowed(np.concatenate([factor.support.weights for factor in factors])),
        }
        sides.append({"ridges": np.array([factor.ridge for factor in factors]), **prefixed("pair", pairs)})
    return {"states": narrowed(states[examples]), **pack_sides(sides)}


def unpack_supports(arrays: dict[str, Array], states: Array, features: FeatureMap) -> list[Factor]:
    """One pass's factors, made again from its pairs."""
    spaces = features._require_fitted()
    pairs = within("pair", arrays)
    steps = len(pairs["counts"])
    if (pairs["counts"] < 0).any() or pairs["counts"].sum() >= steps * features.dimension:
        raise ValueError("the pairs are not those of a low-rank pass")
    check_room(features, Passes(len(spaces.shape), len(spaces.shape)), steps, steps, int(pairs["counts"].sum()))
    factors: list[Factor] = []
    for ridge, count, end in zip(arrays["ridges"].tolist(), pairs["counts"], np.cumsum(pairs["counts"]), strict=True):
        step = slice(end - count, end)
        step_states = states[pairs["states"][step]].astype(spaces.codec.dtype)
        support = Support(step_states, pairs["actions"][step], pairs["weights"][step])
        factors.append(LowRankFactor(SupportSum.of(support, features), spaces.n_actions, ridge))
    return factors


def pack_sides(passes: list[dict[str, Array]]) -> dict[str, Array]:
    """The arrays of each pass, under one set of names."""
    packed: dict[str, Array] = {}
    for word, arrays in zip(SIDES.values(), passes, strict=False):
        packed |= prefixed(word, arrays)
    return packed


def unpack_sides(arrays: dict[str, Array], count: int) -> list[tuple[int, dict[str, Array]]]:
    """The side and the arrays of each of `count` passes."""
    return [(side, within(word, arrays)) for side, word in list(SIDES.items())[:count]]


def pack_penalised(passes: Sequence[Sequence[Stage]]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The record of any penalties that users wrote, and the arrays. An elliptical one is held as its signed radius."""
    penalties = {}
    arrays = []
    for word, stages in zip(SIDES.values(), passes, strict=False):
        penalty = _storable_penalty(stages)
        kind = type(penalty)
        if kind is not Elliptical:
            penalties[word] = {"type": kind.__name__, "settings": asdict(penalty), **PENALTIES.origin(kind)}
        radius = penalty.radius if kind is Elliptical else 1
        values: list[PenalisedQ] = [stage.action_values for stage in stages]
        scalars = np.array([(q.side * radius * q.scale, q.low, q.high, q.unsupported) for q in values])
        arrays.append({"weights": np.concatenate([q.weights for q in values]), "scalars": scalars})
    record = {"penalties": penalties} if penalties else {}
    return record, pack_sides(arrays) | _pack_grams(passes)


def _storable_penalty(stages: Sequence[Stage]) -> Any:
    """The penalty of a pass, which must be the same at every step."""
    penalty = stages[0].action_values.penalty
    for stage in stages:
        if type(stage.choice) not in (Greedy, MatrixGame, Search) or stage.action_values.penalty != penalty:
            raise InputError("A file holds a pass with one penalty, and Greedy or MatrixGame. Return one such pass.")
    return penalty


def _pack_grams(passes: Sequence[Sequence[Stage]]) -> dict[str, Array]:
    """The factors of every step's Gram matrix."""
    factors_by_pass = [[stage.action_values.factor for stage in stages] for stages in passes]
    if all(isinstance(factor, LowRankFactor) for factors in factors_by_pass for factor in factors):
        return pack_supports(factors_by_pass)
    return pack_sides([pack_factors(factors) for factors in factors_by_pass])


def unpack_penalised(learned: dict[str, Any], arrays: dict[str, Array], features: FeatureMap) -> list[list[Stage]]:
    spaces = features._require_fitted()
    passes = []
    for side, stored in unpack_sides(arrays, len(spaces.shape)):
        record = learned.get("penalties", {}).get(SIDES[side])
        penalty = PENALTIES.find(record["type"], record)(**record["settings"]) if record else Elliptical(1.0)
        choice = usual_choice(spaces, side)
        factors = unpack_supports(stored, arrays["states"], features) if "states" in arrays else unpack_factors(stored)
        by_step = zip(stored["weights"], factors, stored["scalars"].tolist(), strict=True)
        stages = []
        for step, (weights, factor, (scale, low, high, unsupported)) in enumerate(by_step):
            q = PenalisedQ(weights[None], factor, low, high, penalty, side, step, abs(scale), unsupported)
            stages.append(Stage(q, choice))
        passes.append(stages)
    return passes
