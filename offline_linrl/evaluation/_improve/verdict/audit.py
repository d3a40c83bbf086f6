"""What a result keeps of how it was reached, for its tables and its report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.spending import Spending
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics


class AuditTrail(NamedTuple):
    """It holds none of the estimator's models, so that their memory is freed."""

    agent: Any  # The one that was fitted, from which any tree was made.
    split: Split
    judged: Dataset  # The held-out episodes as the policy sees them.
    discount: float
    has_exact_features: bool  # Those of the estimate.
    uses_logged_probabilities: bool
    adjustments: Sequence[Adjustment]  # Those of the gain.
    diagnostics: Diagnostics | None
    spending: Spending | None

    @classmethod
    def of(
        cls,
        agent: Any,
        split: Split,
        estimator: Estimator,
        adjustments: Sequence[Adjustment],
        diagnostics: Diagnostics | None = None,
        spending: Spending | None = None,
    ) -> "AuditTrail":
        return cls(
            agent=agent,
            split=split,
            judged=estimator.dataset,
            discount=estimator.problem.discount,
            has_exact_features=not estimator.problem.features._approximate,
            uses_logged_probabilities=estimator.models.uses_logged_probabilities or estimator.method.name == "wpdis",
            adjustments=adjustments,
            diagnostics=diagnostics,
            spending=spending,
        )
