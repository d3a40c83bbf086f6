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


class Network:
    """The greedy policy of a trained ReLU network. Like our agents, it keeps to the action mask."""

    def __init__(self, result: dict[str, np.ndarray], n_states: int, labels: list) -> None:
        self.result, self.n_states, self.labels = result, n_states, labels
        self.layers = [result[f"layer{i}"] for i in range(sum(name.startswith("layer") for name in result))]
        self.known: dict[int, np.ndarray] = {}

    def values(self, inputs: np.ndarray) -> np.ndarray:
        x = (inputs - self.result["mean"]) / self.result["spread"]
        for weights, bias in zip(self.layers[:-2:2], self.layers[1:-2:2], strict=True):
            x = np.maximum(weights @ x + bias, 0)
        return self.layers[-2] @ x + self.layers[-1]

    def act(self, obs: object, mask: np.ndarray | None) -> object:
        if self.n_states and obs not in self.known:
            self.known[obs] = self.values(np.arange(self.n_states) == obs)
        q = self.known[obs] if self.n_states else self.values(obs)
        return self.labels[np.argmax(q if mask is None else np.where(mask, q, -np.inf))]


def methods_for(log: ol.Dataset) -> tuple[str, ...]:
    return ("TD3+BC", "IQL") if isinstance(log.action_space, Box) else ("CQL", "CQL, tuned")


def run_peer(
    python: str, method: str, task: Any, log: ol.Dataset, seed: int, updates: int, threads: int | None = None
) -> tuple[float, float]:
    """The score and the seconds of training."""
    n_states, actions = int(getattr(log.observation_space, "n", 0)), log._header.spaces.actions[0]
    box = log.action_space if isinstance(log.action_space, Box) else None
    names = ("observations", "rewards", "terminations", "truncations", "returns")
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "data.npz"), Path(folder, "result.npz")
        columns = {name: getattr(log, name) for name in names}
        np.savez(
            data,
            n_states=n_states,
            n_actions=actions.n,
            high=box.high if box else 0,
            actions=actions.indices(log.actions),
            **columns,
        )
        command = [
            os.path.abspath(python),
            Path(__file__).absolute().with_name("deep_worker.py"),
            method,
            data,
            output,
            str(seed),
            str(updates),
        ]
        limit = {} if threads is None else {"OMP_NUM_THREADS": str(threads)}
        finished = subprocess.run(command, cwd=folder, env=os.environ | limit, capture_output=True, text=True)
        if finished.returncode:
            raise SystemExit(finished.stderr)
        result = dict(np.load(output))
    if box:
        network = Network(result, 0, [])
        return task.score(lambda obs: box.high * np.tanh(network.values(obs))), float(result["seconds"])
    return task.score(Network(result, n_states, actions.labels)), float(result["seconds"])
