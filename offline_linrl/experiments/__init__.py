"""Sweeps over environments, agents, episode counts and trials."""

from offline_linrl.experiments._run import run

__all__ = ["run"]
