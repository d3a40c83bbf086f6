"""Trains one of d3rlpy's agents. It runs in the peers' own environment, which has no offline-linrl.

Usage: python deep_worker.py METHOD DATA.npz RESULT.npz SEED UPDATES
"""

import sys
import time

import d3rlpy
import numpy as np
import torch

CONFIGS = {
    "CQL": d3rlpy.algos.DiscreteCQLConfig(),
    "CQL, tuned": d3rlpy.algos.DiscreteCQLConfig(
        learning_rate=1e-3, batch_size=128, target_update_interval=100, alpha=0.1
    ),
    "TD3+BC": d3rlpy.algos.TD3PlusBCConfig(),
    "IQL": d3rlpy.algos.IQLConfig(),
}


def train(data, method, seed, updates):
    """The CPU seconds of training, and the layers of the network that acts, with the scaling of its inputs."""
    torch.set_num_threads(1)  # Threads that wait for each other would add to the CPU seconds.
    d3rlpy.seed(seed)
    inputs, actions, rewards = data["observations"], data["actions"], data["rewards"]
    mean, spread = 0.0, 1.0
    if data["n_states"]:
        inputs = np.eye(data["n_states"], dtype=np.float32)[inputs]
    elif method != "CQL":
        mean, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    if method == "IQL":  # As its authors do for robots, so that the logged returns span 1,000.
        rewards = rewards * 1000 / np.ptp(data["returns"])
    discrete = method.startswith("CQL")
    dataset = d3rlpy.dataset.MDPDataset(
        ((inputs - mean) / spread).astype(np.float32),
        actions if discrete else (actions / data["high"]).astype(np.float32),  # The bounds are symmetric.
        rewards.astype(np.float32),
        data["terminations"],
        data["truncations"],
        action_space=d3rlpy.ActionSpace.DISCRETE if discrete else d3rlpy.ActionSpace.CONTINUOUS,
        action_size=int(data["n_actions"]) if discrete else None,
    )
    agent = CONFIGS[method].create()
    start = time.process_time()
    agent.fit(dataset, updates, updates, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    seconds = time.process_time() - start
    network = agent.impl.q_function[0] if discrete else agent.impl.policy
    tensors = [tensor for name, tensor in network.named_parameters() if "logstd" not in name]
    layers = {f"layer{index}": tensor.detach().numpy() for index, tensor in enumerate(tensors)}
    return {"seconds": seconds, "mean": mean, "spread": spread, **layers}


if __name__ == "__main__":
    method, source, target, seed, updates = sys.argv[1:]
    np.savez(target, **train(dict(np.load(source)), method, int(seed), int(updates)))
