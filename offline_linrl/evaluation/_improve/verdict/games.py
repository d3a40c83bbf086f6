"""The verdict for one side of a game: is it harder to exploit, and does it earn more against the logged opponent?

Against a fixed opponent a game is a task for one agent, so that agent's estimators serve. They also bound the logged
strategy's worst case from above, by what one good reply takes from it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.players import LoggedStrategies, chose_together
from offline_linrl._engine.rows.folds import units_of
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._util import Array
from offline_linrl.data._sides import SideView
from offline_linrl.evaluation._estimate import Estimate, plain
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.decision import is_above_zero
from offline_linrl.evaluation._offpolicy.adjustments.recency import with_recent_change
from offline_linrl.evaluation._offpolicy.hidden_information import hidden_information, no_claim
from offline_linrl.evaluation._offpolicy.interval.bounds import Interval, confidence_interval
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator, make_estimator
from offline_linrl.evaluation._offpolicy.models.method import features_of, pooling_of
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.pipeline import Evaluation, Target, evaluate_policy
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import OneHot
from offline_linrl.features._catalog import default_features
from offline_linrl.features._states import States
from offline_linrl.policies._binding import bind
from offline_linrl.policies._rules import Rule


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


class Comparison(NamedTuple):
    """An answer, with the adjustments and the notes of its gain."""

    answer: Answer
    adjustments: list[Adjustment]
    notes: tuple[str, ...] = ()


class Obstacles(NamedTuple):
    """What about a game's log may keep a gain from being shown."""

    hidden_information: str | None  # The note on it, if the game has any.
    players_chose_together: bool
    too_few_episodes: bool
    inexact_features: bool  # On those, a better reply may be missed.


class GameVerdict(NamedTuple):
    """What the held-out episodes say of one side of an agent, and of its exploiter."""

    agent: Any
    exploiter: Any
    side: int
    safety: Comparison  # The agent and the logged strategy, each against a best reply.
    earnings: Comparison  # Both against the logged opponent.
    exploiter_earnings: Comparison
    exploiter_risk: Estimate  # The exploiter against a best reply.
    obstacles: Obstacles
    estimator: Estimator  # That of the whole game.


@progress.stage("Judging the strategies", 1.0, 13)
def judge_game(agent: Any, exploiter: Any, side: int, split: Split, settings: Settings) -> GameVerdict:
    models = NuisanceModels.of(split.test, features_of(agent), settings, pooling_of(agent))
    estimator = make_estimator(models, settings, training=split.train)
    judge = _Judge(estimator, split, side)
    return GameVerdict(
        agent=agent,
        exploiter=exploiter,
        side=side,
        safety=judge.safety(agent, exploiter),
        earnings=judge.earnings(agent),
        exploiter_earnings=judge.earnings(exploiter),
        exploiter_risk=judge.worst_case(exploiter).estimate._as_cost(judge.is_cost),
        obstacles=judge.obstacles,
        estimator=estimator,
    )


