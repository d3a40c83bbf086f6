"""Checks of other libraries' buffers, files and models against what their environments really did."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

import offline_linrl as ol
from scripts.neighbours.recorded import TIME_LIMIT, Recorded, held_episodes


class Check(NamedTuple):
    library: str
    run: Callable[[Path], None]


CHECKS: dict[str, Check] = {}


def check(library):
    """A decorator that lists a function in `CHECKS`, as one that needs this library."""

    def register(function):
        CHECKS[function.__name__] = Check(library, function)
        return function

    return register


def assert_holds(dataset, episodes, *, next_observations=True, endings=True):
    """Check that the dataset holds just these recorded episodes."""

    def place(observations):
        return observations["place"] if isinstance(observations, dict) else observations

    assert dataset.lengths.tolist() == [len(episode.actions) for episode in episodes]
    rewards = np.concatenate([episode.rewards for episode in episodes])
    np.testing.assert_allclose(dataset.rewards, rewards, rtol=1e-6)
    before = np.concatenate([episode.observations[:-1] for episode in episodes])
    np.testing.assert_equal(place(dataset.observations), before)
    actions = np.concatenate([episode.actions for episode in episodes])
    np.testing.assert_allclose(dataset.actions.ravel(), actions, atol=1e-5)
    if next_observations:
        after = np.concatenate([episode.observations[1:] for episode in episodes])
        np.testing.assert_equal(place(dataset.next_observations), after)
    if endings:
        last_rows = np.cumsum(dataset.lengths) - 1
        assert dataset.terminations[last_rows].tolist() == [episode.terminated for episode in episodes]


def assert_refused(action, words):
    try:
        action()
    except ol.OfflineLinRLError as error:
        message = str(error)
    else:
        message = "It was not refused."
    assert words in message, message


def vector_of(envs):
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([lambda env=env: env for env in envs])


def arrays_of(buffer, *more):
    names = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts", *more)
    return {name: getattr(buffer, name) for name in names}


@check("stable_baselines3")
def baselines_replay_buffers(folder):
    from stable_baselines3 import DQN

    for count, capacity in ((1, 500), (3, 500), (1, 37), (3, 37), (2, 50)):
        envs = [Recorded() for _ in range(count)]
        model = DQN("MlpPolicy", vector_of(envs), buffer_size=capacity * count, seed=0).learn(100 * count)
        buffer = model.replay_buffer
        episodes = held_episodes(envs, capacity)
        assert_holds(ol.load_dataset(buffer), episodes)
        np.savez(folder / "buffer.npz", **arrays_of(buffer, "pos", "full"))
        assert_holds(ol.read_log(folder / "buffer.npz"), episodes)
        if not buffer.full:
            np.savez(folder / "buffer.npz", **arrays_of(buffer))
            assert_holds(ol.read_log(folder / "buffer.npz"), episodes)


@check("stable_baselines3")
def baselines_dicts_and_two_runs(folder):
    from stable_baselines3 import DQN

    envs = [Recorded(nested=True) for _ in range(2)]
    model = DQN("MultiInputPolicy", vector_of(envs), buffer_size=90, seed=0).learn(80).learn(40)
    dataset = ol.load_dataset(model.replay_buffer)
    assert_holds(dataset, held_episodes(envs, 45))
    assert dataset.observation_space == envs[0].observation_space


@check("stable_baselines3")
def baselines_saved_memory(folder):
    from stable_baselines3 import DQN

    settings = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
    for capacity in (500, 37):
        envs = [Recorded() for _ in range(2)]
        model = DQN("MlpPolicy", vector_of(envs), buffer_size=2 * capacity, seed=0, **settings).learn(200)
        dataset = ol.load_dataset(model.replay_buffer)
        episodes = held_episodes(envs, capacity)
        assert_holds(dataset, episodes, next_observations=False, endings=False)
        after = np.concatenate([episode.observations[1:] for episode in episodes])
        np.testing.assert_equal(dataset.next_observations[~dataset.terminations], after[~dataset.terminations])


@check("stable_baselines3")
def baselines_scaled_amounts(folder):
    from stable_baselines3 import SAC

    env = Recorded(amounts=True)
    model = SAC("MlpPolicy", env, buffer_size=1000, learning_starts=50, batch_size=8, seed=0).learn(60)
    assert model.replay_buffer.actions.max() <= 1
    assert_holds(ol.load_dataset(model.replay_buffer), held_episodes([env]))
    assert_plays(model, Recorded(amounts=True), lambda obs: model.predict(obs, deterministic=True)[0])


@check("stable_baselines3")
def baselines_refusals(folder):
    from stable_baselines3 import DQN, PPO

    model = DQN("MlpPolicy", Recorded(), buffer_size=100).learn(20)
    model.save(folder / "model.zip")
    model.save_replay_buffer(folder / "buffer.pkl")
    for name in ("model.zip", "buffer.pkl"):
        assert_refused(lambda name=name: ol.load_dataset(folder / name), "load it yourself")
    assert ol.load_dataset(pickle.loads((folder / "buffer.pkl").read_bytes())).n_steps == 20
    assert_refused(lambda: ol.load_dataset(PPO("MlpPolicy", Recorded()).rollout_buffer), "adds a value estimate")


def assert_plays(model, env, function):
    """Check that the model acts as the function does, which calls it in its library's way: in play and on a log."""
    played, expected = (ol.collect(env, 10, policy=policy, horizon=TIME_LIMIT, seed=1) for policy in (model, function))
    np.testing.assert_allclose(played.actions, expected.actions, atol=1e-5)
    log = ol.collect(env, 60, horizon=TIME_LIMIT, seed=2)
    np.testing.assert_allclose(ol.estimate_value(model, log).mean, ol.estimate_value(function, log).mean, rtol=1e-3)


