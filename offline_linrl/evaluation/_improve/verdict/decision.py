"""The verdict on one agent's policy: whether the lower bound of its gain over the logged policy is above 0."""

from dataclasses import dataclass

from offline_linrl._engine import tuning
from offline_linrl._engine.structure.history import history_predicts_actions
from offline_linrl.agents import Agent
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._views import as_seen_by
from offline_linrl.evaluation._improve.learning import Candidate
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.objections import objection_to
from offline_linrl.evaluation._improve.verdict.sensitivity import hidden_cause
from offline_linrl.evaluation._improve.verdict.spending import Spending
from offline_linrl.evaluation._offpolicy.adjustments.overlap import LIMITED_OVERLAP, MISSING_WEIGHT
from offline_linrl.evaluation._offpolicy.adjustments.recency import with_recent_change
from offline_linrl.evaluation._offpolicy.interval.bounds import IMPOSSIBLE, POSITIVITY, Interval, confidence_interval
from offline_linrl.evaluation._offpolicy.interval.point_estimate import PointEstimate
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator, make_estimator
from offline_linrl.evaluation._offpolicy.models.method import features_to_judge_on, pooling_of
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.pipeline import Target, evaluate_policy
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics
from offline_linrl.evaluation._offpolicy.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """What the held-out episodes say of one candidate.

    Attributes
    ----------
    value, logged, gain
        The candidate's value, the logged policy's, and their difference.
    level
        The confidence of the test. It is above the user's if another candidate has a share of the chance of error.
    bound
        The gain's interval at that level.
    is_gain_shown
        Whether its lower end is above 0, and rests on enough independent episodes.
    objection
        Anything about the log itself that bars a "Better".
    is_second_try
        Whether this candidate stays nearer the log than a first, which failed.
    spending
        Given if the agent has a spend.
    """

    candidate: Candidate
    value: PointEstimate
    logged: PointEstimate
    gain: PointEstimate
    diagnostics: Diagnostics | None
    level: float
    bound: Interval
    is_gain_shown: bool
    objection: str | None
    is_second_try: bool = False
    spending: Spending | None = None

    @property
    def beats_the_log(self) -> bool:
        return self.is_gain_shown and self.objection is None

    @property
    def improves(self) -> bool:
        is_overspent = self.spending is not None and self.spending.holds is False
        return self.beats_the_log and not is_overspent

    @property
    def lacks_overlap(self) -> bool:
        """Whether staying nearer the log might help. That cures a want of data, but cannot make a gain out of none."""
        for_want_of_data = POSITIVITY, LIMITED_OVERLAP, MISSING_WEIGHT, IMPOSSIBLE
        charged = sum(adjustment.down for adjustment in self.bound.adjustments if adjustment.name in for_want_of_data)
        return charged > self.bound.estimate.standard_error and self.bound.estimate.upper > 0

    @property
    def hidden_cause(self) -> float | None:
        """How strong unrecorded confounding would have to be to erase a gain that was shown."""
        if not self.beats_the_log or self.diagnostics is None:
            return None
        return hidden_cause(self.bound.estimate.mean, self.diagnostics)


def held_out_estimator(agent: Agent, log: Dataset, split: Split, settings: Settings) -> Estimator:
    """An estimator of the held-out episodes as the agent sees them. The training episodes help to fit its models."""
    spaces = agent._own_spaces()
    train, test = split.train, split.test
    # A history that goes with neither the rewards nor the actions confounds nothing. It would only widen the bound.
    if log._header.spaces.history and not spaces.unreduced.history and not history_predicts_actions(log):
        train, test = train._without_history(), test._without_history()
    train, test = as_seen_by(spaces, train), as_seen_by(spaces, test)
    models = NuisanceModels.of(test, features_to_judge_on(agent, test, settings.method), settings, pooling_of(agent))
    return make_estimator(models, settings, training=train)


def judge(candidate: Candidate, estimator: Estimator, error_share: float) -> Verdict:
    """Test the candidate against the logged policy, with this share of the chance of error.

    The interval is two-sided. So at 95% and a share of 0.8, a false "Better" needs an error in a tail of 2%.
    """
    test = estimator.dataset
    level = 1 - error_share * (1 - estimator.settings.confidence)
    evaluation = evaluate_policy(estimator, Target.of(candidate.policy, estimator.problem.spaces))
    gain = with_recent_change(evaluation.gain, test, level)
    bound = confidence_interval(gain, level)
    has_enough_units = gain.units.size >= tuning.ENOUGH_SAMPLES
    return Verdict(
        candidate=candidate,
        value=evaluation.value,
        logged=evaluation.logged,
        gain=gain,
        diagnostics=evaluation.diagnostics,
        level=level,
        bound=bound,
        is_gain_shown=has_enough_units and not gain.failed and is_above_zero(bound.estimate.lower, estimator),
        objection=objection_to(test),
    )


def is_above_zero(gain: float, estimator: Estimator) -> bool:
    """Whether a gain is more than a rounding error of the rewards."""
    return gain > 1e-6 * estimator.problem.scale
