"""Runs d3rlpy on our logs. It pins an old Gymnasium, so it lives in an environment of its own:

python -m venv peers && peers/bin/pip install d3rlpy
"""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

import offline_linrl as ol
from scripts.peers import PeerResult

WORKER = Path(__file__).absolute().with_name("deep_worker.py")


class Network:
    """A ReLU network with standardised inputs, from the arrays that the worker saved."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.mean, self.spread = arrays["mean"], arrays["spread"]
        n_tensors = sum(name.startswith("layer") for name in arrays)
        self.layers = [(arrays[f"layer{i}"], arrays[f"layer{i + 1}"]) for i in range(0, n_tensors, 2)]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        x = (inputs - self.mean) / self.spread
        for weights, bias in self.layers[:-1]:
            x = np.maximum(weights @ x + bias, 0)
        weights, bias = self.layers[-1]
        return weights @ x + bias


class Greedy:
    """The greedy policy of a Q network. Like our agents, it keeps to the action mask."""

    def __init__(self, network: Network, n_states: int, labels: list) -> None:
        self.network = network
        self.labels = labels
        self.q_table = [network(np.arange(n_states) == state) for state in range(n_states)]

    def act(self, obs: Any, mask: np.ndarray | None) -> object:
        q = self.q_table[obs] if self.q_table else self.network(obs)
        return self.labels[np.argmax(q if mask is None else np.where(mask, q, -np.inf))]


def methods_for(log: ol.Dataset) -> tuple[str, ...]:
    return ("TD3+BC", "IQL") if isinstance(log.action_space, Box) else ("CQL", "CQL, tuned")


def run_peer(python: str, method: str, task: Any, log: ol.Dataset, seed: int, updates: int) -> PeerResult:
    """Train one of d3rlpy's methods with that Python, and score its policy on the task."""
    continuous = isinstance(log.action_space, Box)
    actions = log._header.spaces.actions[0]
    n_states = int(getattr(log.observation_space, "n", 0))  # 0 unless they are finite.
    columns = "observations", "rewards", "terminations", "truncations", "returns"
    data = {name: getattr(log, name) for name in columns} | {
        "actions": actions.indices(log.actions),
        "n_states": n_states,
        "n_actions": actions.n,
        "high": log.action_space.high if continuous else 0,
    }
    trained = _train(python, method, data, seed, updates)
    network = Network(trained)
    if continuous:
        score = task.score(lambda obs: data["high"] * np.tanh(network(obs)))
    else:
        score = task.score(Greedy(network, n_states, actions.labels))
    return PeerResult(score, float(trained["seconds"]))


def _train(python: str, method: str, data: dict[str, Any], seed: int, updates: int) -> dict[str, np.ndarray]:
    """Hand the data to the worker, and return the arrays that it saves."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "data.npz"), Path(folder, "result.npz")
        np.savez(source, **data)
        command = [os.path.abspath(python), WORKER, method, source, target, str(seed), str(updates)]
        finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if finished.returncode:
            raise SystemExit(finished.stderr)
        return dict(np.load(target))
