"""A hidden past: whether an episode's earlier rows predict what the models of its present row miss."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.landmarks.returns import look_ahead
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.structure.history import unexplained_by_state
from offline_linrl._spaces import Spaces
from offline_linrl._spaces.history import KEPT, PREVIOUS, RECENT, TOTAL, Signal
from offline_linrl._util import Array
from offline_linrl._util.arrays import standardised
from offline_linrl._util.weighting import centred
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._history import telling_signals, with_summaries
from offline_linrl.evaluation._offpolicy.adjustments.significance import is_significant
from offline_linrl.evaluation._offpolicy.interval.point_estimate import PointEstimate
from offline_linrl.evaluation._offpolicy.models.history import as_plain_columns
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics
from offline_linrl.features._inputs import Inputs

_NOTE = (
    "Earlier rows predict what the present row does not. So the policy was also judged with summaries of each "
    "episode's past, and the more cautious estimate is given."
)
REMEDY = "For a policy that sees those summaries, read or collect the log with history=True (--history)."


class _ModelErrors(NamedTuple):
    """What the models miss at the rows that have a past."""

    episodes: Episodes
    places: Array  # Of those rows, among the episodes'.
    units: Array
    weights: Array
    errors: Array  # (n, 2): the residual, alone and times the ratio's excess.

    @classmethod
    def of(cls, diagnostics: Diagnostics) -> "_ModelErrors | None":
        """None if they miss nothing."""
        sample = diagnostics.sample(limits.SAMPLE_ROWS)
        has_past = sample.rows.steps > 0
        rows = sample.rows.take(has_past)
        if not has_past.any() or rows.residuals.std() < 1e-6 * np.abs(sample.episodes.rewards).max():
            return None
        errors = np.column_stack([rows.residuals, (rows.ratios - 1) * rows.residuals])
        return cls(sample.episodes, sample.places[has_past], sample.units[has_past], sample.weights[has_past], errors)

    def t_values(self, summaries: Array) -> Array:
        """The (S, 2) sizes of the covariances of (n, S) summaries with the errors, in standard errors."""
        from scipy.sparse import csr_array

        summaries = centred(summaries, self.weights)
        t_values = []
        for error in self.weights * centred(self.errors, self.weights).T:
            by_unit = csr_array((error, (self.units, np.arange(len(error))))) @ summaries
            # The few rows with a rare label may have missed the rare outcomes, and then show too little spread.
            floor = np.linalg.norm(summaries, axis=0) * error.std()
            standard_errors = np.maximum(np.linalg.norm(by_unit, axis=0), floor)
            t_values.append(np.abs(by_unit.sum(axis=0)) / (standard_errors + 1e-300))
        return np.column_stack(t_values)


def _any_is_significant(t_values: Array, n_tried: int) -> bool:
    """Whether the largest stands out among so many covariances, of either sign."""
    return bool(t_values.size and is_significant(t_values.max(), error=1, tests=2 * n_tried))


def hidden_past(diagnostics: Diagnostics | None) -> list[Signal]:
    """The signals whose history the estimate needs. There are none if the present row tells all.

    In that case nothing earlier goes with a residual, alone or times the ratio. A summary may still stand in for a part
    of the state that the model fits badly. So the likeliest are tested again without what the present predicts of them:
    the generalised covariance measure (Shah and Peters, 2020).
    """
    if diagnostics is None or not diagnostics.markov:
        return []
    header = as_plain_columns(diagnostics.dataset._header)
    spaces = header.spaces
    states_hold_the_past = spaces.unreduced.history or (spaces.reading and spaces.reading.stages)
    if header.horizon == 1 or header.transitions or states_hold_the_past or spaces.codec.wide:
        return []
    errors = _ModelErrors.of(diagnostics)
    if errors is None:
        return []
    signals = telling_signals(header, errors.episodes)
    if not signals:
        return []

    summaries = _summaries(errors, spaces, signals)
    t_values = errors.t_values(summaries)
    if not _any_is_significant(t_values, t_values.size):
        return []

    likeliest = standardised(summaries[:, np.argsort(-t_values.max(axis=1))[: limits.FEW_TARGETS]])
    decisions = Decisions.of(errors.episodes, spaces).take(errors.places)
    unexplained = unexplained_by_state(spaces, decisions, likeliest)
    return signals if _any_is_significant(errors.t_values(unexplained), t_values.size) else []


def _summaries(errors: _ModelErrors, spaces: Spaces, signals: Sequence[Signal]) -> Array:
    """The summaries of the signals' earlier values at the rows of the errors, as numeric inputs."""
    remembering = spaces.with_history(signals)
    states = with_summaries(errors.episodes, remembering).states[errors.episodes.origins()[errors.places]]
    inputs = Inputs.fitted(remembering.codec, states)
    return np.asarray(inputs(states)[:, inputs.columns >= spaces.codec.width])


def earlier_actions_matter(diagnostics: Diagnostics | None) -> bool:
    """Whether earlier actions bear on later rewards in a way that the states miss.

    If they do not, a model of the values would take them for causes of whatever the log chose them by. So the test is
    on their surprises, which are as good as randomised: each action, less what its state predicts.
    """
    if diagnostics is None:
        return False
    errors = _ModelErrors.of(diagnostics)
    if errors is None:
        return False
    spaces = diagnostics.dataset._header.spaces
    rows = Decisions.of(errors.episodes, spaces)
    states_alone = rows._replace(actions=np.zeros_like(rows.actions))
    surprises = unexplained_by_state(spaces, states_alone, spaces.action.as_targets(rows.actions, rows.allowed))
    so_far = [
        _sums_so_far(column, rows.steps, KEPT[kind]) for kind in (PREVIOUS, RECENT, TOTAL) for column in surprises.T
    ]
    t_values = errors.t_values(np.column_stack(so_far)[errors.places - 1])
    return _any_is_significant(t_values, t_values.size)


def _sums_so_far(terms: Array, steps: Array, kept: float) -> Array:
    """The sum of each episode's terms up to each row, where a sum keeps so much of itself from one row to the next."""
    decays = kept * (steps > 0)
    return look_ahead(terms[::-1], decays[::-1])[::-1]


def covering_both(lower: PointEstimate, higher: PointEstimate) -> PointEstimate:
    """The lower of the estimates with and without the past, whose interval will reach as far as the other's too.

    Neither the present row nor a few summaries of the past are known to be the whole state.
    """
    return replace(lower, alternative=higher, notes=(_NOTE, REMEDY, *lower.notes))
