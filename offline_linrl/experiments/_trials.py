"""One dataset, and every agent on it."""

import hashlib
import warnings
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from offline_linrl._util import InputError
from offline_linrl._util.errors import OfflineLinRLError, OfflineLinRLWarning
from offline_linrl.data._collect.run import Run
from offline_linrl.envs._task import Task
from offline_linrl.evaluation._exact.games import duality_gap
from offline_linrl.evaluation._exact.planner import exact_value, optimal_value
from offline_linrl.evaluation._rollout import evaluate
from offline_linrl.experiments._spec import Spec


class Trial(NamedTuple):
    environment: int
    episodes: int
    number: int


class Outcome(NamedTuple):
    trial: Trial
    metric: str
    values: list[float]  # One for each agent.


def run_trials(spec: Spec, trials: list[Trial]) -> list[Outcome]:
    """Trials of one environment. Their seeds and their one BLAS thread make them the same in any process."""
    variant = spec.environments[trials[0].environment]
    outcomes: list[Outcome] = []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", OfflineLinRLWarning)
        for trial in trials:
            if variant.varies or not outcomes:
                task = variant.task(trial.episodes, trial.number)
                exact = task.model is not None and task.horizon() is not None
                optimum = optimal_value(task) if exact and not task.spaces.game else None
            text = f"{spec.seed} {variant.identity()} {trial.episodes} {trial.number}"
            seed = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest())
            metric = "return" if not exact else "duality gap" if task.spaces.game else "suboptimality"
            outcomes.append(Outcome(trial, metric, _scores(spec, trial, task, seed, metric, optimum)))
    return outcomes


def _scores(spec: Spec, trial: Trial, task: Task, seed: int, metric: str, optimum: float | None) -> list[float]:
    run = Run(task, None, None, seed)
    dataset, scores = run.attempt(lambda: run.collect(trial.episodes)), []
    for variant in spec.agents:
        try:
            agent = variant.agent(trial.episodes, trial.number, seed + 1)
            policy = agent.fit(dataset) or agent
            if optimum is not None:
                scores.append(max(0.0, optimum - exact_value(policy, task)))
            elif metric == "return":
                scores.append(
                    evaluate(policy, run.task, spec.evaluation_episodes, seed=seed + 2, horizon=dataset.horizon).mean
                )
            else:
                scores.append(duality_gap(policy, task))
        except OfflineLinRLError as error:
            place = f"{variant.label} on {spec.environments[trial.environment].label}"
            raise InputError(f"{place}, {trial.episodes} episodes, trial {trial.number}: {error}") from error
    return scores
