"""From a log to a policy and a verdict."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offline_linrl import _checks
from offline_linrl._arrays import Array
from offline_linrl._errors import InputError
from offline_linrl._files import PathLike
from offline_linrl._text import number
from offline_linrl.agents._adaptive import AdaptivePEVI, AdaptivePMVI
from offline_linrl.agents._blocks import UNITS
from offline_linrl.agents._fqe import Target, fitted_q
from offline_linrl.agents._sample import DatasetSample
from offline_linrl.agents._support import habits, support_of
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._loading import Data, as_dataset
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._fitted import Judge, Reading, reading_of
from offline_linrl.evaluation._offpolicy import OffPolicyEstimate, interval, read, summarise
from offline_linrl.features import FeatureMap
from offline_linrl.features._base import DenseMap
from offline_linrl.features._catalog import default_features
from offline_linrl.features._states import States

_MIN_HELD_OUT = 20  # Episodes. The interval is asymptotic, so fewer can show nothing.
_MIN_COUNT = 20

ASSUMPTIONS = (
    "The observations hold all that drove the logged decisions. If those who decided saw more, the effect of an action "
    "is confused with what they saw, and no amount of data repairs that.",
    "The features fit: the value of an action is linear in them. With one-hot features this holds whenever the "
    "observation is a full state; with generic smooth features it is only approximate. A model "
    "of the logged decisions then corrects for the misfit, and what remains is not counted.",
    "The interval is asymptotic, with episodes independent of each other. It can be too narrow when episodes are few "
    "or rewards are rare.",
    "The future is like the log, and rewards stay within the range seen or declared.",
)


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
    _judge: Judge = field(repr=False)

    def __str__(self) -> str:
        return f"{self.verdict} {self.reason}"

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page, with plots."""
        from offline_linrl.evaluation._report import write_report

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
    _checks.real("confidence", confidence, 0, 1, strict=True)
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
    share = max(_checks.real("holdout", holdout, 0, 1, strict=True), 2 / data.n_episodes)
    test, train = data.split(share, seed=_checks.seed(seed) or 0)
    settings: dict[str, Any] = {"features": features, "discount": discount, "seed": seed}
    if _checks.flag("keep_to_log", keep_to_log):
        if data.players:
            raise InputError("keep_to_log is for one agent: in a game, the opponent need not keep to it. Leave it out.")
        settings["min_count"] = _MIN_COUNT
    resources: dict[str, Any] = {"memory_limit": memory_limit, "client": client}
    agent: Any = (AdaptivePMVI if data.players else AdaptivePEVI)(**settings).fit(train, **resources)

    judge = Judge(test, agent, None, discount, "auto" if agent.chosen_["pool_steps"] else False, **resources)
    new, old = read(judge, agent.player(data.maximizer) if data.players else agent, "fqe"), _logged(judge)
    worst_against_best = [0, 2, 1]
    difference = Reading(
        new.values - old.values[worst_against_best], new.influences - old.influences[worst_against_best], new.outside
    )
    gain = interval(difference, test.n_episodes, confidence, "fqe")
    improves = gain.lower > 1e-6 * judge.problem.scale and test.n_episodes >= _MIN_HELD_OUT
    verdict = (
        f"Better than the logged policy at {confidence * 100:g}% confidence." if improves else "Improvement not shown."
    )
    estimate, logged = (summarise(judge.problem, reading, confidence, "fqe") for reading in (new, old))
    reason = _reason(gain, improves, keep_to_log or bool(data.players))
    return Improvement(agent, estimate, _plain(logged), _plain(gain), improves, verdict, reason, train, judge)


def _plain(estimate: Estimate) -> Estimate:
    return Estimate(*(getattr(estimate, name) for name in Estimate.__dataclass_fields__))


def _logged(judge: Judge) -> Reading:
    """The mean return; or if episodes were cut short, which understates it, the fitted value of the log's habits."""
    problem, dataset = judge.problem, judge.problem.dataset
    if (dataset._endings | (dataset.lengths == problem.horizon)).all():
        returns = judge.returns
        influences = np.bincount(np.arange(len(returns)) % UNITS, returns - returns.mean()) / len(returns)
        return Reading(np.full(3, returns.mean()), np.tile(influences, (3, 1)), 0.0)
    if isinstance(problem.features, DenseMap):  # These describe the dynamics, and may not express the habits.
        judge = Judge(
            dataset,
            None,
            default_features(problem.spaces, DatasetSample(dataset)),
            problem.discount,
            judge.pooled,
            **judge.resources,
        )
        problem = judge.problem
    propensity = judge.propensity
    supports = [support_of(judge.source, step) for step in range(problem.horizon)]

    def probabilities(states: States, step: int) -> Array:
        return (propensity.at(states)[0] if propensity else habits(states, supports[step].factor, None))[None]

    return reading_of(fitted_q(problem, judge.source, Target(probabilities, np.array([0, -1, 1]))))


def _reason(gain: OffPolicyEstimate, improves: bool, kept_to_log: bool) -> str:
    found = f"On {gain.episodes:,} held-out episodes the estimated gain is {number(gain.mean)} an episode"
    if improves:
        return f"{found}, and at least {number(gain.lower)}."
    if gain.episodes < _MIN_HELD_OUT:
        return f"Only {gain.episodes} episodes could be held out, and the test needs {_MIN_HELD_OUT}. Log more."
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
