"""One method, made ready for one dataset: models, then scores, then the allowances that the log calls for."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.logged import fault_in_probabilities, has_probabilities
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._engine.evaluating.scores import ScoredRows, Scores
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._spaces.history import Signal
from offline_linrl._util import Array, InputError, warn
from offline_linrl.agents import Player
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._views import dequantised
from offline_linrl.evaluation._offpolicy.adjustments import checks as adjustments
from offline_linrl.evaluation._offpolicy.adjustments import past
from offline_linrl.evaluation._offpolicy.interval.bounds import Finding
from offline_linrl.evaluation._offpolicy.interval.ranges import return_ranges, within_range
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.models.last_move import LastMoveView
from offline_linrl.evaluation._offpolicy.models.method import Plan, automatic_plan, with_own_features
from offline_linrl.evaluation._offpolicy.models.nuisance import Models, Outcome
from offline_linrl.evaluation._offpolicy.scores.cross_fitted import CrossFit, Scored, together
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence
from offline_linrl.evaluation._offpolicy.scores.importance import check_probabilities, importance_sampling
from offline_linrl.features import OneHot
from offline_linrl.features._catalog import default_features
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule
from offline_linrl.policies._rules import Rule, Several


class Assessment(NamedTuple):
    """Of one policy."""

    finding: Finding
    evidence: Evidence | None  # None if the method has no checks.
    estimator: "Estimator"  # That with the fullest view of the past that the policy needed.

    @property
    def logged(self) -> Finding:
        """The behavior policy's value, on the same episodes."""
        return self.estimator.logged_value

    @property
    def gain(self) -> Finding:
        return self.finding.minus(self.logged)


