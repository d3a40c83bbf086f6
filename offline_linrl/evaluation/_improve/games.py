"""The verdict for one side of a game: is it harder to exploit, and does it earn more against the logged opponent?

Against a fixed opponent a game is a task for one agent, so that agent's estimators serve. They also bound the logged
strategy's worst case from above, by what one good reply takes from it.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.players import LoggedStrategies, chose_together
from offline_linrl._engine.rows.folds import units_of
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.agents import AdaptivePMVI
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._game_facts import GameFacts
from offline_linrl.data._sides import SideView
from offline_linrl.evaluation._estimate import Estimate, plain
from offline_linrl.evaluation._improve.results import Answer, Details, GameImprovement
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._offpolicy.adjustments import past
from offline_linrl.evaluation._offpolicy.adjustments.recency import with_recent_change
from offline_linrl.evaluation._offpolicy.estimating import log_warnings, pooling_of
from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.hidden_information import hidden_information, no_claim
from offline_linrl.evaluation._offpolicy.interval.bounds import Adjustment, Interval, OffPolicyEstimate, interval
from offline_linrl.evaluation._offpolicy.models.nuisance import Models
from offline_linrl.features import OneHot
from offline_linrl.features._catalog import default_features
from offline_linrl.features._states import States
from offline_linrl.policies._binding import bind
from offline_linrl.policies._rules import Rule

_INEXACT = (
    "The states do not recur and no features are known to be exact, so a better reply may have been missed. That is "
    "why no strategy can be shown harder to exploit."
)
_TOGETHER = (
    "The players' actions go together more than the observations explain, so one may have seen the other's, or both "
    "something unrecorded. Nothing can be shown until that is a column. If they took turns, log a row for each move."
)


class _Settings(NamedTuple):
    discount: float
    confidence: float
    method: str
    return_range: Any


class _InView(Rule):
    """One side of a rule for the game, as a policy for that side's view."""

    def __init__(self, inner: Rule, view: SideView) -> None:
        super().__init__(view.spaces)
        self.view, self.inner = view, inner
        self.stationary = self.inner.stationary

    def probabilities(self, states: States, step: int) -> Array:
        joint = self.inner.probabilities(States(*self.view.in_game(states.rows, states.masks)), step)
        return self.view.waiting(self.view.game.joint.marginal(joint, self.view.side))

    def _rule(self, spaces: Any) -> Rule:
        return self


class _Answered(NamedTuple):
    answer: Answer
    adjustments: list[Adjustment]  # Of its gain.
    notes: list[str]


class _Judge:
    """Scores one side's strategies on the held-out episodes. All values are that side's own until they are handed out.

    Attributes
    ----------
    hidden : str or None
        The note on the game's hidden information, if it has any.
    together : bool
        Whether the logged players did not choose independently.
    """

    def __init__(
        self, train: Dataset, test: Dataset, side: int, agent: Any, settings: _Settings, resources: dict[str, Any]
    ) -> None:
        self.train, self.test, self.side, self.settings, self.resources = train, test, side, settings, resources
        self.game = test._header.spaces
        log = train + test
        self.minimises = side != self.game.players.maximizer
        self.cost = test._header.cost != self.minimises
        self.hidden = hidden_information(log)
        self.together = chose_together(log)
        self.enough = int(units_of(test).max()) + 1 >= tuning.VERDICT_EPISODES
        self.masked = any(chunk.masks is not None for chunk in log._chunks())
        self.finite = isinstance(default_features(self.game, DatasetSample(train)), OneHot)
        self.pool_steps = not LoggedStrategies.fitted(log).timed and "auto"  # Else the opponent's task changes.
        models = Models.of(test, agent, None, settings.discount, pooling_of(agent), **resources)
        self.whole = Estimator(models, settings.method, settings.return_range, others=train)
        self.exact = not models.problem.features._approximate
        self.view, self.ours = self._against_the_log(side)

    def _against_the_log(self, side: int) -> tuple[SideView, Estimator]:
        """One side's task for one agent, and its estimator."""
        view = SideView(self.whole.view.spaces, side, self.masked)
        train, test = (view.of(self.whole.view.of(own)) for own in (self.train, self.test))
        features = OneHot() if self.finite else None
        models = Models.of(test, None, features, self.settings.discount, self.pool_steps, **self.resources)
        method = "auto" if self.hidden else self.settings.method  # The others take the observation for the state.
        return view, Estimator(models, method, self.settings.return_range, others=train, markov=not self.hidden)

    def _side_of(self, agent: Any, view: SideView) -> Rule:
        return _InView(self.whole.view.rule(bind(agent, self.game)), view)

    def _answer(self, new: Estimate, logged: Estimate, gain: Estimate, valid: bool = True) -> Answer:
        clear = gain.lower > 1e-6 * self.whole.problem.scale
        shown = valid and self.enough and not self.together and clear
        return Answer(shown, new._as_cost(self.cost), plain(logged)._as_cost(self.cost), plain(gain))

    def worst_case(self, agent: Any) -> Interval:
        """What its strategy gets against a best reply."""
        if self.hidden:
            return Interval(no_claim(self.test, self.settings.confidence, self.hidden), [])
        found = self.whole.assess(agent.player(self.game.players.names[self.side])).finding
        return interval(found.negated() if self.minimises else found, self.settings.confidence)

    def safety(self, agent: Any, exploiter: Any) -> _Answered:
        """Its worst case, against what the exploiter's other side leaves the logged strategy."""
        confidence = self.settings.confidence
        ours = logged = self.worst_case(agent)
        if not self.hidden:
            view, theirs = self._against_the_log(1 - self.side)
            logged = interval(theirs.assess(self._side_of(exploiter, view)).finding.negated(), confidence)
        new, old = ours.estimate, logged.estimate
        ends = new.mean - old.mean, new.lower - old.upper, new.upper - old.lower
        error = float(np.hypot(new.standard_error, old.standard_error))
        answer = self._answer(new, old, Estimate(*ends, confidence, error, self.test.n_episodes), self.exact)
        of_logged = [own.mirrored()._replace(name=f"{own.name} (logged strategy)") for own in logged.adjustments]
        return _Answered(answer, [*ours.adjustments, *of_logged], [])

    def earnings(self, agent: Any) -> _Answered:
        """Its return and the logged strategy's, both against the logged opponent."""
        confidence = self.settings.confidence
        assessed = self.ours.assess(self._side_of(agent, self.view))
        new, old = assessed.finding, assessed.logged
        gain = with_recent_change(assessed.gain, self.test, confidence)
        notes = [note for note in gain.notes if note != past.REMEDY]  # A game's agents take no history.
        bound = interval(gain, confidence)
        answer = self._answer(interval(new, confidence).estimate, interval(old, confidence).estimate, bound.estimate)
        return _Answered(answer, bound.adjustments, notes)


