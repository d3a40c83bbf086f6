"""What `improve` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from offline_linrl._display import html
from offline_linrl._display.progress import stage
from offline_linrl._util import PathLike
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.spending import Point, Spending
from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.interval.bounds import Adjustment, Finding, OffPolicyEstimate
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence


class Details(NamedTuple):
    """What a report needs, besides the result itself."""

    source: Any  # The agent that was fitted, from which any tree was made.
    split: Split
    judged: Dataset  # The held-out episodes as the policy sees them.
    discount: float
    exact: bool  # Whether the features of the estimate are.
    logged: bool  # Whether it used the log's own probabilities.
    adjustments: Sequence[Adjustment]
    evidence: Evidence | None
    gain: Finding | None = None  # For one agent: that of the verdict,
    level: float = 0.0  # and the confidence of its interval, which leaves another policy its share of the error.
    spending: Spending | None = None
    curve: Sequence[Point] = ()

    @classmethod
    def of(
        cls,
        source: Any,
        split: Split,
        estimator: Estimator,
        adjustments: Sequence[Adjustment],
        evidence: Evidence | None,
    ) -> "Details":
        return cls(
            source=source,
            split=split,
            judged=estimator.dataset,
            discount=estimator.problem.discount,
            exact=not estimator.problem.features._approximate,
            logged=estimator.models.logged or estimator.plan.method == "wpdis",
            adjustments=adjustments,
            evidence=evidence,
        )


@dataclass(frozen=True, eq=False)
class Improvement:
    """The result of `improve`.

    Attributes
    ----------
    agent
        Fitted on the training episodes only, so that the bound belongs to this very agent.
    estimate, logged, gain : Estimate
        On the held-out episodes: the agent's value, the logged policy's, and their difference. For a log of costs, the
        first two are costs and the gain is the saving.
    improves : bool
        Whether the lower end of `gain` is above 0, no observation is suspected of being an outcome, and no budget is
        clearly overspent.
    verdict, reason : str
    notes : tuple of str
        Warnings from reading the log, the method and why it was used, and anything that speaks against the estimate.
    hidden_cause : float or None
        If the log has no probabilities and there is a gain: the share of the unexplained variation, of both rewards and
        decisions, that something unrecorded would have to explain to erase it.
    adjustments, effective_sample_size
        From the estimated gain to its bound, and how many decisions speak for the agent. See each.
    train, test : Dataset
        The episodes that the agent was fitted on, and those that it was judged on.
    spend, logged_spend, budget_holds, curve
        None unless `improve` was given a spend. See each.
    """

    agent: Any
    estimate: OffPolicyEstimate
    logged: Estimate
    gain: Estimate
    improves: bool
    verdict: str
    reason: str
    notes: tuple[str, ...]
    hidden_cause: float | None
    _details: Details = field(repr=False)

    @property
    def train(self) -> Dataset:
        """The episodes that the agent was fitted on."""
        return self._details.split.train

    @property
    def test(self) -> Dataset:
        """The episodes that it was judged on."""
        return self._details.split.test

    @property
    def adjustments(self) -> Any:
        """What lies between the estimated gain and its bound: a pandas data frame of `name`, `size` and `reason`.

        `gain.lower` is `gain.mean` less the sum of the sizes.
        """
        import pandas as pd

        return pd.DataFrame(self._adjustment_rows, columns=["name", "size", "reason"])

    @property
    def _adjustment_rows(self) -> list[dict[str, Any]]:
        applied = (own for own in self._details.adjustments if own.down)
        return [{"name": own.name, "size": float(own.down), "reason": own.reason} for own in applied]

    @property
    def effective_sample_size(self) -> float | None:
        """How many held-out decisions speak for the agent, by their importance ratios.

        It is None for a game, and for a method without checks: only "auto" and "dr" have those.
        """
        evidence = self._details.evidence
        return evidence.overlap * self.test.n_steps if evidence else None

    @property
    def spend(self) -> Estimate | None:
        """What the agent spends in an episode."""
        return self._details.spending and self._details.spending.new

    @property
    def logged_spend(self) -> Estimate | None:
        """What the logged policy did."""
        return self._details.spending and self._details.spending.logged

    @property
    def budget_holds(self) -> bool | None:
        """True if the whole interval of `spend` ends within 10% above the budget. Else False if it all lies above the
        budget, and None if it cannot tell."""
        return self._details.spending and self._details.spending.holds

    @property
    def curve(self) -> Any:
        """The gain at a few budgets: a pandas data frame of `budget`, `spend`, `gain`, `lower` and `upper`.

        Each interval holds for a budget that was chosen beforehand. If you choose one by this table, rely on its
        `lower_if_chosen`, which holds for all rows at once. With `depth`, the other budgets' rows are the full agent's.
        """
        import pandas as pd

        return pd.DataFrame(self._details.curve) if self._details.curve else None

    def __str__(self) -> str:
        return " ".join([self.verdict, self.reason, *self.notes])

    @property
    def _headline(self) -> "Answer":
        """The estimates that a summary shows."""
        return Answer(self.improves, self.estimate, self.logged, self.gain)

    def _repr_html_(self) -> str:
        shown = self._headline
        estimates = {"Logged policy": shown.logged, "New policy": shown.new, "Gain": shown.gain}
        if self.spend and self.logged_spend:
            estimates |= {"Logged spend": self.logged_spend, "New spend": self.spend}
        body = html.paragraph(self.reason) + html.facts({name: str(own) for name, own in estimates.items()})
        return html.card(self.verdict, body + html.bullets(self.notes))

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page for the person who decides."""
        from offline_linrl.evaluation._improve.report.page import write_report

        with stage("Writing the report", 1.0):
            write_report(self, path)


@dataclass(frozen=True)
class Answer:
    """Whether a strategy is `shown` to beat the logged one in one respect. It is true if so.

    `new` and `logged` are the maximiser's returns, which are a cost to the other side. `gain` is the side's own.
    """

    shown: bool
    new: Estimate
    logged: Estimate
    gain: Estimate

    def __bool__(self) -> bool:
        return self.shown


@dataclass(frozen=True, eq=False)
class GameImprovement(Improvement):
    """The result of `improve` for one `side` of a game. `improves`, and the three estimates, are `harder_to_exploit`'s.

    Attributes
    ----------
    harder_to_exploit : Answer
        The agent against a best reply, and the logged strategy against the best reply that was found.
    earns_more : Answer
        Both against the logged opponent.
    exploiter
        Another agent, which makes the most of the logged opponent.
    exploiter_earns_more : Answer
    exploiter_risk : Estimate
        What it gets if the opponent finds the best reply.
    hidden_information : bool
        Whether the observations do not tell the state. Every estimate against a best reply then has NaN for its mean,
        and an unbounded interval.
    """

    side: Any
    harder_to_exploit: Answer
    earns_more: Answer
    exploiter: Any
    exploiter_earns_more: Answer
    exploiter_risk: Estimate
    hidden_information: bool = False

    @property
    def _headline(self) -> Answer:
        return self.earns_more if self.hidden_information else self.harder_to_exploit
