"""Agents: what the other layers may know of them."""

from offline_linrl.agents._adaptive.game import AdaptivePMVI
from offline_linrl.agents._adaptive.single import AdaptivePEVI
from offline_linrl.agents._base import Agent, agents_in
from offline_linrl.agents._catalog import load_agent
from offline_linrl.agents._cloning import BehaviorCloning
from offline_linrl.agents._game import GameAgent, Player
from offline_linrl.agents._trees.simplify import simplify

__all__ = [
    "AdaptivePEVI",
    "AdaptivePMVI",
    "Agent",
    "BehaviorCloning",
    "GameAgent",
    "Player",
    "agents_in",
    "load_agent",
    "simplify",
]
