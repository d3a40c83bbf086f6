"""The four stages of one policy's estimate, in order.

1. Models: the `Estimator` holds those of the log, which every policy shares.
2. Scores: `score_policy` gives one for each episode.
3. Interval: their mean and their spread are a `PointEstimate`.
4. Adjustments: `adjusted` checks the models, and adds what the interval must allow for besides that spread.

`confidence_interval` then turns the result into bounds, at any level.
"""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._runtime.cache import cached
from offline_linrl._spaces import Spaces
from offline_linrl.agents import Player
from offline_linrl.evaluation._offpolicy.adjustments import past
from offline_linrl.evaluation._offpolicy.adjustments.checks import adjusted
from offline_linrl.evaluation._offpolicy.adjustments.impossible import within_range
from offline_linrl.evaluation._offpolicy.interval.point_estimate import PointEstimate
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator, with_earlier_actions, with_history
from offline_linrl.evaluation._offpolicy.models.history import MemorylessRule
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics
from offline_linrl.evaluation._offpolicy.scores.scoring import (
    score_behavior,
    score_policy,
    score_together,
    with_negative_control,
)
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule
from offline_linrl.policies._rules import Rule, Several


class Target(NamedTuple):
    """The target policy, whose value is asked for. In a game it plays itself, or one `side` meets a best reply."""

    rule: Rule
    side: int | None = None

    @classmethod
    def of(cls, policy: Any, spaces: Spaces) -> "Target":
        if isinstance(policy, Player) and spaces.game:
            return cls(bind(policy._agent, spaces), policy._side)
        return cls(bind(policy, spaces))


class Evaluation(NamedTuple):
    """One policy's value, and what it rests on."""

    value: PointEstimate
    diagnostics: Diagnostics | None  # None if the method has no checks.
    estimator: Estimator  # That with the fullest view of the past that the policy needed.

    @property
    def logged(self) -> PointEstimate:
        """The behavior policy's value, on the same episodes."""
        return logged_value(self.estimator)

    @property
    def gain(self) -> PointEstimate:
        return self.value.minus(self.logged)


def evaluate_policy(estimator: Estimator, target: Target) -> Evaluation:
    """Evaluate on the logged states. If they prove to hide a part of the past, evaluate with its summaries too."""
    rule = estimator.view.rule(target.rule)
    if target.side is not None:
        rule = MarginalRule(rule, target.side)
    without_past = _evaluate(estimator, rule, target.side)

    signals = past.hidden_past(without_past.diagnostics)
    if not signals:
        return without_past
    remembering = with_history(estimator, tuple(signals))
    with_past = _evaluate(remembering, MemorylessRule(rule, remembering.problem.spaces))

    lower, higher = sorted((without_past, with_past), key=lambda evaluation: evaluation.value.mean)
    return Evaluation(past.covering_both(lower.value, higher.value), lower.diagnostics, with_past.estimator)


def _evaluate(estimator: Estimator, rule: Rule, side: int | None = None) -> Evaluation:
    scores, diagnostics = score_policy(estimator, rule, side)
    if estimator.ignores_earlier_actions and past.earlier_actions_matter(diagnostics):
        estimator = with_earlier_actions(estimator)
        scores, diagnostics = score_policy(estimator, rule, side)
    if diagnostics is not None:
        diagnostics = with_negative_control(diagnostics, estimator)
    value = PointEstimate.of(scores.values, estimator, scores.share_outside)
    return Evaluation(adjusted(value, diagnostics, estimator), diagnostics, estimator)


@cached()
def logged_value(estimator: Estimator) -> PointEstimate:
    """The behavior policy's value: the mean return, or if episodes were cut short, the mean of its scores."""
    if estimator.has_whole_returns:
        return PointEstimate.of(np.tile(estimator.returns, (len(Case), 1)), estimator)
    scores = score_behavior(estimator)
    return within_range(PointEstimate.of(scores.values, estimator, scores.share_outside), estimator.returns)


def evaluate_together(estimator: Estimator, policies: Several) -> list[PointEstimate]:
    """Several policies' values in one pass, with none of the checks or adjustments."""
    return [
        PointEstimate.of(scores.values, estimator, scores.share_outside)
        for scores in score_together(estimator, policies)
    ]
