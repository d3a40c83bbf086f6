"""One method, made ready for one dataset. It can then score any number of policies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from offline_linrl._engine.behavior.logged import fault_in_probabilities, has_probabilities
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._runtime import threads
from offline_linrl._runtime.cache import Memo, cached, cached_property
from offline_linrl._spaces.history import Signal
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._views import dequantised
from offline_linrl.evaluation._offpolicy.models.folds import Fold, cross_fit, together
from offline_linrl.evaluation._offpolicy.models.history import earlier_action_columns, with_signals
from offline_linrl.evaluation._offpolicy.models.last_move import LastMoveView
from offline_linrl.evaluation._offpolicy.models.method import Method, automatic_method, check_log_suits
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels, Outcome
from offline_linrl.evaluation._offpolicy.models.ranges import return_ranges
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import Learned, OneHot

T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimator:
    """All that an estimate needs which does not depend on the policy. `make_estimator` makes one.

    Attributes
    ----------
    dataset, training
        The episodes to score; and any others, which serve only to fit models.
    models
        Those of the whole `dataset`. They score it unless there are `folds`.
    folds
        The parts of the dataset, each with models that have not seen it. Only the doubly robust method has any.
    view
        In a game with turns, what is added to the states.
    possible
        The lowest and highest value that a policy can have.
    markov
        False if some of the state is known to be hidden.
    ignores_earlier_actions
        Whether the states have summaries of earlier actions, which the features of the values leave out.
    warnings
        About logged probabilities that could not be used.
    """

    dataset: Dataset
    training: Dataset | None
    settings: Settings
    method: Method
    models: NuisanceModels
    folds: Sequence[Fold]
    view: LastMoveView
    possible: tuple[float, float]
    markov: bool
    ignores_earlier_actions: bool
    warnings: Sequence[str]
    memo: Memo = field(default_factory=Memo, init=False)

    @property
    def problem(self) -> Problem:
        return self.models.problem

    @cached_property
    def returns(self) -> Array:
        """Each episode's logged return."""
        return self.dataset._gather(lambda chunk: chunk.returns(self.problem.discount))

    @property
    def has_whole_returns(self) -> bool:
        return not (self.problem.transitions or self.dataset._censored.any())

    def for_each_fold(self, work: Callable[[Fold], T]) -> list[T]:
        """The folds share nothing that changes, so they may be worked on at once."""
        return threads.each(work, self.folds, self.problem.features._thread_safe)


def make_estimator(
    models: NuisanceModels,
    settings: Settings,
    *,
    training: Dataset | None = None,
    user_chose_features: bool = False,
    markov: bool = True,
) -> Estimator:
    """Settle the method, the ranges and the features for `models.dataset`, and cross-fit the models of the log."""
    dataset, problem = models.dataset, models.problem
    whole_log = together(dataset, training)
    is_automatic = settings.method == "auto"
    check_log_suits(settings.method, whole_log)

    may_use_probabilities = settings.method in ("auto", "dr") and not problem.spaces.game
    has_logged = may_use_probabilities and has_probabilities(dequantised(whole_log))
    fault = fault_in_probabilities(whole_log) if has_logged else None
    ranges = return_ranges(problem, whole_log, settings.return_range, infer=is_automatic)
    models = replace(models, plausible=ranges.plausible, uses_logged_probabilities=has_logged and not fault)

    if is_automatic:
        method = automatic_method(models, whole_log, user_chose_features, markov)
    else:
        method = Method(settings.method)

    may_ignore_actions = method.learns_features and markov
    ignored_columns = earlier_action_columns(problem.spaces) if may_ignore_actions else []
    if method.learns_features or problem.spaces.amounts:
        models = models.with_learned_features(ignored_columns)
    view = LastMoveView(problem, whole_log)
    if view.needed:
        models = models.in_view(view.of(dataset), OneHot())

    return Estimator(
        dataset=dataset,
        training=training,
        settings=settings,
        method=method,
        models=models,
        folds=cross_fit(models, training) if method.name == "dr" else [],
        view=view,
        possible=ranges.possible,
        markov=markov,
        ignores_earlier_actions=bool(ignored_columns),
        warnings=[f"{fault} They are ignored."] if fault else [],
    )


@cached()
def with_history(estimator: Estimator, signals: tuple[Signal, ...]) -> Estimator:
    """An estimator for the same episodes, whose states also hold summaries of these signals' earlier values."""
    models = estimator.models.in_view(with_signals(estimator.dataset, signals), features=None)
    if models.pool_steps:  # Steps that were alike without the summaries may differ with them.
        models = replace(models, pool_steps="auto")
    training = None if estimator.training is None else with_signals(estimator.training, signals)
    return make_estimator(models, replace(estimator.settings, method="auto"), training=training)


@cached()
def with_earlier_actions(estimator: Estimator) -> Estimator:
    """An estimator for the same states, whose features also read the summaries of earlier actions."""
    problem = estimator.problem
    features = Learned()._fit(problem.spaces, DatasetSample(problem.dataset))
    models = replace(estimator.models, problem=problem.under(features), pool_steps=estimator.models.pooled)

    def refitted(fold: Fold) -> Fold:
        return replace(fold, models=fold.models.with_value_features(features).fit())

    folds = estimator.for_each_fold(refitted)
    return replace(estimator, models=models, folds=folds, ignores_earlier_actions=False)


def for_outcome(estimator: Estimator, outcome: Outcome) -> Estimator:
    """An estimator of another outcome than the reward, with the same method, folds and models of the log."""
    models = estimator.models.for_outcome(outcome)
    folds = [fold.for_outcome(outcome) for fold in estimator.folds]
    return replace(estimator, dataset=models.dataset, models=models, folds=folds, possible=models.problem.bounds(0))
