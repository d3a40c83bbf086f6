"""A two-player PettingZoo environment, seen as one environment."""

from functools import cached_property
from typing import Any

import pettingzoo
from gymnasium.spaces import Dict
from pettingzoo.utils.conversions import aec_to_parallel, turn_based_aec_to_parallel_wrapper

from offline_linrl._spaces import Labels, Players, Spaces, paired_space
from offline_linrl._spaces.players import OBSERVATION, PLAYER
from offline_linrl._util import InputError, warn
from offline_linrl._util.checks import show
from offline_linrl.envs._declarations import Declarations
from offline_linrl.envs._known_games import known_hidden, known_sealed, openspiel_type
from offline_linrl.envs._layers import GAMES, layers_of, passes_through, spaces_of
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._model import Model
from offline_linrl.envs._origin import origin_of
from offline_linrl.envs._reward_sums import RewardSums
from offline_linrl.envs._rounds import DECLARE_SEALED, Rounds, SealedRounds
from offline_linrl.envs._taps import same_layout
from offline_linrl.envs._task import Origin, Task
from offline_linrl.envs._turns import Moves


def as_task(env: Any, maximizer: Any = None, known: Players | None = None) -> Task:
    """Look at any environment. `known` is how a policy that is to play in it sees the players."""
    if isinstance(env, Task):
        return env
    if isinstance(env, GAMES):
        return GameTask(env, maximizer, known)
    if maximizer is not None:
        raise InputError(f"maximizer= is for two-player games, but {show(env)} is not one. Leave it out.")
    return Task(env)


class GameTask(Task):
    """A two-player PettingZoo environment.

    Attributes
    ----------
    hidden : bool or None
        Whether the players are known not to see the whole state.
    order_is_open : bool
        Whether it is played in turns only because nothing says that its moves are sealed.
    """

    _batched = ModelGame

    def __init__(self, source: Any, maximizer: Any, known: Players | None) -> None:
        self.source = source
        self.vector = False
        self.layers = layers_of(source)
        self.core = self.layers[-1]
        names = list(getattr(source, "possible_agents", ()))
        if len(names) != 2:
            raise InputError(f"A game must have two players, but {self.name} has {len(names)}: {show(names)}.")
        self.game = game = self._playable(known)
        turns = isinstance(game, pettingzoo.AECEnv)
        self.hidden = True if turns and known_sealed(self.core) else known_hidden(self.layers)
        self.order_is_open = turns and self.hidden is None and known is None
        self.spaces = self._spaces(Labels(names), maximizer, known or Players(), turns)
        self.spaces.asked_in_turn = turns or isinstance(game, SealedRounds)
        self.reward_sign = -1.0 if self.spaces.players.maximizer else 1.0
        self.env = Moves(game, self.spaces) if turns else Rounds(game, self.spaces)
        self.declarations = Declarations([self.layers])
        self.sums = RewardSums()
        self._spaces_at_first = spaces_of(source)

    def _playable(self, known: Players | None) -> Any:
        """The AEC environment if the players take turns, and else a parallel one."""
        game = self.source
        for place, layer in enumerate(self.layers):
            if isinstance(layer, turn_based_aec_to_parallel_wrapper):
                game = layer.aec_env
                skipped = [type(outer).__name__ for outer in self.layers[:place] if not passes_through(outer)]
                if skipped:
                    warn(
                        f"A game with turns is played through its AEC environment, so the wrapper {skipped[0]} around "
                        "turn_based_aec_to_parallel has no effect. Wrap the AEC environment instead."
                    )
                break
        if not isinstance(game, pettingzoo.AECEnv):
            return game
        if getattr(game, "metadata", {}).get("is_parallelizable") and not known_sealed(self.core):
            return aec_to_parallel(game)
        sealed = known_sealed(self.core) if known is None else known.turns is None
        return SealedRounds(game) if sealed else game

    def _spaces(self, names: Labels, maximizer: Any, known: Players, turns: bool) -> Spaces:
        first, second = map(self.game.observation_space, names.labels)
        actions = list(map(self.game.action_space, names.labels))
        players = Players(names.labels, known.maximizer)
        if maximizer is not None:
            players = players._replace(maximizer=players.side(maximizer))
        if not turns:
            players = players._replace(paired=known.paired or first != second)
            return Spaces(paired_space(first, second) if players.paired else first, actions, players)
        if first != second:
            raise InputError(
                f"Players who take turns must share one observation space, but those of {self.name} are {first} and "
                f"{second}. Wrap it so that both have the same. {DECLARE_SEALED}"
            )
        return Spaces(Dict([(PLAYER, names), (OBSERVATION, first)]), actions, players._replace(turns=PLAYER))

    def seen_as(self, **changes: Any) -> "GameTask":
        """The same game, with these changes to its `Players`."""
        other = GameTask(self.source, None, self.spaces.players._replace(**changes))
        other.declarations = self.declarations
        return other

    def seed_actions(self, seed: int) -> None:
        for side, name in enumerate(self.spaces.players.names):
            self.game.action_space(name).seed(seed + side)

    def check_first_reset(self) -> None:
        before, now = self._spaces_at_first, spaces_of(self.source)
        if not same_layout([before.observations, before.actions], [now.observations, now.actions]):
            remedy = "Keep them fixed."
            if openspiel_type(self.core):
                remedy = "Shimmy loads the game anew from its name, so give it game_name= and config=, not env=."
            raise InputError(
                f"A game's spaces must not change at a reset, but {self.name} had {before.observations[0]} and "
                f"{before.actions[0]}, and now has {now.observations[0]} and {now.actions[0]}. {remedy}"
            )

    def end_episode(self, finished: bool) -> None:
        self.sums.add(self.env.paid, finished)

    @cached_property
    def origin(self) -> Origin | None:
        return origin_of(self.layers)

    @cached_property
    def model(self) -> Model | None:
        return None if self.spaces.turns else super().model

    @property
    def reward_range(self) -> tuple[float, float] | None:
        declared = super().reward_range
        if declared is None or self.reward_sign > 0:
            return declared
        low, high = declared
        return 0.0 - high, 0.0 - low