@check("stable_baselines3")
def baselines_models(folder):
    from stable_baselines3 import DQN, PPO
    from stable_baselines3.common.vec_env import VecNormalize

    for model, env in (
        (PPO("MlpPolicy", Recorded(), seed=0), Recorded()),
        (PPO("MlpPolicy", Recorded(), seed=0).policy, Recorded()),
        (DQN("MultiInputPolicy", Recorded(nested=True), buffer_size=10, seed=0), Recorded(nested=True)),
    ):
        assert_plays(model, env, lambda obs, model=model: model.predict(obs, deterministic=True)[0])
    scaled = VecNormalize(vector_of([Recorded()]))
    trained = PPO("MlpPolicy", scaled, n_steps=32, batch_size=32, seed=0).learn(32)
    assert_plays(trained, Recorded(), lambda obs: trained.predict(scaled.normalize_obs(obs), deterministic=True)[0])


@check("sb3_contrib")
def masked_and_recurrent_models(folder):
    from sb3_contrib import MaskablePPO, RecurrentPPO

    masked = MaskablePPO("MlpPolicy", Recorded(masked=True), seed=0)
    assert_plays(
        masked, Recorded(masked=True), lambda obs, mask: masked.predict(obs, deterministic=True, action_masks=mask)[0]
    )
    recurrent = RecurrentPPO("MlpLstmPolicy", Recorded(amounts=True), seed=0)
    recurrent.policy.action_net.bias.data += 5  # Away from the bound, where every amount would be clipped.
    recurrent.policy.action_net.weight.data *= 100
    played = ol.collect(gym.vector.SyncVectorEnv([lambda: Recorded(amounts=True)] * 3), 6, policy=recurrent, seed=0)
    expected = []
    state = None
    for observation, ends in zip(played.observations, played.terminations | played.truncations, strict=True):
        action, state = recurrent.predict(observation, state, deterministic=True)
        expected.append(action)
        state = None if ends else state
    np.testing.assert_allclose(played.actions, expected, atol=1e-5)
    assert_refused(lambda: ol.estimate_value(recurrent, played), "is recurrent")


@check("imitation")
def imitation_trajectories(folder):
    from imitation.data import rollout, serialize

    for settings in ({}, {"amounts": True}, {"nested": True}):
        env = Recorded(**settings)
        trajectories = rollout.generate_trajectories(
            None, vector_of([env]), rollout.make_min_episodes(12), np.random.default_rng(0)
        )
        by_start = {episode.observations[0].tobytes(): episode for episode in env.episodes}  # They come shuffled.
        places = [trajectory.obs.get("place") if env.nested else trajectory.obs for trajectory in trajectories]
        episodes = [by_start[visited[0].tobytes()] for visited in places]
        sources = [trajectories, rollout.flatten_trajectories_with_rew(trajectories)]
        if not env.nested:  # imitation cannot save those.
            serialize.save(folder / "saved", trajectories)
            serialize.load(folder / "saved").dataset.save_to_disk(folder / "shards", num_shards=3)
            sources += [folder / "saved", folder / "shards", serialize.load(folder / "saved")]
        for source in sources:
            assert_holds(ol.load_dataset(source), episodes, endings=False)


