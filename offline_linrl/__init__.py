"""Offline reinforcement learning with linear features.

The public interface is the names listed here and in the `__all__` of the modules listed here.
"""

from offline_linrl import envs, experiments, extend, features, policies, theory
from offline_linrl._util import FileError, InputError
from offline_linrl._util.errors import OfflineLinRLError, OfflineLinRLWarning
from offline_linrl._version import __version__
from offline_linrl.agents._adaptive.game import AdaptivePMVI
from offline_linrl.agents._adaptive.single import AdaptivePEVI
from offline_linrl.agents._catalog import load_agent
from offline_linrl.agents._cloning import BehaviorCloning
from offline_linrl.agents._exploring import explore
from offline_linrl.agents._paper.games import PMVI, LinPMVIADV, LinPMVIADVPlus
from offline_linrl.agents._paper.single import LSVI, PEVI, VAPVI, LinPEVIADV, LinPEVIADVPlus
from offline_linrl.agents._trees.simplify import simplify
from offline_linrl.data._collect.run import collect
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import export_dataset, load_dataset
from offline_linrl.data._tables.logs import read_log
from offline_linrl.evaluation._coverage import Coverage, coverage
from offline_linrl.evaluation._estimate import Estimate, OffPolicyEstimate
from offline_linrl.evaluation._exact.games import best_response, duality_gap, exploitability, nash_value
from offline_linrl.evaluation._exact.planner import exact_value, optimal_value, suboptimality
from offline_linrl.evaluation._improve.improving import improve
from offline_linrl.evaluation._improve.results import GameImprovement, Improvement
from offline_linrl.evaluation._improve.verdict.games import Answer
from offline_linrl.evaluation._offpolicy.comparing import compare
from offline_linrl.evaluation._offpolicy.estimating import estimate_value
from offline_linrl.evaluation._rollout import evaluate
from offline_linrl.solvers._matrix_games import solve_matrix_games

__all__ = [
    "LSVI",
    "PEVI",
    "PMVI",
    "VAPVI",
    "AdaptivePEVI",
    "AdaptivePMVI",
    "Answer",
    "BehaviorCloning",
    "Coverage",
    "Dataset",
    "Estimate",
    "FileError",
    "GameImprovement",
    "Improvement",
    "InputError",
    "LinPEVIADV",
    "LinPEVIADVPlus",
    "LinPMVIADV",
    "LinPMVIADVPlus",
    "OffPolicyEstimate",
    "OfflineLinRLError",
    "OfflineLinRLWarning",
    "__version__",
    "best_response",
    "collect",
    "compare",
    "coverage",
    "duality_gap",
    "envs",
    "estimate_value",
    "evaluate",
    "exact_value",
    "experiments",
    "exploitability",
    "explore",
    "export_dataset",
    "extend",
    "features",
    "improve",
    "load_agent",
    "load_dataset",
    "nash_value",
    "optimal_value",
    "policies",
    "read_log",
    "simplify",
    "solve_matrix_games",
    "suboptimality",
    "theory",
]
