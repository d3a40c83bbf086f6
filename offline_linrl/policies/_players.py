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
        self.sides, self.informed = sides, informed
        self.horizon = min((rule.horizon for rule in self.sides if rule.horizon), default=None)
        self.stationary = all(rule.stationary for rule in self.sides)

    def _view(self, side: int, rows: Array, masks: Array | None) -> tuple[Array, Array | None]:
        if self.informed[side]:
            return rows, masks
        if self.spaces.players.paired or self.spaces.turns:
            width = self.sides[side].spaces.codec.width
            rows = rows[:, -width:] if side or self.spaces.turns else rows[:, :width]
        return rows, None if masks is None else self.spaces.sides(masks)[side]

    def probabilities(self, states: States, step: int) -> Array:
        if self.spaces.turns:
            masks, movers = np.asarray(self.spaces.legal(states.rows, states.masks)), self.spaces.movers(states.rows)
            joint = np.zeros(masks.shape)
            for side in np.unique(movers).tolist():
                view = States(*self._view(side, states.rows[movers == side], masks[movers == side]))
                self.spaces.sides(joint)[side][movers == side] = self.sides[side].probabilities(view, step)
            return joint
        views = (States(*self._view(side, states.rows, states.masks)) for side in (0, 1))
        return self.spaces.joint.combine(
            *(rule.probabilities(view, step) for rule, view in zip(self.sides, views, strict=True))
        )

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.spaces.turns:
            actions, chances, movers = np.zeros(len(rows), np.intp), np.zeros(len(rows)), self.spaces.movers(rows)
            for side in np.unique(movers).tolist():
                view = self._view(side, rows[own := movers == side], None if masks is None else masks[own])
                actions[own], chances[own] = self.sides[side].sample(*view, step, rng)
            return actions + movers * self.spaces.shape[0], chances
        (a, p), (b, q) = (
            rule.sample(*self._view(side, rows, masks), step, rng) for side, rule in enumerate(self.sides)
        )
        return a * self.spaces.shape[1] + b, p * q

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[int, float]:
        actions, probabilities = self.sample(self.spaces.read(observation)[0], mask, step, rng)
        return int(actions[0]), probabilities[0]


class MarginalRule(Rule):
    """One player's part of a rule for both. It takes the game's states, with both masks or just its own."""

    def __init__(self, joint: Rule, side: int) -> None:
        self.game = joint.spaces
        super().__init__(Spaces(self.game.observation_space, [self.game.actions[side].space]))
        self.joint, self.side, self.horizon, self.stationary = joint, side, joint.horizon, joint.stationary

    def probabilities(self, states: States, step: int) -> Array:
        if states.masks is not None and states.masks.shape[1] < sum(self.game.shape):
            masks = np.ones((len(states), sum(self.game.shape)), bool)
            self.game.sides(masks)[self.side][:] = states.masks
            states = States(states.rows, self.game.legal(states.rows, masks))
        return self.game.joint.marginal(self.joint.probabilities(states, step), self.side)


class MoverRule(Rule):
    """The same for a game with turns, at what that player sees when it is to move."""

    def __init__(self, inner: MarginalRule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner, self.horizon, self.stationary = inner, inner.horizon, inner.stationary

    def probabilities(self, states: States, step: int) -> Array:
        game = self.inner.game
        rows = np.pad(states.rows, [(0, 0), (game.codec.width - states.rows.shape[1], 0)])
        leaf = next(leaf for leaf in game.codec.leaves if leaf.path[0][0] == game.players.turns)
        rows[:, leaf.columns] = leaf.space.position[game.players.names[self.inner.side]]
        return self.inner.probabilities(States(rows, game.legal(rows, states.masks)), step)
