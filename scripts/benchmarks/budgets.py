"""Budgets, sample weights and the next log, against true values.

python -m scripts.benchmarks.budgets [campaign] [finite] [verdicts] [time] [explore] [--runs N] [--first-seed S]

Prints the tables under "Budgets, weights and exploring" in docs/benchmarks.md.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import offline_linrl as ol
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import hold_to_one_core, one_core_pool
from scripts.common.timing import least_seconds
from scripts.tasks.tables.budgets import (
    Habit,
    Mailing,
    Nurture,
    Placebo,
    campaign_customers,
    next_log,
    true_value_and_spend,
    weighted_log,
)
from scripts.tasks.tables.constrained import FINITE, ValueAndSpend
from scripts.tasks.tables.simulated import TableTask
from scripts.tasks.tables.typical import TABLES

# Each action spends its own number.
TWO_SPENDS = {1: 1}
THREE_SPENDS = {1: 1, 2: 2}


def campaign_outcome(mean_rewards: np.ndarray, actions: np.ndarray) -> ValueAndSpend:
    return ValueAndSpend(mean_rewards[np.arange(len(actions)), actions].mean(), actions.mean())


def campaign_optimum(budget: float) -> float:
    """The value of the greedy policy at that price of spending at which it just meets the budget."""
    _, mean_rewards = campaign_customers()

    def at_price(price: float) -> ValueAndSpend:
        return campaign_outcome(mean_rewards, (mean_rewards - price * np.arange(3)).argmax(axis=1))

    return at_price(brentq(lambda price: at_price(price).spend - budget, 0, 100)).value


def campaign_run(budget: float, seed: int) -> list[ValueAndSpend]:
    """The true outcomes of the agent, of its tree, and of the agent that `improve` gives."""
    cases, mean_rewards = campaign_customers()
    log = TABLES["campaign"].log(seed)
    agent = ol.AdaptivePEVI(budget=budget, spend=THREE_SPENDS, seed=seed).fit(log)
    tree = ol.simplify(agent, log)
    improved = ol.improve(log, budget=budget, spend=THREE_SPENDS, seed=seed).agent
    return [
        campaign_outcome(mean_rewards, policy.recommend(cases)["recommended_action"].to_numpy(int))
        for policy in (agent, tree, improved)
    ]


def print_campaign(pool: Executor, seeds: range) -> None:
    print_header("Budget", "Optimum", "Agent", "Its spend", "Tree of depth 3", "Its spend", "`improve`", "Its spend")
    for budget in (0.1, 0.2, 0.4):
        cells = []
        for policy_runs in zip(*pool.map(partial(campaign_run, budget), seeds), strict=True):
            runs = pd.DataFrame(policy_runs)
            spent = runs.spend / budget
            cells += [f"{runs.value.mean():.2f}", f"{spent.min():.0%} to {spent.max():.0%}"]
        print_row(budget, f"{campaign_optimum(budget):.2f}", *cells)


class FiniteRun(NamedTuple):
    gain: float  # Over the best policy of least spend, as a share of the optimum's.
    spent: float  # As a share of the budget.


def finite_run(name: str, budget_share: float, seed: int) -> FiniteRun:
    """Fit an agent on a finite task. If it overspends, it is held to the optimum of its spend."""
    task = FINITE[name](seed)
    budget = task.budget(budget_share)
    value, spend = task.evaluate(ol.AdaptivePEVI(budget=budget, spend=task.spend, seed=seed).fit(task.log(seed)))
    thriftiest = task.optimum(task.budget(0))
    optimum = task.optimum(max(budget, spend))
    return FiniteRun(gain=(value - thriftiest) / (optimum - thriftiest), spent=spend / budget)


def print_finite(pool: Executor, seeds: range) -> None:
    budget_shares = 0.1, 0.3, 0.6
    print_header("Task", *(f"Gain at {share:.0%}" for share in budget_shares), "Worst run", "Spend")
    for name, make_task in FINITE.items():
        by_budget = [pd.DataFrame(pool.map(partial(finite_run, name, share), seeds)) for share in budget_shares]
        all_runs = pd.concat(by_budget)
        print_row(
            make_task(0).title,
            *(f"{runs.gain.mean():.0%}" for runs in by_budget),
            f"{all_runs.gain.min():.0%}",
            f"{all_runs.spent.mean():.0%} ({all_runs.spent.min():.0%} to {all_runs.spent.max():.0%})",
        )


class VerdictCase(NamedTuple):
    task: TableTask
    budget: float | None = None
    sampling: str | None = None  # For `weighted_log`.


VERDICTS = {
    "Mailing, budget 0.2": VerdictCase(Mailing(), budget=0.2),
    "No effect, budget 0.2": VerdictCase(Placebo(), budget=0.2),
    "Nurture, 4 steps, budget 0.8": VerdictCase(Nurture(), budget=0.8),
    "Mailing, buyers oversampled": VerdictCase(Mailing(), sampling="outcome"),
    "No effect, buyers oversampled": VerdictCase(Placebo(), sampling="outcome"),
    "Mailing, a survey": VerdictCase(Mailing(), sampling="survey"),
    "No effect, a survey": VerdictCase(Placebo(), sampling="survey"),
    "Nurture, buyers oversampled, budget 0.8": VerdictCase(Nurture(), budget=0.8, sampling="outcome"),
}


class VerdictRun(NamedTuple):
    """How one verdict fared. Without a budget, the last three are NaN."""

    bound_held: bool
    better: bool
    falsely_better: bool
    spend_in_interval: float = np.nan
    spent: float = np.nan  # As a share of the budget.
    curve_held: float = np.nan


def verdict_run(name: str, seed: int) -> VerdictRun:
    task, budget, sampling = VERDICTS[name]
    log = weighted_log(task, seed, sampling) if sampling else task.log(seed)
    budgeting = {} if budget is None else {"budget": budget, "spend": TWO_SPENDS}
    result = ol.improve(log, seed=seed, **budgeting)
    truth = true_value_and_spend(task, result.agent)
    behavior_value = true_value_and_spend(task, None).value
    true_gain = truth.value - behavior_value
    run = VerdictRun(result.gain.lower <= true_gain, result.improves, result.improves and true_gain <= 0)
    if budget is None:
        return run
    return run._replace(
        spend_in_interval=result.spend.lower <= truth.spend <= result.spend.upper,
        spent=truth.spend / budget,
        curve_held=curve_held(task, result, behavior_value),
    )


def curve_held(task: TableTask, result: Any, behavior_value: float) -> bool:
    """Whether the lower bound at every budget of the curve lies below that budget's true gain."""
    agents = dict(result.agent._alternatives()) | {result.agent.budget: result.agent}
    return all(
        point.lower_if_chosen <= true_value_and_spend(task, agents[point.budget]).value - behavior_value
        for point in result.curve.itertuples()
    )


