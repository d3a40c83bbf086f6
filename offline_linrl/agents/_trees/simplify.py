"""From an agent to a small tree that keeps as much of its value as it can."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import limits
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.representation.metric import with_learned_features, with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.spending.forecast import Forecast
from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl._util.text import number
from offline_linrl.agents._base import Agent
from offline_linrl.agents._budgets.plan import SpendingPlan
from offline_linrl.agents._budgets.search import round_shares
from offline_linrl.agents._exploring import Exploring
from offline_linrl.agents._single import SingleAgent
from offline_linrl.agents._trees.agent import PolicyTree
from offline_linrl.agents._trees.frontier import Ledger, efficient_trees, last_within
from offline_linrl.agents._trees.growing import Grower, least_rows
from offline_linrl.agents._trees.writing import written
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._joining import translated
from offline_linrl.data._replay import at_each_row
from offline_linrl.data._views import as_seen_by
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.policies._trees import Node, tree_rule


@progress.stage("Growing a tree", 0.1)
def simplify(agent: Any, dataset: Data, *, depth: int = 3) -> PolicyTree:
    """A decision tree over the log's own columns and the step, which is an agent like any other.

    Its splits are those that lose least of the agent's fitted values in the logged states, so it differs from the agent
    where that costs little. Print it to read it. Its value is its own: judge it on other episodes than these.
    If the agent has a budget, so has the tree.

    Parameters
    ----------
    agent
        A fitted agent for one decision-maker. For `BehaviorCloning`, the tree sums up the logged policy.
    dataset
        Usually the episodes that the agent was fitted on.
    depth
        The most questions before a decision. A log with `stages` gets so many for each stage.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> log = ol.read_log("datasets/inventory.csv")
    >>> tree = ol.simplify(ol.AdaptivePEVI().fit(log), log, depth=2)
    >>> tree.act({"stock": 0}, step=0)
    'order 5'
    """
    checks.integer("depth", depth, 0, limits.TREE_DEPTH)
    _check_simplifiable(agent)
    agent = agent._as_fitted()
    spaces = agent._own_spaces()
    data = as_seen_by(spaces, as_dataset(dataset, like=agent._fitted()))
    data_spaces = data._header.spaces
    chunk = bounded(data, min(limits.SAMPLE_ROWS, limits.SAMPLE_VALUES // spaces.n_actions))._whole()
    if not data_spaces.same_task(spaces):
        if not spaces.can_read(data_spaces) or not spaces.action.is_like(data_spaces.action):
            raise InputError(f"The agent was made for {spaces}, but the dataset has {data_spaces}. Use its own.")
        chunk = translated(chunk, data_spaces, spaces)

    grower = Grower(agent, chunk)
    plan = agent._spending
    if plan is None:
        tree = written(grower.grown(grower.scores, depth), grower)
    else:
        if not data_spaces.same_task(spaces):
            data = Dataset(replace(data._header, spaces=spaces), [chunk])
        tree, plan = _within_budget(grower, plan, _forecast(agent, plan, data), depth)
    return PolicyTree(depth=depth, discount=agent.discount, seed=agent.seed)._plant(tree, plan, agent, data)


def _check_simplifiable(agent: Any) -> None:
    if isinstance(agent, Exploring):
        raise InputError(
            "simplify needs an agent that does not explore. Simplify its agent_, and explore with the tree."
        )
    is_game = isinstance(agent, Agent) and agent._own_spaces().game
    if is_game or not isinstance(agent, SingleAgent) or isinstance(agent, PolicyTree):
        description = "a game's, whose strategies must stay mixed" if is_game else checks.show(agent)
        raise InputError(f"simplify needs a fitted agent for one decision-maker, but this is {description}.")


def _forecast(agent: SingleAgent, plan: SpendingPlan, data: Dataset) -> Forecast:
    """A forecast of spends on the agent's features, unless they are the anchored learner's, which know no actions."""
    pooled = bool(getattr(agent, "chosen_", {}).get("pool_steps"))
    problem = Problem(data, None, agent.discount, inherit=False)
    if isinstance(agent.features_, Landmarks):
        problem = with_learned_metric(with_learned_features(problem), pooled)
    else:
        problem = problem.under(agent.features_)
    rows = problem.rows(pooled)
    needs_behavior = problem.features._approximate and problem.horizon > 1
    return Forecast(problem, rows, plan.tariff, learn_behavior(data, not pooled) if needs_behavior else None)


def _candidate_trees(grower: Grower, plan: SpendingPlan, depth: int) -> list[Callable[[], Node]]:
    """Efficient trees, from the thriftiest on. They start from those for a few prices near the agent's."""
    features = grower.agent.features_
    spends = at_each_row(grower.chunk, lambda states, rows, step: plan.tariff.at(states.under(features), step))
    spends = spends * grower.importance[:, None]
    stakes = np.ptp(grower.scores, axis=1)
    usual_price = stakes.mean() / max(np.ptp(spends, axis=1).mean(), 1e-300) or 1.0
    # From half to twice the agent's price, and closest around it, so that cases that tie there fall on both sides.
    prices = (plan.price or usual_price) * np.exp2((2 * round_shares() - 1) ** 3)
    grown = [grower.grown(grower.scores - price * spends, depth) for price in prices]
    prohibitive = plan.tariff.prohibitive_price(stakes.max() or 1.0)
    grown.append(grower.grown(grower.scores - prohibitive * spends, depth, least_support=0))
    ledger = Ledger(grower.numbers, grower.categories, grower.scores, spends, grower.legal, least_rows(len(spends)))
    return efficient_trees(grown, ledger, depth)


def _within_budget(grower: Grower, plan: SpendingPlan, forecast: Forecast, depth: int) -> tuple[Node, SpendingPlan]:
    """The best tree that keeps the budget, and the plan with that tree's spend."""
    spaces = grower.spaces
    budget = np.inf if plan.budget is None else plan.budget
    keeps = partial(plan.tariff.keeps, budget=budget)

    def spends_of(trees: Iterable[Node]) -> Array:
        return forecast.of_rules([tree_rule(written(tree, grower), spaces.clock, spaces) for tree in trees])

    if not plan.price:
        free = grower.grown(grower.scores, depth)
        spend = float(spends_of([free])[0])
        if keeps(spend):
            return written(free, grower), plan._replace(spend=spend)

    trees = _candidate_trees(grower, plan, depth)
    place, spend = last_within(len(trees), lambda places: spends_of(trees[place]() for place in places), keeps)
    if not keeps(spend):
        raise InputError(
            f"No tree of depth {depth} can meet a budget of {number(budget)}: the thriftiest spends {number(spend)} an "
            "episode. Raise the depth or the budget."
        )
    if spend < (1 - limits.OVERSPENT) * plan.spend and plan.price:
        warn(
            f"The tree spends only about {number(spend)} of the budget of {number(budget)}, since a leaf treats all of "
            "its cases alike. To use the rest, raise the depth, or add a column of random numbers to split them by."
        )
    return written(trees[place](), grower), plan._replace(spend=spend)
