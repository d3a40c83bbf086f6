"""The adaptive pass for games: each strategy keeps to the logged one as far as its payoffs are unknown.

Calling an unseen reply the worst would condemn every row that has one, and calling it average makes a rarely tried
action look safe. So most of the pessimism lies in how far a strategy may move. docs/games.md gives the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import Backup, backward_pass
from offline_linrl._engine.backups.choice import ActionValues, Choice, Stage, served
from offline_linrl._engine.backups.counts import Counts, counts_at
from offline_linrl._engine.backups.regression import Fit, RowWeights
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.backups.variance import MeanAndNoise, target_precision
from offline_linrl._engine.behavior.overlap import state_factor
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.agents._saving import distinct, pack_factors, unpack_factors
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._matrix_games import anchored_strategies

CAUTIONS = {"balanced": 1.0, "wary": 2.0, "none": 0.0}  # Each scales all pessimism.


@dataclass(frozen=True, eq=False)
class Payoffs(ActionValues):
    """The maximiser's payoffs. In a state they differ by about `spread`, and `prior_rows` make one half known."""

    weighted: Factor  # The Gram matrix of rows that count by their precision.
    centre: float
    prior_rows: float
    spread: float
    step: int
    logged: LoggedStrategies

    def q(self, states: States) -> Array:
        return np.clip(states.predict(self.weights) + self.centre, self.low, self.high)

    def counts(self, states: States) -> Counts:
        counts = counts_at(states, self.factor)
        if not states.features or not states.features._learns_metric:
            return counts
        shares = states.spaces.joint.combine(*self.logged.at(states, self.step))  # `factor` counts the states.
        return Counts(counts.effective * shares + 1e-100, shares, counts.effective * shares < 1e-3)

    def repeats(self) -> bool:
        return not self.logged.timed

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> "Payoffs":
        return replace(self, centre=self.centre + drift, low=self.low + drift, high=self.high + drift)


class _Solution(NamedTuple):
    strategy: Array
    value: Array  # That is passed back.
    bound: Array  # Against the best reply, with all that is unknown at its worst.


@dataclass(frozen=True)
class Anchored(Choice):
    """`caution` scales all pessimism. With `exploit`, the opponent is taken to play as logged."""

    side: int
    caution: float = 1.0
    exploit: bool = False

    def values(self, action_values: Payoffs, states: States) -> Array:
        return _solve(states, action_values, action_values.centre, self).value[None]

    def policy(self, action_values: Payoffs, states: States) -> Array:
        return _solve(states, action_values, action_values.centre, self).strategy[None]

    def bounds(self, action_values: Payoffs, states: States) -> Array:
        return _solve(states, action_values, action_values.centre, self).bound[None]


@cached()
def _solve(states: States, payoffs: Payoffs, centre: float, choice: Anchored) -> _Solution:
    """Each matrix is turned so that the player in hand has the rows, and maximises."""
    spaces, sign, n = states.spaces, -choice.side, len(states)
    player, logged = served(spaces, choice.side), payoffs.logged.at(states, payoffs.step)
    q, (counts, _, unsupported) = sign * payoffs.q(states)[0], payoffs.counts(states)
    counts = counts if payoffs.weighted.token == payoffs.factor.token else counts_at(states, payoffs.weighted).effective
    known = ~unsupported * counts / (counts + payoffs.prior_rows)
    found = _Solution(np.zeros((n, spaces.shape[player])), np.empty(n), np.empty(n))
    for own, cells, shape, masks, choosing in spaces.joint.matrices(states.masks):
        games, trust = (part[own, cells].reshape(-1, *shape) for part in (q, known))
        legal = np.split(np.ones((len(games), sum(shape)), bool) if masks is None else masks, shape[:1], axis=1)
        usual = [logged[side][own] if side in choosing else np.ones((len(games), 1)) for side in (0, 1)]
        if player:
            games, trust, legal, usual = games.mT, trust.mT, legal[::-1], usual[::-1]
        trust = trust * legal[0][:, :, None] * legal[1][:, None]
        games = _filled(games, trust, sign * centre)
        strategy, value = _anchored(games, trust, legal, usual, choice, payoffs.spread)
        floor = trust * games + (1 - trust) * min(sign * payoffs.low, sign * payoffs.high)
        found.value[own], found.bound[own] = sign * value, sign * _least(_mixed(strategy, floor), legal[1])
        if player in choosing:
            found.strategy[own] = strategy
    return found


def _least(values: Array, legal: Array) -> Array:
    return np.asarray(np.where(legal, values, np.inf).min(axis=1))


def _filled(games: Array, trust: Array, centre: float) -> Array:
    """What is unknown of a payoff is the state's mean, plus an effect of its row and one of its column."""
    prior = centre + (trust * (games - centre)).sum(axis=(1, 2), keepdims=True) / (
        trust.sum(axis=(1, 2), keepdims=True) + 1e-3
    )
    for axis in (2, 1):
        excess = (trust * (games - prior)).sum(axis=axis, keepdims=True)
        prior = prior + excess / (trust.sum(axis=axis, keepdims=True) + 1)
    return np.asarray(prior + trust * (games - prior))


