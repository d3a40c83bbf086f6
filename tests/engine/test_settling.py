"""A pooled pass that stops early gives what the whole pass would, and long work shows its progress."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl._engine import limits
from scripts.tasks.tables.shapes import walk
from tests.helpers import make


def run(discount, path):
    env = make("RandomLinear", n_states=6, n_actions=3, horizon=400, stationary=True)
    train, test = ol.collect(env, 60, seed=0).split(0.5, seed=0)
    ol.AdaptivePEVI(features=ol.features.OneHot(), discount=discount).fit(train).save(path)
    agent = ol.load_agent(path)
    estimates = [
        ol.estimate_value(agent, test, discount=discount, method=method, pool_steps=True) for method in ("auto", "dr")
    ]
    values = [agent.q_values(2, step=step) for step in (0, 200, 399)]
    return (
        agent._steady(),
        np.array(values),
        [(estimate.mean, estimate.lower, estimate.upper) for estimate in estimates],
    )


@pytest.mark.parametrize("discount", [1.0, 0.99])
def test_settling_changes_neither_values_nor_intervals(discount, tmp_path, monkeypatch):
    shared, *settled = run(discount, tmp_path / "agent.h5")
    monkeypatch.setitem(limits.SETTLED, False, -1.0)
    none, *whole = run(discount, tmp_path / "agent.h5")
    assert (shared > 300, none) == (True, 1)
    for one, other in zip(settled, whole, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3)


def test_one_long_episode():
    agent = ol.AdaptivePEVI().fit(ol.read_log(walk(1, 5000)))
    assert [agent.act([x, 0, 0, 0], step=100) for x in (-2, 2)] == [2, 0]
    assert agent._steady() > 4000


def test_coverage_of_a_long_horizon():
    found = ol.coverage(
        ol.collect(gym.make("FrozenLake-v1"), 5, seed=0)
        + ol.collect(gym.make("FrozenLake-v1", desc=["SFFF"] * 4, max_episode_steps=900), 3, seed=0)
    )
    assert len(found.rank) == len(found.kappa) == len(found.episodes) == 900
    assert (found.episodes[0], found.episodes[-1]) == (8, 3)


def test_a_terminal_shows_the_stage_and_the_time_left():
    code = (
        "import offline_linrl as ol; from offline_linrl._display import progress; progress._DELAY = 0\n"
        "import gymnasium as gym; ol.improve(ol.collect(gym.make('CartPole-v1'), 150, horizon=10, seed=0))"
    )
    ours, theirs = pty.openpty()
    child, shown = (
        subprocess.Popen([sys.executable, "-c", code], stderr=theirs, env=os.environ | {"TERM": "xterm"}),
        b"",
    )
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
        while piece := terminal.read(4096):
            shown += piece
    assert child.wait() == 0
    assert re.search(rb"(Learning|Fitting|Modelling|Scoring|Checking).*about \d+ (s|min) left", shown)
