"""Fitted Q evaluation, as scores of the very episodes that the models were fitted on."""

from offline_linrl._engine.evaluating.scores import Scores, doubly_robust
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.policies._rules import Rule


def in_sample_scores(
    models: NuisanceModels,
    rule: Rule | None,
    side: int | None = None,
    *,
    variance_weighted: bool = False,
    stride: int = 0,
) -> Scores:
    """On exact features their mean is the fitted value itself, and their spread gives its standard error."""
    values = models.values(rule, side, variance_weighted)
    values = values._replace(in_sample=not models.problem.features._learns_metric)
    return doubly_robust(models.in_sample_rows, values, models.weighting, stride)
