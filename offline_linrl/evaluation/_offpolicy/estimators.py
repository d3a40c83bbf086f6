"""Each method, made ready for one dataset, and the interval around what it finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._engine.folds import folds_of, units_of
from offline_linrl._engine.sequential import Trace
from offline_linrl._util import InputError, warn
from offline_linrl.agents import Player
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._offpolicy.auto import Assessor
from offline_linrl.evaluation._offpolicy.checks import unseen_note
from offline_linrl.evaluation._offpolicy.evaluator import (
    UNBOUNDED,
    Bracket,
    Evaluator,
    bracket_of,
    combined,
)
from offline_linrl.evaluation._offpolicy.importance import check_probabilities, doubly_robust, importance_sampling
from offline_linrl.evaluation._offpolicy.last_move import LastMoveView
from offline_linrl.evaluation._offpolicy.ranges import return_ranges
from offline_linrl.evaluation._offpolicy.windows import Near, Windows
from offline_linrl.features import OneHot
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule


@dataclass(frozen=True)
class OffPolicyEstimate(Estimate):
    """An estimate from logged episodes.

    Attributes
    ----------
    outside : float
        The share of the policy's steps that lie outside the data. `lower` counts them at the lowest possible
        return and `upper` at the highest.
    guarantees : dict
        For a game: the least that the max player's strategy earns against any opponent, and the most that the
        min player's concedes. These are `lower` and `upper`, by the players' names.
    method, why : str
        The method that was used, and for "auto" the reason. It is "none", with no mean and an unbounded interval, for
        a value that a game's hidden information leaves unknown.
    notes : tuple of str
        In plain words, anything that speaks against the estimate.
    """

    method: str
    outside: float
    guarantees: dict[Any, float] = field(default_factory=dict)
    why: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.method == "none":
            return "not known: hidden information"
        outside = f"; {self.outside:.2%} of its steps are outside the data" if self.outside >= 5e-5 else ""
        return f"{super().__str__()[:-1]}{outside})"


def count_units(dataset: Dataset) -> int:
    return int(np.count_nonzero(np.bincount(units_of(dataset))))


def interval(
    bracket: Bracket, dataset: Dataset, confidence: float, method: str, bounds: tuple[float, float] = UNBOUNDED
) -> OffPolicyEstimate:
    """The t interval around a bracket, from its worst case to its best."""
    units, episodes = count_units(dataset), dataset.n_episodes
    errors = np.linalg.norm(bracket.influences, axis=1) * np.sqrt(units / max(units - 1, 1))
    t = quantile((1 + confidence) / 2, max(units, 2))
    # Rare outcomes skew the estimate. Johnson's (1978) correction is applied only where it widens the interval.
    skews = (2 * t**2 + 1) / 6 * (bracket.influences**3).sum(axis=1) / np.maximum(errors**2, np.finfo(float).tiny)
    lows = bracket.values - t * errors + np.minimum(skews, 0)
    highs = bracket.values + t * errors + np.maximum(skews, 0)
    ends = np.clip([lows[:2].min(), highs[::2].max()] if units > 1 else UNBOUNDED, *bounds)
    mean = float(np.clip(bracket.values[0], *bounds))
    return OffPolicyEstimate(
        mean, float(ends.min()), float(ends.max()), confidence, float(errors[0]), episodes, method, bracket.outside
    )


class Finding(NamedTuple):
    value: Bracket
    method: str
    why: str = ""
    notes: tuple[str, ...] = ()
    leverage: float = 0.0  # See `Doubts`.
    traces: Sequence[Trace] = ()

    def estimate(self, dataset: Dataset, confidence: float, bounds: tuple[float, float]) -> OffPolicyEstimate:
        return replace(interval(self.value, dataset, confidence, self.method, bounds), why=self.why, notes=self.notes)


class Estimator:
    """One method, ready to estimate any policy's value on a dataset. `others` may serve to fit models."""

    def __init__(
        self,
        evaluator: Evaluator,
        method: str,
        return_range: Any,
        given: bool,
        others: Dataset | None = None,
        markov: bool = True,
    ) -> None:
        problem = evaluator.problem
        if problem.transitions and not problem.dataset._header.starts:
            raise InputError(
                "A policy's value depends on where episodes start, but these transitions do not show that. Read them "
                "with start_states= (--start-states), or name a column that flags first rows with start= (--start). "
                "`fit` needs neither."
            )
        whole = (
            problem.dataset if others is None else Dataset(others._header, [*problem.dataset._parts, *others._parts])
        )
        self.bounds, evaluator.plausible = return_ranges(problem, whole, return_range, infer=method == "auto")
        if method in ("wpdis", "dr"):
            check_probabilities(whole)
        assessed = method == "auto" and not problem.spaces.game
        self.assessor = Assessor(evaluator, others, given, markov) if assessed else None
        self.evaluator = self.assessor.evaluator if self.assessor else evaluator
        self.view = LastMoveView(problem, whole)
        self.scorer = self.evaluator  # The evaluator of the episodes in that view.
        if self.view.needed:
            self.scorer = evaluator.in_view(self.view.of(problem.dataset), OneHot())
        self.method, self.why = ("fqe", "fitted Q evaluation, as for any game") if method == "auto" else (method, "")

    def warn_of_notes(self) -> None:
        for note in self.assessor.notes if self.assessor else ():
            warn(note)

    def logged_value(self) -> Bracket:
        """Paired with the policies' values where the method allows it."""
        return self._logged_value

    @cached_property
    def _logged_value(self) -> Bracket:
        if self.method == "dr":  # Each half has influences of its own rows, then of the other's model.
            halves = folds_of(self.evaluator.problem.dataset, 2, None)
            one, two = (self.evaluator.on(half).logged_value() for half in halves)
            zeros = 0 * one.influences, 0 * two.influences
            padded = [
                own._replace(influences=np.hstack([own.influences, other]))
                for own, other in zip((two, one), zeros, strict=True)
            ]
            return combined(padded, np.full(2, 0.5))
        return (self.assessor or self.evaluator).logged_value()

    def estimate(self, policy: Any, side: int | None = None) -> Finding:
        """One agent's value, or a game's in self-play; or what one side of a game gets against a best reply."""
        evaluator, method, spaces = self.scorer, self.method, self.evaluator.problem.spaces
        if isinstance(policy, Player) and spaces.game:
            policy, side = policy._agent, policy._side
        rule = self.view.rule(bind(policy, spaces))
        if self.assessor:
            value, method, why, doubts, traces = self.assessor.assess(rule)
            found = Finding(value, method, why, (*self.assessor.notes, *doubts.notes), doubts.leverage, traces)
        elif method in ("wpdis", "dr"):
            value = doubly_robust(evaluator, rule) if method == "dr" else importance_sampling(evaluator.problem, rule)
            found = Finding(value, method)
        else:
            evaluation = evaluator.evaluate(
                rule if side is None else MarginalRule(rule, side), side, method == "va-ope"
            )
            found = Finding(bracket_of(evaluation.occupancy), method, self.why)
        # A sample with no failure shows no variance, so each end allows for one more episode like the most extreme.
        returns, mean = evaluator.returns, found.value.values[0]
        share = 1 / (len(returns) + 1)
        return found._replace(value=found.value.widened(share * (mean - returns.min()), share * (returns.max() - mean)))


