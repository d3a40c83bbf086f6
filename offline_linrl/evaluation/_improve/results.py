"""What `improve` returns."""

from dataclasses import dataclass, replace
from typing import Any, cast

from offline_linrl._display import html
from offline_linrl._display.progress import stage
from offline_linrl._util import PathLike
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import Estimate, OffPolicyEstimate, gain_word, plain
from offline_linrl.evaluation._improve.report.page import write_report
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.audit import AuditTrail
from offline_linrl.evaluation._improve.verdict.decision import Verdict
from offline_linrl.evaluation._improve.verdict.games import Answer, GameVerdict
from offline_linrl.evaluation._improve.words.explanation import Explanation
from offline_linrl.evaluation._offpolicy.interval.bounds import confidence_interval
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator


@dataclass(frozen=True, eq=False, repr=False)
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
    _audit: AuditTrail

    @property
    def train(self) -> Dataset:
        """The episodes that the agent was fitted on."""
        return self._audit.split.train

    @property
    def test(self) -> Dataset:
        """The episodes that the agent was judged on."""
        return self._audit.split.test

    @property
    def adjustments(self) -> Any:
        """What lies between the estimated gain and its bound: a pandas data frame of `name`, `size` and `reason`.

        `gain.lower` is `gain.mean` less the sum of the sizes.
        """
        import pandas as pd

        return pd.DataFrame(self._adjustment_rows, columns=["name", "size", "reason"])

    @property
    def _adjustment_rows(self) -> list[dict[str, Any]]:
        return [
            {"name": adjustment.name, "size": float(adjustment.down), "reason": adjustment.reason}
            for adjustment in self._audit.adjustments
            if adjustment.down
        ]

    @property
    def effective_sample_size(self) -> float | None:
        """How many held-out decisions speak for the agent, by their importance ratios.

        It is None for a game, and for a method without checks: only "auto" and "dr" have those.
        """
        diagnostics = self._audit.diagnostics
        return diagnostics.overlap * self.test.n_steps if diagnostics else None

    @property
    def spend(self) -> Estimate | None:
        """What the agent spends in an episode."""
        spending = self._audit.spending
        return None if spending is None else spending.new

    @property
    def logged_spend(self) -> Estimate | None:
        """What the logged policy spent in an episode."""
        spending = self._audit.spending
        return None if spending is None else spending.logged

    @property
    def budget_holds(self) -> bool | None:
        """True if the whole interval of `spend` ends within 10% above the budget. Else False if it all lies above the
        budget, and None if it cannot tell."""
        spending = self._audit.spending
        return None if spending is None else spending.holds

    @property
    def curve(self) -> Any:
        """The gain at a few budgets: a pandas data frame of `budget`, `spend`, `gain`, `lower` and `upper`.

        Each interval holds for a budget that was chosen beforehand. If you choose one by this table, rely on its
        `lower_if_chosen`, which holds for all rows at once. With `depth`, the other budgets' rows are the full agent's.
        """
        import pandas as pd

        spending = self._audit.spending
        return None if spending is None else pd.DataFrame(spending.curve)

    def __str__(self) -> str:
        return " ".join([self.verdict, self.reason, *self.notes])

    @property
    def _headline(self) -> Answer:
        """The estimates that a summary shows."""
        return Answer(self.improves, self.estimate, self.logged, self.gain)

    def __repr__(self) -> str:
        gain = self._headline.gain
        return f"<{type(self).__name__}: {self.verdict} {self._gain_label}: {gain}>"

    @property
    def _gain_label(self) -> str:
        return gain_word(self.logged.cost).capitalize()

    def _summary(self) -> str:
        """The estimates, as an HTML table."""
        estimates = {"Logged policy": self.logged, "New policy": self.estimate, self._gain_label: self.gain}
        if self.spend and self.logged_spend:
            estimates |= {"Logged spend": self.logged_spend, "New spend": self.spend}
        return html.facts({name: str(estimate) for name, estimate in estimates.items()})

    def _repr_html_(self) -> str:
        return html.card(self.verdict, html.paragraph(self.reason) + self._summary() + html.bullets(self.notes))

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page for the person who decides."""
        with stage("Writing the report", 1.0):
            write_report(self, path)


@dataclass(frozen=True, eq=False, repr=False)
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

    @property
    def _gain_label(self) -> str:
        return "Gain against the logged opponent" if self.hidden_information else "Gain against a best reply"

    def _summary(self) -> str:
        answers = {} if self.hidden_information else {"A best reply": self.harder_to_exploit}
        answers["The logged opponent"] = self.earns_more
        return html.table(
            [
                {
                    "Against": opponent,
                    "Logged policy": str(answer.logged),
                    "New policy": str(answer.new),
                    "Gain": str(answer.gain),
                }
                for opponent, answer in answers.items()
            ]
        )


def single_agent_result(verdict: Verdict, explanation: Explanation, split: Split, estimator: Estimator) -> Improvement:
    """The verdict in the user's sign.

    The new policy's intervals are those of the test. They may be wider than the stated confidence needs, since that
    holds for all the policies that may be tried.
    """
    confidence = estimator.settings.confidence
    is_cost = split.test._header.cost
    value = confidence_interval(verdict.value, verdict.level).estimate
    logged = confidence_interval(verdict.logged, confidence).estimate
    return Improvement(
        agent=verdict.candidate.policy,
        estimate=replace(value, confidence=confidence)._as_cost(is_cost),
        logged=plain(logged)._as_cost(is_cost),
        gain=replace(plain(verdict.bound.estimate), confidence=confidence),
        improves=verdict.improves,
        verdict=explanation.verdict,
        reason=explanation.reason,
        notes=explanation.notes,
        hidden_cause=verdict.hidden_cause,
        _audit=AuditTrail.of(
            verdict.candidate.agent, split, estimator, verdict.bound.adjustments, verdict.diagnostics, verdict.spending
        ),
    )


def game_result(verdict: GameVerdict, explanation: Explanation, split: Split) -> GameImprovement:
    safety = verdict.safety.answer
    is_hidden = verdict.obstacles.hidden_information is not None
    headline = verdict.earnings if is_hidden else verdict.safety
    return GameImprovement(
        agent=verdict.agent,
        estimate=cast(OffPolicyEstimate, safety.new),
        logged=safety.logged,
        gain=safety.gain,
        improves=safety.shown,
        verdict=explanation.verdict,
        reason=explanation.reason,
        notes=explanation.notes,
        hidden_cause=None,
        _audit=AuditTrail.of(verdict.agent, split, verdict.estimator, headline.adjustments),
        side=split.test._header.spaces.players.names[verdict.side],
        harder_to_exploit=safety,
        earns_more=verdict.earnings.answer,
        exploiter=verdict.exploiter,
        exploiter_earns_more=verdict.exploiter_earnings.answer,
        exploiter_risk=verdict.exploiter_risk,
        hidden_information=is_hidden,
    )
