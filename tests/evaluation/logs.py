"""Small simulated logs for verdicts, and a look at any estimate's adjustments."""

import numpy as np
import pandas as pd
from scipy.special import expit

from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.interval.bounds import interval
from offline_linrl.evaluation._offpolicy.models.nuisance import Models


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
    return interval(
        Estimator(Models.of(data, None, None, 1.0, pool_steps), "auto", None, **options).assess(policy).finding, 0.95
    )
