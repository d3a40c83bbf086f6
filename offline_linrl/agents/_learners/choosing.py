"""Which learner suits a log, and with what settings. docs/adaptive.md gives the reasons."""

import math
from functools import partial
from typing import Any, NamedTuple

from offline_linrl._display import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.behavior.amounts import least_share
from offline_linrl._engine.behavior.learning import count_behavior, fine, learn_behavior, sample_decisions
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.landmarks.trajectories import LoggedRows
from offline_linrl._engine.representation.metric import with_learned_amounts, with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.structure.pooling import can_pool
from offline_linrl.agents._learners.amounts import Supported
from offline_linrl.agents._learners.anchored import anchored_values, learn_value_features
from offline_linrl.agents._learners.exact import cautious_pass
from offline_linrl.agents._learners.exact_amounts import amounts_pass
from offline_linrl.agents._learners.gain import gain_in_errors
from offline_linrl.agents._learners.mixtures import best_episodes
from offline_linrl.agents._learners.tilted import AnchoredQ, stages_of
from offline_linrl.agents._learners.values import LOGGED, Caution, FollowLog, SoftGreedy
from offline_linrl.features import FeatureMap, Leaves

UNPENALISED = "bold", "none"


class _Deference(NamedTuple):
    """How far a named caution defers to the log."""

    information: float = 0.0  # The log is taken to be at least so skilled: see `Survey`.
    lean: float = 0.0  # See `Caution`.


_DEFERENCE = {
    "imitative": _Deference(information=100.0, lean=3.0),
    "wary": _Deference(information=1000.0, lean=30.0),
    LOGGED: _Deference(information=1e12),
}


def _deference(caution: str) -> _Deference:
    return _DEFERENCE.get(caution, _Deference())


class Survey(NamedTuple):
    """What both learners need to know of a log.

    Attributes
    ----------
    behavior
        A rough model of the behavior policy; None if the features are exact.
    information
        The mutual information of state and action, summed over a mean episode, in nats. It is 0 if the log explores
        without a look at the state, and large if it steers. A log that steers keeps away from whole regions.
    pooled
        Whether all steps are fitted on all rows.
    """

    behavior: Any
    information: float
    pooled: bool


class Outcome(NamedTuple):
    """What a learner returns. Its `record` joins the agent's `chosen_`."""

    features: FeatureMap
    stages: list[Stage]
    record: dict[str, Any]


@progress.stage("Surveying the log", 0.25)
def survey(problem: Problem, pool_steps: bool | str, caution: str) -> Survey:
    """Whether to pool the steps, and how hard the log steers."""
    behavior = None
    if problem.spaces.amounts:  # The test of pooling groups the amounts by this model.
        behavior = learn_behavior(problem.dataset)
    pooled = should_pool(problem, pool_steps, behavior)

    needs_model = problem.features._approximate or problem.spaces.amounts
    has_model = behavior is not None and pooled  # Steps that stay apart need one that knows the step.
    if needs_model and not has_model:
        behavior = learn_behavior(problem.dataset, timed=not pooled)

    information = max(_information(problem, behavior), _deference(caution).information)
    return Survey(behavior=behavior, information=information, pooled=pooled)


def should_pool(problem: Problem, pool_steps: bool | str, behavior: Behavior | None = None) -> bool:
    """As the setting says, or by a test. Loose transitions have no steps to keep apart."""
    if pool_steps == "auto":
        return can_pool(problem, behavior)
    return bool(pool_steps) or problem.transitions


def _information(problem: Problem, behavior: Behavior | None) -> float:
    """See `Survey`. With no model of the behavior policy, each state's frequencies serve."""
    decisions = sample_decisions(problem.dataset, limits.SMALL_SAMPLE if behavior else limits.SAMPLE_ROWS)
    model = behavior or count_behavior(decisions, problem.spaces.n_actions)
    return float(problem.mean_length * decisions.under(model).information())


def needs_anchor(problem: Problem, log: Survey, caution: str) -> bool:
    """Whether the log fails to cover the actions that a maximum would try.

    Only `Learned` kernels give way to the anchored learner, which has features of its own. All others stay in use.
    """
    amounts = problem.spaces.amounts
    if caution == LOGGED:
        return amounts is not None
    if not problem.features._learns_metric or isinstance(problem.features, Leaves):
        return False
    too_many_amounts = amounts is not None and amounts.k not in tuning.POLYNOMIAL_DEGREES
    if too_many_amounts:
        return True
    if caution in UNPENALISED:
        return False
    many_inputs = problem.spaces.codec.width > tuning.FEW_INPUTS
    long_search = amounts is not None and many_inputs and problem.horizon > tuning.LOOK_AHEAD
    return long_search or log.information > tuning.STEERING


