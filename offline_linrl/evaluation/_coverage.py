"""What a dataset can and cannot teach."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_linrl._display import html, progress
from offline_linrl._engine import tuning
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
from offline_linrl._util import Array
from offline_linrl._util.checks import show
from offline_linrl._util.text import printable
from offline_linrl.data._formats.registry import Data
from offline_linrl.data._replay import replayed
from offline_linrl.evaluation._offpolicy.estimating import held_out
from offline_linrl.evaluation._offpolicy.models.nuisance import Models
from offline_linrl.features import FeatureMap
from offline_linrl.policies._binding import bind

_FEW_EPISODES = 10
_TRACE = 0.05
_MEASURED_STEPS = 200
_THIN = 5  # Rows' worth of data behind a state and action.


@dataclass(frozen=True, eq=False)
class Coverage:
    """The arrays have one entry for each step, up to the last that any episode reached.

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

    def _rows(self, most: int = 10) -> list[dict[str, Any]]:
        """A table of at most so many steps, evenly spread."""
        rows = []
        for step in np.unique(np.linspace(0, len(self.episodes) - 1, most).round().astype(int)).tolist():
            counts, unsupported = self.action_counts[step].tolist(), self.unsupported_actions[step]
            row = {
                "step": step,
                "episodes": int(self.episodes[step]),
                "rank": int(self.rank[step]),
                "kappa": float(f"{self.kappa[step]:.2g}"),
                "action_counts": " ".join(map(str, counts)) if len(counts) <= 8 else f"{min(counts)} to {max(counts)}",
                "never_logged": ", ".join(map(str, unsupported))
                if len(unsupported) <= 3
                else f"{len(unsupported)} actions",
            }
            rows.append(
                row if self.outside_by_step is None else {**row, "policy_outside": f"{self.outside_by_step[step]:.1%}"}
            )
        return rows

    def _repr_html_(self) -> str:
        return html.card("Coverage", html.bullets(self.advice) + html.table(self._rows()))

    def __str__(self) -> str:
        rows = self._rows()
        cells = [
            [key.replace("_", " ") for key in rows[0]],
            *([printable(str(v)) for v in row.values()] for row in rows),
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
    return covered_by(
        Models.of(held_out(dataset, policy), policy, features, 1.0, "auto", memory_limit=memory_limit), policy
    )


def _gram_and_rows(block: Block) -> Sums:
    return block.pairs.gram(block.counts), block.counts.sum()


def spectrum(gram: Array) -> tuple[int, float]:
    """The rank of a Gram matrix in any form, and its smallest eigenvalue on its span."""
    values = gram if gram.ndim == 1 else np.linalg.eigvalsh(gram).ravel()
    kept = values[values > values.max() * 1e-12]
    return len(kept), float(kept.min()) if len(kept) else 0.0


@progress.stage("Measuring coverage", 0.5)
def covered_by(models: Models, policy: Any, measured: int = _MEASURED_STEPS) -> Coverage:
    problem, spaces = models.fitted, models.problem.spaces
    logged: Any = spaces.amounts and (getattr(problem.features, "_logged", None) or learn_behavior(problem.dataset))
    n_actions, reach = spaces.n_actions, 1 if problem.transitions else int(models.dataset.lengths.max())
    steps = np.unique(np.linspace(0, reach - 1, min(reach, measured)).round().astype(int))
    rows, action_counts = problem.rows(dataset=models.dataset, steps=steps), np.zeros((reach, n_actions), np.int64)
    spectra = [spectrum(np.divide(*rows.total(step, _gram_and_rows) or ())) for step in steps.tolist()]
    rank, kappa = (
        np.array(own)[np.searchsorted(steps, np.arange(reach), "right") - 1] for own in zip(*spectra, strict=True)
    )
    for chunk in models.dataset._chunks():
        steps = chunk.steps() * (not problem.transitions)
        np.add.at(action_counts, (steps, spaces.action.numbers_and_amounts(chunk.actions)[0]), 1)
    actions = [
        np.asarray(label).tolist() if isinstance(label, np.ndarray) else label
        for label in (["any amount"] if logged else map(spaces.label, range(n_actions)))
    ]
    if spaces.turns:
        actions = list(zip(np.repeat(np.array(spaces.players.names, object), spaces.shape), actions, strict=True))
    outside = by_step = None
    if policy is not None and logged:
        outside, by_step = _beyond_support(problem, logged, policy, reach)
    elif policy is not None:
        scores = models.own_scores(bind(policy, spaces))
        outside = scores.share_outside
        by_step = np.clip(np.pad(scores.outside[:, Case.CENTRAL], (0, reach))[:reach], 0, 1)
    unsupported = [[actions[index] for index in np.flatnonzero(row == 0)] for row in action_counts]
    episodes, choice = action_counts.sum(axis=1), _varied(problem, logged) if logged else _choice(problem)
    found = Coverage(
        problem.dimension, actions, episodes, rank, kappa, action_counts, unsupported, choice, outside, by_step, []
    )
    found.advice.extend(_advice(found, problem))
    return found


def _varied(problem: Problem, logged: LocationScale) -> float:
    """The share of the decisions at which the amounts vary by more than a trace of their whole spread."""
    chunk = bounded(problem.dataset, tuning.BEHAVIOR_ROWS)._whole()
    return float(
        (
            logged.at(chunk.states[chunk.origins()], 0).scale
            > _TRACE * chunk.actions.std(axis=0) + 2 * logged.least_scales
        )
        .any(axis=1)
        .mean()
    )


def _beyond_support(problem: Problem, logged: LocationScale, policy: Any, steps: int) -> tuple[float, Array]:
    """In the logged states: the share of the policy's amounts that the log does not support, and the same by step."""
    chunk = bounded(problem.dataset, tuning.BEHAVIOR_ROWS)._whole()
    chosen, usual = replayed(bind(policy, problem.spaces), chunk), logged.at(chunk.states[chunk.origins()], 0)
    beyond = rarities(usual, usual.offsets(chosen[:, None]), least_share(problem.dataset.n_steps) / 2)[1][:, 0] > 0
    return float(beyond.mean()), np.bincount(chunk.steps(), beyond, steps)[:steps] / chunk.n_episodes


def _choice(problem: Problem) -> float:
    rows, last = problem.rows(pooled=True), problem.horizon - 1
    factor = gram_of(rows, last).factor

    def sums(block: Block) -> Sums:
        enough = counts_at(block.here, factor).effective >= _THIN
        if block.here.allowed is not None:
            enough &= block.here.allowed
        others = enough.sum(axis=1)[block.states] - enough[block.states, block.actions]
        return ((others > 0) @ block.counts,)

    return float((rows.total(last, sums) or (0,))[0] / problem.dataset.n_steps)


def _advice(found: Coverage, problem: Problem) -> list[str]:
    advice = []
    never = [action for action, total in zip(found.actions, found.action_counts.sum(axis=0), strict=True) if not total]
    if never:
        advice.append(
            f"{len(never):,} of {len(found.actions):,} actions were never logged: {show(never)}. Unless the features "
            "relate them to other actions, nothing can be learned about them."
        )
    if found.choice < 0.5:
        advice.append(
            f"Only {found.choice:.0%} of the logged decisions have an alternative with enough data to compare. "
            "Expect little more than imitation; log more episodes, with more exploration."
        )
    thin_from = int(np.count_nonzero(found.episodes >= _FEW_EPISODES))
    if thin_from == 0:
        advice.append(f"There are only {found.episodes[0]} episodes. Any estimate from so few is fragile.")
    elif thin_from < problem.horizon and not problem.transitions:
        advice.append(
            f"Fewer than {_FEW_EPISODES} episodes reach step {thin_from} of {problem.horizon}. The paper's agents, "
            "which fit each step alone, cannot learn the later steps; the adaptive agents can pool them."
        )
    if found.rank.max() < found.dimension:
        advice.append(
            f"At its best step the data spans {found.rank.max():,} of {found.dimension:,} feature directions, so the "
            "paper's κ is 0 and its theorems do not apply as stated. "
            "That is harmless if a good policy stays within them."
        )
    if found.outside is not None:
        advice.append(
            f"{found.outside:.1%} of the policy's steps lie outside the data. Its value there is unknown, which "
            "widens any estimate. Log that policy's actions, or keep closer to the log."
            if found.outside >= 5e-4
            else "The data covers the policy's path."
        )
    return advice or ["Every action is logged, and most decisions have alternatives to compare."]
