"""One step's payoffs in a game, and the strategy that the adaptive agent plays on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import ActionValues, Choice, served
from offline_linrl._engine.backups.counts import Counts, counts_at
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._runtime.cache import cached
from offline_linrl._spaces.joint import Matrices
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._matrix_games import anchored_strategies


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
        shares = states.spaces.joint.combine(*self.logged.at(states, self.step))
        expected = counts.effective * shares  # On learned features, `factor` counts the states.
        return Counts(effective=expected + 1e-100, shares=shares, unsupported=expected < 1e-3)

    def known(self, states: States) -> Array:
        """How well each payoff is known, from 0 to 1: rows / (rows + prior rows)."""
        counts = self.counts(states)
        is_weighted = self.weighted.token != self.factor.token
        rows = counts_at(states, self.weighted).effective if is_weighted else counts.effective
        return np.where(counts.unsupported, 0, rows / (rows + self.prior_rows))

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


class _Games(NamedTuple):
    """n matrix games of A rows and B columns."""

    payoffs: Array  # (n, A, B)
    known: Array  # (n, A, B): see `Payoffs.known`.
    legal_rows: Array  # (n, A)
    legal_columns: Array  # (n, B)
    logged_rows: Array  # (n, A): the row player's logged strategy.
    logged_columns: Array  # (n, B)

    def transposed(self) -> "_Games":
        return _Games(
            payoffs=self.payoffs.mT,
            known=self.known.mT,
            legal_rows=self.legal_columns,
            legal_columns=self.legal_rows,
            logged_rows=self.logged_columns,
            logged_columns=self.logged_rows,
        )


@cached()
def _solve(states: States, payoffs: Payoffs, centre: float, choice: Anchored) -> _Solution:
    """Each matrix is turned so that the player in hand has the rows, and maximises.

    `centre` is an argument since settled steps share the token of their payoffs, and differ by it.
    """
    spaces = states.spaces
    player = served(spaces, choice.side)
    sign = -choice.side
    logged = payoffs.logged.at(states, payoffs.step)
    q = sign * payoffs.q(states)[0]
    known = payoffs.known(states)
    worst = min(sign * payoffs.low, sign * payoffs.high)

    n = len(states)
    solution = _Solution(strategy=np.zeros((n, spaces.shape[player])), value=np.empty(n), bound=np.empty(n))
    for matrices in spaces.joint.matrices(states.masks):
        games = _games_in(matrices, q, known, logged)
        if player == 1:
            games = games.transposed()
        games = _with_unknown_filled(games, sign * centre)
        strategy, value = _anchored_strategy(games, choice, payoffs.spread)
        solution.value[matrices.states] = sign * value
        solution.bound[matrices.states] = sign * _guarantee(games, strategy, worst)
        if player in matrices.choosing:
            solution.strategy[matrices.states] = strategy
    return solution


def _games_in(matrices: Matrices, q: Array, known: Array, logged: Sequence[Array]) -> _Games:
    """Player 0 has the rows. A player who waits has one action, and always takes it."""
    n_rows, n_columns = matrices.shape

    def as_matrices(values: Array) -> Array:
        return np.asarray(values[matrices.states, matrices.cells].reshape(-1, n_rows, n_columns))

    payoffs = as_matrices(q)
    n = len(payoffs)

    def logged_strategy(player: int) -> Array:
        return logged[player][matrices.states] if player in matrices.choosing else np.ones((n, 1))

    masks = np.ones((n, n_rows + n_columns), bool) if matrices.masks is None else matrices.masks
    return _Games(
        payoffs=payoffs,
        known=as_matrices(known),
        legal_rows=masks[:, :n_rows],
        legal_columns=masks[:, n_rows:],
        logged_rows=logged_strategy(0),
        logged_columns=logged_strategy(1),
    )


def _with_unknown_filled(games: _Games, centre: float) -> _Games:
    """What is unknown of a payoff is the state's mean, plus an effect of its row and one of its column."""
    known = np.where(games.legal_rows[:, :, None], games.known, 0)
    known = np.where(games.legal_columns[:, None], known, 0)

    def effect(prior: Array | float, axis: int | tuple[int, int], ridge: float) -> Array:
        """The mean by which the known payoffs along the axis exceed the prior, shrunk toward 0."""
        excess = (known * (games.payoffs - prior)).sum(axis=axis, keepdims=True)
        return np.asarray(excess / (known.sum(axis=axis, keepdims=True) + ridge))

    prior = centre + effect(centre, axis=(1, 2), ridge=1e-3)
    prior = prior + effect(prior, axis=2, ridge=1)
    prior = prior + effect(prior, axis=1, ridge=1)
    return games._replace(payoffs=prior + known * (games.payoffs - prior), known=known)


def _anchored_strategy(games: _Games, choice: Anchored, spread: float) -> tuple[Array, Array]:
    """max_p min_q pᵀ(M − errors)q − τ·KL(p ‖ logged) + t·KL(q ‖ even), and what p is worth against the best reply.

    The price τ grows with the unknown share of the matrix. The blur t grows with the error of the replies' values: any
    of them may be best.
    """
    variances = spread**2 * (1 - games.known)
    replies = games.logged_columns if choice.exploit else _uniform(games.legal_columns)
    unknown_share = np.vecdot(_mix_rows(_uniform(games.legal_rows), 1 - games.known), replies)
    reply_error = np.sqrt(np.vecdot(_mix_rows(games.logged_rows**2, variances), replies))
    price = choice.caution * (tuning.GAME_ANCHOR * spread * unknown_share)
    blur = choice.caution * (tuning.GAME_BLUR * reply_error)
    radius = choice.caution * tuning.GAME_RADIUS

    payoffs = _toward_logged_reply(games, lean=1.0 if choice.exploit else tuning.GAME_LEAN)
    penalised = payoffs - radius * np.sqrt(variances)
    masks = np.hstack([games.legal_rows, games.legal_columns])
    strategy = anchored_strategies(penalised, games.logged_rows, price, blur, masks)

    reply_variances = _mix_rows(strategy**2, variances)
    if choice.exploit:
        reply_variances = np.vecdot(reply_variances, replies**2)[:, None]
    reply_values = _mix_rows(strategy, payoffs) - radius * np.sqrt(reply_variances)
    return strategy, _after_best_reply(reply_values, games.legal_columns)


def _toward_logged_reply(games: _Games, lean: float) -> Array:
    """The payoffs if, with the chance `lean`, the opponent plays as logged whatever column it chose."""
    against_logged = _mix_rows(games.logged_columns, games.payoffs.mT)[..., None]
    return np.asarray(games.payoffs + lean * (against_logged - games.payoffs))


def _guarantee(games: _Games, strategy: Array, worst: float) -> Array:
    """What the strategy is worth against the best reply, with all that is unknown at its worst."""
    floor = games.known * games.payoffs + (1 - games.known) * worst
    return _after_best_reply(_mix_rows(strategy, floor), games.legal_columns)


def _after_best_reply(reply_values: Array, legal: Array) -> Array:
    return np.asarray(np.where(legal, reply_values, np.inf).min(axis=1))


def _uniform(legal: Array) -> Array:
    """The strategy that takes every legal action alike."""
    return np.asarray(legal / legal.sum(axis=1, keepdims=True))


def _mix_rows(weights: Array, matrices: Array) -> Array:
    """Each column's sum under (n, A) weights of the rows: (n, B)."""
    return np.asarray((weights[:, None] @ matrices)[:, 0])