class Estimator:
    """Estimates any policy's value on `models.dataset`.

    Parameters
    ----------
    given
        Whether the user chose the features for this estimate.
    others
        More episodes, which may serve to fit models.
    markov
        False if some of the state is known to be hidden.
    actions_linger
        Whether earlier actions are known to matter. Until then, the values' features ignore a history's summaries of
        them.
    """

    def __init__(
        self,
        models: Models,
        method: str,
        return_range: Any,
        given: bool = False,
        others: Dataset | None = None,
        markov: bool = True,
        actions_linger: bool = False,
    ) -> None:
        dataset, problem = models.dataset, models.problem
        if problem.transitions and not dataset._header.starts:
            raise InputError(
                "A policy's value depends on where episodes start, but these transitions do not show that. Read them "
                "with start_states= (--start-states), or name a column that flags first rows with start= (--start). "
                "`fit` needs neither."
            )
        whole = together(dataset, others)
        if method in ("wpdis", "dr"):
            check_probabilities(whole)
        self.dataset, self.others = dataset, others
        self.markov, self.return_range = markov, return_range
        self.checked = method in ("auto", "dr") and not problem.spaces.game

        has_chances = self.checked and has_probabilities(dequantised(whole))
        fault = fault_in_probabilities(whole) if has_chances else None
        self.warnings = [f"{fault} They are ignored."] if fault else []
        self.possible, plausible = return_ranges(problem, whole, return_range, infer=method == "auto")
        models = replace(models, plausible=plausible, logged=has_chances and not fault)

        self.plan = automatic_plan(models, whole, given, markov) if method == "auto" else Plan(method)
        may_ignore = self.plan.needs_own_features and markov and not actions_linger
        self.ignored_action_columns = past.earlier_actions(problem.spaces) if may_ignore else []
        if self.plan.needs_own_features or problem.spaces.amounts:
            models = with_own_features(models, self.ignored_action_columns)
        self.problem, self.view = models.problem, LastMoveView(problem, whole)
        self.models = models.in_view(self.view.of(dataset), OneHot()) if self.view.needed else models
        self.crossfit = CrossFit(self.models, others and dequantised(others)) if self.plan.method == "dr" else None
        self._with_histories: dict[tuple[Signal, ...], Estimator] = {}

    def warn_of_notes(self) -> None:
        for note in self.warnings:
            warn(note)

    def assess(self, policy: Any, side: int | None = None) -> Assessment:
        """One agent's value, or a game's in self-play; or what one side of a game gets against a best reply."""
        spaces = self.problem.spaces
        if isinstance(policy, Player) and spaces.game:
            policy, side = policy._agent, policy._side
        rule = self.view.rule(bind(policy, spaces))
        found = self._assess(rule if side is None else MarginalRule(rule, side), side)
        signals = past.hidden_past(found.evidence) if found.evidence and self.markov else []
        if not signals:
            return found
        remembering = self._with_history(tuple(signals))
        with_past = remembering._assess(past.Forgetting(rule, remembering.problem.spaces), None)
        cautious, other = sorted((found, with_past), key=lambda assessment: assessment.finding.mean)
        return Assessment(past.with_rival(cautious.finding, other.finding), cautious.evidence, with_past.estimator)

    def assess_together(self, policies: Several) -> list[Finding]:
        """Several agents' values in one pass, with none of the checks. The first step outside the data is charged as if
        it cost all of the episode."""
        if self.plan.method == "wpdis":
            return [self._finding(self._scores(rule).scores) for rule in policies.rules]
        scores, findings = self._scores(policies, checked=False).scores, []
        for central, outside, acting in zip(scores.values, scores.outside.T, scores.acting.T, strict=True):
            mean, leaving = self.units.mean(central), min(max(outside.sum(), 0.0), 1.0)
            low, high = self.models.plausible
            shifts = np.array([[0.0], [leaving * min(low - mean, 0)], [leaving * max(high - mean, 0)]])
            one = scores._replace(values=central + shifts, outside=outside[:, None], acting=acting[:, None])
            findings.append(self._finding(one))
        return findings

    def paying(self, outcome: Outcome) -> "Estimator":
        """The same method and models of the log, for another outcome."""
        other = copy.copy(self)
        for name in ("returns", "logged_value"):
            vars(other).pop(name, None)
        other.crossfit = self.crossfit and self.crossfit.paying(outcome)
        other.models = self.models.paying(outcome)
        other.dataset, other.problem = other.models.dataset, other.models.problem
        other.possible = other.problem.bounds(0)
        return other

    def _with_history(self, signals: tuple[Signal, ...]) -> "Estimator":
        if signals not in self._with_histories:
            others = self.others and past.with_history(self.others, signals)
            models = self.models.in_view(past.with_history(self.dataset, signals), None)
            models = replace(models, pool_steps=models.pool_steps and "auto")
            self._with_histories[signals] = Estimator(models, "auto", self.return_range, others=others)
        return self._with_histories[signals]

    @cached_property
    def _with_earlier_actions(self) -> "Estimator":
        models = self.models.in_view(self.dataset, None)
        return Estimator(models, "auto", self.return_range, others=self.others, actions_linger=True)

    def _scores(self, rule: Rule | None, side: int | None = None, checked: bool = True) -> Scored:
        models, method = self.models, self.plan.method
        has_ratios = models.logged or models.problem.features._form != "dense" or bool(self.problem.spaces.amounts)
        keeps_rows = rule and checked and self.checked and has_ratios
        stride = self.dataset.n_steps // tuning.VERDICT_ROWS + 1 if keeps_rows else 0
        if self.crossfit:
            return self.crossfit.scores(rule, stride, self.markov)
        if rule and method == "wpdis":
            return Scored(importance_sampling(self.dataset, rule, self.problem.objective))
        if rule is None and models.problem.features._form == "dense" and not self.problem.spaces.amounts:
            # Such features describe the dynamics, and may not express the behavior policy.
            models = models.in_view(models.dataset, default_features(self.problem.spaces, DatasetSample(self.dataset)))
        return Scored(models.own_scores(rule, side, method == "va-ope", stride))

    def _finding(self, scores: Scores) -> Finding:
        return Finding(
            scores.values, self.units, self.possible, self.plan.method, scores.share_outside, why=self.plan.why
        )

    def _assess(self, rule: Rule, side: int | None) -> Assessment:
        scored = self._scores(rule, side)
        found = self._finding(scored.scores)
        evidence = self._evidence(scored) if scored.scores.decisions else None
        if self.ignored_action_columns and evidence and past.earlier_actions_matter(evidence):
            return self._with_earlier_actions._assess(rule, side)
        routine, faults = adjustments.allowances(evidence) if evidence else ([], [])
        allowances = adjustments.pseudo_observation(found.mean, self.returns, self.units.weights), *routine, *faults
        notes = *self.warnings, *_overlap_notes(evidence), *(fault.reason for fault in faults), *self._censoring_notes
        found = within_range(replace(found, allowances=allowances, notes=notes), self.returns)
        return Assessment(found, evidence, self)

    def _evidence(self, scored: Scored) -> Evidence:
        scores = scored.scores
        rows, central = ScoredRows.joined(scores.decisions), scores.values[Case.CENTRAL]
        weights = self.units.weights[rows.episodes] / self.units.weights.mean()
        starts = weights[rows.steps == 0].sum()
        episodes = len(rows.steps) / self.problem.mean_length if self.problem.transitions else starts
        control = None
        if self.crossfit and scored.pooled and self._has_whole_returns:
            control = self.crossfit.pooled_control - self.returns
        return Evidence(
            dataset=self.models.dataset,
            rows=rows,
            weights=weights,
            episodes=float(episodes),
            value=self.units.mean(central),
            modelled=scores.modelled,
            plausible=self.models.plausible,
            logged=self.models.logged,
            cross_fitted=self.crossfit is not None,
            multiplied=scored.multiplied,
            nearness=scored.nearness,
            markov=self.markov,
            control=control,
        )

    @cached_property
    def _censoring_notes(self) -> list[str]:
        whole = together(self.dataset, self.others)
        if self.problem.transitions or not whole._censored.any():
            return []
        held_out = f", and {self.dataset._censored.sum():,} of those are held out" if self.others else ""
        cause = "nothing that bears on the rewards" if self.plan.method == "wpdis" else "nothing but their logged rows"
        return [
            f"{whole._censored.sum():,} of the {whole.n_episodes:,} episodes are censored{held_out}: they stop being "
            "logged before their end. They are kept, and similar episodes that stayed stand in for the rest of each. "
            f"This assumes that dropping out depended on {cause}."
        ]

    @cached_property
    def units(self) -> Units:
        return Units.of(self.dataset)

    @cached_property
    def returns(self) -> Array:
        return self.dataset._gather(lambda chunk: chunk.returns(self.problem.discount))

    @property
    def _has_whole_returns(self) -> bool:
        return not (self.problem.transitions or self.dataset._censored.any())

    @cached_property
    def logged_value(self) -> Finding:
        """The returns; or if episodes were cut short, the behavior policy's own scores."""
        if not self._has_whole_returns:
            return within_range(self._finding(self._scores(None).scores), self.returns)
        return Finding(np.tile(self.returns, (len(Case), 1)), self.units, self.possible, self.plan.method)


def _overlap_notes(evidence: Evidence | None) -> list[str]:
    if evidence is None or evidence.overlap >= tuning.POOR_OVERLAP:
        return []
    return [
        f"Overlap is poor: the log rarely did what this policy does, so only about {evidence.overlap:.1%} of the "
        "logged decisions speak for it."
    ]
