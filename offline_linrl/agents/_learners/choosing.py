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
from offline_linrl._runtime import threads
from offline_linrl.agents._learners.amounts import Supported, amounts_pass
from offline_linrl.agents._learners.anchored import anchored_values, learn_value_features
from offline_linrl.agents._learners.exact import cautious_pass, gain_in_errors
from offline_linrl.agents._learners.mixtures import best_episodes
from offline_linrl.agents._learners.tilted import AnchoredQ, stages_of
from offline_linrl.agents._learners.values import LOGGED, Caution, FollowLog, SoftGreedy
from offline_linrl.features import FeatureMap, Leaves

UNPENALISED = "bold", "none"


class _Deference(NamedTuple):
    """How far a named caution defers to the log."""

    information: float = 0.0  # The log is taken to be at least so skilled: see `Survey`.
    lean: float = 0.0  # See `Caution`.


_DEFERENCE = {"imitative": _Deference(100.0, 3.0), "wary": _Deference(1000.0, 30.0), LOGGED: _Deference(1e12)}


class Survey(NamedTuple):
    """What both learners need to know of a log.

    Attributes
    ----------
    behavior
        A rough model of the behavior policy; None if the features are exact.
    information
        The mutual information of state and action, summed over a mean episode, in nats. It is 0 if the log explores
        without a look at the state, and large if it steers. A log that steers keeps away from whole regions.
    """

    behavior: Any
    information: float
    pooled: bool


class Outcome(NamedTuple):
    features: FeatureMap
    stages: list[Stage]
    record: dict[str, Any]


@progress.stage("Surveying the log", 0.25)
def survey(problem: Problem, pool_steps: bool | str, caution: str) -> Survey:
    dataset, amounts = problem.dataset, problem.spaces.amounts
    behavior = learn_behavior(dataset) if amounts else None  # The test of pooling groups the amounts by it.
    pooled = can_pool(problem, behavior) if pool_steps == "auto" else bool(pool_steps) or problem.transitions
    if (problem.features._approximate or amounts) and not (behavior and pooled):
        behavior = learn_behavior(dataset, timed=not pooled)
    rows = sample_decisions(dataset, limits.SMALL_SAMPLE if behavior else limits.SAMPLE_ROWS)
    model: Behavior = behavior or count_behavior(rows, problem.spaces.n_actions)
    information = problem.mean_length * rows.under(model).information()
    return Survey(behavior, max(information, _DEFERENCE.get(caution, _Deference()).information), pooled)


def needs_anchor(problem: Problem, log: Survey, caution: str) -> bool:
    """Whether the log fails to cover the actions that a maximum would try. Given features are taken to be exact."""
    amounts = problem.spaces.amounts
    if caution == LOGGED:
        return amounts is not None
    if not problem.features._learns_metric or isinstance(problem.features, Leaves):
        return False
    if amounts and amounts.k not in tuning.POLYNOMIAL_DEGREES:
        return True
    if caution in UNPENALISED:
        return False
    many_inputs = problem.spaces.codec.width > tuning.FEW_INPUTS
    long_search = amounts is not None and many_inputs and problem.horizon > tuning.LOOK_AHEAD
    return long_search or log.information > tuning.STEERING


def learn_anchored(problem: Problem, log: Survey, min_count: float) -> Outcome:
    size = fine(problem.budget.sample_bytes)
    best = problem.on(best_episodes(problem, log.behavior, log.behavior.features))
    short = not problem.open_ended and problem.horizon <= tuning.LOOK_AHEAD  # One trace spans an episode.
    timed = short or not log.pooled
    discount = problem.discount if timed else min(problem.discount, 1 - 1 / min(problem.horizon, tuning.LONG_HORIZON))
    reach = tuning.REACH / math.sqrt(log.information + tuning.STEERING)
    behavior, features = threads.both(
        partial(learn_behavior, best.dataset, not log.pooled, size),
        partial(learn_value_features, best, discount, timed),
    )
    with progress.stage("Backing up along the logged rows", 1.0):
        values, advantages = anchored_values(LoggedRows(best, features), behavior, discount, reach)
    stages = stages_of(AnchoredQ.of(values, advantages, behavior, problem.bounds(0), min_count), problem.horizon, timed)
    return Outcome(features, stages, {"learner": "anchored", "reach": reach, "episodes": best.dataset.n_episodes})


@progress.stage("Fitting on all the data", 1.0)
def learn_exact(problem: Problem, log: Survey, name: str, min_count: float) -> Outcome:
    caution = caution_for(problem, log, name, min_count)
    features, stages, record = (_search if problem.spaces.amounts else _maximise)(problem, log, name, caution)
    return Outcome(features, stages, {"learner": "exact", **caution._asdict(), **record})


def caution_for(problem: Problem, log: Survey, name: str, min_count: float) -> Caution:
    if name in UNPENALISED:
        return Caution(min_count=min_count)
    features, amounts = problem.features, problem.spaces.amounts
    most_trust = tuning.TRUST_EPISODES / problem.dataset.n_episodes
    return Caution(
        radius=tuning.RADIUS[features._learns_metric],
        doubt=0.0 if features._learns_metric else tuning.DOUBT,
        lean=_DEFERENCE.get(name, _Deference()).lean or (tuning.AMOUNT_LEAN if amounts else 0.0),
        trust=0.0 if amounts else min(log.information, most_trust),
        softness=problem.softness if features._approximate else 0.0,
        min_count=min_count,
    )


def _maximise(problem: Problem, log: Survey, name: str, caution: Caution) -> Outcome:
    """Where learned features show no gain, a fixed choice could only lose what the log earns by its dice."""
    problem = with_learned_metric(problem, log.pooled, sharp=problem.generic)
    choice = FollowLog() if name == LOGGED else SoftGreedy()
    stages = cautious_pass(problem, problem.rows(log.pooled), caution, log.behavior, choice)
    if name == "balanced" and problem.features._learns_metric and gain_in_errors(problem, stages) < tuning.CLEAR:
        following = [Stage(stage.action_values, FollowLog()) for stage in stages]
        return Outcome(problem.features, following, {"candidate": LOGGED})
    return Outcome(problem.features, stages, {})


def _search(problem: Problem, log: Survey, name: str, caution: Caution) -> Outcome:
    radius = caution.radius
    if problem.features._learns_metric:  # Their shrinkage is caution enough, and widths would cost a search much time.
        problem = with_learned_amounts(problem, log.behavior, log.pooled, sharp=problem.generic)
        radius = 0.0
    share = least_share(problem.dataset.n_steps, caution.min_count)
    search = Supported(
        logged=log.behavior, least_share=share, radius=radius, lean=caution.lean, softness=caution.softness
    )
    stages = amounts_pass(problem, log.pooled, search)
    return Outcome(problem.features, stages, {"radius": radius, "least_share": share})
