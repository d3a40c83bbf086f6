"""What a dataset can and cannot teach."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from offline_linrl._display import html, progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import gram_of
from offline_linrl._engine.behavior.amounts import least_share, rarities
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import LocationScale
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.checks import show
from offline_linrl._util.text import printable
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data
from offline_linrl.data._replay import replayed
from offline_linrl.evaluation._offpolicy.inputs import read_held_out
from offline_linrl.evaluation._offpolicy.models.method import features_of
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.scores.in_sample import in_sample_scores
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import FeatureMap
from offline_linrl.policies._binding import bind

LISTED = 8  # The most steps, actions, columns or subgroups that a table or a chart lists.


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """How well a dataset covers a task. The arrays have one entry for each step, up to the last that was reached.

    Attributes
    ----------
    episodes : (steps,) array
        How many episodes reach each step.
    rank, kappa : (steps,) arrays
        The rank of the mean of φφᵀ, and its smallest eigenvalue on its span. The paper's κ is the least of
        these if the rank is always `dimension`, and else 0. Of more than 200 steps, 200 are measured, and stand for
        those after them.
    action_counts : (steps, A) array
        In the order of `actions`. A game's actions are pairs; with turns, of a player and its move.
    unsupported_actions : list of lists
        The actions never logged at each step.
    choice : float
        The share of logged decisions at which another legal action also has at least 5 rows' worth of data; with
        amounts, at which they vary.
    outside : float or None
        If a policy was given, the share of its steps that lie outside the data.
    outside_by_step : (steps,) array or None
        The probability that it acts outside the data at each step.
    advice : list of str
    """

    dimension: int
    actions: list[Any]
    episodes: Array
    rank: Array
    kappa: Array
    action_counts: Array
    unsupported_actions: list[list[Any]]
    choice: float
    outside: float | None
    outside_by_step: Array | None
    advice: list[str]

    def _rows(self) -> list[dict[str, Any]]:
        """A table of a few steps, evenly spread."""
        return [self._row(step) for step in _evenly_spread(len(self.episodes), LISTED).tolist()]

    def _row(self, step: int) -> dict[str, Any]:
        counts = self.action_counts[step].tolist()
        never = self.unsupported_actions[step]
        row = {
            "step": step,
            "episodes": int(self.episodes[step]),
            "rank": int(self.rank[step]),
            "kappa": float(f"{self.kappa[step]:.2g}"),
            "action_counts": " ".join(map(str, counts)) if len(counts) <= LISTED else f"{min(counts)} to {max(counts)}",
            "never_logged": ", ".join(map(str, never)) if len(never) <= 3 else f"{len(never)} actions",
        }
        if self.outside_by_step is not None:
            row["policy_outside"] = f"{self.outside_by_step[step]:.1%}"
        return row

    def __repr__(self) -> str:
        summary = (
            f"{self.episodes[0]:,} episodes, rank {self.rank.max():,} of {self.dimension:,}, an alternative in "
            f"{self.choice:.0%} of the decisions"
        )
        if self.outside is not None:
            summary += f", {self.outside:.1%} of the policy's steps outside the data"
        return f"<Coverage: {summary}>"

    def _repr_html_(self) -> str:
        return html.card("Coverage", html.bullets(self.advice) + html.table(self._rows()))

    def __str__(self) -> str:
        rows = self._rows()
        cells = [
            [key.replace("_", " ") for key in rows[0]],
            *([printable(str(entry)) for entry in row.values()] for row in rows),
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
        return "\n".join([*lines, "", *self.advice])


def coverage(
    dataset: Data, policy: Any = None, *, features: FeatureMap | None = None, memory_limit: int | str | None = None
) -> Coverage:
    """How well the data covers each step and action, and a policy if one is given, with advice.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> int(ol.coverage("datasets/inventory.csv").episodes[0])
    300
    """
    data = read_held_out(dataset, policy)
    models = NuisanceModels.of(data, features_of(policy, features), Settings(memory_limit=memory_limit))
    with progress.stage("Measuring coverage", 1.0, 3):
        behavior = model_of_amounts(models.fitted)
        of_log = measure_coverage(data, models.fitted, behavior)
        if policy is None:
            return of_log
        outside, by_step = _outside_the_data(models, behavior, policy, n_steps=len(of_log.episodes))
    of_policy = replace(of_log, outside=outside, outside_by_step=by_step)
    return replace(of_policy, advice=_advice(of_policy, models.problem))


@progress.stage("Measuring coverage", 0.5)
def measure_coverage(
    dataset: Dataset, problem: Problem, behavior: LocationScale | None, most_steps: int = tuning.LONG_HORIZON
) -> Coverage:
    """The dataset's coverage under the problem's fitted features. The `behavior` model is for continuous actions."""
    n_steps = 1 if problem.transitions else int(dataset.lengths.max())
    rank, kappa = _spectra(dataset, problem, n_steps, most_steps)
    action_counts = _action_counts(dataset, problem, n_steps)
    actions = _action_labels(problem.spaces)
    measured = Coverage(
        dimension=problem.dimension,
        actions=actions,
        episodes=action_counts.sum(axis=1),
        rank=rank,
        kappa=kappa,
        action_counts=action_counts,
        unsupported_actions=[[actions[index] for index in np.flatnonzero(counts == 0)] for counts in action_counts],
        choice=_share_with_alternatives(problem) if behavior is None else _share_of_varied_amounts(problem, behavior),
        outside=None,
        outside_by_step=None,
        advice=[],
    )
    return replace(measured, advice=_advice(measured, problem))


def _evenly_spread(n_steps: int, most: int) -> Array:
    return np.unique(np.linspace(0, n_steps - 1, min(n_steps, most)).round().astype(int))


def spectrum(gram: Array) -> tuple[int, float]:
    """The rank of a Gram matrix in any form, and its smallest eigenvalue on its span."""
    values = gram if gram.ndim == 1 else np.linalg.eigvalsh(gram).ravel()
    kept = values[values > values.max() * 1e-12]
    return len(kept), float(kept.min()) if len(kept) else 0.0


def _gram_and_rows(block: Block) -> Sums:
    return block.pairs.gram(block.counts), block.counts.sum()


def _spectra(dataset: Dataset, problem: Problem, n_steps: int, most_steps: int) -> tuple[Array, Array]:
    """The rank and κ at each step. A step that is not measured takes those of the last one that was."""
    measured_steps = _evenly_spread(n_steps, most_steps)
    rows = problem.rows(dataset=dataset, steps=measured_steps)
    spectra = []
    for step in measured_steps.tolist():
        gram, n_rows = rows.total(step, _gram_and_rows) or ()
        spectra.append(spectrum(gram / n_rows))
    ranks, kappas = zip(*spectra, strict=True)
    last_measured = np.searchsorted(measured_steps, np.arange(n_steps), "right") - 1
    return np.array(ranks)[last_measured], np.array(kappas)[last_measured]


def _action_counts(dataset: Dataset, problem: Problem, n_steps: int) -> Array:
    counts = np.zeros((n_steps, problem.spaces.n_actions), np.int64)
    for chunk in dataset._chunks():
        steps = np.zeros(chunk.n_steps, int) if problem.transitions else chunk.steps()
        actions, _ = problem.spaces.action.numbers_and_amounts(chunk.actions)
        np.add.at(counts, (steps, actions), 1)
    return counts


def _action_labels(spaces: Spaces) -> list[Any]:
    """As plain values. With turns, each is a player and its move."""
    if spaces.amounts:
        return ["any amount"]
    labels = [spaces.label(action) for action in range(spaces.n_actions)]
    labels = [label.tolist() if isinstance(label, np.ndarray) else label for label in labels]
    if spaces.turns:
        return list(zip(np.repeat(np.array(spaces.players.names, object), spaces.shape), labels, strict=True))
    return labels


def model_of_amounts(problem: Problem) -> LocationScale | None:
    """The model of the behavior policy, if the actions are continuous. The features may have fitted it already."""
    if not problem.spaces.amounts:
        return None
    return cast(LocationScale, getattr(problem.features, "_logged", None) or learn_behavior(problem.dataset))


def _share_of_varied_amounts(problem: Problem, behavior: LocationScale) -> float:
    """The share of the decisions at which the amounts vary enough to overlap with those of other policies."""
    chunk = bounded(problem.dataset, limits.SAMPLE_ROWS)._whole()
    scales = behavior.at(chunk.states[chunk.origins()], 0).scale
    too_narrow = tuning.POOR_OVERLAP * chunk.actions.std(axis=0) + 2 * behavior.least_scales
    return float((scales > too_narrow).any(axis=1).mean())


def _share_with_alternatives(problem: Problem) -> float:
    """The share of the decisions at which another allowed action has enough data too."""
    rows = problem.rows(pooled=True)
    last_step = problem.horizon - 1
    factor = gram_of(rows, last_step).factor

    def count_decisions(block: Block) -> Sums:
        has_enough = counts_at(block.here, factor).effective >= tuning.FEW_SAMPLES
        if block.here.allowed is not None:
            has_enough &= block.here.allowed
        alternatives = has_enough.sum(axis=1)[block.states] - has_enough[block.states, block.actions]
        return ((alternatives > 0) @ block.counts,)

    (n_decisions,) = rows.total(last_step, count_decisions) or (0,)
    return float(n_decisions / problem.dataset.n_steps)


def _outside_the_data(
    models: NuisanceModels, behavior: LocationScale | None, policy: Any, n_steps: int
) -> tuple[float, Array]:
    """The share of a policy's steps that lie outside the data, and the chance of that at each step."""
    problem = models.fitted
    rule = bind(policy, problem.spaces)
    if behavior is None:
        scores = in_sample_scores(models, rule)
        by_step = np.pad(scores.outside[:, Case.CENTRAL], (0, n_steps))[:n_steps]
        return scores.share_outside, np.clip(by_step, 0, 1)
    # Amounts are checked in the logged states.
    chunk = bounded(problem.dataset, limits.SAMPLE_ROWS)._whole()
    usual = behavior.at(chunk.states[chunk.origins()], 0)
    offsets = usual.offsets(replayed(rule, chunk)[:, None])
    _, unsupported = rarities(usual, offsets, least_share(problem.dataset.n_steps) / 2)
    is_outside = unsupported[:, 0] > 0
    return float(is_outside.mean()), np.bincount(chunk.steps(), is_outside, n_steps)[:n_steps] / chunk.n_episodes