def learn_anchored(problem: Problem, log: Survey, caution_name: str, min_count: float) -> Outcome:
    """Keep the log's best episodes, model their policy, and tilt it toward the advantages."""
    is_short = not problem.open_ended and problem.horizon <= tuning.LOOK_AHEAD  # One trace spans an episode.
    timed = is_short or not log.pooled
    discount = problem.discount
    if not timed:  # The values do not know the step, so a discount stands in for the horizon.
        discount = min(discount, 1 - 1 / min(problem.horizon, tuning.LONG_HORIZON))
    reach = tuning.REACH / math.sqrt(log.information + tuning.STEERING)

    model_behavior = partial(learn_behavior, timed=not log.pooled, size=fine(problem.budget.sample_bytes))
    behavior = model_behavior(problem.dataset)
    best = problem
    if caution_name != LOGGED:  # The survey's rough model will not do here: its misfit would pass for a style.
        best = problem.on(best_episodes(problem, behavior, log.behavior.features))
    if best.dataset is not problem.dataset:
        behavior = model_behavior(best.dataset)

    features = learn_value_features(best, discount, timed)
    with progress.stage("Backing up along the logged rows", 1.0):
        values, advantages = anchored_values(LoggedRows(best, features), behavior, discount, reach)

    q = AnchoredQ.of(values, advantages, behavior, bounds=problem.bounds(0), min_count=min_count)
    record = {"learner": "anchored", "reach": reach, "discount": discount, "episodes": best.dataset.n_episodes}
    return Outcome(features, stages_of(q, problem.horizon, timed), record)


@progress.stage("Fitting on all the data", 1.0)
def learn_exact(problem: Problem, log: Survey, caution_name: str, min_count: float) -> Outcome:
    """Back up the best of the actions that the log supports. It is the maximum that is exact, whatever the features."""
    caution = caution_for(problem, log, caution_name, min_count)
    if problem.spaces.amounts:
        outcome = _search_amounts(problem, log, caution)
    else:
        outcome = _maximise(problem, log, caution_name, caution)
    return outcome._replace(record={"learner": "exact", **caution._asdict(), **outcome.record})


def caution_for(problem: Problem, log: Survey, caution_name: str, min_count: float) -> Caution:
    """The exact learner's numbers for the user's `caution=`."""
    if caution_name in UNPENALISED:
        return Caution(min_count=min_count)
    features = problem.features
    lean = _deference(caution_name).lean
    if problem.spaces.amounts:
        lean = lean or tuning.AMOUNT_LEAN
        trust = 0.0
    elif features._learns_metric:
        trust = min(log.information, tuning.LEARNED_TRUST)
    else:
        trust = min(log.information, tuning.TRUST_EPISODES / problem.dataset.n_episodes)
    return Caution(
        radius=tuning.RADIUS[features._learns_metric],
        doubt=0.0 if features._learns_metric else tuning.DOUBT,
        lean=lean,
        trust=trust,
        softness=problem.softness if features._approximate else 0.0,
        min_count=min_count,
    )


def _maximise(problem: Problem, log: Survey, caution_name: str, caution: Caution) -> Outcome:
    """The exact learner for finite actions."""
    problem = with_learned_metric(problem, log.pooled, sharp=problem.generic)
    choice = FollowLog() if caution_name == LOGGED else SoftGreedy()
    stages = cautious_pass(problem, problem.rows(log.pooled), caution, log.behavior, choice)

    # Where learned features show no gain, a fixed choice could only lose what the log earns by its dice.
    must_show_gain = caution_name == "balanced" and problem.features._learns_metric
    if must_show_gain and gain_in_errors(problem, stages) < tuning.CLEAR:
        as_logged = [Stage(stage.action_values, FollowLog()) for stage in stages]
        return Outcome(problem.features, as_logged, {"candidate": LOGGED})
    return Outcome(problem.features, stages, {})


def _search_amounts(problem: Problem, log: Survey, caution: Caution) -> Outcome:
    """The exact learner for continuous actions."""
    radius = caution.radius
    if problem.features._learns_metric:
        problem = with_learned_amounts(problem, log.behavior, log.pooled, sharp=problem.generic)
        radius = 0.0  # Their shrinkage is caution enough, and widths would cost a search much time.
    share = least_share(problem.dataset.n_steps, caution.min_count)
    search = Supported(
        logged=log.behavior, least_share=share, radius=radius, lean=caution.lean, softness=caution.softness
    )
    stages = amounts_pass(problem, log.pooled, search)
    return Outcome(problem.features, stages, {"radius": radius, "least_share": share})
