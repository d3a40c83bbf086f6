"""From a log to a policy and a verdict: check, split, learn, judge, explain."""

from dataclasses import replace
from typing import Any

from offline_linrl._display import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.spending.tariffs import checked_spend
from offline_linrl._runtime import threads
from offline_linrl._util import InputError, checks
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._game_facts import GameFacts
from offline_linrl.data._spending import spending_by
from offline_linrl.evaluation._improve.learning import Recipe, learn, learn_exploiter
from offline_linrl.evaluation._improve.results import Improvement, game_result, single_agent_result
from offline_linrl.evaluation._improve.splitting import Split, split_log
from offline_linrl.evaluation._improve.verdict.decision import held_out_estimator, judge
from offline_linrl.evaluation._improve.verdict.games import judge_game
from offline_linrl.evaluation._improve.verdict.spending import estimate_spending
from offline_linrl.evaluation._improve.words.explanation import explain
from offline_linrl.evaluation._improve.words.games import explain_game
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import FeatureMap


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
    settings = Settings(
        confidence=confidence,
        method=method,
        discount=discount,
        return_range=return_range,
        memory_limit=memory_limit,
        client=client,
    )
    recipe = Recipe(
        agent=agent,
        features=features,
        seed=seed,
        keep_to_log=checks.flag("keep_to_log", keep_to_log),
        depth=None if depth is None else checks.integer("depth", depth, 0, limits.TREE_DEPTH),
        budget=budget,
        spend=checked_spend("spend", spend),
    )
    log = _read(dataset, recipe)
    settings.check_method_suits(log)
    _check_log(log, side)
    recipe.check_suits(log)

    episodes = split_log(log, split, holdout, seed)
    if log.players:
        return _improve_game(log, episodes, recipe, settings, side)
    with threads.in_place_of_blas():
        return _improve_single_agent(log, episodes, recipe, settings)


def _improve_single_agent(log: Dataset, split: Split, recipe: Recipe, settings: Settings) -> Improvement:
    # Learn, on the training episodes alone.
    candidate = learn(recipe, split.train, settings)

    # Models of the log.
    estimator = held_out_estimator(candidate.agent, log, split, settings)

    # Scores, their interval and its adjustments. A share of the chance of error is kept for a second try.
    may_try_again = recipe.agent is None and not recipe.keep_to_log
    reserved_share = tuning.NEAR_LOG_SHARE if may_try_again else 0.0
    verdict = judge(candidate, estimator, error_share=1 - reserved_share)
    if may_try_again and not verdict.beats_the_log and verdict.lacks_overlap:
        nearer_the_log = learn(replace(recipe, keep_to_log=True), split.train, settings)
        second_try = judge(nearer_the_log, estimator, error_share=reserved_share)
        if second_try.beats_the_log:
            verdict = replace(second_try, is_second_try=True)

    # The budget, which can still overturn a "Better".
    if getattr(candidate.agent, "spend", None) is not None:
        spending = estimate_spending(verdict.candidate, verdict.gain, verdict.level, estimator)
        verdict = replace(verdict, spending=spending)

    explanation = explain(verdict, split, settings.confidence)
    return single_agent_result(verdict, explanation, split, estimator)


def _improve_game(log: Dataset, split: Split, recipe: Recipe, settings: Settings, player: Any) -> Improvement:
    side = _checked_side(log, player)
    agent = learn(recipe, split.train, settings).agent
    exploiter = learn_exploiter(agent, split.train, settings)
    verdict = judge_game(agent, exploiter, side, split, settings)
    explanation = explain_game(verdict, split, settings.confidence)
    return game_result(verdict, explanation, split)


def _read(data: Data, recipe: Recipe) -> Dataset:
    """The log, with any column that the spend names."""
    spend = getattr(recipe.agent, "spend", None) if recipe.spend is None else recipe.spend
    if isinstance(spend, str):
        return spending_by(as_dataset(data, spend=spend), spend)
    return as_dataset(data)


def _check_log(log: Dataset, side: Any) -> None:
    spaces = log._header.spaces
    if log.n_episodes < 4:
        raise InputError(
            f"improve needs at least 4 episodes to split, but the dataset has {log.n_episodes}. Log more; or if each "
            "row of a table is a case of its own, read it with horizon=1 (--horizon 1)."
        )
    if all(len(actions.labels) == 1 for actions in spaces.actions):
        raise InputError(f"improve needs a choice, but the only action is {spaces.label(0)!r}. Log others too.")
    if not log.players and side is not None:
        raise InputError(
            f"side= is for games, but the log has one agent and side is {checks.show(side)}. Leave it out."
        )


def _checked_side(log: Dataset, player: Any) -> int:
    """The number of the named player, or by default of the maximiser."""
    players = log._header.spaces.players
    side = players.maximizer if player is None else players.side(players.named(player))
    GameFacts.of(log._header).check_side(players.names[side], minimises=side != players.maximizer)
    return side
