"""Simulated mailings, whose best policies have closed forms."""

from functools import cache

import numpy as np
import pandas as pd

import offline_linrl as ol

MAIL = {"mail": 1}
GRID = pd.DataFrame({"x": np.linspace(0.0005, 0.9995, 1000)})


def mailing(n=3000, seed=0, noise=0.3):
    """A mail earns x, which is uniform. So the best use of a budget b is on x > 1 − b, and earns b − b²/2."""
    rng = np.random.default_rng(seed)
    x, mailed = rng.random(n), rng.random(n) < 0.5
    action, reward = np.where(mailed, "mail", "none"), mailed * x + rng.normal(0, noise, n)
    return pd.DataFrame({"customer": range(n), "x": x, "action": action, "reward": reward})


def alike(n=2000):
    """Two segments. All in "warm" gain 1 from a mail, and the others lose. So a budget below 0.5 needs a lottery."""
    frame = mailing(n)
    is_warm = frame.index % 2 == 0
    reward = frame.reward + (frame.action == "mail") * (np.where(is_warm, 1, -1) - frame.x)
    return frame.assign(segment=np.where(is_warm, "warm", "cold"), reward=reward).drop(columns="x")


def with_postage(frame):
    """A mail to x uses up 3x², so the cheapest customers earn most for their postage."""
    return frame.assign(postage=(frame.action == "mail") * 3 * frame.x**2)


def is_mailed(agent, cases=GRID, **options):
    return (agent.recommend(cases, **options)["recommended_action"] == "mail").to_numpy()


@cache
def budgeted(budget=0.2):
    return ol.AdaptivePEVI(budget=budget, spend=MAIL).fit(ol.read_log(mailing()))


@cache
def tied():
    return ol.AdaptivePEVI(budget=0.2, spend=MAIL).fit(ol.read_log(alike()))


@cache
def by_column():
    return ol.AdaptivePEVI(budget=0.125, spend="postage").fit(ol.read_log(with_postage(mailing()), spend="postage"))
