"""How a game agent acts, as a whole or as one player."""

from typing import Any, ClassVar

import numpy as np

from offline_linrl._display import html
from offline_linrl._spaces import Players, Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.agents._base import Agent
from offline_linrl.agents._batches import column_per_action
from offline_linrl.features._states import States
from offline_linrl.policies import Policy
from offline_linrl.policies._base import read_observation
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule, MoverRule
from offline_linrl.policies._rules import Rule, pick


class GameAgent(Agent):
    """A mixed strategy for each player of a zero-sum game.

    Each method takes PettingZoo's dict of observations, or the state itself: the shared observation, or the
    pair of them. `mask` is a dict with a mask for either player or both. If the players take turns, the dict holds the
    observation of the one to move.
    """

    _players: ClassVar[int] = 2

    @property
    def players_(self) -> tuple[Any, Any]:
        """The names of the max player and the min player."""
        players = self._known_players()
        return players.names[players.maximizer], players.names[1 - players.maximizer]

    def act(self, observations: Any, *, step: int | None = None, mask: Any = None) -> dict[Any, Any]:
        """An action for each player, or for the one to move, drawn with the agent's own generator."""
        states, step = self._read(observations, step, mask)
        spaces = self._own_spaces()
        stage = self._stage(step)
        return {
            name: spaces.actions[side].labels[pick(self._strategy(states, stage, side)[0], self._rng)]
            for side, name in enumerate(spaces.players.names)
            if not spaces.turns or spaces.movers(states.rows)[0] == side
        }

    def act_batch(self, observations: Any, *, step: Any = None, masks: Any = None) -> dict[Any, Array]:
        """An array of actions for each player, for a list of n observations or a batch of n states.

        `step` is one step or n of them, and `masks` is (n, A + B), the players' end to end. With turns, each
        player's array holds None where it waits.
        """
        spaces = self._own_spaces()
        indices_by_side = spaces.joint.split(self._act_batch(observations, step, masks))
        played = {}
        for name, actions, indices in zip(spaces.players.names, spaces.actions, indices_by_side, strict=True):
            labels = actions.array[indices]
            played[name] = np.where(indices < 0, np.array(None), labels) if spaces.turns else labels
        return played

    def strategies(self, obs: Any, *, step: int | None = None, mask: Any = None) -> tuple[Array, Array]:
        """The max player's probabilities and the min player's. Those of a player who waits are all 0."""
        states, step = self._read(obs, step, mask)
        side = self._known_players().maximizer
        stage = self._stage(step)
        return self._strategy(states, stage, side)[0], self._strategy(states, stage, 1 - side)[0]

    def value_bounds(self, obs: Any, *, step: int | None = None, mask: Any = None) -> tuple[float, float]:
        """The fitted lower and upper values of the game, to the max player. They are no guarantee."""
        states, step = self._read(obs, step, mask)
        lower, upper = self._bounds(states, self._stage(step))
        return float(lower[0]), float(upper[0])

    def player(self, name: Any) -> Policy:
        """One side as a policy."""
        return Player(self, self._known_players().side(name))

    def _known_players(self) -> Players:
        if not self._own_spaces().game:
            raise InputError(
                f"This {type(self).__name__} was fitted on one agent's log, so it has no players. Use act."
            )
        return self._own_spaces().players

    def _probabilities(self, states: States, stage: int) -> Array:
        return states.spaces.joint.combine(self._strategy(states, stage, 0), self._strategy(states, stage, 1))

    def _strategy_columns(self, states: States, stage: int) -> dict[str, Array]:
        spaces = self._own_spaces()
        columns: dict[str, Array] = {}
        for side, name in enumerate(spaces.players.names):
            columns |= column_per_action(name, spaces.actions[side].labels, self._strategy(states, stage, side))
        return columns

    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        columns = self._strategy_columns(states, stage)
        lower, upper = self._bounds(states, stage)
        if self._header.cost:
            return columns | {"cost_lower": -upper, "cost_upper": -lower}
        return columns | {"value_lower": lower, "value_upper": upper}

    def _strategy(self, states: States, stage: int, side: int) -> Array:
        """The (n, its actions) probabilities of player 0 or 1. The max player's come from the lower pass."""
        lower, upper = self._passes
        stages = lower if side == states.spaces.players.maximizer else upper
        strategy: Array = stages[stage].policy(states)[0]
        return strategy

    def _bounds(self, states: States, stage: int) -> list[Array]:
        return [stages[stage].values(states)[0] for stages in self._passes]


class Player(Policy):
    """One side of a game agent. Where the players observe different things, it needs both observations."""

    def __init__(self, agent: GameAgent, side: int) -> None:
        game = agent._own_spaces()
        self._agent = self._wrapped = agent
        self._side = side
        self._rng = agent._rng
        self._name = game.players.names[side]
        self._spaces = game.side(side) if game.turns else Spaces(game.observation_space, [game.actions[side].space])

    def __repr__(self) -> str:
        return f"{self._agent!r}.player({self._name!r})"

    def _repr_html_(self) -> str:
        return html.card(repr(self), self._agent._html_body())

    def action_probabilities(self, obs: Any, *, step: int | None = None, mask: Any = None) -> Array:
        players = self._known_players()
        if players.paired and not (players.key(obs) or isinstance(obs, tuple | list) or self._spaces.clocked):
            raise InputError(
                "These players observe different things, and the strategy depends on both. Pass the dict of "
                f"both observations, but found {checks.show(obs)}."
            )
        mask_by_player = mask if mask is None or isinstance(mask, dict) else {self._name: mask}
        states, step = self._agent._read({self._name: obs} if players.turns else obs, step, mask_by_player)
        probabilities: Array = self._agent._strategy(states, self._agent._stage(step), self._side)[0]
        return probabilities

    def _known_players(self) -> Players:
        return self._agent._known_players()

    def _own_spaces(self) -> Spaces:
        return self._spaces

    def _needs_step(self) -> bool:
        return self._agent._needs_step()

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        if self._known_players().turns:
            return read_observation(self, obs, step, mask)
        states, step = self._agent._read(obs, step, None)
        return States(states.rows, self._spaces.mask(None, mask)), step

    def _rule(self, spaces: Spaces) -> Rule:
        rule = MarginalRule(self._agent._rule(spaces), self._side)
        return MoverRule(rule, self._spaces) if rule.game.turns else rule

    def _side_rule(self, game: Spaces, side: int) -> Rule:
        if side != self._side:
            raise InputError(f"{self!r} cannot play as {game.players.names[side]!r}. Ask the agent for that player.")
        return MarginalRule(bind(self._agent, game), side)