def _told(found: Answer) -> str:
    bound = "and at least" if found.gain.lower > 0 else "but it could be as low as"
    return f"{number(found.gain.mean)} an episode, {bound} {number(found.gain.lower)}"


def _verdict(judge: _Judge, safety: Answer, earns: Answer) -> str:
    name, other = (judge.game.players.names[side] for side in (judge.side, 1 - judge.side))
    level = f"at {judge.settings.confidence * 100:g}% confidence"
    if safety:
        also = "and it earns" if earns else "though not shown to earn"
        return (
            f"Better than the logged strategy of {name!r} {level}: harder to exploit, {also} more against the logged "
            f"{other!r}."
        )
    verdict = "Improvement not shown: the game has hidden information." if judge.hidden else "Improvement not shown."
    if earns:
        peeks = " when it sees both players' observations" if judge.hidden and judge.game.players.paired else ""
        verdict += f" It earns more against the logged {other!r} {level}{peeks}, but may be easier to exploit."
    return verdict


def _reason(judge: _Judge, safety: Answer, earns: Answer) -> str:
    reason = f"On {judge.test.n_episodes:,} held-out episodes, the estimated gain against "
    if judge.hidden:
        reason += f"the logged opponent is {_told(earns)}."
    else:
        reason += f"a best reply is {_told(safety)}. Against the logged opponent it is {_told(earns)}."
    if not judge.enough:
        reason += f" The test needs {tuning.VERDICT_EPISODES} independent episodes. Log more."
    return reason


def _exploiter_note(judge: _Judge, safety: Answer, exploits: Answer, risk: Estimate) -> str:
    note = f"The exploiter gains {_told(exploits)}, if {judge.game.players.names[1 - judge.side]!r} goes on as logged."
    if judge.hidden:
        return note
    return (
        f"{note} Against a best reply its {'cost' if judge.cost else 'return'} is about {number(risk.mean)}, where the "
        f"agent's is {number(safety.new.mean)}, and could be {number(risk.upper if judge.cost else risk.lower)}."
    )


@progress.stage("Judging the strategies", 1.0, 14)
def judge_game(
    agent: Any,
    data: Split,
    name: Any,
    discount: float,
    confidence: float,
    method: str,
    return_range: Any,
    resources: dict[str, Any],
) -> GameImprovement:
    train, test, players = data.train, data.test, data.test._header.spaces.players
    side = players.maximizer if name is None else players.side(players.named(name))
    GameFacts.of(test._header).check_side(players.names[side], minimises=side != players.maximizer)
    pooled = getattr(agent, "chosen_", {}).get("pool_steps", "auto")
    exploiter = AdaptivePMVI(
        features=agent.features, discount=discount, seed=agent.seed, pool_steps=pooled, opponent="logged"
    ).fit(train, **resources)

    judge = _Judge(train, test, side, agent, _Settings(discount, confidence, method, return_range), resources)
    safety, of_safety, _ = judge.safety(agent, exploiter)
    earns, of_earnings, earning_notes = judge.earnings(agent)
    exploits, _, exploiter_notes = judge.earnings(exploiter)
    risk = judge.worst_case(exploiter).estimate._as_cost(judge.cost)

    notes = [
        *log_warnings(test),
        *data.notes,
        judge.hidden,
        _TOGETHER if judge.together else None,
        None if judge.exact or judge.hidden else _INEXACT,
        *earning_notes,
        _exploiter_note(judge, safety, exploits, risk),
        *(f"For the exploiter: {note[0].lower()}{note[1:]}" for note in exploiter_notes if note not in earning_notes),
    ]
    return GameImprovement(
        agent=agent,
        estimate=cast(OffPolicyEstimate, safety.new),
        logged=safety.logged,
        gain=safety.gain,
        improves=safety.shown,
        verdict=_verdict(judge, safety, earns),
        reason=_reason(judge, safety, earns),
        notes=tuple(dict.fromkeys(filter(None, notes))),
        hidden_cause=None,
        _details=Details.of(agent, data, judge.whole, of_earnings if judge.hidden else of_safety, None),
        side=players.names[side],
        harder_to_exploit=safety,
        earns_more=earns,
        exploiter=exploiter,
        exploiter_earns_more=exploits,
        exploiter_risk=risk,
        hidden_information=judge.hidden is not None,
    )
