"""Stable-Baselines3's buffers, loaded and as arrays."""

import pickle
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete

import offline_linrl as ol
from offline_linrl.cli import main
from tests.helpers import assert_same_data

COLUMNS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def filled(steps, capacity, environments=2, saves_memory=False):
    """Episodes of three steps, the second of every two cut by a time limit. Step t of copy e earns 100 e + t."""
    shape = capacity, environments
    buffer = SimpleNamespace(
        observations=np.zeros((*shape, 1), np.float32),
        next_observations=np.zeros((*shape, 1), np.float32),
        actions=np.zeros((*shape, 1), np.int64),
        **{name: np.zeros(shape, np.float32) for name in ("rewards", "dones", "timeouts")},
        pos=steps % capacity,
        full=steps >= capacity,
        n_envs=environments,
        optimize_memory_usage=saves_memory,
        handle_timeout_termination=not saves_memory,
        observation_space=Box(0, 1000, (1,), np.float32),
        action_space=Discrete(3),
    )
    for step in range(steps):
        row = step % capacity
        numbers = 100 * np.arange(environments) + step
        done = step % 3 == 2
        after = numbers + (0.5 if done else 1)
        buffer.observations[row, :, 0] = buffer.rewards[row] = numbers
        buffer.actions[row] = step % 2
        buffer.dones[row] = done
        if saves_memory:
            buffer.observations[(row + 1) % capacity, :, 0] = after
        else:
            buffer.next_observations[row, :, 0] = after
            buffer.timeouts[row] = step % 6 == 5
    return buffer


def saved(path, buffer, names=(*COLUMNS, "pos", "full")):
    np.savez(path / "buffer.npz", **{name: getattr(buffer, name) for name in names})
    return path / "buffer.npz"


def test_each_environment_has_its_own_episodes():
    with pytest.warns(ol.OfflineLinRLWarning, match="unfinished when the recording stopped: 2"):
        data = ol.load_dataset(filled(7, 20))
    assert data.returns.tolist() == [3, 12, 6, 303, 312, 106]
    assert data._endings.tolist() == [True, False, False] * 2
    assert data._censored.tolist() == [False, False, True] * 2
    assert data.next_observations[:7, 0].tolist() == [1, 2, 2.5, 4, 5, 5.5, 7]
    assert data.action_space == Discrete(3)


