"""From one player's rule to both players', and back."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule


class PairRule(Rule):
    """Two players who choose alone. An `informed` one sees the whole state, and the other its own part."""

    def __init__(self, sides: list[Rule], informed: list[bool], spaces: Spaces) -> None:
        super().__init__(spaces)
        self.sides = sides
        self.informed = informed
        self.horizon = min((rule.horizon for rule in self.sides if rule.horizon), default=None)
        self.stationary = all(rule.stationary for rule in self.sides)

    def _view(self, side: int, rows: Array, masks: Array | None) -> tuple[Array, Array | None]:
        """The states and masks as one player's rule takes them."""
        if self.informed[side]:
            return rows, masks
        if self.spaces.players.paired or self.spaces.turns:
            width = self.sides[side].spaces.codec.width
            rows = rows[:, -width:] if side or self.spaces.turns else rows[:, :width]
        return rows, None if masks is None else self.spaces.sides(masks)[side]

    def probabilities(self, states: States, step: int) -> Array:
        if self.spaces.turns:
            masks = np.asarray(self.spaces.legal(states.rows, states.masks))
            movers = self.spaces.movers(states.rows)
            joint = np.zeros(masks.shape)
            for side in np.unique(movers).tolist():
                to_move = movers == side
                view = States(*self._view(side, states.rows[to_move], masks[to_move]))
                self.spaces.sides(joint)[side][to_move] = self.sides[side].probabilities(view, step)
            return joint
        strategies = [
            rule.probabilities(States(*self._view(side, states.rows, states.masks)), step)
            for side, rule in enumerate(self.sides)
        ]
        return self.spaces.joint.combine(*strategies)

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.spaces.turns:
            movers = self.spaces.movers(rows)
            actions = np.zeros(len(rows), np.intp)
            chances = np.zeros(len(rows))
            for side in np.unique(movers).tolist():
                to_move = movers == side
                view = self._view(side, rows[to_move], None if masks is None else masks[to_move])
                actions[to_move], chances[to_move] = self.sides[side].sample(*view, step, rng)
            return actions + movers * self.spaces.shape[0], chances
        first_actions, first_chances = self.sides[0].sample(*self._view(0, rows, masks), step, rng)
        second_actions, second_chances = self.sides[1].sample(*self._view(1, rows, masks), step, rng)
        return first_actions * self.spaces.shape[1] + second_actions, first_chances * second_chances

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[int, float]:
        actions, probabilities = self.sample(self.spaces.read(observation)[0], mask, step, rng)
        return int(actions[0]), probabilities[0]


class MarginalRule(Rule):
    """One player's part of a rule for both. It takes the game's states, with both masks or just its own."""

    def __init__(self, joint: Rule, side: int) -> None:
        self.game = joint.spaces
        super().__init__(Spaces(self.game.observation_space, [self.game.actions[side].space]))
        self.joint = joint
        self.side = side
        self.horizon = joint.horizon
        self.stationary = joint.stationary

    def probabilities(self, states: States, step: int) -> Array:
        if states.masks is not None and states.masks.shape[1] < sum(self.game.shape):
            masks = np.ones((len(states), sum(self.game.shape)), bool)
            self.game.sides(masks)[self.side][:] = states.masks
            states = States(states.rows, self.game.legal(states.rows, masks))
        return self.game.joint.marginal(self.joint.probabilities(states, step), self.side)


class MoverRule(Rule):
    """One player's part of a rule for a game with turns. It takes what that player sees when it is to move."""

    def __init__(self, inner: MarginalRule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner = inner
        self.horizon = inner.horizon
        self.stationary = inner.stationary

    def probabilities(self, states: States, step: int) -> Array:
        game = self.inner.game
        rows = np.pad(states.rows, [(0, 0), (game.codec.width - states.rows.shape[1], 0)])
        leaf = game.mover_leaf
        rows[:, leaf.columns] = leaf.space.position[game.players.names[self.inner.side]]
        return self.inner.probabilities(States(rows, game.legal(rows, states.masks)), step)
