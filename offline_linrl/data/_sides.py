"""A game as one player meets it: a task for one agent, with the logged opponent as part of the environment."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiBinary, Tuple

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes


class SideView:
    """One player's view of a game, with its rewards. While it waits for its turn, its only action is the first.

    With `with_masks`, the opponent's mask is the end of the state, since a strategy may depend on it.
    """

    def __init__(self, game: Spaces, side: int, with_masks: bool = False) -> None:
        self.game = game
        self.side = side
        self.with_masks = with_masks and not game.turns
        space = Tuple([game.codec.space, MultiBinary(game.shape[1 - side])]) if self.with_masks else game.codec.space
        self.spaces = Spaces(space, [Discrete(game.shape[side])])
        self.sign = 1.0 if side == game.players.maximizer else -1.0

    def of(self, dataset: Dataset) -> Dataset:
        header = dataset._header
        low, high = sorted(self.sign * end + 0.0 for end in header.reward_range)
        viewed = replace(
            header, spaces=self.spaces, reward_range=(low, high), features=None, cost=header.cost != (self.sign < 0)
        )
        if header.starts and self.with_masks:  # They carry no masks.
            starts: Any = [(start, np.ones(self.game.shape[1 - self.side])) for start in header.starts]
            viewed = replace(viewed, starts=starts)
        return Dataset(viewed, [self._episodes(chunk) for chunk in dataset._chunks()])

    def _episodes(self, chunk: Episodes) -> Episodes:
        actions = self.game.joint.split(chunk.actions)[self.side]
        states = chunk.states
        propensities = None
        masks = np.ones((len(states), sum(self.game.shape)), bool) if chunk.masks is None else chunk.masks
        if self.with_masks:
            states = np.hstack([states, self.game.sides(masks)[1 - self.side]])
        if self.game.turns and chunk.probabilities is not None:  # Otherwise those are of both players' actions.
            propensities = np.where(actions < 0, 1.0, chunk.probabilities)
        player_masks = None if chunk.masks is None else self.waiting(self.game.sides(masks)[self.side])
        rewards = self.sign * chunk.rewards + 0.0
        return replace(
            chunk,
            states=states,
            actions=np.maximum(actions, 0),
            rewards=rewards,
            masks=player_masks,
            probabilities=propensities,
        )

    @staticmethod
    def waiting(by_action: Array) -> Array:
        """Masks or probabilities, with the first action wherever there is no other."""
        filled = by_action.copy()
        filled[~by_action.any(axis=1), 0] = 1
        return filled

    def in_game(self, states: Array, masks: Array | None) -> tuple[Array, Array | None]:
        """This view's states and masks as the game's."""
        width = self.game.codec.width
        shape = self.game.shape
        if masks is None and not self.with_masks:
            return states, self.game.legal(states, None)
        player = np.ones((len(states), shape[self.side]), bool) if masks is None else masks
        opponent = states[:, width:] != 0 if self.with_masks else np.ones((len(states), shape[1 - self.side]), bool)
        opponent |= ~opponent.any(axis=1, keepdims=True)
        both = np.hstack([opponent, player] if self.side else [player, opponent])
        return states[:, :width], self.game.legal(states, both)
