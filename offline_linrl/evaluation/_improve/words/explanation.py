"""The three texts of one agent's result: the verdict, its reason, and the notes."""

from typing import NamedTuple

from offline_linrl._engine import tuning
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.decision import Verdict
from offline_linrl.evaluation._improve.words.exploring import exploring_advice
from offline_linrl.evaluation._improve.words.reasons import reason_for, spending_reason
from offline_linrl.evaluation._offpolicy.inputs import log_warnings

NOT_SHOWN = "Improvement not shown."
_SECOND_TRY = (
    "The first policy could not be shown better. This one departs from the log's usual action only where at least "
    f"{tuning.ENOUGH_SAMPLES} rows support it."
)


class Explanation(NamedTuple):
    verdict: str
    reason: str
    notes: tuple[str, ...]


def explain(verdict: Verdict, split: Split, confidence: float) -> Explanation:
    headline = f"Better than the logged policy at {confidence * 100:g}% confidence." if verdict.improves else NOT_SHOWN
    reason = reason_for(verdict, split)
    notes = _notes(verdict, split, reason)
    if verdict.spending is not None:
        reason += " " + spending_reason(verdict.spending, verdict.bound.estimate)
    return Explanation(headline, reason, tuple(notes))


def _notes(verdict: Verdict, split: Split, reason: str) -> list[str]:
    notes = [*log_warnings(split.test), *split.notes]
    if verdict.gain.method.why:
        notes.append(f"The method is {verdict.gain.method.why}.")
    notes += [note for note in verdict.gain.notes if note not in reason]
    if not verdict.is_gain_shown and verdict.diagnostics is not None:
        notes += exploring_advice(verdict.diagnostics, verdict.bound.estimate)
    if verdict.hidden_cause is not None:
        notes.append(_hidden_cause_note(verdict.hidden_cause))
    if verdict.is_second_try:
        notes.append(_SECOND_TRY)
    return notes


def _hidden_cause_note(strength: float) -> str:
    percent = float(f"{100 * strength:.2g}")
    return (
        "The log has no probabilities, so this assumes that nothing unrecorded drove the decisions. To erase the "
        f"gain, a hidden cause would have to explain {percent:g}% of what the observations leave unexplained, "
        "in both the decisions and the rewards."
    )
