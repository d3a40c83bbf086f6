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
                metric = _metric(task)
                optimum = optimal_value(task) if metric == "suboptimality" else None
            text = f"{spec.seed} {variant.identity()} {trial.episodes} {trial.number}"
            seed = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest())
            outcomes.append(Outcome(trial, metric, _scores(spec, trial, task, seed, metric, optimum)))
    return outcomes


def _metric(task: Task) -> str:
    """What agents are scored by: an exact loss where the model and the horizon are known, and else played returns."""
    if task.model is None or task.horizon() is None:
        return "return"
    return "duality gap" if task.spaces.game else "suboptimality"


def _scores(spec: Spec, trial: Trial, task: Task, seed: int, metric: str, optimum: float | None) -> list[float]:
    run = Run(task, None, None, seed)
    dataset = run.attempt(lambda: run.collect(trial.episodes))
    scores = []
    for variant in spec.agents:
        try:
            agent = variant.agent(trial.episodes, trial.number, seed + 1)
            policy = agent.fit(dataset) or agent
            if optimum is not None:
                scores.append(max(0.0, optimum - exact_value(policy, task)))
            elif metric == "return":
                played = evaluate(policy, run.task, spec.evaluation_episodes, seed=seed + 2, horizon=dataset.horizon)
                scores.append(played.mean)
            else:
                scores.append(duality_gap(policy, task))
        except OfflineLinRLError as error:
            place = f"{variant.label} on {spec.environments[trial.environment].label}"
            raise InputError(f"{place}, {trial.episodes} episodes, trial {trial.number}: {error}") from error
    return scores
