"""Games with turns in which two moves can lead to the same observation.

They may be the same move, or one may hide an effect that shows only later. If that one is rare, no test can tell, and
a model that takes the observation for the state gives it the other's value. So in such a state, estimates also
condition on the move that led there.
"""

from dataclasses import replace

import numpy as np
from gymnasium.spaces import Dict, Discrete, Tuple

from offline_linrl._engine import limits
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._spaces import Labels, Spaces
from offline_linrl._spaces.players import OBSERVATION, PLAYER
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._game_facts import GameFacts
from offline_linrl.data._markov import merged_states
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule


class LastMoveView:
    """The game, with the mover, the observation and the last move as its state.

    The last move is −1 except in the `merged` states, to which several moves lead. With none, the view is the game.
    """

    def __init__(self, problem: Problem, log: Dataset) -> None:
        self.game = self.spaces = game = problem.spaces
        self.merged = np.zeros(0, np.uint64)
        states_tell_all = GameFacts.of(log._header).hidden_information is False or problem.features._form != "diagonal"
        if game.turns and not (states_tell_all or problem.transitions):
            self.merged = merged_states(bounded(log, limits.SAMPLE_ROWS)._whole())
        if len(self.merged):
            rest = Tuple([game.codec.space, Discrete(game.n_actions + 1, start=-1)])
            states = Dict([(PLAYER, Labels(game.players.names)), (OBSERVATION, rest)])
            actions = [action.space for action in game.actions]
            self.spaces = Spaces(states, actions, game.players._replace(turns=PLAYER))

    @property
    def needed(self) -> bool:
        return self.spaces is not self.game

    def of(self, dataset: Dataset) -> Dataset:
        if not self.needed:
            return dataset
        header = replace(dataset._header, spaces=self.spaces, features=None)
        return Dataset(header, [self._episodes(chunk) for chunk in dataset._chunks()])

    def _episodes(self, chunk: Episodes) -> Episodes:
        last_moves = np.full(len(chunk.states), -1)
        last_moves[chunk.origins() + 1] = chunk.actions
        last_moves[~np.isin(row_keys(chunk.states), self.merged)] = -1
        return replace(chunk, states=np.column_stack([self.game.movers(chunk.states), chunk.states, last_moves]))

    def rule(self, inner: Rule) -> Rule:
        """A rule for the game, as one for this view."""
        return _IgnoringLastMove(inner, self.spaces) if self.needed else inner


class _IgnoringLastMove(Rule):
    """A rule for the game, applied to states that also have the mover before them and the last move after."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner = inner
        self.horizon, self.stationary, self.steady = inner.horizon, inner.stationary, inner.steady

    def probabilities(self, states: States, step: int) -> Array:
        rows = states.rows[:, 1:-1].astype(self.inner.spaces.codec.dtype)
        return self.inner.probabilities(states.viewed_as(rows, states.masks), step)