def _advice(measured: Coverage, problem: Problem) -> list[str]:
    advice = []
    totals = measured.action_counts.sum(axis=0)
    never = [action for action, total in zip(measured.actions, totals, strict=True) if not total]
    if never:
        advice.append(
            f"{len(never):,} of {len(measured.actions):,} actions were never logged: {show(never)}. Unless the "
            "features relate them to other actions, nothing can be learned about them."
        )
    if measured.choice < 0.5:
        advice.append(
            f"Only {measured.choice:.0%} of the logged decisions have an alternative with enough data to compare. "
            "Expect little more than imitation; log more episodes, with more exploration."
        )
    thin_from = int(np.count_nonzero(measured.episodes >= tuning.ENOUGH_SAMPLES))
    if thin_from == 0:
        advice.append(f"There are only {measured.episodes[0]} episodes. Any estimate from so few is fragile.")
    elif thin_from < problem.horizon and not problem.transitions:
        advice.append(
            f"Fewer than {tuning.ENOUGH_SAMPLES} episodes reach step {thin_from} of {problem.horizon}. The paper's "
            "agents, which fit each step alone, cannot learn the later steps; the adaptive agents can pool them."
        )
    if measured.rank.max() < measured.dimension:
        advice.append(
            f"At its best step the data spans {measured.rank.max():,} of {measured.dimension:,} feature directions, so "
            "the paper's κ is 0 and its theorems do not apply as stated. That is harmless if a good policy stays "
            "within them."
        )
    if measured.outside is not None:
        advice.append(
            f"{measured.outside:.1%} of the policy's steps lie outside the data. Its value there is unknown, which "
            "widens any estimate. Log that policy's actions, or keep closer to the log."
            if measured.outside >= 5e-4
            else "The data covers the policy's path."
        )
    return advice or ["Every action is logged, and most decisions have alternatives to compare."]
