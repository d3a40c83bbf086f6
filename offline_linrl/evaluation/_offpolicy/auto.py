"""method="auto": the estimator that suits the log, and the checks of what it assumes. See docs/trust.md."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._display.progress import stage
from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.propensity import Propensities, learn_propensities
from offline_linrl._engine.fitted_q import FittedQEvaluation
from offline_linrl._engine.folds import folds_of
from offline_linrl._engine.metric import has_few_inputs, with_learned_features, with_learned_metric
from offline_linrl._engine.propensities import fault_in_probabilities, has_probabilities, probabilities_see_more
from offline_linrl._engine.sample import bounded
from offline_linrl._engine.sequential import Trace, centred_by_unit
from offline_linrl._runtime import threads
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.checks import Doubts, doubts_from, sampled, unseen_bias, unseen_note
from offline_linrl.evaluation._offpolicy.evaluator import Bracket, Evaluator, bracket_of, combined
from offline_linrl.policies._rules import Remembering, Rule


class Assessment(NamedTuple):
    value: Bracket
    method: str
    why: str
    doubts: Doubts
    traces: list[Trace]


@dataclass
class _Scoring:
    """A policy's scores on one fold, under models that were fitted elsewhere."""

    models: Evaluator
    evaluation: FittedQEvaluation
    fold: Dataset

    @cached_property
    def trace(self) -> Trace:
        behavior = cast(Propensities, self.models.behavior)
        return Trace(self.models.fitted.on(self.fold), self.evaluation.stages, behavior.of_logged)

    def by_products(self) -> Bracket:
        scores = self.trace.scores
        return Bracket(scores.sum(axis=1), centred_by_unit(scores, self.trace.sizes), self.trace.outside)

    def by_visits(self) -> Bracket:
        rows = self.models.fitted.rows(self.models.pooled, self.fold, units=True, behavior=self.models.behavior)
        return bracket_of(self.evaluation.forward_pass(rows))