def print_verdicts(pool: Executor, seeds: range) -> None:
    print_header("Log", "Bound held", '"Better"', "Falsely", "Spend in its interval", "Spend", "Whole curve held")
    for name in VERDICTS:
        shares = np.mean(list(pool.map(partial(verdict_run, name), seeds)), axis=0)
        print_row(name, *("" if np.isnan(share) else f"{share:.0%}" for share in shares))


def print_time_row(title: str, log: ol.Dataset, budget: float, spend: dict[int, float]) -> None:
    plain, budgeted = least_seconds(
        lambda: ol.improve(log).curve, lambda: ol.improve(log, budget=budget, spend=spend).curve, rounds=2
    )
    print_row(title, f"{plain:.2f} s", f"{budgeted:.2f} s", f"{budgeted / plain:.1f}")


def print_times(pool: Executor, seeds: range) -> None:
    """Time `improve` with and without a budget, on one log of each task and in this process."""
    print_header("Log", "`improve`", "With a budget and the curve", "Ratio")
    for name, budget in {"campaign": 0.2, "two_stage": 0.3, "retention": 2.0}.items():
        task = TABLES[name]
        print_time_row(task.title, task.log(0), budget, THREE_SPENDS if task.n_actions == 3 else TWO_SPENDS)
    finite = FINITE["random"](0)
    print_time_row(finite.title, finite.log(0), finite.budget(0.3), finite.spend)


class ExploreRun(NamedTuple):
    true_gain: float
    better: bool


def explore_run(seed: int) -> list[ExploreRun]:
    """The verdicts on a log of the habit, on one twice as long, and on one that the first agent explored."""
    task = Habit()

    def habit_log(episodes: int) -> ol.Dataset:
        frame = task.frame(seed, episodes)[["x0", "x1", "x2", "x3", "action", "reward"]]
        return ol.read_log(frame.assign(allowed_0=1, allowed_1=1, allowed_2=1), horizon=1)

    on_habit = ol.improve(habit_log(task.episodes), seed=seed)
    on_longer = ol.improve(habit_log(2 * task.episodes), seed=seed)
    explorer = ol.explore(on_habit.agent, 0.2, seed=seed)
    on_explored = ol.improve(ol.read_log(next_log(task, explorer, seed), horizon=1), seed=seed)
    habit_value = task.score()
    return [
        ExploreRun(task.score(result.agent) - habit_value, result.improves)
        for result in (on_habit, on_longer, on_explored)
    ]


def print_exploring(pool: Executor, seeds: range) -> None:
    print_header("Log", "True gain over the habit", '"Better"')
    titles = "`improve` on 4,000 cases", "On 8,000 of the same", "On 4,000 from `explore(agent, 0.2)`"
    means = np.mean(list(pool.map(explore_run, seeds)), axis=0)
    for title, (true_gain, better) in zip(titles, means, strict=True):
        print_row(title, f"{true_gain:z.3f}", f"{better:.0%}")


class Section(NamedTuple):
    print_table: Callable[[Executor, range], None]
    runs: int  # By default.


SECTIONS = {
    "campaign": Section(print_campaign, runs=10),
    "finite": Section(print_finite, runs=10),
    "verdicts": Section(print_verdicts, runs=100),
    "time": Section(print_times, runs=1),
    "explore": Section(print_exploring, runs=20),
}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    hold_to_one_core()
    with one_core_pool() as pool:
        for name in arguments.sections:
            section = SECTIONS[name]
            n_runs = arguments.runs or section.runs
            section.print_table(pool, range(arguments.first_seed, arguments.first_seed + n_runs))


if __name__ == "__main__":
    main()
