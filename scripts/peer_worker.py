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


def fqi(data, method, seed):
    """MushroomRL's fitted Q iteration with extra trees, scored here on CartPole: trees do not fit in arrays."""
    import gymnasium as gym
    from mushroom_rl.algorithms.value import FQI
    from mushroom_rl.core import MDPInfo
    from mushroom_rl.policy import EpsGreedy
    from mushroom_rl.utils import spaces
    from sklearn.ensemble import ExtraTreesRegressor

    info = MDPInfo(spaces.Box(-np.inf, np.inf, (4,)), spaces.Discrete(2), 0.99, 500)
    trees = {"n_estimators": 50, "min_samples_split": 5, "min_samples_leaf": 2, "random_state": seed}
    agent = FQI(
        info, EpsGreedy(0.0), ExtraTreesRegressor, 50, {"input_shape": (4,), "n_actions": 2, **trees}, quiet=True
    )
    columns = [data[name] for name in ("observations", "actions", "rewards", "next_observations", "terminations")]
    columns[1] = columns[1][:, None]
    start = time.perf_counter()
    agent.fit(list(zip(*columns, data["terminations"] | data["truncations"], strict=True)))
    seconds = time.perf_counter() - start
    env = gym.make_vec("CartPole-v1", 100)
    states, alive, returns = env.reset(seed=10**6)[0], np.ones(100, bool), np.zeros(100)
    while alive.any():
        states, rewards, terminated, truncated, _ = env.step(agent.approximator.predict(states).argmax(axis=1))
        returns += alive * rewards
        alive &= ~(terminated | truncated)
    return {"seconds": seconds, "score": returns.mean()}


if __name__ == "__main__":
    method, source, target, seed = sys.argv[1:]
    np.savez(target, **{"fqi": fqi, "td3bc": td3bc}.get(method, cql)(dict(np.load(source)), method, int(seed)))
