"""From a log to a policy and a verdict."""

from dataclasses import replace
from typing import Any

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.past import history_predicts_actions
from offline_linrl._util import InputError, checks
from offline_linrl.agents import AdaptivePEVI, simplify
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._views import reduced_for
from offline_linrl.evaluation._improve.games import judge_game
from offline_linrl.evaluation._improve.reasons import hidden_cause, reason_for, unconfirmed
from offline_linrl.evaluation._improve.results import Improvement, Workings, plain
from offline_linrl.evaluation._offpolicy.estimate import METHODS, log_warnings
from offline_linrl.evaluation._offpolicy.estimators import count_units, estimator_for, interval
from offline_linrl.evaluation._offpolicy.evaluator import Evaluator
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import as_features

_NEARER = (
    "The first policy could not be shown better. This one departs from the log's usual action only where at least "
    f"{tuning.KEEP_TO_LOG_ROWS} rows support it."
)


@progress.stage("Improving", 1.0, 3)
def improve(
    dataset: Data,
    *,
    confidence: float = 0.95,
    seed: int | None = None,
    features: FeatureMap | None = None,
    discount: float = 1.0,
    holdout: float = 0.5,
    keep_to_log: bool = False,
    method: str = "auto",
    return_range: tuple[float, float] | None = None,
    side: Any = None,
    depth: int | None = None,
    memory_limit: int | str | None = None,
    client: Any = None,
) -> Improvement:
    """Fit an adaptive agent on some episodes, and test on the others whether it beats the logged policy.

    If that policy cannot be shown better, one that stays nearer the log is tried. The two tests share the chance of
    error. For a game, the result is a `GameImprovement`.

    Parameters
    ----------
    seed
        Fixes the split. Without one, the split is the same every time: trying several until one passes would
        void the bound.
    holdout
        The share of the episodes that is kept for the test.
    keep_to_log
        Choose only among actions with at least 20 rows' worth of data, and else do what the log does most. The
        policy then rarely leaves the held-out data. Only that policy is tried.
    method, return_range
        As for `estimate_value`.
    depth
        Return a tree of this depth, from `simplify`, in place of the agent. The verdict is then the tree's own.
    side
        The player of a game whose strategy is judged. By default, the maximiser.
    memory_limit, client
        As for `fit`.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> ol.improve("datasets/inventory.csv").verdict
    'Better than the logged policy at 95% confidence.'
    """
    checks.real("confidence", confidence, 0, 1, strict=True)
    data = as_dataset(dataset)
    if data.n_episodes < 4:
        raise InputError(
            f"improve needs at least 4 episodes to split, but the dataset has {data.n_episodes}. Log more; or if "
            "each row of a table is "
            "a case of its own, read it with horizon=1 (--horizon 1)."
        )
    if all(len(side.labels) == 1 for side in data._header.spaces.actions):
        raise InputError(
            f"improve needs a choice, but the only action is {data._header.spaces.label(0)!r}. Log others too."
        )
    game = bool(data.players)
    data = reduced_for(as_features(features), data)
    checks.choice("For a game, method" if game else "method", method, METHODS[:3] if game else METHODS)
    if checks.flag("keep_to_log", keep_to_log) and game:
        raise InputError("keep_to_log is for one agent: in a game, the opponent need not keep to it. Leave it out.")
    if depth is not None and game:
        raise InputError(
            "depth is for one agent: a game's strategies must stay mixed, and a tree's are not. Leave it out."
        )
    depth = None if depth is None else checks.integer("depth", depth, 0, tuning.TREE_DEPTH)
    share = max(checks.real("holdout", holdout, 0, 1, strict=True), 2 / data.n_episodes)
    test, train = data.split(share, seed=checks.seed(seed) or 0)
    resources: dict[str, Any] = {"memory_limit": memory_limit, "client": client}
    if game:
        settings = {"features": features, "discount": discount, "seed": seed}
        return judge_game(train, test, side, settings, confidence, method, return_range, resources)
    if side is not None:
        raise InputError(
            f"side= is for games, but the log has one agent and side is {checks.show(side)}. Leave it out."
        )

    def fitted(near: bool) -> AdaptivePEVI:
        min_count = tuning.KEEP_TO_LOG_ROWS if near else 0.0
        return AdaptivePEVI(features=features, discount=discount, seed=seed, min_count=min_count).fit(
            train, **resources
        )

    agent = fitted(keep_to_log)
    # A history that goes with neither the rewards nor the actions confounds nothing, and would only widen the bound.
    if data._header.spaces.history and "history" not in agent.chosen_ and not history_predicts_actions(data):
        train, test = train._without_history(), test._without_history()
    # The learner's features may hide what drove the log, so "auto" does not take them over.
    model, pool_steps = None if method == "auto" else agent, agent.chosen_["pool_steps"] and "auto"
    evaluator = Evaluator.of(test, model, None, discount, pool_steps, **resources)
    estimator = estimator_for(evaluator, method, return_range, False, train)
    suspects, cost = data.metadata.get("log", {}).get("suspects"), data._header.cost
    enough = count_units(test) >= tuning.VERDICT_EPISODES

    def tested(source: Any, error_share: float, near: bool) -> Improvement:
        agent = source if depth is None else simplify(source, train, depth=depth)
        level = 1 - error_share * (1 - confidence)
        found = estimator.estimate(agent)
        old = estimator.logged_value()
        gain = replace(interval(found.value - old, test, level, found.method), confidence=confidence)
        estimate = replace(found.estimate(test, level, estimator.bounds), confidence=confidence)
        passes = enough and gain.lower > 1e-6 * evaluator.problem.scale
        improves = passes and not suspects
        verdict = (
            f"Better than the logged policy at {confidence * 100:g}% confidence."
            if improves
            else "Improvement not shown."
        )
        reason = (
            unconfirmed(suspects) if passes and suspects else reason_for(gain, improves, level, test, data.n_episodes)
        )
        strength, sentence = hidden_cause(gain.mean, found.leverage) if improves else (None, "")
        notes = [
            *log_warnings(data),
            _NEARER * near,
            f"The method is {found.why}." * bool(found.why),
            *found.notes,
            sentence,
        ]
        logged = plain(interval(old, test, confidence, found.method, estimator.bounds))
        facts = improves, verdict, reason, tuple(filter(None, notes)), strength
        return Improvement(
            agent,
            estimate._as_cost(cost),
            logged._as_cost(cost),
            plain(gain),
            *facts,
            Workings(source, train, estimator, found.traces),
        )

    if keep_to_log:
        return tested(agent, 1, False)
    bold = tested(agent, 1 - tuning.NEAR_LOG_SHARE, False)
    # Staying nearer the log cures a want of data, but cannot make a gain out of none.
    wanting = (bold.estimate.outside or bold.estimate.notes) and bold.gain.upper > 0
    if bold.improves or suspects or not enough or not wanting:
        return bold
    near = tested(fitted(True), tuning.NEAR_LOG_SHARE, True)
    return near if near.improves else bold
