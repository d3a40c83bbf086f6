"""The game agents: against the pseudocode, by reduction, and what each promises."""

import gymnasium as gym
import numpy as np
import pytest

import offline_linrl as ol
from tests import literal
from tests.helpers import AGENTS, at, make, q_table, rebuilt

KINDS = [kind for kind in AGENTS if kind._players == 2]
PAIRS = [(ol.PMVI, ol.PEVI), (ol.LinPMVIADV, ol.LinPEVIADV), (ol.LinPMVIADVPlus, ol.LinPEVIADVPlus)]
every_agent = pytest.mark.parametrize("kind", KINDS)
ENV = make("RandomLinearGame", n_states=4, n_actions=(3, 4), dimension=5, horizon=3)
DATA = ol.collect(ENV, 600, seed=0)


def bounds(agent, n_states):
    return np.array([[agent.value_bounds(at(s, t)) for s in range(n_states)] for t in range(agent.horizon_)])


@pytest.mark.parametrize("kind", [ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus])
def test_values_match_the_pseudocode(kind):
    env = make("UnequalVarianceGame", horizon=12)
    phi, (data, other) = env.features.array, (ol.collect(env, 300, seed=seed) for seed in (0, 1))
    rows, other_rows = literal.episodes_of(data), literal.episodes_of(other)
    plus = kind is ol.LinPMVIADVPlus
    agent = kind(bonus_scale=0.02).fit(data, **({"variance_data": other} if plus else {}))
    for column, sign in enumerate((1, -1)):
        if plus:
            q, v, largest = literal.plus(phi, rows, other_rows, 0.02, sign=sign, value=literal.game_value)
            assert largest > 8
        else:
            beta = 0.02 * 12 * (6 if kind is ol.PMVI else np.sqrt(6))
            q, v, _ = literal.value_iteration(phi, rows, sign * beta, 1, value=literal.game_value)
        np.testing.assert_allclose(bounds(agent, 6)[..., column], v[:-1], rtol=0, atol=1e-7)
        for t, s in np.ndindex(12, 6):
            x, y = agent.strategies(at(s, t))
            assert ((x @ q[t, s]).min() if sign > 0 else (q[t, s] @ y).max()) == pytest.approx(v[t, s], abs=1e-7)


@pytest.mark.parametrize(("game", "single"), PAIRS)
def test_an_opponent_with_one_action_gives_the_single_agent(game, single):
    data = ol.collect(make("UnequalVariance", horizon=10), 400, seed=0)
    table = ol.features.Table(data.features.array[:, :, None])
    pairs = np.column_stack([data.actions, np.zeros(data.n_steps, int)])
    two = game().fit(rebuilt(data, actions=pairs, features=table, action_space=None))
    one = single().fit(data)
    np.testing.assert_allclose(bounds(two, 6)[..., 0], q_table(one, 6).max(axis=2), atol=1e-10)
    assert [two.act(at(s, 0))["player_0"] for s in range(4)] == [one.act(at(s, 0)) for s in range(4)]


@every_agent
@pytest.mark.parametrize("shift", [0, -0.3])
def test_swapping_the_players_mirrors_the_result(kind, shift):
    data = rebuilt(DATA, rewards=DATA.rewards + shift)
    table = ol.features.Table(DATA.features.array.swapaxes(1, 2))
    swapped = rebuilt(data, actions=data.actions[:, ::-1], rewards=-data.rewards, features=table, action_space=None)
    agent, mirror = kind().fit(data), kind().fit(swapped)
    np.testing.assert_allclose(bounds(mirror, 4), -bounds(agent, 4)[..., ::-1], atol=1e-9)
    for state in range(4):
        np.testing.assert_allclose(
            np.hstack(mirror.strategies(at(state, 0))[::-1]), np.hstack(agent.strategies(at(state, 0))), atol=1e-7
        )


@every_agent
def test_naming_the_other_maximizer_mirrors_the_result(kind):
    agent, mirror = kind().fit(DATA), kind().fit(ol.collect(ENV, 600, seed=0, maximizer="player_1"))
    assert mirror.players_ == ("player_1", "player_0")
    np.testing.assert_allclose(bounds(mirror, 4), -bounds(agent, 4)[..., ::-1], atol=1e-9)
    assert ol.duality_gap(mirror, ENV) == pytest.approx(ol.duality_gap(agent, ENV))
    assert ol.evaluate(mirror, ENV, 50, seed=0).mean == pytest.approx(-ol.evaluate(agent, ENV, 50, seed=0).mean)