class AmountEstimator(Estimator):
    """The same for amounts, through their `Windows`."""

    def __init__(
        self, evaluator: Evaluator, method: str, return_range: Any, given: bool, others: Dataset | None = None
    ) -> None:
        self.evaluator, self.method, self.return_range, self.others = evaluator, method, return_range, others
        self.windows, self.assessor = Windows(evaluator, others), None

    def logged_value(self) -> Bracket:
        return self._last.logged_value()

    def estimate(self, policy: Any, side: int | None = None) -> Finding:
        problem, windows = self.evaluator.problem, self.windows
        rule = bind(policy, problem.spaces)
        view, others = (own and windows.view(own, rule) for own in (problem.dataset, self.others))
        evaluator = Evaluator.of(
            cast(Dataset, view), None, None, problem.discount, self.evaluator.pool_steps, client=problem.client
        )
        self._last = last = Estimator(evaluator, self.method, self.return_range, False, others)
        found, exactness = last.estimate(Near(evaluator.problem.spaces)), windows.exactness(rule)
        self.bounds, self.assessor = last.bounds, last.assessor
        # The model is not checked by anything. So the interval takes none of its gain for granted, and allows twice it.
        values = found.value.values + np.array([exactness, 2 * min(exactness, 0), 2 * max(exactness, 0)])
        why = f"{found.why}. It looks at the logged amounts near the policy's" * bool(found.why)
        unseen = windows.unseen(rule) if last.assessor and not (last.assessor.logged or last.assessor.exact) else 0.0
        notes = (*found.notes, *[unseen_note(unseen)] * (unseen > 0))
        return found._replace(value=found.value._replace(values=values).widened(unseen, -unseen), why=why, notes=notes)


def estimator_for(
    evaluator: Evaluator, method: str, return_range: Any, given: bool, others: Dataset | None = None
) -> Estimator:
    """Ask it for a policy's value before the logged one."""
    return (AmountEstimator if evaluator.problem.spaces.amounts else Estimator)(
        evaluator, method, return_range, given, others
    )
