"""From a log to a policy and a verdict."""

import copy
from dataclasses import replace
from typing import Any

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.spending.tariffs import checked_spend
from offline_linrl._engine.structure.history import history_predicts_actions
from offline_linrl._util import InputError, checks
from offline_linrl.agents import AdaptivePEVI, AdaptivePMVI, Agent, simplify
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._spending import spending_by
from offline_linrl.data._views import as_seen_by
from offline_linrl.evaluation._improve.games import judge_game
from offline_linrl.evaluation._improve.judging import judge, with_spending
from offline_linrl.evaluation._improve.results import Improvement
from offline_linrl.evaluation._improve.splitting import SPLITS, Split, split_log
from offline_linrl.evaluation._offpolicy.adjustments.checks import LIMITED_OVERLAP, MISSING_WEIGHT
from offline_linrl.evaluation._offpolicy.estimating import METHODS, pooling_of
from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.interval.bounds import IMPOSSIBLE, POSITIVITY
from offline_linrl.evaluation._offpolicy.models.nuisance import Models
from offline_linrl.features import FeatureMap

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
    agent: Any = None,
    split: str = "random",
    budget: float | None = None,
    spend: Any = None,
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
    agent
        An unfitted agent to use in place of the adaptive one. A copy is fitted, and only that policy is tried.
    split : "random" or "time"
        With "time", learn on the earlier episodes and judge on the later: by their dates, or else by their order.
    budget, spend
        The most that an episode may spend, on average; and what each action uses up, as a dict, or the name of the
        column that says so. With a spend, the result has the `curve` of the gain against the budget.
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
    spend = checked_spend("spend", spend)
    column = getattr(agent, "spend", None) if spend is None else spend
    data = spending_by(as_dataset(dataset, spend=column), column) if isinstance(column, str) else as_dataset(dataset)
    game = bool(data.players)
    checks.choice("For a game, method" if game else "method", method, METHODS[:3] if game else METHODS)
    depth = None if depth is None else checks.integer("depth", depth, 0, tuning.TREE_DEPTH)
    _check_log(data, checks.flag("keep_to_log", keep_to_log), depth, side)
    settings = {"features": features, "discount": discount, "seed": seed}
    if budget is not None or spend is not None:
        if game:
            raise InputError("budget and spend are for one agent, but this is a game. Leave them out.")
        settings |= {"budget": budget, "spend": spend}
    learner = _learner(agent, game, keep_to_log, **settings)
    holdout = checks.real("holdout", holdout, 0, 1, strict=True)
    parts = split_log(data, checks.choice("split", split, SPLITS), holdout, checks.seed(seed))
    resources: dict[str, Any] = {"memory_limit": memory_limit, "client": client}

    learner.fit(parts.train, **resources)
    if game:
        return judge_game(learner, parts, side, discount, confidence, method, return_range, resources)
    train, test = _as_judged(parts, learner, data)
    # The learner's features may hide what drove the log, so "auto" does not take them over.
    models = Models.of(test, None if method == "auto" else learner, None, discount, pooling_of(learner), **resources)
    estimator = Estimator(models, method, return_range, others=train)

    def tested(source: Agent, error_share: float) -> Improvement:
        policy = source if depth is None else simplify(source, parts.train, depth=depth)
        return judge(policy, source, parts, estimator, confidence, 1 - error_share * (1 - confidence))

    has_second_try = not keep_to_log and agent is None
    result = tested(learner, 1 - tuning.NEAR_LOG_SHARE * has_second_try)
    if has_second_try and not result.improves and _lacks_overlap(result):
        second = tested(_learner(None, game, True, **settings).fit(parts.train, **resources), tuning.NEAR_LOG_SHARE)
        result = replace(second, notes=(*second.notes, _NEARER)) if second.improves else result
    return result if getattr(learner, "spend", None) is None else with_spending(result, estimator)


def _check_log(data: Dataset, keep_to_log: bool, depth: int | None, side: Any) -> None:
    if data.n_episodes < 4:
        raise InputError(
            f"improve needs at least 4 episodes to split, but the dataset has {data.n_episodes}. Log more; or if each "
            "row of a table is a case of its own, read it with horizon=1 (--horizon 1)."
        )
    if all(len(own.labels) == 1 for own in data._header.spaces.actions):
        raise InputError(
            f"improve needs a choice, but the only action is {data._header.spaces.label(0)!r}. Log others too."
        )
    if data.players and keep_to_log:
        raise InputError("keep_to_log is for one agent: in a game, the opponent need not keep to it. Leave it out.")
    if data.players and depth is not None:
        raise InputError(
            "depth is for one agent: a game's strategies must stay mixed, and a tree's are not. Leave it out."
        )
    if not data.players and side is not None:
        raise InputError(
            f"side= is for games, but the log has one agent and side is {checks.show(side)}. Leave it out."
        )


def _learner(agent: Any, game: bool, keep_to_log: bool, **settings: Any) -> Agent:
    """An unfitted agent: a copy of the user's, or the adaptive one."""
    if agent is None:
        min_count = tuning.KEEP_TO_LOG_ROWS if keep_to_log else 0.0
        return AdaptivePMVI(**settings) if game else AdaptivePEVI(**settings, min_count=min_count)
    if not isinstance(agent, Agent):
        hint = "Call it first." if isinstance(agent, type) else "To judge a fixed policy, use ol.compare."
        raise InputError(f"agent must be an unfitted agent, such as ol.LSVI(), but is {checks.show(agent)}. {hint}")
    if hasattr(agent, "features_"):
        raise InputError(
            f"agent must be unfitted, so that it has not seen the held-out episodes, but this {type(agent).__name__} "
            'has been fitted. Pass a new one; or to judge it as it is, use ol.compare(agent, "logged", other_log).'
        )
    given = [name for name in ("features", "budget", "spend") if settings.get(name) is not None]
    if keep_to_log or given:
        name = "keep_to_log" if keep_to_log else given[0]
        raise InputError(f"{name} is for the default agent, but agent= was given too. Give the agent its own settings.")
    learner = copy.copy(agent)
    learner.seed = settings["seed"] if agent.seed is None else agent.seed
    return learner


def _as_judged(parts: Split, agent: Agent, data: Dataset) -> tuple[Dataset, Dataset]:
    """A history that goes with neither the rewards nor the actions confounds nothing. It would only widen the bound."""
    spaces, (train, test, _) = agent._own_spaces(), parts
    if data._header.spaces.history and not spaces.unreduced.history and not history_predicts_actions(data):
        train, test = train._without_history(), test._without_history()
    return as_seen_by(spaces, train), as_seen_by(spaces, test)


def _lacks_overlap(result: Improvement) -> bool:
    """Staying nearer the log cures a want of data, but cannot make a gain out of none."""
    charged = sum(
        own.down
        for own in result._details.adjustments
        if own.name in (POSITIVITY, LIMITED_OVERLAP, MISSING_WEIGHT, IMPOSSIBLE)
    )
    return charged > result.gain.standard_error and result.gain.upper > 0
