"""One episode at a time from a model: what our Gymnasium and PettingZoo environments have in common."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces, clocked
from offline_linrl._util import Array, InputError, checks
from offline_linrl.envs._model import Model
from offline_linrl.features import FeatureMap


class Simulator:
    """Plays one episode at a time from a model. It has `model`, `horizon`, `features` and `behavior_policy`."""

    def _set_up(
        self, model: Model, horizon: int, features: FeatureMap, behavior_policy: Any, render_mode: str | None
    ) -> None:
        self.model = model
        self.horizon = checks.horizon(horizon)
        self.features = features
        self.behavior_policy = behavior_policy
        self.reward_range = model.reward_range
        self.render_mode = checks.choice("render_mode", render_mode, (None, "ansi", "human"))
        self._spaces = Spaces(clocked(model.state_space, horizon), model.action_spaces)
        self._state: Array | None = None
        self._clock = 0
        self._over = True
        self._last = ""  # The latest action and reward, as they are rendered.

    def _begin(self, rng: np.random.Generator) -> None:
        self._state = self.model._start(1, rng)
        self._clock = 0
        self._over = False
        self._last = ""
        self._show()

    def _advance(self, action: Any, rng: np.random.Generator) -> tuple[float, bool, bool]:
        """The reward, and whether the episode terminated or ran into the horizon."""
        if self._state is None or self._over:
            raise InputError("step() needs a running episode, but there is none. Call reset() first.")
        index = self._spaces.index(action)
        self._state, rewards, ended = self.model._sample(self._clock, self._state, np.array([index]), rng)
        self._clock += 1
        reward = float(rewards[0])
        terminated = bool(ended[0])
        self._over = terminated or self._clock == self.horizon
        self._last = f"  (action {self._spaces.label(index)}, reward {reward:g})"
        self._show()
        return reward, terminated, self._over and not terminated

    def _current(self) -> Array:
        if self._state is None:
            raise InputError("There is no state before the first episode. Call reset() first.")
        state: Array = self._state[0]
        return state

    def _observe(self) -> Any:
        return self._spaces.observation(self._current(), self._clock)

    def _picture(self, state: Any) -> str:
        return f"state {state:.4g}" if isinstance(state, float) else f"state {state}"

    def _text(self) -> str:
        return f"step {self._clock}/{self.horizon}{self._last}\n{self._picture(self._current().item())}"

    def _show(self) -> None:
        if self.render_mode == "human":
            print(self._text())

    def render(self) -> Any:
        """With render_mode="ansi", the current state as text."""
        return self._text() if self.render_mode == "ansi" else None
