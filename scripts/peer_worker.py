"""Trains a peer library's agent. It runs in the peers' own environment, which has no offline-linrl.

Usage: python peer_worker.py METHOD DATA.npz RESULT.npz SEED
"""

import sys
import time

import numpy as np

UPDATES = 10_000
CQL_SETTINGS = {
    "cql": {},
    "cql-tuned": {"learning_rate": 1e-3, "batch_size": 128, "target_update_interval": 100, "alpha": 0.1},
}


def cql(data, method, seed):
    """The seconds of training, and the network's layers with the scaling of its inputs."""
    import d3rlpy

    d3rlpy.seed(seed)
    inputs = data["observations"]
    if data["n_states"]:
        inputs, mean, spread = np.eye(data["n_states"], dtype=np.float32)[inputs], 0.0, 1.0
    else:
        mean, spread = (inputs.mean(axis=0), inputs.std(axis=0)) if method == "cql-tuned" else (0.0, 1.0)
    dataset = d3rlpy.dataset.MDPDataset(
        ((inputs - mean) / spread).astype(np.float32),
        data["actions"],
        data["rewards"].astype(np.float32),
        data["terminations"],
        data["truncations"],
        action_space=d3rlpy.ActionSpace.DISCRETE,
        action_size=int(data["n_actions"]),
    )
    agent = d3rlpy.algos.DiscreteCQLConfig(**CQL_SETTINGS[method]).create()
    start = time.perf_counter()
    agent.fit(dataset, UPDATES, UPDATES, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    seconds = time.perf_counter() - start
    layers = [tensor.detach().numpy() for tensor in agent.impl.q_function[0].parameters()]
    return {
        "seconds": seconds,
        "mean": mean,
        "spread": spread,
        **{f"layer{i}": array for i, array in enumerate(layers)},
    }


def td3bc(data, method, seed):
    """The same for TD3+BC with its defaults, on amounts whose bounds are symmetric."""
    import d3rlpy

    d3rlpy.seed(seed)
    mean, spread = data["observations"].mean(axis=0), data["observations"].std(axis=0) + 1e-3
    columns = (data["observations"] - mean) / spread, data["actions"] / data["high"], data["rewards"]
    dataset = d3rlpy.dataset.MDPDataset(
        *(own.astype(np.float32) for own in columns),
        data["terminations"],
        data["truncations"],
        action_space=d3rlpy.ActionSpace.CONTINUOUS,
    )
    agent, start = d3rlpy.algos.TD3PlusBCConfig().create(), time.perf_counter()
    agent.fit(dataset, UPDATES, UPDATES, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    layers = {f"layer{i}": own.detach().numpy() for i, own in enumerate(agent.impl.policy.parameters())}
    return {"seconds": time.perf_counter() - start, "mean": mean, "spread": spread, **layers}


if __name__ == "__main__":
    method, source, target, seed = sys.argv[1:]
    np.savez(target, **(td3bc if method == "td3bc" else cql)(dict(np.load(source)), method, int(seed)))
