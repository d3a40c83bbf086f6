"""Following logged episodes, for what needs their order: products of importance ratios, and checks of what a model that
takes each row alone assumes. It streams the episodes through this process."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from offline_linrl._display.progress import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.choice import Stage, settled_steps
from offline_linrl._engine.fixed_policy import FixedPolicy
from offline_linrl._engine.folds import units_of
from offline_linrl._engine.problem import Problem
from offline_linrl._runtime import threads
from offline_linrl._util import Array
from offline_linrl._util.arrays import ranges
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._states import States

Chances: TypeAlias = Callable[[Episodes], Array | None] | None  # Of the logged actions. None takes the model's counts.

_CELLS, _MOST_STATES = 2**17, 4096  # States times actions, and states, that are worked on at once.
_KEPT_EPISODES = 100_000


class Scored(NamedTuple):
    """The N rows of a chunk's E episodes, for C policies. Rows beyond the model's steps have no terms."""

    chunk: Episodes
    first: int  # The number of the chunk's first episode.
    ratios: Array  # (C, N): π/μ of the logged action.
    terms: Array  # (C, N): the rewards, or with a model its temporal differences.
    values: Array  # (C, E): the model's, at the first states.
    outside: Array  # (N,): the first policy's probability outside the data.
    rarities: Array  # As `Trace.by_rarity`.
    surprises: int

    def by_step(self, steps: int) -> Iterator[tuple[int, Array, Array]]:
        """Each step, with the episodes that are still running and their rows."""
        chunk, running = self.chunk, np.arange(self.chunk.n_episodes)
        for step in range(min(steps, int(chunk.lengths.max()))):
            running = running[chunk.lengths[running] > step]
            yield step, running, chunk.offsets[running] + step


def scored(
    problem: Problem, policy: Callable[[States, int], Array], stages: Sequence[Stage] | None, chances: Chances
) -> Iterator[Scored]:
    """`policy` gives (C, n, A) probabilities, and `stages` any model of their values."""
    first = 0
    for chunk in problem.dataset._chunks(problem.budget.chunk_bytes):
        yield _score(problem, policy, stages, None if chances is None else chances(chunk), chunk, first)
        first += chunk.n_episodes


def _score(
    problem: Problem,
    policy: Callable[[States, int], Array],
    stages: Sequence[Stage] | None,
    logged: Array | None,
    chunk: Episodes,
    first: int,
) -> Scored:
    """The steps that a settled pass shares are taken together, and then moved by their own level."""
    horizon, alike = (len(stages), settled_steps(stages)) if stages else (problem.horizon, 0)
    count, origins = len(stages[0].action_values.weights) if stages else 1, chunk.origins()
    steps, row = ranges(0 * chunk.lengths, chunk.lengths + 1), np.full(len(chunk.states), -1)
    row[origins] = np.arange(chunk.n_steps)
    wanted = (steps < horizon) & (row >= 0)
    wanted[(chunk.firsts() + chunk.lengths)[~chunk.terminated & (chunk.lengths < horizon) & bool(stages)]] = True
    values, (ratios, fitted), outside = (
        np.zeros((count, len(row))),
        np.zeros((2, count, chunk.n_steps)),
        np.zeros(chunk.n_steps),
    )

    def visit(places: Array) -> Array:
        step = int(max(steps[places[0]], alike - 1))
        states, position = States.distinct(chunk.states[places], None if chunk.masks is None else chunk.masks[places])
        states.features, rows = problem.features, row[places][row[places] >= 0]
        here, taken = position[row[places] >= 0], chunk.actions[rows]
        ratios[:, rows] = policy(states, step)[:, here, taken]
        if not stages:
            ratios[:, rows] /= np.asarray(logged)[rows]
            return np.zeros(1)
        q, shares = stages[step].action_values, stages[step].action_values.counts(states).shares
        values[:, places], fitted[:, rows] = stages[step].values(states)[:, position], q.q(states)[:, here, taken]
        mixture = cast(FixedPolicy, stages[step].choice).mixture(q, states)
        ratios[:, rows] /= shares[here, taken] if logged is None else logged[rows]
        outside[rows], visits = mixture.outside[0, here], np.bincount(here, minlength=len(states))
        rare = (mixture.weights[0] * (shares < rarity / shares.shape[1]) for rarity in (np.inf, *tuning.RARITIES))
        tallies = [(visits @ own.sum(axis=1), own[here, taken].sum()) for own in rare]
        return np.append(tallies, np.count_nonzero(shares.argmax(axis=1)[here] != taken))

    groups = np.maximum(steps, alike - 1)
    order = np.flatnonzero(wanted)[np.argsort(groups[wanted], kind="stable")]
    size = int(np.clip(_CELLS // problem.spaces.n_actions, 64, _MOST_STATES))
    parts = [
        own[span]
        for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
        for span in threads.slices(len(own), size)
    ]
    tallies = np.zeros(2 * len(tuning.RARITIES) + 3)
    with progress(None, len(parts)) as advance:
        for part in parts:
            tallies += visit(part)
            advance(1)
    if stages and alike > 1:
        levels = np.array([stage.action_values.centre for stage in stages[:alike]]).T
        levels = (levels - levels[:, -1:])[:, np.minimum(steps, alike - 1)] * wanted
        values, fitted = values + levels, fitted + levels[:, origins]
    terms = (chunk.rewards + problem.discount * values[:, origins + 1] - fitted) * wanted[origins]
    return Scored(
        chunk, first, ratios, terms, values[:, chunk.firsts()], outside, tallies[:-1].reshape(-1, 2), int(tallies[-1])
    )


class EpisodeScores(NamedTuple):
    """For each episode, under one policy."""

    first: Array  # Its first state.
    units: Array
    returns: Array
    modelled: Array  # The fitted value of its first state.
    weights: Array  # The product of its importance ratios.
    by_products: Array  # The doubly robust score.
    by_steps: Array  # The same, with each step corrected by its own ratio alone.


class Trace:
    """Sums over the episodes of a problem, for the C policies that `stages` evaluate.

    Attributes
    ----------
    scores : (C, units)
        Sequential doubly robust scores (Jiang and Li, 2016), over the number of episodes.
    carry_over : (2, C, units)
        The same for Σ (earlier ratios − 1)·ratio·residual, with the last ratio and with the last several. Its mean
        is 0 unless earlier actions matter in ways that the state does not show.
    by_step : (steps, 7)
        For the first policy: the rows, and sums of the product of ratios, its square, the ratio, its square, the
        squared residual, and the product times the probability of acting outside the data next.
    by_rarity : (rarities, 2)
        For all of the first policy's decisions, then for those ever rarer in the log: how many, and how many it shares.
    extremes : (2,)
        The lowest and highest residual of those that it shares.
    samples : list
        For some of its decisions: the states, the units, the ratios less 1, and the residuals.
    kept : list of EpisodeScores
        For the first episodes.
    episodes : float
        How many whole episodes the rows amount to.
    surprises : int
        The logged actions that were not the likeliest.
    by_period : (periods, 5)
        For the first policy and stretches of the log: rows, and sums of the ratio, its square, residuals and products.
    """

    def __init__(self, problem: Problem, stages: Sequence[Stage], chances: Chances) -> None:
        dataset, count = problem.dataset, len(stages[0].action_values.weights)
        self.units, self.discount = units_of(dataset), problem.discount
        self.sizes, self.episodes = np.bincount(self.units), dataset.n_steps / problem.mean_length
        self.scores, self.carry_over = np.zeros((count, len(self.sizes))), np.zeros((2, count, len(self.sizes)))
        self.by_step, self.by_period = np.zeros((len(stages), 7)), np.zeros((tuning.DRIFT_PERIODS, 5))
        self.by_rarity, self.extremes, self.surprises = np.zeros((1 + len(tuning.RARITIES), 2)), np.zeros(2), 0
        self.samples, self.kept, self._reached = list[tuple[Array, ...]](), list[EpisodeScores](), 0.0
        for own in scored(problem, lambda states, step: stages[step].policy(states), stages, chances):
            self._add(own, dataset.n_steps // tuning.NEIGHBOUR_ROWS + 1)

    @property
    def outside(self) -> float:
        """The share of the first policy's steps that lie outside the data."""
        return float(np.clip(self.by_step[:, 6].sum() / self._reached, 0, 1).round(9))

    def _add(self, own: Scored, stride: int) -> None:
        chunk, ratios, horizon = own.chunk, own.ratios, len(self.by_step)
        before, earlier = np.ones(ratios.shape), np.zeros((2, *ratios.shape))  # At each row, of the rows before it.
        for step, _, rows in own.by_step(horizon):
            if step:
                before[:, rows] = np.minimum(before[:, rows - 1] * ratios[:, rows - 1], 1e30)
                earlier[0][:, rows] = ratios[:, rows - 1] - 1
                earlier[1][:, rows] = tuning.CARRY_OVER_DECAY * earlier[1][:, rows - 1] + ratios[:, rows - 1] - 1
        steps, episode, starts = chunk.steps(), own.first + chunk.episode(), chunk.offsets[:-1]
        residuals, products = self.discount**steps * own.terms, np.minimum(before * ratios, 1e30)
        scores = own.values + np.add.reduceat(products * residuals, starts, axis=-1)
        units = self.units[episode[starts]]
        np.add.at(self.scores.T, units, scores.T / len(self.units))
        np.add.at(
            self.carry_over.T, units, np.add.reduceat(earlier * ratios * residuals, starts, axis=-1).T / len(self.units)
        )
        if own.first < _KEPT_EPISODES:
            by_steps = own.values[0] + np.add.reduceat(ratios[0] * residuals[0], starts)
            seen = chunk.states[chunk.firsts()], units, chunk.returns(self.discount), own.values[0]
            self.kept.append(EpisodeScores(*seen, products[0, chunk.offsets[1:] - 1], scores[0], by_steps))
        used = np.flatnonzero(steps < horizon)
        steps, episode, before, product, ratio, residual = (
            x[used] for x in (steps, episode, before[0], products[0], ratios[0], residuals[0])
        )
        columns = ratio**0, product, product**2, ratio, ratio**2, residual**2, before * own.outside[used]
        self.by_step += np.array([np.bincount(steps, column, horizon) for column in columns]).T
        periods, columns_ = (
            episode * tuning.DRIFT_PERIODS // len(self.units),
            (ratio**0, ratio, ratio**2, residual, ratio * residual),
        )
        self.by_period += np.array([np.bincount(periods, column, tuning.DRIFT_PERIODS) for column in columns_]).T
        shared, some = residual[ratio > 0], (episode + steps) % stride == 0
        self.extremes = np.array([shared.min(initial=self.extremes[0]), shared.max(initial=self.extremes[1])])
        self.samples.append(
            (chunk.states[chunk.origins()[used[some]]], self.units[episode[some]], ratio[some] - 1, residual[some])
        )
        self.by_rarity, self.surprises, self._reached = (
            self.by_rarity + own.rarities,
            self.surprises + own.surprises,
            self._reached + before.sum(),
        )

    @property
    def sample(self) -> list[Array]:
        return [np.concatenate(column) for column in zip(*self.samples, strict=True)]


def centred_by_unit(terms: Array, sizes: Array) -> Array:
    """Influences: each unit's sum of terms, less its share of their total."""
    influences: Array = terms - terms.sum(axis=-1, keepdims=True) * sizes / sizes.sum()
    return influences


def carry_over(traces: Sequence[Trace]) -> Array:
    """For each policy, how far its value is overstated if the traces show clearly that the state hides some effect of
    earlier actions; else 0."""
    total = np.mean([trace.carry_over.sum(axis=-1) for trace in traces], axis=0)
    influences = np.concatenate([centred_by_unit(trace.carry_over, trace.sizes) for trace in traces], axis=-1)
    clear = total < -tuning.DISAGREEMENT * np.linalg.norm(influences, axis=-1) / len(traces) - 1e-9
    return np.asarray(-total * clear).max(axis=0)  # type: ignore[no-any-return]
