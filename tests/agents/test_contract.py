"""What every single agent promises."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import offline_linrl as ol
from tests.helpers import AGENTS, assert_same_data, at, from_episodes, make, q_table, rebuilt

KINDS = [kind for kind in AGENTS if kind._players == 1]
LEARNERS = [kind for kind in KINDS if kind.__name__ != "BehaviorCloning"]
every_agent, every_learner = pytest.mark.parametrize("kind", KINDS), pytest.mark.parametrize("kind", LEARNERS)
ENV = make("RandomLinear", n_states=6, n_actions=3, dimension=4, horizon=5)
DATA = ol.collect(ENV, 200, seed=0)


def choices(agent):
    return [[agent.act(at(s, t)) for s in range(6)] for t in range(5)]


@every_agent
def test_fit_starts_afresh_and_touches_nothing(kind):
    agent = kind(seed=0)
    assert agent.fit(ol.collect(make("TwoState", horizon=3), 20, seed=0)) is agent
    np.testing.assert_array_equal(q_table(agent.fit(DATA), 6), q_table(kind(seed=0).fit(DATA), 6))
    assert_same_data(DATA, ol.collect(ENV, 200, seed=0))


@every_agent
def test_acting(kind):
    agent = kind().fit(DATA)
    for state in range(6):
        action, probabilities = agent.act(at(state, 2)), agent.action_probabilities(state, step=2)
        assert ENV.action_space.contains(action)
        assert probabilities[action] == probabilities.sum() == 1
        assert agent.act(state, step=2, mask=np.arange(3) != action) != action
    for call, message in [
        (lambda: agent.act(0, step=-1), "step must be"),
        (lambda: agent.act(6, step=0), r"Discrete\(6\)"),
        (lambda: agent.act(0, step=0, mask=[0, 0, 0]), "at least one action"),
        (lambda: agent.act(0, step=0, mask=[1, 1]), "each of 3 actions"),
        (lambda: agent.act(0, step=0, mask=[0, 1, 2]), "0 or 1"),
        (lambda: agent.act(ENV.reset()), "pass the first"),
        (lambda: kind().act(0, step=0), "Call fit"),
        (lambda: kind().fit(np.zeros(3)), "must be a Dataset"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            call()


def test_a_stepwise_agent_says_what_is_missing():
    agent = ol.LSVI().fit(DATA)
    with pytest.raises(ol.InputError, match="Pass step="):
        agent.act(0)
    with pytest.raises(ol.InputError, match="steps 0 to 4, but step 5"):
        agent.act(at(0, 5))


@every_agent
@pytest.mark.parametrize("features", [None, ol.features.OneHot()], ids=["dense", "diagonal"])
def test_saving_keeps_type_settings_and_values(kind, features, tmp_path):
    agent = kind(discount=0.9, seed=3, features=features).fit(DATA)
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    assert (type(loaded), repr(loaded), choices(loaded)) == (kind, repr(agent), choices(agent))
    np.testing.assert_array_equal(q_table(loaded, 6), q_table(agent, 6))


def test_save_load_in_a_new_process_save_load(tmp_path):
    agents = [kind(discount=0.95).fit(DATA) for kind in KINDS]
    paths = [tmp_path / f"{index}.h5" for index in range(len(agents))]
    for agent, path in zip(agents, paths, strict=True):
        agent.save(path)
    code = "import sys, offline_linrl as ol\nfor p in sys.argv[1:]: ol.load_agent(p).save(p + '.again')"
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
    for agent, path in zip(agents, paths, strict=True):
        again = ol.load_agent(f"{path}.again")
        assert repr(again) == repr(agent)
        np.testing.assert_array_equal(q_table(again, 6), q_table(agent, 6))


@every_agent
def test_fitting_from_files_equals_fitting_from_memory(kind, tmp_path):
    parts = DATA.split(0.3, seed=0)
    for name, part in zip("ab", parts, strict=True):
        part.save(tmp_path / name)
    from_files, whole = kind().fit([tmp_path / "a", tmp_path / "b"]), rebuilt(parts[0] + parts[1])
    np.testing.assert_allclose(q_table(from_files, 6), q_table(kind().fit(whole), 6), atol=1e-8)


@every_learner
@pytest.mark.parametrize("shift", [0, -0.4])
def test_rescaled_rewards_give_the_same_policy(kind, shift):
    small, large = (kind().fit(rebuilt(DATA, rewards=(DATA.rewards + shift) * scale)) for scale in (1, 1000))
    assert choices(small) == choices(large)
    np.testing.assert_allclose(q_table(large, 6), 1000 * q_table(small, 6), rtol=1e-7, atol=1e-6)


@every_agent
@pytest.mark.parametrize("reward", [0.0, 3.0, -2.0])
def test_constant_rewards_give_no_nan(kind, reward):
    assert np.isfinite(q_table(kind().fit(rebuilt(DATA, rewards=np.full(DATA.n_steps, reward))), 6)).all()


@every_learner
def test_the_shortest_path_wins_at_minus_one_a_step(kind):
    short = [(0, 1, -1, 3), "terminated"]
    long = [(0, 0, -1, 1), (1, 0, -1, 2), (2, 0, -1, 3), "terminated"]
    agent = kind().fit(from_episodes(*[long] * 300, *[short] * 100, horizon=5))
    assert agent.act(0, step=0) == 1
    assert agent.act(1, step=1) == 0  # Action 1 was never tried there.


@every_agent
@pytest.mark.parametrize("features", [None, ol.features.Table(np.eye(4)[None])], ids=["diagonal", "dense"])
def test_an_action_never_logged_is_not_preferred(kind, features):
    episodes = [[(0, action, -1 - action, 0), "terminated"] for action in (0, 1, 2)] * 30
    agent = kind(features=features).fit(from_episodes(*episodes, action_space=gym.spaces.Discrete(4)))
    assert len(agent.q_values(0, step=0)) == 4
    assert agent.act(0, step=0) == 0


@every_learner
def test_a_masked_action_stays_out_of_the_backup(kind):
    """In state 1 action 0 pays most, but it is legal only when state 1 is reached from state 4."""
    trap = [(0, 0, 0, 1), (1, 1, 0.1, 3), "terminated"]
    fair = [(0, 1, 0, 2), (2, 1, 0.6, 3), "terminated"]
    lucky = [(4, 0, 0, 1), (1, 0, 1, 3), "terminated"]
    masks = [[1, 1], [0, 1], [1, 1], [1, 1], [1, 1], [1, 1]] * 400
    assert kind().fit(from_episodes(*[trap, fair, lucky] * 400, action_masks=masks)).act(0, step=0) == 1
    assert kind().fit(from_episodes(*[trap, fair, lucky] * 400)).act(0, step=0) == 0


@every_learner
def test_discounting_prefers_the_earlier_reward(kind):
    now, later = [(0, 0, 0.6, 2), "terminated"], [(0, 1, 0, 1), (1, 0, 1, 2), "terminated"]
    data = from_episodes(*[now, later] * 400)
    assert [kind(discount=discount).fit(data).act(0, step=0) for discount in (0.3, 1)] == [0, 1]


@every_agent
def test_a_batch_acts_as_each_observation_does(kind):
    agent, rng = kind().fit(DATA), np.random.default_rng(0)
    states, steps, masks = (
        rng.integers(6, size=40),
        rng.integers(5, size=40),
        np.eye(3)[rng.integers(3, size=40)] == 0,
    )
    expected = [agent.act(s, step=t, mask=m) for s, t, m in zip(states, steps, masks, strict=True)]
    assert agent.act_batch({"state": states, "step": steps}, masks=masks).tolist() == expected
    assert agent.act_batch(states, step=2).tolist() == [agent.act(at(s, 2)) for s in states]
    with pytest.raises(ol.InputError, match="step must be one number or 40"):
        agent.act_batch(states, step=[0, 1])
