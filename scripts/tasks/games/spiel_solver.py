"""An agent's true gains in an OpenSpiel game, by OpenSpiel's own algorithms."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyspiel
from open_spiel.python import policy as spiel_policy
from open_spiel.python.algorithms import best_response, expected_game_score

Chooser = Callable[[pyspiel.State, int, np.ndarray], np.ndarray]  # From a state, a player and a mask to probabilities.


class Gains(NamedTuple):
    """What a strategy gains on the logged one."""

    safety: float  # Against a best reply.
    earnings: float  # Against the logged opponent.


class _SpielPolicy(spiel_policy.Policy):
    """A `Chooser` as OpenSpiel's policy for both players. It asks once for each history."""

    def __init__(self, game: pyspiel.Game, choose: Chooser) -> None:
        super().__init__(game, [0, 1])
        self.choose = choose
        self.known: dict[tuple[str, int], np.ndarray] = {}

    def action_probabilities(self, state: pyspiel.State, player_id: int | None = None) -> dict[int, float]:
        player = state.current_player() if player_id is None else player_id
        legal = state.legal_actions(player)
        key = state.history_str(), player
        if key not in self.known:
            mask = np.isin(np.arange(self.game.num_distinct_actions()), legal)
            self.known[key] = self.choose(state, player, mask)
        return {action: self.known[key][action] for action in legal}


class Solver:
    """Exact values in the OpenSpiel game behind one of Shimmy's environments."""

    def __init__(self, env: Any) -> None:
        self.game = pyspiel.load_game(env.game_name, env.config or {})
        self.names = env.possible_agents
        self.shape = env.observation_space(self.names[0]).shape
        self.simultaneous = self.game.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS

    def gains(self, agent: Any, behavior: dict[str, Any], name: str) -> Gains:
        """What the agent truly gains on the behavior strategy, as the player of this name."""
        side = self.names.index(name)
        root = self.game.new_initial_state()
        learned = partial(self._agent_chooses, agent)

        def logged(state: pyspiel.State, player: int, mask: np.ndarray) -> np.ndarray:
            return behavior[self.names[player]].action_probabilities(0, mask=mask)

        def worst_case(strategy: Chooser) -> float:
            reply = best_response.BestResponsePolicy(self.game, 1 - side, _SpielPolicy(self.game, strategy))
            return -reply.value(root)

        def against_the_log(strategy: Chooser) -> float:
            def choose(state: pyspiel.State, player: int, mask: np.ndarray) -> np.ndarray:
                return strategy(state, player, mask) if player == side else logged(state, player, mask)

            both = _SpielPolicy(self.game, choose)
            return expected_game_score.policy_value(root, both if self.simultaneous else [both, both])[side]

        return Gains(worst_case(learned) - worst_case(logged), against_the_log(learned) - against_the_log(logged))

    def _agent_chooses(self, agent: Any, state: pyspiel.State, player: int, mask: np.ndarray) -> np.ndarray:
        name = self.names[player]
        sides = list(enumerate(self.names))
        observations = {other: np.reshape(state.observation_tensor(side), self.shape) for side, other in sides}
        moves = sum(move.player >= 0 for move in state.full_history())  # Chance is a negative player.
        step = min(moves // 2 if self.simultaneous else moves, agent.horizon_ - 1)
        if not self.simultaneous:
            return agent.player(name).action_probabilities(observations[name], step=step, mask=mask)
        masks = {other: np.isin(np.arange(len(mask)), state.legal_actions(side)) for side, other in sides}
        return agent.player(name).action_probabilities(observations, step=step, mask=masks)
