"""Python files on the command line. A command executes each once, however often and in whichever way it is named."""

import subprocess
import sys
from pathlib import Path

import pytest

from offline_linrl.agents._saving import AGENTS

MINE = """
import gymnasium as gym
import numpy as np
import offline_linrl as ol
from offline_linrl.envs._mdps import RandomLinear

with open("executions.txt", "a") as executions:
    executions.write("x")

class Env(RandomLinear):
    def __init__(self):
        super().__init__(n_states=2, n_actions=2, dimension=2, horizon=2)

class Learner(ol.LSVI):
    pass

def phi(state, action):
    return np.eye(4)[2 * state + action]

def first(obs):
    return 0
"""
REGISTRATION = 'gym.register("Mine-v0", "mine:Env")\n'
SWEEP = """
episodes = [20]
trials = 3
environments = ["mine.py:Env"]
agents = ["mine.py:Learner"]
"""


def executions():
    return len(Path("executions.txt").read_text())


@pytest.mark.parametrize(
    "command",
    [
        "collect mine.py:Env -n 20 --policy agent.h5 --features mine.py:phi -o more.h5",
        "evaluate agent.h5 mine.py:Env -n 20 --features mine.py:phi",
        "estimate agent.h5 test.h5 --method fqe --features mine.py:phi",
        "--import mine.py compare agent.h5 ./mine.py:first test.h5 --method fqe --features mine.py:phi",
        "experiment sweep.toml --workers 1",
    ],
)
def test_a_file_that_is_named_several_times(run, command):
    Path("mine.py").write_text(MINE)
    Path("sweep.toml").write_text(SWEEP)
    run("collect mine.py:Env -n 100 --seed 0 -o train.h5")
    run("collect mine.py:Env -n 100 --seed 1 -o test.h5")
    run("fit train.h5 --agent LSVI --features mine.py:phi -o agent.h5")
    Path("mine.py").write_text(f"{MINE}# Edited, so that this process must execute it anew.\n")
    before = executions()
    run(command)
    assert executions() == before + 1


@pytest.mark.parametrize(
    "command",
    ["--import mine.py collect Mine-v0", "collect mine:Mine-v0 --policy mine.py:first"],
    ids=["by path, then imported", "imported, then by path"],
)
def test_a_file_that_is_also_imported(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE + REGISTRATION)
    subprocess.run([sys.executable, "-m", "offline_linrl", *command.split(), "-n", "5", "-o", "run.h5"], check=True)
    assert executions() == 1


def test_a_file_that_was_edited_after_its_import_is_executed_anew(run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    Path("edited.py").write_text("def policy(obs):\n    return 'no action'\n")
    try:
        __import__("edited")
        Path("edited.py").write_text("def policy(obs):\n    return 0\n")
        run("collect offline_linrl/TwoState-v0 -n 2 --policy edited.py -o run.h5")
    finally:
        del sys.modules["edited"]


def test_an_imported_files_agent_reaches_an_experiments_workers(run):
    Path("mine.py").write_text(f"{MINE}ol.extend.register(Learner)\n")
    Path("sweep.toml").write_text(SWEEP.replace("mine.py:Learner", "Learner"))
    try:
        summary = run("--import mine.py experiment sweep.toml --workers 2 --json")["summary"]
    finally:
        AGENTS.pop("Learner")
    assert [row["agent"] for row in summary] == ["Learner"]