class Assessor:
    """Estimates values on the evaluator's episodes. `others` are more episodes, which may serve to fit models only."""

    def __init__(self, evaluator: Evaluator, others: Dataset | None, given: bool, markov: bool = True) -> None:
        """`given` says that the user chose the evaluator's features for it. Unless the states are `markov`, every
        model of them is biased, and only products of ratios can correct that."""
        problem, self.notes = evaluator.problem, list[str]()
        self.test, self.others, self.markov = problem.dataset, others, markov
        self.logged = has_probabilities(whole := self._with_others([self.test]))
        if self.logged and (fault := fault_in_probabilities(whole)):
            self.logged, self.notes = False, [f"{fault} They are ignored."]
        hidden = not markov or (self.logged and not problem.features._approximate and probabilities_see_more(whole))
        self.exact = (
            not (problem.features._approximate or hidden) or self.test.n_episodes < tuning.CROSS_FITTED_EPISODES
        )
        if self.exact:
            finite = problem.features._form == "diagonal"
            self.why = "the states are finite and recur" if finite else "the features are declared to be exact"
            self.why = "the episodes are too few to cross-fit" if problem.features._approximate or hidden else self.why
        else:
            self.why = "the log saw more than the states show" if hidden else "no features are known to be exact"
            self.why = self.why if markov else "some of the state is hidden"
            if hidden or not given:
                problem = with_learned_features(problem, always=True)
        wide = problem is not evaluator.problem and not has_few_inputs(evaluator.problem)
        self.evaluator = Evaluator(problem, evaluator.pool_steps if wide else evaluator.pooled, evaluator.plausible)

    def __getstate__(self) -> dict[str, Any]:
        """A copy fits its models again."""
        return {name: value for name, value in vars(self).items() if not name.endswith("_models")}

    def _with_others(self, datasets: list[Dataset]) -> Dataset:
        used = datasets if self.others is None else [*datasets, self.others]
        return Dataset(self.test._header, [part for own in used for part in own._parts])

    @cached_property
    def folds(self) -> list[Dataset]:
        return [self.test] if self.exact else folds_of(self.test, 3 if self.others is None else 2, None)

    @cached_property
    def shares(self) -> Array:
        return np.array([fold.n_episodes / self.test.n_episodes for fold in self.folds])

    def logged_value(self) -> Bracket:
        """Paired with the values of `assess`, episode by episode."""
        evaluators = [self.evaluator] if self.exact else map(self.evaluator.on, self.folds)
        return combined([own.logged_value() for own in evaluators], self.shares)

    def assess(self, rule: Rule) -> Assessment:
        if self.exact:
            return self._fitted_q(rule)
        with stage("Fitting models of the log", 0.45, 8):
            models, rule = self._models, Remembering(rule)
        with stage("Scoring held-out episodes", 0.5, 4):
            runs = self._runs(rule, models)
            traces = [run.trace for run in runs]
        reached, products, squares = np.sum([trace.by_step for trace in traces], axis=0).T[:3]
        steady = (products**2 >= tuning.PRODUCT_SHARE * squares * reached) & (products >= reached / 2)
        multiply = not self.test._header.transitions and (len(reached) == 1 or bool(steady.all()) or not self.markov)
        value = self._value(runs, multiply)
        if not self.markov:
            value = self._charge_missing_weight(value, traces)
        doubts = doubts_from(traces, value, self.evaluator.plausible, self.logged, multiply)
        if not (self.logged and multiply):  # Then the estimate leans on a model of the log, which may not have settled.
            with stage("Checking with rougher models", 0.9, 7):
                earlier = self._value(self._runs(rule, self._rough_models), multiply)
            fall, error = (
                earlier.values[0] - value.values[0],
                np.linalg.norm(earlier.influences[0] - value.influences[0]),
            )
            allowance = fall + np.sign(fall) * tuning.ALLOWANCE_EXTRA * max(abs(fall) - 2 * error, 0)
            value = value.widened(allowance, -allowance)
            if fall > 2 * error:
                doubts.notes.append(
                    f"The estimate is {number(fall)} lower than smaller models on less data make it. The models "
                    f"may be missing some of what drove the log, so the bound allows for a further {number(allowance)}."
                )
        more = []  # A pattern that the models miss shows in the episodes that they were fitted on, too.
        if not self.logged and self.others is not None and reached.sum() < 2 * tuning.NEIGHBOUR_ROWS:
            more = [replace(runs[0], fold=bounded(self.others, tuning.NEIGHBOUR_ROWS)).trace]
        if not self.logged and (seen := unseen_bias(*sampled(traces + more, self.test._header.spaces.codec))):
            unseen = seen * tuning.NEIGHBOUR_FACTOR * reached.sum() / sum(trace.episodes for trace in traces)
            value = value.widened(unseen, -unseen)
            if unseen > 0:
                doubts.notes.append(unseen_note(unseen))
        source = "the logged probabilities" if self.logged else "a model of the logged policy"
        why = f"doubly robust and cross-fitted, with {source}, because {self.why}"
        return Assessment(value.widened(doubts.down, doubts.up), "dr", why, doubts, traces)

    def _charge_missing_weight(self, value: Bracket, traces: list[Trace]) -> Bracket:
        """Products of ratios average 1. What they clearly lack belongs to paths that only the model speaks for."""
        weights = np.concatenate([scores.weights for trace in traces for scores in trace.kept])
        noise = tuning.DISAGREEMENT * weights.std() / np.sqrt(len(weights))
        missing = 1.0 if self.test._header.transitions else max(1 - weights.mean() - noise, 0)
        (low, high), estimate = self.evaluator.plausible, value.values[0]
        return value.widened(missing * (estimate - low), missing * (high - estimate))

    def _runs(self, rule: Rule, models: list[Evaluator]) -> list[_Scoring]:
        """One run for each fold. Folds that share their models share one backward pass."""
        evaluations = {own: own.evaluate(rule) for own in dict.fromkeys(models)}
        return [_Scoring(own, evaluations[own], fold) for own, fold in zip(models, self.folds, strict=True)]

    def _fitted_q(self, rule: Rule) -> Assessment:
        evaluation = self.evaluator.evaluate(rule)
        value, problem = bracket_of(evaluation.occupancy), self.evaluator.fitted
        doubts, traces = Doubts([], 0.0, 0.0, 0.0), []
        if self.logged or problem.features._form != "dense":  # Those cannot tell how often an action was taken.
            chances = (lambda chunk: chunk.probabilities) if self.logged else None
            traces = [Trace(problem, evaluation.stages, chances)]
            doubts = doubts_from(traces, value, None, self.logged, False)
        return Assessment(
            value.widened(doubts.down, doubts.up), "fqe", f"fitted Q evaluation, because {self.why}", doubts, traces
        )

    def _training(self, fold: Dataset) -> Dataset:
        return self._with_others([own for own in self.folds if own is not fold])

    def _fit(self, dataset: Dataset, rough: bool = False) -> Evaluator:
        """Rough models also have fewer features and no trees, since size can hold a model back as much as data does."""
        problem = self.evaluator.problem
        visits = problem.spaces.n_actions * (min(problem.horizon, tuning.LONG_HORIZON) if self.evaluator.pooled else 1)
        rows = int(np.clip(tuning.MODEL_WORK // visits, *tuning.MODEL_ROWS)) // (tuning.ALLOWANCE_FOLDS if rough else 1)
        dataset = bounded(dataset, rows, tuning.VERDICT_EPISODES) if dataset.n_steps > 1.25 * rows else dataset
        models = self.evaluator.on(dataset)
        models.fitted = with_learned_metric(models.problem, models.pooled, tuning.ROUGH_FEATURES if rough else None)
        models.behavior = learn_propensities(dataset, not models.pooled, self.logged, rough)
        return models

    @cached_property
    def _models(self) -> list[Evaluator]:
        alone = self.evaluator.problem.features._thread_safe
        return threads.each(lambda fold: self._fit(self._training(fold)), self.folds, alone)

    @cached_property
    def _rough_models(self) -> list[Evaluator]:
        def few(dataset: Dataset) -> Dataset:
            return folds_of(dataset, min(tuning.ALLOWANCE_FOLDS, dataset.n_episodes), 1)[0]

        if self.others is None:
            return [self._fit(few(self._training(fold)), rough=True) for fold in self.folds]
        # The same share of the episodes, but none that is scored, so that one fit serves all folds.
        parts = max(
            1, round(tuning.ALLOWANCE_FOLDS * self.others.n_episodes / self._training(self.folds[0]).n_episodes)
        )
        return [self._fit(folds_of(self.others, min(parts, self.others.n_episodes), 1)[0], rough=True)] * len(
            self.folds
        )

    def _value(self, runs: list[_Scoring], multiply: bool) -> Bracket:
        """Products of ratios assume least. Where they are too noisy, ratios of visits take their place."""
        return combined([run.by_products() if multiply else run.by_visits() for run in runs], self.shares)
