"""A hidden past: whether an episode's earlier rows predict what the models of its present row miss."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.landmarks.trajectories import look_ahead
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.structure.history import unexplained_by_state
from offline_linrl._spaces import Spaces
from offline_linrl._spaces.history import KEPT, PREVIOUS, RECENT, TOTAL, Signal
from offline_linrl._util import Array
from offline_linrl._util.arrays import standardised
from offline_linrl._util.weighting import centred
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._header import Header
from offline_linrl.data._history import telling_signals, with_summaries
from offline_linrl.evaluation._offpolicy.interval.bounds import Finding, is_clear
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule

_NOTE = (
    "Earlier rows predict what the present row does not. So the policy was also judged with summaries of each "
    "episode's past, and the more cautious estimate is given."
)
REMEDY = "For a policy that sees those summaries, read or collect the log with history=True (--history)."
_CONFIRMED = 4  # The summaries that one regression can learn a metric for.


class _Misses(NamedTuple):
    """What the models miss at the rows that have a past."""

    episodes: Episodes
    places: Array  # Of those rows, among the episodes'.
    units: Array
    weights: Array
    outcomes: Array  # (n, 2): the residual, alone and times the ratio's excess.

    @classmethod
    def of(cls, evidence: Evidence) -> "_Misses | None":
        """None if they miss nothing."""
        rows, units, episodes, places = sample = evidence.sample(tuning.BEHAVIOR_ROWS)
        is_later = rows.steps > 0
        rows = rows.take(is_later)
        if not len(rows.steps) or rows.residuals.std() < 1e-6 * np.abs(episodes.rewards).max():
            return None
        outcomes = np.column_stack([rows.residuals, (rows.ratios - 1) * rows.residuals])
        return cls(episodes, places[is_later], units[is_later], sample.weights[is_later], outcomes)

    def t_values(self, summaries: Array) -> Array:
        """The (S, 2) sizes of the covariances of (n, S) summaries with the outcomes, in standard errors."""
        from scipy.sparse import csr_array

        summaries, found = centred(summaries, self.weights), []
        for outcome in self.weights * centred(self.outcomes, self.weights).T:
            by_unit = csr_array((outcome, (self.units, np.arange(len(outcome))))) @ summaries
            # The few rows with a rare label may have missed the rare outcomes, and then show too little spread.
            errors = np.maximum(np.linalg.norm(by_unit, axis=0), np.linalg.norm(summaries, axis=0) * outcome.std())
            found.append(np.abs(by_unit.sum(axis=0)) / (errors + 1e-300))
        return np.column_stack(found)


def _any_is_clear(sizes: Array, tried: int) -> bool:
    """Among so many covariances, of either sign."""
    return bool(sizes.size and is_clear(sizes.max(), 1, 2 * tried))


def _plain(header: Header) -> Header:
    """Pictures and texts that were reduced count as the columns that they have become."""
    spaces = header.spaces
    if spaces.reduction is None or spaces.unreduced.history:
        return header
    return replace(header, spaces=Spaces(spaces.codec.space, [spaces.action.space]), features=None)


def with_history(dataset: Dataset, signals: Sequence[Signal]) -> Dataset:
    return Dataset(_plain(dataset._header), dataset._parts)._with_history(signals)


def hidden_past(evidence: Evidence) -> list[Signal]:
    """The signals of the history, if the estimate needs it.

    If the state tells all, nothing earlier goes with a residual, alone or times the ratio. A summary may still stand
    in for a part of the state that the model fits badly. So the likeliest are tested again without what the present
    predicts of them: the generalised covariance measure (Shah and Peters, 2020).
    """
    header = _plain(evidence.dataset._header)
    spaces = header.spaces
    has_own_past = spaces.unreduced.history or (spaces.reading and spaces.reading.stages)
    if header.horizon == 1 or header.transitions or has_own_past or spaces.codec.wide:
        return []
    misses = _Misses.of(evidence)
    if misses is None or not (signals := telling_signals(header, misses.episodes)):
        return []
    episodes, remembering = misses.episodes, spaces.with_history(signals)
    states = with_summaries(episodes, remembering).states[episodes.origins()[misses.places]]
    inputs = Inputs.fitted(remembering.codec, states)
    summaries = inputs(states)[:, inputs.columns >= spaces.codec.width]
    sizes = misses.t_values(summaries)
    if not _any_is_clear(sizes, sizes.size):
        return []
    likeliest = standardised(summaries[:, np.argsort(-sizes.max(axis=1))[:_CONFIRMED]])
    news = unexplained_by_state(spaces, Decisions.of(episodes, spaces).take(misses.places), likeliest)
    return signals if _any_is_clear(misses.t_values(news), sizes.size) else []


def earlier_actions(spaces: Spaces) -> list[int]:
    """The columns of a history that sum up the actions."""
    if spaces.history is None or spaces.codec.wide:
        return []
    width = spaces.codec.width - len(spaces.history.summaries)
    places = range(width, width + int(np.prod(spaces.action.shape)))
    return [width + i for i, summary in enumerate(spaces.history.summaries) if summary.signal.place in places]


def _sums_so_far(terms: Array, steps: Array, kept: float) -> Array:
    """Of each episode's terms up to each row, where a sum keeps so much of itself from one row to the next."""
    decays = kept * (steps > 0)
    return look_ahead(terms[::-1], decays[::-1])[::-1]


def earlier_actions_matter(evidence: Evidence) -> bool:
    """If they do not, a model of the values would take them for causes of whatever the log chose them by.

    So the test is on their surprises, which are as good as randomised: each action, less what its state predicts.
    """
    spaces, misses = evidence.dataset._header.spaces, _Misses.of(evidence)
    if misses is None:
        return False
    rows = Decisions.of(misses.episodes, spaces)
    states_alone = rows._replace(actions=np.zeros_like(rows.actions))
    surprises = unexplained_by_state(spaces, states_alone, spaces.action.as_targets(rows.actions, rows.allowed))
    kinds = PREVIOUS, RECENT, TOTAL
    so_far = [_sums_so_far(column, rows.steps, KEPT[kind]) for kind in kinds for column in surprises.T]
    sizes = misses.t_values(np.column_stack(so_far)[misses.places - 1])
    return _any_is_clear(sizes, sizes.size)


def with_rival(cautious: Finding, other: Finding) -> Finding:
    """Neither the present row nor a few summaries of the past are known to be the whole state. So the lower of their
    estimates stands, and its interval will reach as far as the other's too."""
    return replace(cautious, rival=other, notes=(_NOTE, REMEDY, *cautious.notes))


class Forgetting(Rule):
    """A rule for the present, at states that have a history too."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner, self.horizon, self.stationary, self.steady = inner, inner.horizon, inner.stationary, inner.steady

    def decide(self, states: States, step: int) -> Array:
        return self.inner.decide(_present(states, self.inner.spaces), step)

    probabilities = decide


def _present(states: States, spaces: Spaces) -> States:
    return States(states.rows[:, : spaces.codec.width].astype(spaces.codec.dtype), states.masks)
