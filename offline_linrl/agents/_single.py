"""How a single agent acts."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.checks import show
from offline_linrl.agents._base import Agent
from offline_linrl.agents._batches import column_per_action
from offline_linrl.agents._budgets.plan import SpendingPlan
from offline_linrl.agents._notebook import spending_facts
from offline_linrl.agents._rules import AgentAmounts, AgentRule
from offline_linrl.features._states import States
from offline_linrl.policies import Policy
from offline_linrl.policies._amounts import no_probabilities
from offline_linrl.policies._rules import Rule


@Policy.register
class SingleAgent(Agent):
    """An agent that acts greedily on its action values."""

    _wrapped = None
    _spending: SpendingPlan | None = None

    def act(self, obs: Any, *, step: int | None = None, mask: Any = None, history: Any = None) -> Any:
        """The action for one observation.

        Parameters
        ----------
        step : int, optional
            The number of actions already taken in this episode, unless the observation carries it.
        mask : array of flags, optional
            Which actions are legal.
        history : list, optional
            For an agent that was fitted with a history: the (observation, action, reward) of each earlier step of this
            episode, or its cost in place of the reward. It gives the step too.
        """
        states, step = self._read(obs, step, mask, history)
        return self._header.spaces.label(self._choices(states, self._stage(step))[0])

    def act_batch(self, observations: Any, *, step: Any = None, masks: Any = None) -> Array:
        """An array of actions for n observations: a sequence of them, or a vector environment's batch.

        `step` is one step or n of them, and `masks` is (n, A).
        """
        return self._own_spaces().labels(self._act_batch(observations, step, masks))

    def action_probabilities(
        self, obs: Any, *, step: int | None = None, mask: Any = None, history: Any = None
    ) -> Array:
        """The probability of each action, in the order of the action space."""
        states, step = self._read(obs, step, mask, history)
        probabilities: Array = self._probabilities(states, self._stage(step))[0]
        return probabilities

    def q_values(self, obs: Any, amounts: Any = None, *, step: int | None = None, history: Any = None) -> Array:
        """The fitted value of each action, in the order of the action space, or of each of the `amounts`. It is no
        guarantee.

        More is always better: for a log of costs, this is minus the cost.
        """
        states, step = self._read(obs, step, None, history)
        box = self._header.spaces.amounts
        if (box is None) != (amounts is None):
            raise InputError(
                "q_values takes the amounts to score if, and only if, the actions are amounts. They are "
                f"{self._header.spaces.action_space}, and amounts is {show(amounts)}."
            )
        if box:
            states = states.at(box.read(amounts, "amounts")[None])
        values: Array = self._q(states, self._stage(step))[0]
        return values

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | spending_facts(self._spending)

    def _probabilities(self, states: States, stage: int) -> Array:
        if states.spaces.amounts:
            raise no_probabilities()
        return np.asarray(self._passes[0][stage].policy(states)[0])

    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        if states.spaces.amounts:
            return self._advice_on_amounts(states, stage)
        labels = self._header.spaces.actions[0].labels
        columns = {"recommended_action": self._as_cells(self._choices(states, stage))}
        word, values = self._as_reported(self._q(states, stage))
        if states.masks is not None:
            values = np.where(states.masks, values, np.nan)
        columns |= column_per_action(word, labels, values)
        if self._draws():
            columns |= column_per_action("probability", labels, self._probabilities(states, stage))
        return columns

    def _advice_on_amounts(self, states: States, stage: int) -> dict[str, Array]:
        amounts = self._choices(states, stage)
        names = states.spaces.amount_names
        word, values = self._as_reported(self._q(states.at(amounts[:, None]), stage)[:, 0])
        return column_per_action("recommended", names if len(names) > 1 else ["action"], amounts) | {word: values}

    def _as_reported(self, q: Array) -> tuple[str, Array]:
        """The user's word for action values, and the values in the user's sign."""
        return ("cost", 0.0 - q) if self._header.cost else ("value", q)

    def _as_cells(self, choices: Array) -> Array:
        """The actions with these indices, as a table's column. An action of several numbers takes one cell."""
        actions: Array = self._header.spaces.actions[0].array[choices]
        return actions if actions.ndim == 1 else np.fromiter(actions, object, len(actions))

    def _q(self, states: States, stage: int) -> Array:
        values: Array = self._passes[0][stage].action_values.q(states)[0]
        return values

    def _support(self, states: States, stage: int) -> Array:
        if states.spaces.amounts:
            return self._counts(states.at(self._choices(states, stage)[:, None]), stage)[:, 0]
        return super()._support(states, stage)

    def _rule(self, spaces: Spaces) -> Rule:
        return AgentAmounts(self) if self._own_spaces().amounts else AgentRule(self)

    def _try_out(self, states: States, stage: int) -> None:
        if states.spaces.amounts:
            checks.finite("Its amounts", self._choices(states, stage))
        else:
            super()._try_out(states, stage)

    def _merits(self, states: States, options: States, stage: int) -> Array:
        """The (n, options) scores that a tree should keep high."""
        fitted = self._passes[0][stage]
        return fitted.choice.merits(fitted.action_values, states, options)

    def _choices(self, states: States, stage: int) -> Array:
        """What the agent plays: (n,) indices of actions, or (n, k) amounts."""
        fitted = self._passes[0][stage]
        return fitted.choice.actions(fitted.action_values, states, self._rng)
