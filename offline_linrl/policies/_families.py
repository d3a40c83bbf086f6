"""Each kind of rule, for finite actions and for amounts."""

from collections.abc import Callable
from typing import Any, NamedTuple

from offline_linrl._spaces import Actions, Amounts, Spaces
from offline_linrl.policies import _adapters, _amounts, _model_rules, _rules
from offline_linrl.policies._models import Model
from offline_linrl.policies._rules import Rule


class Family(NamedTuple):
    uniform: Callable[[Spaces], Rule]
    noisy: Callable[[Spaces, Rule, float], Rule]
    function: Callable[[Any, Spaces], Rule]
    model: Callable[[Model, Spaces], Rule]  # From an object with `predict`.
    stochastic: Callable[[Any, Spaces], Rule] | None  # From a function that gives each action's probability.
    translated: Callable[[Rule, Spaces], Rule]


_FAMILIES = {
    Actions: Family(
        uniform=_rules.UniformRule,
        noisy=_adapters.NoisyRule,
        function=_adapters.FunctionRule,
        model=_model_rules.ModelRule,
        stochastic=_adapters.ProbabilityRule,
        translated=_adapters.TranslatedRule,
    ),
    Amounts: Family(
        uniform=_amounts.NoisyAmounts,
        noisy=_amounts.NoisyAmounts,
        function=_amounts.FunctionAmounts,
        model=_model_rules.ModelAmounts,
        stochastic=None,
        translated=_amounts.TranslatedAmounts,
    ),
}


def rules_for(spaces: Spaces) -> Family:
    return _FAMILIES[type(spaces.action)]