class _Judge:
    """Scores one side's strategies on the held-out episodes. All values are that side's until they are handed out."""

    def __init__(self, estimator: Estimator, split: Split, side: int) -> None:
        self.estimator = estimator
        self.split = split
        self.side = side
        self.confidence = estimator.settings.confidence
        self.game = split.test._header.spaces
        self.minimises = side != self.game.players.maximizer
        self.is_cost = split.test._header.cost != self.minimises

        log = split.train + split.test
        self.obstacles = Obstacles(
            hidden_information=hidden_information(log),
            players_chose_together=chose_together(log),
            too_few_episodes=int(units_of(split.test).max()) + 1 < tuning.ENOUGH_SAMPLES,
            inexact_features=estimator.problem.features._approximate,
        )
        self.has_masks = any(chunk.masks is not None for chunk in log._chunks())
        self.has_finite_states = isinstance(default_features(self.game, DatasetSample(split.train)), OneHot)
        self.strategies_change = LoggedStrategies.fitted(log).timed  # If so, each side's task differs between steps.
        self.against_the_log = self._task_of(side)

    def _task_of(self, side: int) -> "_OneSidedTask":
        game_view = self.estimator.view
        view = SideView(game_view.spaces, side, self.has_masks)
        train = view.of(game_view.of(self.split.train))
        test = view.of(game_view.of(self.split.test))
        markov = self.obstacles.hidden_information is None
        settings = self.estimator.settings
        if not markov:  # The other methods take the observation for the state.
            settings = replace(settings, method="auto")
        features = OneHot() if self.has_finite_states else None
        models = NuisanceModels.of(test, features, settings, pool_steps=False if self.strategies_change else "auto")
        return _OneSidedTask(view, make_estimator(models, settings, training=train, markov=markov))

    def _evaluate(self, agent: Any, task: "_OneSidedTask") -> Evaluation:
        rule = self.estimator.view.rule(bind(agent, self.game))
        return evaluate_policy(task.estimator, Target(_OneSidedRule(rule, task.view)))

    def _answer(self, new: Estimate, logged: Estimate, gain: Estimate, is_valid: bool = True) -> Answer:
        is_barred = self.obstacles.too_few_episodes or self.obstacles.players_chose_together
        shown = is_valid and not is_barred and is_above_zero(gain.lower, self.estimator)
        return Answer(shown, new._as_cost(self.is_cost), plain(logged)._as_cost(self.is_cost), plain(gain))

    def worst_case(self, agent: Any) -> Interval:
        """What the agent's strategy gets against a best reply."""
        if self.obstacles.hidden_information:
            return Interval(no_claim(self.split.test, self.confidence, self.obstacles.hidden_information), [])
        player = agent.player(self.game.players.names[self.side])
        value = evaluate_policy(self.estimator, Target.of(player, self.game)).value
        return confidence_interval(value.negated() if self.minimises else value, self.confidence)

    def safety(self, agent: Any, exploiter: Any) -> Comparison:
        """The agent's worst case, against what the exploiter's other side leaves the logged strategy."""
        new = self.worst_case(agent)
        if self.obstacles.hidden_information:
            logged = new  # Nothing is known of either.
        else:
            of_opponent = self._evaluate(exploiter, self._task_of(1 - self.side)).value
            logged = confidence_interval(of_opponent.negated(), self.confidence)
        gain = _unpaired_difference(new.estimate, logged.estimate)
        answer = self._answer(new.estimate, logged.estimate, gain, is_valid=not self.obstacles.inexact_features)
        of_logged = [
            adjustment.mirrored()._replace(name=f"{adjustment.name} (logged strategy)")
            for adjustment in logged.adjustments
        ]
        return Comparison(answer, [*new.adjustments, *of_logged])

    def earnings(self, agent: Any) -> Comparison:
        """The agent's return and the logged strategy's, both against the logged opponent."""
        evaluation = self._evaluate(agent, self.against_the_log)
        gain = with_recent_change(evaluation.gain, self.split.test, self.confidence)
        bound = confidence_interval(gain, self.confidence)
        new = confidence_interval(evaluation.value, self.confidence).estimate
        logged = confidence_interval(evaluation.logged, self.confidence).estimate
        return Comparison(self._answer(new, logged, bound.estimate), bound.adjustments, gain.notes)


def _unpaired_difference(new: Estimate, logged: Estimate) -> Estimate:
    """Its interval holds whenever both of theirs do."""
    return Estimate(
        mean=new.mean - logged.mean,
        lower=new.lower - logged.upper,
        upper=new.upper - logged.lower,
        confidence=new.confidence,
        standard_error=float(np.hypot(new.standard_error, logged.standard_error)),
        episodes=new.episodes,
    )


class _OneSidedTask(NamedTuple):
    """The game as a task for one side, with the logged opponent as a part of the environment."""

    view: SideView
    estimator: Estimator


class _OneSidedRule(Rule):
    """One side of a rule for the game, as a policy for that side's task."""

    def __init__(self, inner: Rule, view: SideView) -> None:
        super().__init__(view.spaces)
        self.inner = inner
        self.view = view
        self.stationary = inner.stationary

    def probabilities(self, states: States, step: int) -> Array:
        joint = self.inner.probabilities(states.viewed_as(*self.view.in_game(states.rows, states.masks)), step)
        return self.view.waiting(self.view.game.joint.marginal(joint, self.view.side))