@every_agent
def test_biased_matching_pennies(kind):
    env = ol.envs.LinearGame(np.eye(4).reshape(1, 2, 2, 4), np.ones((1, 4, 1)), [[3, -1, -2, 1]], [1])
    agent = kind().fit(ol.collect(env, 40_000, seed=0))
    np.testing.assert_allclose(agent.strategies(at(0, 0)), [[3 / 7, 4 / 7], [2 / 7, 5 / 7]], atol=2e-3)
    np.testing.assert_allclose(agent.value_bounds(at(0, 0)), 1 / 7, atol=0.02)
    assert ol.nash_value(env) == pytest.approx(1 / 7)


def test_the_gap_falls_at_the_square_root_rate():
    env, counts = make("RandomLinearGame"), [400, 1600, 6400, 25_600]
    gaps = [
        np.mean([ol.duality_gap(ol.LinPMVIADVPlus().fit(ol.collect(env, k, seed=seed)), env) for seed in range(8)])
        for k in counts
    ]
    assert np.polyfit(np.log(counts), np.log(gaps), 1)[0] == pytest.approx(-0.5, abs=0.15)


@every_agent
def test_acting_draws_from_the_strategies_with_the_agents_own_generator(kind):
    agent = kind(seed=1).fit(DATA)
    state = max(range(4), key=lambda s: -agent.strategies(at(s, 0))[0].max())
    observations = dict.fromkeys(ENV.possible_agents, at(state, 0))
    draws = [agent.act(observations) for _ in range(400)]
    for name, strategy in zip(ENV.possible_agents, agent.strategies(observations), strict=True):
        np.testing.assert_allclose(
            np.bincount([draw[name] for draw in draws], minlength=len(strategy)) / 400, strategy, atol=0.08
        )
        np.testing.assert_array_equal(agent.player(name).action_probabilities(at(state, 0)), strategy)
    assert [agent.fit(DATA).act(observations), agent.act(observations)] == draws[:2]
    assert agent.act(observations, mask={"player_1": [0, 0, 1, 0]})["player_1"] == 2
    assert agent.player("player_0").act(at(state, 0), mask=[0, 1, 0]) == 1
    with pytest.raises(ol.InputError, match="The players are"):
        agent.player("referee")


@every_agent
def test_saving(kind, tmp_path):
    agent = kind(seed=2, discount=0.9).fit(DATA)
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    assert repr(loaded) == repr(agent)
    np.testing.assert_array_equal(bounds(loaded, 4), bounds(agent, 4))
    assert [loaded.act(at(0, 0)) for _ in range(9)] == [agent.act(at(0, 0)) for _ in range(9)]


@every_agent
def test_states_never_seen_get_strategies(kind):
    env = make("ContinuousLinearGame", n_actions=3, horizon=2)
    assert ol.duality_gap(kind().fit(ol.collect(env, 4000, seed=0)), env) < ol.duality_gap(None, env) / 2
    wider = rebuilt(
        DATA,
        observations=DATA.observations["state"],
        next_observations=DATA.next_observations["state"],
        features=None,
        observation_space=gym.spaces.Discrete(5),
    )
    np.testing.assert_allclose(kind().fit(wider).strategies(4, step=0)[0], 1 / 3)


def test_agents_and_datasets_must_agree_on_the_players():
    with pytest.raises(ol.InputError, match="is a game's"):
        ol.PEVI().fit(DATA)
    with pytest.raises(ol.InputError, match="for two-player games"):
        ol.PMVI().fit(ol.collect(make("TwoState"), 3))


def test_a_batch_draws_from_the_strategies():
    agent = ol.LinPMVIADVPlus(seed=0).fit(DATA)
    draws = agent.act_batch(np.ones(4000, int), step=0)
    for actions, strategy in zip(draws.values(), agent.strategies(at(1, 0)), strict=True):
        np.testing.assert_allclose(np.bincount(actions, minlength=len(strategy)) / 4000, strategy, atol=0.03)