@check("imitation")
def imitation_archives(folder):
    """imitation now only reads this format, so its reader says what the file means."""
    from imitation.data import serialize

    arrays = {"obs": np.arange(9.0)[:, None], "acts": np.arange(6) % 2, "rews": np.arange(6.0), "indices": [1, 4]}
    np.savez_compressed(folder / "old.npz", **arrays, terminal=[True, False, True], infos=np.array([{}] * 6))
    ours, theirs = ol.load_dataset(folder / "old.npz"), ol.load_dataset(serialize.load(folder / "old.npz"))
    for column in ("observations", "next_observations", "actions", "rewards", "terminations", "truncations"):
        np.testing.assert_equal(getattr(ours, column), getattr(theirs, column))


def tianshou_collector(envs, buffer):
    from tianshou.algorithm.algorithm_base import Policy
    from tianshou.data import Batch, Collector
    from tianshou.env import DummyVectorEnv

    space = envs[0].action_space

    class Random(Policy):
        def forward(self, batch, state=None, **_):
            count = len(batch.obs)
            rng = np.random.default_rng()
            return Batch(act=rng.normal(size=(count, 1)) if isinstance(space, Box) else rng.integers(3, size=count))

    policy = Random(action_space=space, action_scaling=isinstance(space, Box))
    collector = Collector(policy, DummyVectorEnv([lambda env=env: env for env in envs]), buffer)
    collector.reset()
    return collector


@check("tianshou")
def tianshou_buffers(folder):
    from tianshou.data import PrioritizedVectorReplayBuffer, ReplayBuffer, VectorReplayBuffer

    for buffer, settings in (
        (ReplayBuffer(500), {}),
        (ReplayBuffer(37), {"masked": True}),
        (ReplayBuffer(50), {"nested": True}),
        (ReplayBuffer(37, ignore_obs_next=True, stack_num=2), {}),
        (VectorReplayBuffer(1500, 3), {"nested": True}),
        (VectorReplayBuffer(111, 3), {}),
        (PrioritizedVectorReplayBuffer(111, 3, alpha=0.6, beta=0.4), {}),
    ):
        envs = [Recorded(**settings) for _ in range(getattr(buffer, "buffer_num", 1))]
        tianshou_collector(envs, buffer).collect(n_step=100 * len(envs))
        buffer.save_hdf5(folder / "buffer.hdf5", compression="gzip")
        has_next = not buffer.options["ignore_obs_next"]
        episodes = held_episodes(envs, buffer.maxsize // len(envs))
        for source in (buffer, folder / "buffer.hdf5"):
            dataset = ol.load_dataset(source)
            assert_holds(dataset, episodes, next_observations=has_next, endings=has_next)
            if settings.get("masked"):
                later = ~np.roll(dataset.terminations | dataset.truncations, 1)
                forbidden = (3 * dataset.observations[later, 0]).astype(int)
                np.testing.assert_equal(dataset.action_masks[later].argmin(axis=1), forbidden)


@check("tianshou")
def tianshou_scaled_amounts(folder):
    from tianshou.data import VectorReplayBuffer

    envs = [Recorded(amounts=True) for _ in range(2)]
    buffer = VectorReplayBuffer(400, 2)
    collector = tianshou_collector(envs, buffer)
    collector.collect(n_step=100)
    assert "environment's units" in str(ol.load_dataset(buffer).metadata["notes"])
    buffer.act[:] = collector.policy.map_action(buffer.act)
    assert_holds(ol.load_dataset(buffer), held_episodes(envs))


@check("d3rlpy")
def d3rlpy_files_and_models(folder):
    import d3rlpy

    for amounts, config in ((False, d3rlpy.algos.DQNConfig()), (True, d3rlpy.algos.TD3Config())):
        log = ol.collect(Recorded(amounts=amounts), 20, seed=0)
        columns = (log.observations, log.actions, log.rewards, log.terminations, log.truncations)
        theirs = d3rlpy.dataset.MDPDataset(*map(np.array, columns))
        with (folder / "dump.h5").open("w+b") as file:
            theirs.dump(file)
        ours = ol.load_dataset(folder / "dump.h5")
        np.testing.assert_equal(ours.returns, log.returns)
        np.testing.assert_equal(ours.actions, log.actions)
        model = config.create()
        model.build_with_dataset(theirs)
        assert_plays(model, Recorded(amounts=amounts), lambda obs, model=model: model.predict(obs[None])[0])
