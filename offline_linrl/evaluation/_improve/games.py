"""The verdict for one side of a game: is it harder to exploit, and does it earn more against the logged opponent?

Against a fixed opponent a game is a task for one agent, so that agent's estimators serve. They also bound the logged
strategy's worst case from above, by what one good reply takes from it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.sample import DatasetSample
from offline_linrl._engine.strategies import LoggedStrategies, chose_together
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.agents import AdaptivePMVI
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._sides import SideView
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._improve.results import Answer, GameImprovement, Workings, plain
from offline_linrl.evaluation._offpolicy.estimate import log_warnings
from offline_linrl.evaluation._offpolicy.estimators import Estimator, OffPolicyEstimate, count_units, interval
from offline_linrl.evaluation._offpolicy.evaluator import Evaluator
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


class _InView(Rule):
    """One side of a game agent, as a policy for that side's view."""

    def __init__(self, agent: Any, view: SideView) -> None:
        super().__init__(view.spaces)
        self.view, self.inner = view, bind(agent, view.game)
        self.stationary = self.inner.stationary

    def probabilities(self, states: States, step: int) -> Array:
        joint = self.inner.probabilities(States(*self.view.in_game(states.rows, states.masks)), step)
        return self.view.waiting(self.view.game.joint.marginal(joint, self.view.side))

    def _rule(self, spaces: Any) -> Rule:
        return self


def _minus(estimate: OffPolicyEstimate) -> OffPolicyEstimate:
    return replace(estimate._as_cost(), cost=False)


@progress.stage("Judging the strategies", 1.0, 14)
def judge_game(
    train: Dataset,
    test: Dataset,
    name: Any,
    settings: dict[str, Any],
    confidence: float,
    method: str,
    return_range: Any,
    resources: dict[str, Any],
) -> GameImprovement:
    """All values are the side's own here, until they are handed out."""
    game, discount = test._header.spaces, settings["discount"]
    side = game.players.maximizer if name is None else game.players.side(game.players.named(name))
    name, other, minimises = game.players.names[side], game.players.names[1 - side], side != game.players.maximizer
    agent = AdaptivePMVI(**settings).fit(train, **resources)
    pooled = agent.chosen_["pool_steps"]
    exploiter = AdaptivePMVI(**settings, pool_steps=pooled, opponent="logged").fit(train, **resources)
    whole = Estimator(
        Evaluator.of(test, agent, None, discount, pooled and "auto", **resources), method, return_range, False, train
    )
    masked = any(chunk.masks is not None for own in (train, test) for chunk in own._chunks())
    finite = isinstance(default_features(game, DatasetSample(train)), OneHot)
    alike = not LoggedStrategies.fitted(train + test).timed and "auto"  # Else the opponent changes the task each step.
    views = [SideView(game, own, masked) for own in (side, 1 - side)]
    ours, theirs = (
        Estimator(
            Evaluator.of(view.of(test), None, OneHot() if finite else None, discount, alike, **resources),
            method,
            return_range,
            False,
            view.of(train),
        )
        for view in views
    )
    exact, together = not whole.evaluator.problem.features._approximate, chose_together(train + test)
    enough, cost = count_units(test) >= tuning.VERDICT_EPISODES, test._header.cost != minimises
    notes = [*log_warnings(test), _TOGETHER * together, _INEXACT * (not exact)]

    def answer(new: Estimate, logged: Estimate, gain: Estimate, valid: bool = True) -> Answer:
        shown = valid and enough and not together and gain.lower > 1e-6 * whole.evaluator.problem.scale
        return Answer(shown, new._as_cost(cost), plain(logged)._as_cost(cost), plain(gain))

    def worst_case(own: Any) -> OffPolicyEstimate:
        found = whole.estimate(own.player(name)).estimate(test, confidence, whole.bounds)
        return _minus(found) if minimises else found

    def earnings(own: Any) -> Answer:
        found, old = ours.estimate(_InView(own, views[0])), ours.logged_value()
        notes.extend(found.notes)
        logged, gain = (
            interval(old, test, confidence, method, ours.bounds),
            interval(found.value - old, test, confidence, method),
        )
        return answer(found.estimate(test, confidence, ours.bounds), logged, gain)

    new, old = (
        worst_case(agent),
        _minus(theirs.estimate(_InView(exploiter, views[1])).estimate(test, confidence, theirs.bounds)),
    )
    ends, error = (
        (new.mean - old.mean, new.lower - old.upper, new.upper - old.lower),
        float(np.hypot(new.standard_error, old.standard_error)),
    )
    safety = answer(new, old, Estimate(*ends, confidence, error, test.n_episodes), exact)
    earns, exploits, risk = earnings(agent), earnings(exploiter), worst_case(exploiter)

    def told(found: Answer) -> str:
        bound = "and at least" if found.gain.lower > 0 else "but it could be as low as"
        return f"{number(found.gain.mean)} an episode, {bound} {number(found.gain.lower)}"

    level = f"at {confidence * 100:g}% confidence"
    if safety:
        verdict = (
            f"Better than the logged strategy of {name!r} {level}: harder to exploit, "
            f"{'and it earns' if earns else 'though not shown to earn'} more against the logged {other!r}."
        )
    else:
        verdict = (
            "Improvement not shown."
            + f" It earns more against the logged {other!r} {level}, but may be easier to exploit." * earns.shown
        )
    reason = (
        f"On {test.n_episodes:,} held-out episodes, the estimated gain against a best reply is {told(safety)}. "
        f"Against the logged opponent it is {told(earns)}."
    )
    reason += f" The test needs {tuning.VERDICT_EPISODES} independent episodes. Log more." * (not enough)
    notes.append(
        f"The exploiter gains {told(exploits)}, if {other!r} goes on as logged. Against a best reply its "
        f"{'cost' if cost else 'return'} is about {number(risk._as_cost(cost).mean)}, where the agent's is "
        f"{number(safety.new.mean)}, and could be {number(-risk.lower if cost else risk.lower)}."
    )
    facts = (
        safety.shown,
        verdict,
        reason,
        tuple(dict.fromkeys(filter(None, notes))),
        None,
        Workings(agent, train, whole, ()),
    )
    answers = name, safety, earns, exploiter, exploits, risk._as_cost(cost)
    return GameImprovement(agent, new._as_cost(cost), safety.logged, safety.gain, *facts, *answers)
