"""The quantities in the paper's theorems, computed exactly where the model is known.

Values are in the units of the rewards, and averaged over the first state.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.backups.choice import greedy
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._util import Array, InputError, checks
from offline_linrl.agents._paper.base import PaperAgent
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.evaluation._coverage import spectrum
from offline_linrl.evaluation._exact.planner import Planner
from offline_linrl.features import OneHot
from offline_linrl.features._states import States
from offline_linrl.policies._rules import one_hot
from offline_linrl.solvers._planning import best, solve_games
from offline_linrl.solvers._ridge import factorise

__all__ = ["Certificate", "certificate", "instance_bound", "kappa", "optimal_covariance", "sample_thresholds"]


@dataclass(frozen=True)
class Certificate:
    """The two sides of the paper's argument, for one fitted agent.

    If `covered`, then `fitted_value` ≤ `true_value` and `loss` ≤ `bound`; in a game also `true_upper` ≤ `fitted_upper`.

    Attributes
    ----------
    covered : bool
        Whether |T V̂ − φᵀw| ≤ Γ at every step, state and legal action, in every pass.
    error_ratio : float
        The largest Bellman error over its bonus.
    fitted_value, true_value : float
        The agent's V̂, and its policy's value; in a game, the max player's against a best response.
    loss : float
        The suboptimality, or the duality gap.
    bound : float
        2·Σ E_π*[Γ]. In a game, 2·max_ν Σ E_{π*,ν}[Γ] for the lower pass plus 2·max_π Σ E_{π,ν*}[Γ] for the upper.
    fitted_upper, true_upper : float or None
        In a game, the upper V̂, and what a best response earns against the min player.
    """

    covered: bool
    error_ratio: float
    fitted_value: float
    true_value: float
    loss: float
    bound: float
    fitted_upper: float | None = None
    true_upper: float | None = None


def _planner(policy: Any, env: Any, horizon: int | None, discount: float) -> Planner:
    planner = Planner(policy, env, horizon, discount)
    planner.spaces.action.require_list("The theory's functions sum over a list of actions", "Use discrete actions.")
    return planner


def _q(planner: Planner, step: int, values: Array) -> Array:
    model = planner.model
    return planner.task.reward_sign * model.mean_rewards(step) + planner.discount * model.expect(step, values)


def _along_the_optimum(planner: Planner, costs: list[Array], side: int) -> float:
    """The expected sum of (S, A) costs under an optimal policy. In a game, `side` plays its equilibrium strategy
    and the other player makes the sum as large as it can."""
    optimal = planner.values(planner.optimal)
    spaces = planner.spaces
    masks = planner.states.masks
    totals = np.zeros(len(planner.states))
    for step in reversed(range(planner.horizon)):
        q = _q(planner, step, optimal[step + 1])
        ahead = costs[step] + planner.discount * planner.model.expect(step, totals)
        if spaces.game:
            strategy = solve_games(q, masks, spaces)[1][side]
            replies = np.einsum("sab,sb->sa" if side else "sab,sa->sb", ahead.reshape(-1, *spaces.shape), strategy)
            totals = best(replies, None if masks is None else spaces.sides(masks)[1 - side])
        else:
            totals = np.vecdot(one_hot(greedy(masks, q), spaces.n_actions), ahead)
    return float(planner.model.initial @ totals)


def _sides(planner: Planner) -> list[int]:
    """The maximiser, then any opponent."""
    maximizer = planner.spaces.players.maximizer
    return [maximizer, 1 - maximizer] if planner.spaces.game else [maximizer]


class _Audit(NamedTuple):
    """One backward pass of an agent, held against the true model."""

    error_ratio: float  # The largest Bellman error over its bonus.
    fitted_value: float
    bound: float


def _audit(planner: Planner, states: States, stages: Any, side: int) -> _Audit:
    rounding = 1e-9 * max(map(abs, planner.model.reward_range))
    values = np.zeros(len(states))
    ratio = 0.0
    bonuses = []
    for step, stage in reversed(list(enumerate(stages))):
        q = stage.action_values
        mean, width = states.design.predict_with_width(q.weights, q.factor)
        bonus = q.penalty.size(q, states, width)
        error = np.abs(_q(planner, step, values) - mean[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = max(ratio, best(np.where(error > rounding, error / bonus, 0), states.allowed).max())
        if not math.isnan(q.unsupported):  # Setting a pair to the worst value is a larger bonus.
            bonus = np.where(states.unsupported(q.factor, width), np.maximum(bonus, abs(q.unsupported)), bonus)
        bonuses.append(bonus)
        values = stage.values(states)[0]
    bound = 2 * _along_the_optimum(planner, bonuses[::-1], side)
    return _Audit(float(ratio), float(planner.model.initial @ values), bound)


def certificate(agent: Any, env: Any) -> Certificate:
    """Check whether one of the paper's agents had a large enough bonus, and what follows if it had."""
    if not isinstance(agent, PaperAgent):
        raise InputError(
            f"The theorems are about the paper's agents, such as LinPEVIADV, but got {checks.show(agent)}."
        )
    planner = _planner(agent, env, agent._fitted().horizon, agent._as_fitted().discount)
    if not planner.spaces.same_task(agent._own_spaces()) or planner.horizon != agent.horizon_:
        raise InputError(
            f"The agent was fitted for {agent._own_spaces()} and horizon {agent.horizon_}; pass that environment."
        )
    states = planner.states.under(agent.features_)
    audits = [
        _audit(planner, states, stages, side) for stages, side in zip(agent._passes, _sides(planner), strict=True)
    ]
    if planner.spaces.game:
        true_upper, true_value = (planner.start(planner.responding(side)) for side in _sides(planner))
        loss = true_upper - true_value
    else:
        true_upper = None
        true_value = planner.start(planner.following)
        loss = planner.start(planner.optimal) - true_value
    error_ratio = max(audit.error_ratio for audit in audits)
    return Certificate(
        covered=error_ratio <= 1,
        error_ratio=error_ratio,
        fitted_value=audits[0].fitted_value,
        true_value=true_value,
        loss=max(0.0, loss),
        bound=sum(audit.bound for audit in audits),
        fitted_upper=audits[1].fitted_value if planner.spaces.game else None,
        true_upper=true_upper,
    )


