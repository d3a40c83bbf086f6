"""Playing a policy that needs the history of its episodes."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl.features._states import States
from offline_linrl.policies._adapters import made_for_other_task
from offline_linrl.policies._binding import bind, parts_of
from offline_linrl.policies._families import rules_for
from offline_linrl.policies._model_rules import RecurrentRule
from offline_linrl.policies._models import StepwiseModel, as_model, is_model
from offline_linrl.policies._rules import Rule


class Recalling(Rule):
    """Keeps the summaries of the running episodes, and hands them to a rule for spaces with a history."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        assert inner.spaces.history is not None
        self.inner = inner
        self.history = inner.spaces.history
        self.present = inner.spaces.present
        self.horizon = inner.horizon
        actions = self.present.action
        alike = actions.is_like(spaces.action) and np.array_equal(actions.labels, spaces.action.labels)
        if not (alike and self.present.can_read(spaces)):
            raise made_for_other_task(self.present, spaces)

    def probabilities(self, states: States, step: int) -> Array:
        raise InputError("This needs a policy of the state alone, but this one needs a history. Use ol.evaluate.")

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if not self.present.same_task(self.spaces):
            rows = self.present.translate(rows, self.spaces, step, "The observations given to the policy")
        if not step:
            self._summaries = self.history.start(len(rows))
        actions, probabilities = self.inner.sample(self.inner.spaces.beside(rows, self._summaries), masks, step, rng)
        actions = self.spaces.action.clip(actions)
        self._last = step, rows, actions
        return actions, probabilities

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[Any, float]:
        actions, probabilities = self.sample(self.spaces.read(observation)[0], mask, step, rng)
        return actions[0], probabilities[0]

    def rewarded(self, rewards: Any, going: Array | None = None) -> None:
        summaries = self.history.advance(self._summaries, *self._last, np.ravel(rewards))
        self._summaries = summaries if going is None else summaries[going]


def bind_to_play(policy: Any, spaces: Spaces) -> Rule:
    """As `bind`, for whole episodes from their start. So the policy may need their history."""
    if is_model(policy) and not spaces.game:
        model = as_model(policy, spaces)
        rule = rules_for(spaces).model(model, spaces)
        return RecurrentRule(model, rule) if isinstance(model, StepwiseModel) and model.may_be_recurrent else rule
    learned = (part._own_spaces().unreduced for part in parts_of(policy) if hasattr(part, "_fitted"))
    remembering = next((agent_spaces for agent_spaces in learned if agent_spaces.history), None)
    return bind(policy, spaces) if remembering is None else Recalling(bind(policy, remembering), spaces)
