"""The checks of one policy's estimate. docs/verdict.md gives the log that needs each.

All that stands between an estimate and its bound, in order:

1. Here, from `overlap`: the pseudo-observation, limited overlap, smoothing bias and missing weight.
2. Here, from `model_bias` and `fixed_effects`: the negative control, second-order bias and fixed effects.
3. Here, from `impossible`: an estimate beyond the possible range.
4. In `pipeline.evaluate_policy`, from `past`: a hidden past.
5. In a verdict's `judge`, from `recency`: a recent change.
6. In `interval.bounds`, once the level is known: sampling error, skewness, positivity and the possible range.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from offline_linrl._engine import tuning
from offline_linrl.evaluation._offpolicy.adjustments.fixed_effects import fixed_effects
from offline_linrl.evaluation._offpolicy.adjustments.impossible import within_range
from offline_linrl.evaluation._offpolicy.adjustments.model_bias import negative_control, second_order_bias
from offline_linrl.evaluation._offpolicy.adjustments.overlap import (
    limited_overlap,
    missing_weight,
    pseudo_observation,
    smoothing_bias,
)
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment, PointEstimate
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator
from offline_linrl.evaluation._offpolicy.models.folds import together
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics

Check = Callable[[Diagnostics], Adjustment | None]

_ROUTINE_CHECKS = limited_overlap, smoothing_bias  # A sound log gets these too.
_CHECKS_FOR_FAULTS = missing_weight, negative_control, second_order_bias, fixed_effects  # These also leave a note.


def adjusted(value: PointEstimate, diagnostics: Diagnostics | None, estimator: Estimator) -> PointEstimate:
    """The value, with the adjustments and the notes that its log calls for."""
    unseen_episode = pseudo_observation(value.mean, estimator.returns, value.units.weights)
    routine = _run(_ROUTINE_CHECKS, diagnostics)
    faults = _run(_CHECKS_FOR_FAULTS, diagnostics)
    notes = (
        *estimator.warnings,
        *_overlap_notes(diagnostics),
        *(fault.reason for fault in faults),
        *_censoring_notes(estimator),
    )
    value = replace(value, adjustments=(unseen_episode, *routine, *faults), notes=notes)
    return within_range(value, estimator.returns)


def _run(checks: Sequence[Check], diagnostics: Diagnostics | None) -> list[Adjustment]:
    if diagnostics is None:
        return []
    adjustments = [check(diagnostics) for check in checks]
    return [adjustment for adjustment in adjustments if adjustment is not None]


def _overlap_notes(diagnostics: Diagnostics | None) -> list[str]:
    if diagnostics is None or diagnostics.overlap >= tuning.POOR_OVERLAP:
        return []
    return [
        f"Overlap is poor: the log rarely did what this policy does, so only about {diagnostics.overlap:.1%} of the "
        "logged decisions speak for it."
    ]


def _censoring_notes(estimator: Estimator) -> list[str]:
    whole_log = together(estimator.dataset, estimator.training)
    if estimator.problem.transitions or not whole_log._censored.any():
        return []
    censored = f"{whole_log._censored.sum():,} of the {whole_log.n_episodes:,} episodes are censored"
    if estimator.training is not None:
        censored += f", and {estimator.dataset._censored.sum():,} of those are held out"
    is_modelled = estimator.method.name != "wpdis"
    cause = "nothing but their logged rows" if is_modelled else "nothing that bears on the rewards"
    return [
        f"{censored}: they stop being logged before their end. They are kept, and similar episodes that stayed stand "
        f"in for the rest of each. This assumes that dropping out depended on {cause}."
    ]
