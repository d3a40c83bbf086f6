"""Offline reinforcement learning with linear features.

The public interface is the names listed here and in the `__all__` of the modules listed here.
"""

from offline_linrl import envs, experiments, features, policies, theory
from offline_linrl._errors import FileError, InputError, OfflineLinRLError, OfflineLinRLWarning
from offline_linrl._version import __version__
from offline_linrl.agents._adaptive import AdaptivePEVI, AdaptivePMVI
from offline_linrl.agents._algorithms import (
    LSVI,
    PEVI,
    PMVI,
    VAPVI,
    LinPEVIADV,
    LinPEVIADVPlus,
    LinPMVIADV,
    LinPMVIADVPlus,
)
from offline_linrl.agents._catalog import load_agent
from offline_linrl.agents._cloning import BehaviorCloning
from offline_linrl.data._collect import collect
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._export import export_dataset
from offline_linrl.data._loading import load_dataset
from offline_linrl.data._logs import read_log
from offline_linrl.evaluation._coverage import coverage
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._exact import exact_value, optimal_value, suboptimality
from offline_linrl.evaluation._games import best_response, duality_gap, exploitability, nash_value
from offline_linrl.evaluation._improve import improve
from offline_linrl.evaluation._offpolicy import estimate_value
from offline_linrl.evaluation._rollout import evaluate
from offline_linrl.solvers._matrix_games import solve_matrix_games

__all__ = [
    "LSVI",
    "PEVI",
    "PMVI",
    "VAPVI",
    "AdaptivePEVI",
    "AdaptivePMVI",
    "BehaviorCloning",
    "Dataset",
    "Estimate",
    "FileError",
    "InputError",
    "LinPEVIADV",
    "LinPEVIADVPlus",
    "LinPMVIADV",
    "LinPMVIADVPlus",
    "OfflineLinRLError",
    "OfflineLinRLWarning",
    "__version__",
    "best_response",
    "collect",
    "coverage",
    "duality_gap",
    "envs",
    "estimate_value",
    "evaluate",
    "exact_value",
    "experiments",
    "exploitability",
    "export_dataset",
    "features",
    "improve",
    "load_agent",
    "load_dataset",
    "nash_value",
    "optimal_value",
    "policies",
    "read_log",
    "solve_matrix_games",
    "suboptimality",
    "theory",
]