def _weighted_grams(dataset: Data, env: Any, ridge: float | None) -> tuple[Problem, Planner, list[Array], float]:
    """Σ φφᵀ/max(1, Var V*) for each step, with rewards scaled to at most 1 in size; and λ."""
    problem = Problem(as_dataset(dataset), None, 1.0)
    planner = _planner(None, env, problem.horizon, 1.0)
    if (
        problem.spaces.describe()["action_spaces"] != planner.spaces.describe()["action_spaces"]
        or planner.horizon != problem.horizon
        or problem.spaces.codec.space != planner.spaces.codec.space
    ):
        raise InputError(
            f"The dataset has {problem.spaces} and horizon {problem.horizon}; pass the environment it came from."
        )
    optimal = planner.values(planner.optimal) / problem.scale
    by_step = problem.rows()
    codec = problem.spaces.codec

    def gram(step: int) -> Array:
        def sums(block: Block) -> Sums:
            rows = block.here.rows[block.states]
            rows = rows if codec.n_states is None else codec.index(rows)[:, None]
            mean = planner.model._expect_at(step, optimal[step + 1], rows, block.actions)
            mean_square = planner.model._expect_at(step, optimal[step + 1] ** 2, rows, block.actions)
            return (block.pairs.gram(block.counts / np.maximum(mean_square - mean**2, 1)),)

        totals = by_step.total(step, sums)
        return np.asarray(totals[0]) if totals else np.zeros(problem.features._gram_shape)

    ridge = 1 / problem.horizon**2 if ridge is None else checks.real("ridge", ridge, strict=True)
    return problem, planner, [gram(step) for step in range(problem.horizon)], ridge