def _anchored(
    games: Array, trust: Array, legal: list[Array], usual: list[Array], choice: Anchored, spread: float
) -> tuple[Array, Array]:
    """max_p min_q pᵀ(M − errors)q − τ·KL(p ‖ logged) + t·KL(q ‖ even), and what p is worth against the best reply.

    τ grows with the unknown share of the matrix, and t with the error of the replies' values: any of them may be best.
    """
    variances, rows = spread**2 * (1 - trust), legal[0] / legal[0].sum(axis=1, keepdims=True)
    replies = usual[1] if choice.exploit else legal[1] / legal[1].sum(axis=1, keepdims=True)
    prices = tuning.GAME_ANCHOR * spread * np.vecdot(_mixed(rows, 1 - trust), replies)
    blurs = tuning.GAME_BLUR * np.sqrt(np.vecdot(_mixed(usual[0] ** 2, variances), replies))
    lean, radius = 1.0 if choice.exploit else tuning.GAME_LEAN, choice.caution * tuning.GAME_RADIUS
    games = games + lean * (_mixed(usual[1], games.mT)[..., None] - games)
    penalised, masks = games - radius * np.sqrt(variances), np.hstack(legal)
    strategy = anchored_strategies(penalised, usual[0], choice.caution * prices, choice.caution * blurs, masks)
    errors = _mixed(strategy**2, variances)
    errors = np.vecdot(errors, replies**2)[:, None] if choice.exploit else errors
    return strategy, _least(_mixed(strategy, games) - radius * np.sqrt(errors), legal[1])


def _mixed(rows: Array, games: Array) -> Array:
    """Each column's sum under (n, A) weights of the rows."""
    return np.asarray((rows[:, None] @ games)[:, 0])


def _precision(backup: Backup) -> RowWeights | None:
    noise = backup.unweighted.notes
    return target_precision(backup, noise) if noise.any() else None


def _spread(backup: Backup, noise: float) -> float:
    """The standard deviation of the payoffs within a state, less what is noise."""
    weights, factor = backup.unweighted.weights, backup.unweighted.gram.factor

    def sums(block: Block) -> Sums:
        counts, pair = counts_at(block.here, factor).effective, (block.states, block.actions)
        counts = counts if block.here.allowed is None else counts * block.here.allowed + 1e-100
        shares, q = counts / counts.sum(axis=1, keepdims=True), block.here.predict(weights)[0]
        excess, compared = q[pair] - np.vecdot(q, shares)[block.states], 1 - shares[pair]
        return (excess**2 - noise**2 * compared / np.maximum(counts[pair], 1)) @ block.counts, compared @ block.counts

    spread, compared = backup.rows.total(backup.step, sums) or (0.0, 0.0)
    return float(np.sqrt(max(spread / max(compared, 1e-12), noise**2 / tuning.ENOUGH_SAMPLES, 1e-200)))


def game_pass(problem: Problem, rows: Rows, logged: LoggedStrategies, choice: Anchored) -> list[Stage]:
    features = rows.features
    at_the_end = not any(chunk.rewards[~chunk.at_ends(chunk.terminated)].any() for chunk in problem.dataset._chunks())

    def penalty(backup: Backup, fit: Fit) -> Payoffs:
        plain, (low, high) = backup.unweighted, problem.bounds(problem.horizon - 1 if at_the_end else backup.step)
        factor, prior_rows = plain.gram.factor, 1.0
        if features._learns_metric:  # No value may lie beyond all targets, or overshoots would compound.
            low, high = np.clip([plain.notes.worst[0], plain.notes.best[0]], low, high).tolist()
            factor, spread = state_factor(rows, backup.step), float(plain.notes.noise[0])
        elif backup.following and not backup.renew:
            prior_rows, spread = backup.following.action_values.prior_rows, backup.following.action_values.spread
        else:
            spread = _spread(backup, noise := float(plain.notes[0]))
            prior_rows = max((noise / spread) ** 2, float(features._approximate))
        weighted = factor if fit.row_weights is None else fit.gram.factor
        return Payoffs(
            fit.weights, factor, low, high, weighted, float(fit.centre[0]), prior_rows, spread, backup.step, logged
        )

    ridge = Shrinkage.for_features(features) if features._learns_metric else MeanAndNoise()
    return backward_pass(
        rows, ridge=ridge, weights=None if features._approximate else _precision, penalty=penalty, choice=choice
    )


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    values: list[Payoffs] = [stage.action_values for stage in stages]
    kept, index = distinct(values)
    scalars = np.array([(q.low, q.high, q.centre, q.prior_rows, q.spread) for q in values])
    arrays = {"weights": np.concatenate([q.weights for q in kept]), "weight_index": index, "scalars": scalars}
    return arrays | pack_factors([factor for q in values for factor in (q.factor, q.weighted)])


def unpack(arrays: dict[str, Array], logged: LoggedStrategies, choice: Anchored) -> list[Stage]:
    kept: dict[int, Payoffs] = {}
    stages = []
    factors = unpack_factors(arrays)
    each = zip(arrays["weight_index"], factors[::2], factors[1::2], arrays["scalars"].tolist(), strict=True)
    for step, (i, factor, weighted, (low, high, centre, prior_rows, spread)) in enumerate(each):
        kept.setdefault(
            i,
            Payoffs(arrays["weights"][i][None], factor, low, high, weighted, centre, prior_rows, spread, step, logged),
        )
        stages.append(Stage(replace(kept[i], centre=centre, low=low, high=high), choice))
    return stages
