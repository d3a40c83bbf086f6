"""From a log to a policy and a verdict."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior import behavior_policy
from offline_linrl._engine.blocks import UNITS
from offline_linrl._engine.fitted_q import FittedQEvaluation
from offline_linrl._engine.fixed_policy import FixedPolicy
from offline_linrl._engine.sample import DatasetSample
from offline_linrl._util import Array, InputError, PathLike, checks
from offline_linrl._util.text import number
from offline_linrl.agents import AdaptivePEVI, AdaptivePMVI
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._offpolicy.estimate import OffPolicyEstimate, interval, policy_bracket, summarise
from offline_linrl.evaluation._offpolicy.evaluator import Bracket, Evaluator, bracket_of
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import default_features
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False)
class Improvement:
    """The result of `improve`.

    Attributes
    ----------
    agent
        Fitted on the training episodes only, so that the bound belongs to this very agent.
    estimate, logged, gain : Estimate
        On the held-out episodes: the agent's value, the logged policy's, and their difference.
    improves : bool
        Whether the lower end of `gain` is above 0.
    verdict, reason : str
    """

    agent: Any
    estimate: OffPolicyEstimate
    logged: Estimate
    gain: Estimate
    improves: bool
    verdict: str
    reason: str
    _train: Dataset = field(repr=False)
    _evaluator: Evaluator = field(repr=False)

    def __str__(self) -> str:
        return f"{self.verdict} {self.reason}"

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page, with plots."""
        from offline_linrl.evaluation._improve.report import write_report

        write_report(self, path)


def improve(
    dataset: Data,
    *,
    confidence: float = 0.95,
    seed: int | None = None,
    features: FeatureMap | None = None,
    discount: float = 1.0,
    holdout: float = 0.5,
    keep_to_log: bool = False,
    memory_limit: int | str | None = None,
    client: Any = None,
) -> Improvement:
    """Fit an adaptive agent on some episodes, and test on the others whether it beats the logged policy.

    For a game, the test is whether the max player's strategy guarantees more than the log earned.

    Parameters
    ----------
    seed
        Fixes the split. Without one, the split is the same every time: trying several until one passes would
        void the bound.
    holdout
        The share of the episodes that is kept for the test.
    keep_to_log
        Choose only among actions with at least 20 rows' worth of data, and else do what the log does most. The
        policy then rarely leaves the held-out data, so the bound is useful on sparse logs.
    memory_limit, client
        As for `fit`.
    """
    checks.real("confidence", confidence, 0, 1, strict=True)
    data = as_dataset(dataset)
    if data.n_episodes < 4:
        raise InputError(
            f"improve needs at least 4 episodes to split, but the dataset has {data.n_episodes}. Log more; or if "
            "each row of a table is "
            "a case of its own, read it with horizon=1 (--horizon 1)."
        )
    if data._header.spaces.n_actions == 1:
        raise InputError(
            f"improve needs a choice, but the only action is {data._header.spaces.label(0)!r}. Log others too."
        )
    share = max(checks.real("holdout", holdout, 0, 1, strict=True), 2 / data.n_episodes)
    test, train = data.split(share, seed=checks.seed(seed) or 0)
    settings: dict[str, Any] = {"features": features, "discount": discount, "seed": seed}
    if checks.flag("keep_to_log", keep_to_log):
        if data.players:
            raise InputError("keep_to_log is for one agent: in a game, the opponent need not keep to it. Leave it out.")
        settings["min_count"] = tuning.KEEP_TO_LOG_ROWS
    resources: dict[str, Any] = {"memory_limit": memory_limit, "client": client}
    agent: Any = (AdaptivePMVI if data.players else AdaptivePEVI)(**settings).fit(train, **resources)

    evaluator = Evaluator(test, agent, None, discount, "auto" if agent.chosen_["pool_steps"] else False, **resources)
    new = policy_bracket(evaluator, agent.player(data.maximizer) if data.players else agent, "fqe")
    old = _logged(evaluator)
    worst_against_best = [0, 2, 1]
    difference = Bracket(
        new.values - old.values[worst_against_best], new.influences - old.influences[worst_against_best], new.outside
    )
    gain = interval(difference, test.n_episodes, confidence, "fqe")
    improves = gain.lower > 1e-6 * evaluator.problem.scale and test.n_episodes >= tuning.VERDICT_EPISODES
    verdict = (
        f"Better than the logged policy at {confidence * 100:g}% confidence." if improves else "Improvement not shown."
    )
    estimate, logged = (summarise(evaluator.problem, bracket, confidence, "fqe") for bracket in (new, old))
    reason = _reason(gain, improves, keep_to_log or bool(data.players))
    return Improvement(agent, estimate, _plain(logged), _plain(gain), improves, verdict, reason, train, evaluator)


def _plain(estimate: Estimate) -> Estimate:
    return Estimate(*(getattr(estimate, name) for name in Estimate.__dataclass_fields__))


def _logged(evaluator: Evaluator) -> Bracket:
    """The mean return; or if episodes were cut short, which understates it, the fitted value of the logged policy."""
    problem, dataset = evaluator.problem, evaluator.problem.dataset
    if (dataset._endings | (dataset.lengths == problem.horizon)).all():
        returns = evaluator.returns
        influences = np.bincount(np.arange(len(returns)) % UNITS, returns - returns.mean()) / len(returns)
        return Bracket(np.full(3, returns.mean()), np.tile(influences, (3, 1)), 0.0)
    if problem.features._form == "dense":  # These describe the dynamics, and may not express the logged policy.
        features = default_features(problem.spaces, DatasetSample(dataset))
        evaluator = Evaluator(dataset, None, features, problem.discount, evaluator.pooled, **evaluator.resources)
    models = [behavior_policy(evaluator.rows, step, evaluator.behavior) for step in range(problem.horizon)]

    def probabilities(states: States, step: int) -> Array:
        return models[step].probabilities(states)[None]

    return bracket_of(FittedQEvaluation(evaluator.rows, FixedPolicy(probabilities, np.array([0, -1, 1]))))


def _reason(gain: OffPolicyEstimate, improves: bool, kept_to_log: bool) -> str:
    found = f"On {gain.episodes:,} held-out episodes the estimated gain is {number(gain.mean)} an episode"
    if improves:
        return f"{found}, and at least {number(gain.lower)}."
    if gain.episodes < tuning.VERDICT_EPISODES:
        return (
            f"Only {gain.episodes} episodes could be held out, and the test needs {tuning.VERDICT_EPISODES}. Log more."
        )
    if gain.mean <= 1e-3 * gain.standard_error + 1e-9:
        return f"{found}. The logged policy may already be as good as this data can show."
    noise = gain.standard_error * quantile((1 + gain.confidence) / 2, gain.episodes)
    if gain.mean > noise and gain.outside:
        remedy = "Log more episodes" + ("." if kept_to_log else ", or try keep_to_log (--keep-to-log).")
        return (
            f"{found}, but {gain.outside:.2%} of the policy's steps lie outside the data. Counting those at the worst "
            f"return, the gain could be {number(gain.lower)}. {remedy}"
        )
    factor = max((noise / gain.mean) ** 2, 1.5)
    more = f"About {factor:.2g} times as many episodes might settle it." if factor < 100 else "Any gain is small."
    return f"{found}, but it could be as low as {number(gain.lower)}. {more}"