def optimal_covariance(dataset: Data, env: Any, *, ridge: float | None = None) -> Array:
    """Σ*_t = Σ φφᵀ/max(1, Var V*_{t+1}) + λI with the true variances, as an (H, d, d) array. λ is 1/H² by default."""
    from scipy.linalg import block_diag

    problem, _, grams, ridge = _weighted_grams(dataset, env, ridge)
    checks.model_size("Σ*", problem.horizon * problem.dimension**2, "instance_bound does without the full matrices.")
    dense: Array = np.array([np.diag(gram) if gram.ndim == 1 else block_diag(*gram) for gram in grams])
    return dense + ridge * np.eye(problem.dimension)


def instance_bound(dataset: Data, env: Any, *, ridge: float | None = None) -> float:
    """√d·Σ_t E_π*‖φ‖ in the norm of Σ*⁻¹: the upper and lower bounds of the theorems, up to constants and logarithms.

    For a game it is the sum of the two sides' terms, each at the opponent that makes it largest.
    """
    problem, planner, grams, ridge = _weighted_grams(dataset, env, ridge)
    design = planner.states.under(problem.features).design
    widths = [design.width(factorise(gram, ridge)) for gram in grams]
    total_width = sum(_along_the_optimum(planner, widths, side) for side in _sides(planner))
    return problem.scale * math.sqrt(problem.dimension) * total_width


class _Listed:
    """An environment's own states, for a feature map to learn from."""

    sequential = True

    def __init__(self, states: States) -> None:
        self.rows = states.rows
        self.size = len(states)

    def states(self) -> Array:
        return self.rows

    distinct = states

    def novelty(self) -> float:
        return 0.0


def _spectra(env: Any, policy: Any, horizon: int | None) -> tuple[int, list[tuple[int, float]]]:
    """d, and for each step the rank of E[φφᵀ] and its smallest eigenvalue on its span."""
    planner = _planner(policy, env, horizon, 1.0)
    features = (planner.task.features or OneHot())._fit(planner.spaces, _Listed(planner.states))
    n_actions = planner.spaces.n_actions
    state_numbers, actions = np.divmod(np.arange(len(planner.model.initial) * n_actions), n_actions)
    pairs = planner.states.under(features).design.pairs(state_numbers, actions)
    reached = planner.model.initial
    spectra = []
    for step in range(planner.horizon):
        occupancy = np.maximum(reached, 0)[:, None] * planner.rule.probabilities(planner.states, step)
        spectra.append(spectrum(pairs.gram(occupancy.ravel())))
        reached = planner.model.advance(step, occupancy)
    return features.dimension, spectra


def _smallest_eigenvalue(d: int, spectra: list[tuple[int, float]], on_span: bool) -> float:
    return min(smallest if on_span or rank == d else 0.0 for rank, smallest in spectra)


def kappa(env: Any, policy: Any = None, *, horizon: int | None = None, on_span: bool = False) -> float:
    """κ = min_t λ_min(E[φφᵀ]) under a policy, by default the behavior policy.

    It is 0 if some direction is never taken. With `on_span`, such directions are left out.
    """
    d, spectra = _spectra(env, policy, horizon)
    return _smallest_eigenvalue(d, spectra, on_span)


def sample_thresholds(
    env: Any, policy: Any = None, *, horizon: int | None = None, on_span: bool = False
) -> dict[str, float]:
    """The numbers of episodes that the theorems ask for, without constants and logarithms.

    "adv" is d²H²/κ, for LinPEVI-ADV and LinPMVI-ADV, and "adv_plus" is d²H⁶/κ. They are infinite if κ is 0.
    """
    d, spectra = _spectra(env, policy, horizon)
    smallest = _smallest_eigenvalue(d, spectra, on_span)
    return {
        name: d**2 * len(spectra) ** power / smallest if smallest else math.inf
        for name, power in (("adv", 2), ("adv_plus", 6))
    }