@pytest.mark.parametrize("steps", [8, 9, 12, 16, 21])
@pytest.mark.parametrize("saves_memory", [False, True])
def test_an_episode_whose_start_is_overwritten_is_left_out(steps, saves_memory):
    with pytest.warns(ol.OfflineLinRLWarning, match="may have overwritten: 2"):
        data = ol.load_dataset(filled(steps, 8, saves_memory=saves_memory))
    kept = list(range(((steps - 8) // 3 + 1) * 3, steps))
    assert data.rewards.tolist() == data.observations.ravel().tolist() == kept + [100 + step for step in kept]
    going_on = data.rewards % 100 % 3 != 2
    assert (data.next_observations.ravel() - data.rewards)[going_on].tolist() == [1] * going_on.sum()


@pytest.mark.parametrize(("steps", "environments"), [(7, 2), (21, 2), (7, 1), (21, 1)])
def test_saved_arrays_give_what_the_buffer_gives(steps, environments, tmp_path):
    buffer = filled(steps, 10, environments)
    for read in (ol.load_dataset, ol.read_log):
        assert_same_data(read(saved(tmp_path, buffer)), ol.load_dataset(buffer))
    assert_same_data(ol.load_dataset(saved(tmp_path, buffer, (*COLUMNS, "pos"))), ol.load_dataset(buffer))


@pytest.mark.parametrize("saves_memory", [False, True])
def test_blank_rows_are_no_steps(saves_memory, tmp_path):
    names = [name for name in COLUMNS if name != "next_observations" or not saves_memory]
    with pytest.warns(ol.OfflineLinRLWarning, match="last 13 rows are blank"):
        data = ol.read_log(saved(tmp_path, filled(7, 20, saves_memory=saves_memory), names))
    assert data.returns.tolist() == [3, 12, 6, 303, 312, 106]


def test_arrays_that_wrapped_unseen_give_no_false_start(tmp_path):
    data = ol.load_dataset(saved(tmp_path, filled(23, 16), COLUMNS))
    assert sorted(data.observations[np.cumsum(data.lengths) - data.lengths, 0] % 100) == sorted([9, 12, 15, 18, 21] * 2)


def test_arrays_of_zeros_are_read_with_a_warning(tmp_path):
    arrays = {name: np.zeros((3, 4, 2)) for name in COLUMNS[:2]} | {"actions": np.zeros((3, 4, 1), int)}
    np.savez(tmp_path / "a.npz", **arrays, rewards=np.zeros((3, 4)), dones=np.zeros((3, 4)))
    with pytest.warns(ol.OfflineLinRLWarning, match="without the buffer's pos and full"):
        assert ol.read_log(tmp_path / "a.npz").lengths.tolist() == [3] * 4


def test_one_environment_in_order_stays_a_table(tmp_path):
    buffer = filled(12, 13, environments=1)
    np.savez(tmp_path / "a.npz", **{name: getattr(buffer, name)[:12] for name in COLUMNS})
    table = ol.read_log(tmp_path / "a.npz", horizon=5)
    assert table.metadata["log"]["columns"]["reward"] == "rewards"
    assert ol.LSVI().fit(tmp_path / "a.npz").act({"observations": 1.0}, step=0) in (0, 1)
    assert ol.load_dataset(tmp_path / "a.npz").returns.tolist() == table.returns.tolist()


def test_keywords_for_tables_are_refused(tmp_path):
    with pytest.raises(ol.InputError, match=r"horizon is for tables.*load_dataset"):
        ol.read_log(saved(tmp_path, filled(7, 20)), horizon=3)


def test_everything_that_takes_data_takes_a_buffer(tmp_path, capsys):
    buffer = filled(60, 100)
    agent = ol.LSVI().fit(saved(tmp_path, buffer))
    assert ol.LSVI().fit([buffer, buffer]).horizon_ == 3
    assert ol.estimate_value(agent, buffer).episodes == 40
    assert ol.improve(buffer).verdict
    for command in (["inspect"], ["import", "-o", str(tmp_path / "a.h5")], ["export", "-o", str(tmp_path / "a.csv")]):
        with pytest.raises(SystemExit) as stop:
            main([*command, str(tmp_path / "buffer.npz")])
        assert not stop.value.code, capsys.readouterr()
    assert_same_data(ol.load_dataset(tmp_path / "a.h5"), ol.load_dataset(buffer))


def test_amounts_are_scaled_back(tmp_path):
    buffer = filled(3, 4, environments=1)
    buffer.action_space = Box(0, 10, (1,))
    buffer.actions = np.array([-1, 0, 0.5, 0], np.float32).reshape(4, 1, 1)
    with pytest.warns(ol.OfflineLinRLWarning, match="scaled back"):
        assert ol.load_dataset(buffer).actions.ravel().tolist() == [0, 5, 7.5]
    with pytest.warns(ol.OfflineLinRLWarning, match="may not be in the environment's units"):
        assert ol.load_dataset(saved(tmp_path, buffer)).actions.ravel().tolist() == [-1, 0, 0.5]
    buffer.actions = np.array([1, 0, 8, 0], np.float32).reshape(4, 1, 1)
    assert ol.load_dataset(buffer).actions.ravel().tolist() == [1, 0, 8]


def test_dicts_and_actions_of_several_parts(tmp_path):
    buffer = filled(3, 4)
    buffer.observation_space = Dict(level=buffer.observation_space, ward=Discrete(5))
    for name in COLUMNS[:2]:
        setattr(buffer, name, {"level": getattr(buffer, name), "ward": np.full((4, 2, 1), 4)})
    buffer.action_space = MultiDiscrete([2, 4])
    buffer.actions = np.tile(buffer.actions, 2)
    data = ol.load_dataset(buffer)
    assert data.observations["ward"].tolist() == [4] * 6
    assert data.actions[:3].tolist() == [[0, 0], [1, 1], [0, 0]]
    with pytest.raises(ol.InputError, match=r"never unpickled\. Pass the buffer itself"):
        ol.read_log(saved(tmp_path, buffer))


def test_buffers_that_cannot_be_read_say_why():
    with pytest.raises(ol.InputError, match="the buffer is empty"):
        ol.load_dataset(filled(0, 4))
    endless = filled(2, 2)
    with pytest.raises(ol.InputError, match="wrapped around and none begins"):
        ol.load_dataset(endless)
    del endless.dones
    with pytest.raises(ol.InputError, match="RolloutBuffer adds a value estimate"):
        ol.load_dataset(endless)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


@pytest.mark.parametrize("read", [ol.load_dataset, ol.read_log, ol.LSVI().fit])
def test_pickles_are_refused_with_the_remedy(read, tmp_path):
    for protocol in range(2, 6):
        (tmp_path / f"{protocol}.pkl").write_bytes(pickle.dumps([Trap()], protocol))
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", "{}")
        archive.writestr("policy.pth", pickle.dumps(Trap()))
    for path in tmp_path.iterdir():
        with pytest.raises(ol.FileError, match=r"If you trust it, load it yourself.*pass the loaded object"):
            read(path)


def test_pictures_with_their_channels_first_are_told_of():
    buffer = filled(3, 4)
    buffer.observation_space = Box(0, 255, (3, 16, 16), np.uint8)
    buffer.observations = buffer.next_observations = np.zeros((4, 2, 3, 16, 16), np.uint8)
    with pytest.warns(ol.OfflineLinRLWarning, match="channels come first"):
        assert ol.load_dataset(buffer).observation_space == buffer.observation_space
