"""Budgets, sample weights and the next log, against true values. Prints the tables of docs/benchmarks.md.

python -m scripts.benchmarks.budgets [campaign] [finite] [verdicts] [time] [explore] [--runs N] [--first-seed S]
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy.optimize import brentq

import offline_linrl as ol
from scripts.tasks.tables.budgets import (
    Habit,
    Mailing,
    Nurture,
    Placebo,
    campaign_customers,
    next_log,
    sampled,
    true_value_and_spend,
)
from scripts.tasks.tables.constrained import FINITE
from scripts.tasks.tables.typical import TABLES

SPEND = {1: 1, 2: 2}


def print_table(columns, rows):
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for row in rows:
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)
    print()


def over(pool, function, *lists):
    """The function's results for each combination, as an array with an axis for each list."""
    results = list(pool.map(function, *zip(*product(*lists), strict=True)))
    return np.array(results, float).reshape(*map(len, lists), -1)


def campaign_run(budget, seed):
    cases, rewards = campaign_customers()
    log, found = TABLES["campaign"].log(seed), []
    agent = ol.AdaptivePEVI(budget=budget, spend=SPEND, seed=seed).fit(log)
    for policy in (agent, ol.simplify(agent, log), ol.improve(log, budget=budget, spend=SPEND, seed=seed).agent):
        actions = policy.recommend(cases)["recommended_action"].to_numpy(int)
        found += [rewards[np.arange(len(cases)), actions].mean(), actions.mean() / budget]
    return found


def campaign(pool, seeds):
    budgets, (_, rewards) = (0.1, 0.2, 0.4), campaign_customers()

    def best(price):
        return (rewards - price * np.arange(3)).argmax(axis=1)

    def row(budget, runs):
        optimal = best(brentq(lambda price: best(price).mean() - budget, 0, 100))
        cells = [
            (f"{value.mean():.2f}", f"{spend.min():.0%} to {spend.max():.0%}")
            for value, spend in zip(runs.T[::2], runs.T[1::2], strict=True)
        ]
        return budget, rewards[np.arange(len(optimal)), optimal].mean(), *np.ravel(cells)

    columns = "Budget", "Optimum", "Agent", "Its spend", "Tree of depth 3", "Its spend", "`improve`", "Its spend"
    print_table(columns, map(row, budgets, over(pool, campaign_run, budgets, seeds)))


def finite_run(name, share, seed):
    task = FINITE[name](seed)
    budget = task.budget(share)
    value, spend = task.evaluate(ol.AdaptivePEVI(budget=budget, spend=task.spend, seed=seed).fit(task.log(seed)))
    least = task.optimum(task.budget(0))
    return (value - least) / (task.optimum(max(budget, spend)) - least), spend / budget


def finite(pool, seeds):
    """The gain is over the best policy of least spend. A policy that overspends is held to the optimum of its spend."""
    shares = 0.1, 0.3, 0.6
    rows = (
        (
            FINITE[name](0).title,
            *(f"{gain:.0%}" for gain in runs[..., 0].mean(axis=1)),
            f"{runs[..., 0].min():.0%}",
            f"{runs[..., 1].mean():.0%} ({runs[..., 1].min():.0%} to {runs[..., 1].max():.0%})",
        )
        for name, runs in zip(FINITE, over(pool, finite_run, FINITE, shares, seeds), strict=True)
    )
    print_table(("Task", *(f"Gain at {share:.0%}" for share in shares), "Worst run", "Spend"), rows)


VERDICTS = {
    "Mailing, budget 0.2": (Mailing(), 0.2, None),
    "No effect, budget 0.2": (Placebo(), 0.2, None),
    "Nurture, 4 steps, budget 0.8": (Nurture(), 0.8, None),
    "Mailing, buyers oversampled": (Mailing(), None, "outcome"),
    "No effect, buyers oversampled": (Placebo(), None, "outcome"),
    "Mailing, a survey": (Mailing(), None, "survey"),
    "No effect, a survey": (Placebo(), None, "survey"),
    "Nurture, buyers oversampled, budget 0.8": (Nurture(), 0.8, "outcome"),
}


