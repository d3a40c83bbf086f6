"""What is assumed of a game is checked: a constant sum, the order of the moves, and that nothing is hidden."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pettingzoo
import pyspiel
import pytest
import shimmy
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.env_registry.spec import EnvSpec
from pettingzoo.utils import BaseParallelWrapper
from pettingzoo.utils.conversions import turn_based_aec_to_parallel

import offline_linrl as ol
from offline_linrl.cli import main
from offline_linrl.envs._loading import make_env
from offline_linrl.envs._reward_sums import RewardSums
from offline_linrl.evaluation._offpolicy.hidden_information import hidden_information
from tests.games import PLAYERS, RPS, HighCard, InTurn, Repeated, both, openspiel, rock_paper_scissors
from tests.helpers import ROOT, make


def first_to_match(a, b, step):
    """player_0 wins 1 when the actions match, unless player_1 has held out for three steps and wins 1."""
    return float(a == b), float(a != b and step == 3), a == b or step == 3


class TestConstantSum:
    def test_a_shared_reward_is_refused_with_the_sums(self):
        with pytest.raises(
            ol.InputError, match=r"sum to a constant over a game, but one game's sum to 4 and anoth.* 2"
        ):
            ol.collect(Repeated(lambda a, b, step: (1, 1, b == 1), 10), 100, seed=0)

    def test_a_general_sum_is_refused_where_all_games_are_cut(self):
        with pytest.raises(ol.InputError, match="sum to a constant"):
            ol.collect(Repeated(lambda a, b, step: (3 * b - a, 3 * a - b, False)), 20, horizon=3, seed=0)

    def test_a_draw_that_pays_nothing_is_refused(self):
        with pytest.raises(ol.InputError, match=r"sum to [01] and another's to [01]\."):
            ol.collect(Repeated(lambda a, b, step: (a > b, b > a, True)), 50, seed=0)

    def test_a_shared_score_that_is_always_lost_again_is_refused(self):
        with pytest.raises(ol.InputError, match="share one reward"):
            ol.collect(pettingzoo.make("aec", "classic/hanabi_v5"), 10, seed=0)

    def test_one_for_the_winner_is_the_same_game_as_plus_and_minus_one(self):
        log = ol.collect(Repeated(first_to_match), 4000, seed=0)
        assert log.metadata["game"]["reward_sum"] == 1
        assert ol.AdaptivePMVI().fit(log).value_bounds(both(0), step=0) == pytest.approx((7 / 8, 7 / 8), abs=0.05)

    def test_a_discount_needs_the_sum_to_come_at_fixed_steps(self):
        with pytest.raises(ol.InputError, match=r"discount=0.9.*pays its sum at different steps. Use discount=1"):
            ol.improve(ol.collect(Repeated(first_to_match), 50, seed=0), discount=0.9)
        at_the_end = Repeated(lambda a, b, step: (step == 3 and a == b, step == 3 and a != b, False), 3)
        agent = ol.PMVI(discount=0.9, radius=0).fit(ol.collect(at_the_end, 500, seed=0))
        assert agent.value_bounds(both(0), step=0)[0] == pytest.approx(0.81 / 2, abs=0.03)

    def test_games_cut_before_they_are_paid_give_the_minimiser_no_verdict(self):
        with pytest.warns(ol.OfflineLinRLWarning, match="cut at the horizon before that was paid"):
            log = ol.collect(Repeated(first_to_match), 100, horizon=2, seed=0)
        with pytest.raises(ol.InputError, match="longer horizon, or with maximizer='player_1'"):
            ol.improve(log, side="player_1")
        assert ol.evaluate(None, Repeated(first_to_match), 2000, horizon=2, seed=0).mean == pytest.approx(
            0.75, abs=0.03
        )

    def test_logs_with_different_sums_are_not_joined(self):
        shared = Repeated(lambda a, b, step: (a, a, True))
        logs = [ol.collect(shared, 3, policy=both(lambda obs, a=a: a)) for a in (0, 1)]
        with pytest.raises(ol.InputError, match="sum to 0 in one of these datasets and to 2 in another"):
            ol.Dataset.join(logs)

    @given(st.lists(st.lists(st.integers(0, 9), min_size=1, max_size=5), min_size=2, max_size=6), st.integers(1, 5))
    def test_a_pie_may_be_shared_out_at_any_pace_and_checked_in_parts(self, games, split):
        parts = RewardSums(), RewardSums()
        for number, slices in enumerate(games):
            rewards = [(0.1 * share, 0.0) for share in slices] + [(0.0, 7 - 0.1 * sum(slices))]
            parts[number >= split].add(rewards, finished=True)
        parts[0].merge(parts[1])
        parts[0].check_log()
        assert parts[0].finished == [pytest.approx(7)]
        assert parts[0].on_schedule == all(slices == games[0] for slices in games)
        with pytest.raises(ol.InputError, match=r"sum to 7 and another's to 7.01"):
            parts[0].add([(7, 0.01)], finished=True)


class TestSealedMoves:
    @pytest.mark.parametrize("env", [InTurn(rock_paper_scissors), openspiel("matrix_rps")], ids=["unsaid", "Shimmy"])
    def test_they_are_solved_as_simultaneous(self, env, tmp_path):
        rng = np.random.default_rng(0)
        ol.collect(env, 2000, policy=lambda obs: rng.choice(3, p=[0.6, 0.2, 0.2]), seed=0, path=tmp_path / "run.h5")
        log = ol.load_dataset(tmp_path / "run.h5")
        assert (log.actions.shape, list(tmp_path.iterdir())) == ((2000, 2), [tmp_path / "run.h5"])
        np.testing.assert_array_equal(log.rewards, RPS[tuple(log.actions.T)])

        result = ol.improve(log, side="player_1", seed=0)
        mine = result.agent.player("player_1")
        env.reset()
        cost = (RPS @ mine.action_probabilities(env.observe("player_1"))).max()
        assert result.harder_to_exploit
        assert result.gain.lower <= 0.4 - cost
        assert cost <= result.estimate.upper
        assert ol.evaluate(mine, env, 1000, opponent=lambda obs: 0, seed=0).mean == pytest.approx(0, abs=0.15)

    def test_a_round_is_paid_once(self):
        config = {"stage_game": {"name": "matrix_rps"}, "num_repetitions": 3}
        log = ol.collect(openspiel("repeated_game", **config), 20, seed=0)
        np.testing.assert_array_equal(log.rewards, RPS[tuple(log.actions.T)])
        assert log.n_steps == 60

    def test_where_it_cannot_be_told_the_error_says_how_to_declare_it(self, tmp_path):
        def clock(moves, name):
            return len(moves)

        with pytest.raises(ol.InputError, match=r"'player_0' never show, and unseen moves change.*is_parallelizable"):
            ol.collect(InTurn(rock_paper_scissors, clock), 200, seed=0, path=tmp_path / "run.h5")
        assert not list(tmp_path.iterdir())
        declared = InTurn(rock_paper_scissors, clock, is_parallelizable=True)
        declared.render_mode = None
        assert ol.collect(declared, 200, seed=0).actions.shape == (200, 2)
        hidden = ol.collect(InTurn(rock_paper_scissors, clock, hidden_information=True), 200, seed=0)
        assert ol.improve(hidden).hidden_information

    def test_that_is_found_where_no_state_recurs(self):
        class Windy(InTurn):
            def observation_space(self, agent):
                return gym.spaces.Box(0, 2, (2,), np.float64)

            def observe(self, agent):
                return np.array([self.wind, len(self.moves)])

            def reset(self, seed=None, options=None):
                super().reset(seed)
                self.wind = self.rng.random()

        with pytest.raises(ol.InputError, match="never show, and unseen moves change"):
            ol.collect(Windy(rock_paper_scissors), 5, seed=0)

    def test_moves_that_show_stay_turns(self):
        log = ol.collect(InTurn(rock_paper_scissors, lambda moves, name: moves[0] + 1 if moves else 0), 500, seed=0)
        assert log.actions.shape == (1000,)
        result = ol.improve(log, side="player_1")
        assert result.harder_to_exploit
        assert result.estimate.mean == pytest.approx(-1, abs=0.05)

    def test_a_game_with_too_many_moves_to_pair_stays_one_with_turns(self):
        assert ol.collect(pettingzoo.make("aec", "classic/chess_v6"), 2, horizon=2, seed=0).actions.shape == (4,)

    def test_a_table_of_sealed_moves_in_turn_gets_no_claim_about_a_best_reply(self):
        moves = np.random.default_rng(0).choice(3, (2000, 2), p=[0.6, 0.2, 0.2])
        rewards = np.column_stack([np.zeros(2000), RPS[tuple(moves.T)]])
        columns = {"player": PLAYERS * 2000, "x": 0, "action": moves.ravel(), "reward": rewards.ravel()}
        log = ol.read_log(pd.DataFrame({"episode": np.arange(4000) // 2, **columns}), reward_for="player_0")
        result = ol.improve(log, side="player_1")
        assert not result.harder_to_exploit
        assert "never show in what follows (if both players choose at the same time" in str(result)


class TestHiddenInformation:
    def test_the_log_shows_it_and_the_gain_against_the_logged_opponent_stays(self, tmp_path):
        env = HighCard()
        result = ol.improve(ol.collect(env, 4000, seed=0))
        assert "hidden information" in result.verdict
        assert not (result.improves)
        assert not (result.harder_to_exploit)
        for unknown in (result.estimate, result.logged, result.gain, result.exploiter_risk):
            assert (np.isnan(unknown.mean), unknown.lower, unknown.upper) == (True, -np.inf, np.inf)

        stays = [result.agent.player("player_0").action_probabilities(card, step=0)[1] for card in range(3)]
        gain = np.mean(np.subtract(stays, 0.5) * [0.5, 1.5, 2.5])  # Staying earns −½, ½ and 1½; folding −1.
        assert result.earns_more
        assert result.earns_more.gain.lower <= gain <= result.earns_more.gain.upper
        result.save_report(tmp_path / "report.html")
        for text in ((tmp_path / "report.html").read_text(), result._repr_html_(), str(result)):
            assert "hidden information" in text
            assert not {"nan", "inf", "-inf"} & set(text.replace("(", " ").split())

    @pytest.mark.parametrize(
        "env", [pettingzoo.make("aec", "classic/leduc_holdem_v4"), openspiel("phantom_ttt")], ids=["cards", "OpenSpiel"]
    )
    def test_a_known_one_is_remembered_through_files_and_joins(self, env, tmp_path):
        ol.collect(env, 3, seed=0, path=tmp_path / "run.h5")
        log = ol.load_dataset(tmp_path / "run.h5") + ol.collect(env, 3, seed=1)
        assert "known not to see the whole state" in hidden_information(log)

    def test_no_estimate_is_given(self):
        agent, log = ol.AdaptivePMVI().fit(ol.collect(HighCard(), 300, seed=0)), ol.collect(HighCard(), 600, seed=1)
        for estimate in (
            lambda: ol.estimate_value(agent, log),
            lambda: ol.estimate_value(agent.player("player_1"), log),
            lambda: ol.compare(agent, "logged", log),
        ):
            with pytest.warns(ol.OfflineLinRLWarning, match="hidden information"):
                found = estimate()
            assert (found.lower, found.upper, found.guarantees) == (-np.inf, np.inf, {})

    def test_the_command_line(self, tmp_path, capsys, monkeypatch):
        monkeypatch.chdir(tmp_path)
        ol.collect(HighCard(), 600, seed=0, path="cards.h5")
        with pytest.raises(SystemExit):
            main(["improve", "cards.h5", "--json"])
        printed = json.loads(capsys.readouterr().out)
        assert (printed["hidden_information"], printed["harder_to_exploit"]["gain"]["lower"]) == (True, None)
        with pytest.raises(SystemExit):
            main(["improve", "cards.h5", "--force"])
        assert "new agent, against a best reply" not in capsys.readouterr().out

    def test_private_cards_in_a_simultaneous_game(self):
        class Guess(Repeated):
            """player_1 wins by naming the card that only player_0 sees."""

            def reset(self, seed=None, options=None):
                self.card = int(np.random.default_rng(seed).integers(2))
                self.rules = lambda a, b, step: (float(b != self.card), float(b == self.card), True)
                return {"player_0": self.card, "player_1": 0}, super().reset()[1]

        result = ol.improve(ol.collect(Guess(None), 600, seed=0), side="player_1")
        assert not result.harder_to_exploit
        assert "when it sees both players' observations" in result.verdict

    @pytest.mark.parametrize(
        ("name", "episodes"),
        [
            ("offline_linrl/Soccer-v0", 1000),
            ("offline_linrl/RandomLinearGame-v0", 3000),
            ("offline_linrl/UnequalVarianceGame-v0", 500),
            ("offline_linrl/LowerBoundGame-v0", 500),
            ("offline_linrl/ContinuousLinearGame-v0", 200),
            (str(ROOT / "envs" / "patrol.py"), 1000),
            ("classic/rps_v2", 200),
            ("classic/tictactoe_v3", 300),
            ("classic/connect_four_v3", 30),
        ],
    )
    def test_games_that_hide_nothing_draw_no_word(self, name, episodes):
        with warnings.catch_warnings():
            warnings.simplefilter("error", ol.OfflineLinRLWarning)
            assert hidden_information(ol.collect(make_env(name, {}), episodes, seed=0)) is None

    def test_a_move_that_matters_long_after(self):
        def rules(moves, rng):
            if len(moves) < 22:
                return None
            return (1, -1) if moves[8] == moves[21] else (-1, 1)

        env = InTurn(rules, lambda moves, name: 25 + moves[0] if len(moves) == 1 else len(moves), actions=2)
        assert "earlier steps predict" in hidden_information(ol.collect(env, 300, seed=0))

    def test_a_rare_move_that_looks_like_a_common_one_is_not_given_its_value(self):
        costs = np.array([[0, -2, 0], [0, -2, 0], [0, 0.5, 0]])  # To player_1. The last row punishes its best column.

        def rules(moves, rng):
            return None if len(moves) < 2 else np.multiply([1, -1], costs[tuple(moves)] + rng.normal())

        env = InTurn(rules, lambda moves, name: 1 + (moves[0] > 0) if moves else 0)
        logged = {"player_0": ol.policies.Table([0.495, 0.495, 0.01]), "player_1": ol.policies.Table([0.7, 0.2, 0.1])}
        result = ol.improve(ol.collect(env, 2000, policy=logged, seed=0), side="player_1")
        mine = result.agent.player("player_1")
        worst = costs[2] @ mine.action_probabilities(2, step=1)
        assert worst > 0.1  # The logged strategy's.
        assert result.earns_more
        assert not result.harder_to_exploit
        assert worst <= result.estimate.upper
        assert worst <= ol.estimate_value(mine, ol.collect(env, 1000, policy=logged, seed=1)).upper

    def test_false_alarms_are_rare(self):
        env = make("RandomLinearGame", n_states=3, n_actions=2)
        assert not any(hidden_information(ol.collect(env, 300, seed=seed)) for seed in range(40))


class TestLibraries:
    def test_max_cycles_counts_rounds(self):
        env = InTurn(lambda moves, rng: (1, -1) if len(moves) == 6 else None, lambda moves, name: len(moves))
        env.max_cycles = 3
        log = ol.collect(env, 20, seed=0)
        assert (log.horizon, set(log.lengths), set(log.returns)) == (6, {6}, {1})
        assert ol.collect(pettingzoo.make("aec", "classic/rps_v2", max_cycles=3), 2).horizon == 3

    def test_shimmy_cuts_kuhn_poker_off_before_anyone_is_paid(self):
        with pytest.warns(ol.OfflineLinRLWarning) as heard:
            log = ol.collect(openspiel("kuhn_poker"), 20, seed=0)
        assert [str(warning.message)[:33] for warning in heard] == [
            "Shimmy cut off 20 of these 20 gam",
            "Every reward in these 20 episodes",
        ]
        with pytest.warns(ol.OfflineLinRLWarning, match="Every reward in these 20 episodes is 0"):
            ol.AdaptivePMVI().fit(log)

    def test_shimmy_forgets_the_settings_of_a_loaded_game(self):
        env = shimmy.OpenSpielCompatibilityV0(env=pyspiel.load_game("pig(winscore=10)"))
        with pytest.raises(ol.InputError, match=r"must not change at a reset.*game_name= and config="):
            ol.collect(env, 1)

    def test_a_wrapper_that_cannot_be_played_is_named(self):
        env = BaseParallelWrapper(turn_based_aec_to_parallel(pettingzoo.make("aec", "classic/tictactoe_v3")))
        with pytest.warns(ol.OfflineLinRLWarning, match=r"BaseParallelWrapper around .* has no effect"):
            ol.collect(env, 5, seed=0)

    @pytest.mark.parametrize(
        ("kind", "name", "arguments"),
        [
            ("aec", "classic/tictactoe-v3", {}),
            ("aec", "classic/go-v6", {"board_size": 5, "komi": 0.5}),
            ("aec", "classic/rps-v2", {"max_cycles": 2}),
            ("parallel", "classic/rps-v2", {"num_actions": 5}),
            ("aec", "classic/leduc_holdem-v4", {}),
        ],
    )
    def test_a_game_from_pettingzoo_make_is_remembered(self, kind, name, arguments, tmp_path, capsys):
        log = ol.collect(pettingzoo.make(kind, name, **arguments), 4, seed=0)
        assert [log.metadata[f"env_{key}"] for key in ("id", "arguments", "remakeable")] == [name, arguments, True]
        ol.BehaviorCloning().fit(log).save(tmp_path / "agent.h5")
        with pytest.raises(SystemExit) as stop:
            main(["evaluate", str(tmp_path / "agent.h5"), "--episodes", "2", "--json"])
        assert (stop.value.code, json.loads(capsys.readouterr().out)["environment"]) == (0, name)

    def test_a_game_that_cannot_be_made_again_is_not_said_to_be(self, monkeypatch):
        wrapped = BaseParallelWrapper(pettingzoo.make("parallel", "classic/rps_v2"))
        assert [ol.collect(wrapped, 1).metadata[key] for key in ("env_id", "env_remakeable")] == [
            "classic/rps-v2",
            False,
        ]

        class Stakes(Repeated):
            def __init__(self, stake=1):
                super().__init__(lambda a, b, step: (stake, -stake, True))

        monkeypatch.setitem(pettingzoo.parallel_registry, "stakes-v0", EnvSpec("stakes-v0", Stakes))
        origin = ol.collect(pettingzoo.make("parallel", "stakes-v0", stake=5), 1).metadata
        assert (origin["env_id"], origin["env_remakeable"]) == ("stakes-v0", False)
