"""An agent as a rule for its own spaces."""

from typing import Any

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._states import States
from offline_linrl.policies._amounts import AmountRule
from offline_linrl.policies._rules import Rule


class AgentRule(Rule):
    def __init__(self, agent: Any) -> None:
        super().__init__(agent._own_spaces())
        self.agent = agent
        self.horizon = agent.horizon_ if agent._needs_step() else None
        self.stationary = agent._stationary()
        self.steady = agent._steady()
        self.runs_user_code = not agent.features_._thread_safe

    def probabilities(self, states: States, step: int) -> Array:
        return np.asarray(self.agent._probabilities(states.under(self.agent.features_), self.agent._stage(step)))


class AgentAmounts(AmountRule, AgentRule):
    def amounts(self, states: States, step: int) -> Array:
        return np.asarray(self.agent._choices(states.under(self.agent.features_), self.agent._stage(step)))
