"""The section on what a verdict assumes."""

from collections.abc import Iterator

import numpy as np

from offline_linrl._display import html
from offline_linrl.evaluation._improve.report.breakdown import samples_the_tail
from offline_linrl.evaluation._improve.report.context import Context
from offline_linrl.evaluation._offpolicy.inputs import log_warnings
from offline_linrl.evaluation._offpolicy.interval.units import Units


def assumptions(context: Context) -> str:
    """The notes that no other section shows, and then the assumptions that matter for this log."""
    after_warnings = context.result.notes[len(log_warnings(context.test)) :]
    notes = [note for note in after_warnings if not note.startswith("The method is")]
    return html.bullets([*notes, *_on_confounding(context), *_on_the_sample(context), "The future is like the log."])


def _on_confounding(context: Context) -> Iterator[str]:
    result, audit = context.result, context.audit
    if audit.uses_logged_probabilities:
        yield "The logged probabilities are those with which the actions were really chosen."
    elif result.hidden_cause is None:  # Else a note has said so.
        yield (
            "The observations hold all that drove the logged decisions. If those who decided saw more, an action's "
            "effect is confused with what they saw, and no amount of data repairs that."
        )
    if not audit.has_exact_features and not audit.uses_logged_probabilities:
        yield (
            "The features fit the outcomes or the logged decisions. The bound allows for a pattern that similar cases "
            "reveal, but not for one that nothing has begun to see."
        )
    elif result.test.horizon > 1 and not getattr(result, "hidden_information", False):
        yield "Earlier decisions matter only through the observations, or in ways that the log's rows show."


def _on_the_sample(context: Context) -> Iterator[str]:
    test = context.result.test
    outside = context.result.estimate.outside
    if test._header.spaces.amounts:
        yield "The outcome changes smoothly with the amount, since the policy is judged by logged amounts near its own."
    if outside >= 5e-4:
        yield (
            f"{outside:.1%} of the policy's steps lie outside the data. They are counted at the worst outcome seen or "
            "declared, and could be worse."
        )
    if test._is_weighted:
        yield "Each episode stands for as many as its sample weight says."
    if len(test._groups):
        independent = f"The {len(np.unique(test._groups)):,} held-out groups are independent."
    else:
        independent = "Episodes are independent. If many share a site or a person, name that column with --group."
    caveat = "" if samples_the_tail(Units.of(test).size) else ", and may be too narrow with so few"
    yield f"{independent} The interval is asymptotic{caveat}."