def verdict_run(name, seed):
    task, budget, sampling = VERDICTS[name]
    log = sampled(task, seed, sampling) if sampling else task.log(seed)
    result = ol.improve(log, seed=seed, **({} if budget is None else {"budget": budget, "spend": {1: 1}}))
    (value, spend), (logged, _) = (true_value_and_spend(task, policy) for policy in (result.agent, None))
    found = result.gain.lower <= value - logged, result.improves, result.improves and value <= logged
    if budget is None:
        return *found, np.nan, np.nan, np.nan
    others = zip(result.curve.itertuples(), curve_gains(task, result, logged), strict=True)
    curve_held = all(point.lower_if_chosen <= gain for point, gain in others)
    return *found, result.spend.lower <= spend <= result.spend.upper, spend / budget, curve_held


def curve_gains(task, result, logged):
    agents = dict(result.agent._alternatives()) | {result.agent.budget: result.agent}
    return [true_value_and_spend(task, agents[budget])[0] - logged for budget in result.curve.budget]


def verdicts(pool, seeds):
    columns = "Log", "Bound held", '"Better"', "Falsely", "Spend in its interval", "Spend", "Whole curve held"
    rows = (
        (
            name,
            *("" if np.isnan(share) else f"{share:.0%}" for share in over(pool, verdict_run, [name], seeds)[0].mean(0)),
        )
        for name in VERDICTS
    )
    print_table(columns, rows)


def timing(pool, seeds):
    """Side by side on one core, the least of two runs each."""

    def row(title, log, budget, spend):
        def seconds(**settings):
            start = time.perf_counter()
            _ = ol.improve(log, **settings).curve
            return time.perf_counter() - start

        plain, budgeted = np.min([[seconds(), seconds(budget=budget, spend=spend)] for _ in range(2)], axis=0)
        return title, f"{plain:.2f} s", f"{budgeted:.2f} s", f"{budgeted / plain:.1f}"

    task = FINITE["random"](0)
    logs = [(TABLES[name], budget) for name, budget in (("campaign", 0.2), ("two_stage", 0.3), ("retention", 2.0))]
    logs = [(own.title, own.log(0), budget, SPEND if own.n_actions > 2 else {1: 1}) for own, budget in logs]
    logs.append((task.title, task.log(0), task.budget(0.3), task.spend))
    print_table(("Log", "`improve`", "With a budget and the curve", "Ratio"), (row(*own) for own in logs))


def explore_run(seed):
    task = Habit()

    def log_of(episodes):
        frame = task.frame(seed, episodes)[["x0", "x1", "x2", "x3", "action", "reward"]]
        return ol.read_log(frame.assign(allowed_0=1, allowed_1=1, allowed_2=1), horizon=1)

    first, longer = (ol.improve(log_of(count * task.episodes), seed=seed) for count in (1, 2))
    second = ol.improve(
        ol.read_log(next_log(task, ol.explore(first.agent, 0.2, seed=seed), seed), horizon=1), seed=seed
    )
    return [
        figure for own in (first, longer, second) for figure in (task.score(own.agent) - task.score(), own.improves)
    ]


def explore(pool, seeds):
    names = "`improve` on 4,000 cases", "On 8,000 of the same", "On 4,000 from `explore(agent, 0.2)`"
    means = over(pool, explore_run, seeds).mean(axis=0).reshape(3, 2)
    rows = ((name, f"{gain:.3f}", f"{better:.0%}") for name, (gain, better) in zip(names, means, strict=True))
    print_table(("Log", "True gain over the habit", '"Better"'), rows)


PARTS = {"campaign": (campaign, 10), "finite": (finite, 10), "verdicts": (verdicts, 100), "time": (timing, 1)}
PARTS["explore"] = explore, 20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor(initializer=warnings.simplefilter, initargs=("ignore",)) as pool:
        for part in arguments.parts:
            function, runs = PARTS[part]
            function(pool, range(arguments.first_seed, arguments.first_seed + (arguments.runs or runs)))


if __name__ == "__main__":
    main()
