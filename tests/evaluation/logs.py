"""Small simulated logs for verdicts, and a look at any estimate's adjustments."""

import numpy as np
import pandas as pd
from scipy.special import expit

from offline_linrl.evaluation._offpolicy.interval.bounds import confidence_interval
from offline_linrl.evaluation._offpolicy.models.estimator import make_estimator
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.pipeline import Target, evaluate_policy
from offline_linrl.evaluation._offpolicy.settings import Settings


def table(seed, n, columns):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")


def steps(seed, episodes, horizon, columns):
    rng, log = table(seed, episodes * horizon, columns)
    return rng, log.assign(episode=log.index // horizon, step=log.index % horizon)


def confounded(seed, n, columns, keenness):
    """The keen get the action, which does nothing."""
    rng, log = table(seed, n, columns)
    keen = keenness(log)
    return log.assign(action=1 * (rng.random(n) < 0.08 + 0.84 * expit(2 * keen)), reward=rng.normal(keen))


def bound(policy, data, pool_steps="auto", **options):
    estimator = make_estimator(NuisanceModels.of(data, None, Settings(), pool_steps), Settings(), **options)
    evaluation = evaluate_policy(estimator, Target.of(policy, estimator.problem.spaces))
    return confidence_interval(evaluation.value, 0.95)
