"""A policy tied to a task's spaces: the one form in which the collector and the evaluators see any policy."""

from offline_linrl._rules.adapters import FunctionRule
from offline_linrl._rules.base import Actor, Rule, UniformRule, one_hot, pick
from offline_linrl._rules.binding import bind, describe, players_of
from offline_linrl._rules.players import MarginalRule, independent, marginal

__all__ = [
    "Actor",
    "FunctionRule",
    "MarginalRule",
    "Rule",
    "UniformRule",
    "bind",
    "describe",
    "independent",
    "marginal",
    "one_hot",
    "pick",
    "players_of",
]
