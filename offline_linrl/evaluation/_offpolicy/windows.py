"""A policy of amounts, as a policy of few actions.

No logged amount is exactly the policy's. So each is relabelled as near it or not, and the estimators for finite actions
judge the policy that is always near. A model then says what playing the exact amount adds to that.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.amounts import offsets_of, with_actions
from offline_linrl._engine.behavior.distributions import REACH
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import LocationScale
from offline_linrl._engine.folds import units_of
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.sample import bounded
from offline_linrl._runtime.threads import slices
from offline_linrl._spaces import Amounts, Labels
from offline_linrl._util import Array
from offline_linrl.agents import AdaptivePEVI
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._replay import at_each_row, replayed
from offline_linrl.evaluation._offpolicy.checks import unseen_bias
from offline_linrl.evaluation._offpolicy.evaluator import Evaluator
from offline_linrl.features import Learned
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule

NEAR = "near the policy's amount"
_ACTIONS = Labels([NEAR, "lower", "higher"])


class Windows:
    """For an evaluator's episodes. The log's spread, which sets a window's width, is learned on any `others` too."""

    def __init__(self, evaluator: Evaluator, others: Dataset | None) -> None:
        from scipy.special import ndtri

        self.evaluator, dataset = evaluator, evaluator.problem.dataset
        self.box = cast(Amounts, self.problem.spaces.amounts)
        self.everything = dataset if others is None else dataset + others
        self.logged = cast(LocationScale, learn_behavior(self.everything))
        self.half = float(ndtri((1 + tuning.WINDOW_SHARE ** (1 / self.box.k)) / 2))

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    def view(self, dataset: Dataset, rule: Rule) -> Dataset:
        chunks = [self._relabelled(chunk, replayed(rule, chunk)) for chunk in dataset._chunks()]
        return with_actions(dataset, _ACTIONS, chunks)

    def _relabelled(self, chunk: Episodes, chosen: Array) -> Episodes:
        """A density becomes the chance of the window, if it were even there. The other rows' chances are never used."""
        states = chunk.states[chunk.origins()]
        scale = np.concatenate([self.logged.at(states[part], 0).scale for part in slices(len(states), 2**14)])
        gaps = (chunk.actions - chosen) / scale @ self.logged.mixing
        actions, chances = np.where(np.abs(gaps).max(axis=1) <= self.half, 0, 1 + (gaps[:, 0] > 0)), None
        if chunk.probabilities is not None:
            sides = self.box.clip(chosen + self.half * scale) - self.box.clip(chosen - self.half * scale)
            volumes = sides[:, self.box.high > self.box.low].prod(axis=1) / np.linalg.det(self.logged.mixing)
            chances = np.where(actions, 1.0, chunk.probabilities * volumes)
        return replace(chunk, actions=actions, probabilities=chances)

    @cached_property
    def _model(self) -> Any:
        """It has not seen the episodes that the policy was fitted on, whose luck it would repeat. It has no leaves,
        since its residuals must show what the estimators' smooth models miss."""
        sample = bounded(self.problem.dataset, tuning.METRIC_ROWS)
        features = Learned() if self.problem.features._approximate else self.problem.features
        return AdaptivePEVI(features=features, discount=self.problem.discount).fit(sample), sample._whole()

    def exactness(self, rule: Rule) -> float:
        """How much more the policy's own amounts return than those near them, in the logged states."""
        model, chunk = self._model
        chosen = replayed(rule, chunk)

        def gains(states: States, rows: Array, step: int) -> Array:
            both = states.under(model.features_).at(np.stack([chosen[rows], chunk.actions[rows]], axis=1))
            return np.asarray(model._q(both, model._stage(step)) @ [1, -1])

        near, steps = self._relabelled(chunk, chosen).actions == 0, chunk.steps()
        weights = self.problem.discount**steps
        mean = (at_each_row(chunk, gains, model._steady()) * weights)[near].sum() / max(weights[near].sum(), 1e-12)
        decisions = self.problem.mean_length * weights.mean()
        return float(mean * decisions)

    def unseen(self, rule: Rule) -> float:
        """The allowance for a pattern that the models miss. Few rows are near the policy, which leaves the usual check
        weak. This one weighs every row by how far it lies toward the policy, which is its ratio to first order. Its
        neighbours are those in the columns that the log went by."""
        model, sample = self._model[0], bounded(self.everything, 2 * tuning.NEIGHBOUR_ROWS)
        chunk = sample._whole()

        def fitted(states: States, rows: Array, step: int) -> Array:
            return np.asarray(
                model._q(states.under(model.features_).at(chunk.actions[rows, None]), model._stage(step))[:, 0]
            )

        q = at_each_row(chunk, fitted, model._steady())
        ends = chunk.last_rows()
        residuals = chunk.rewards + self.problem.discount * np.roll(q, -1) * ~ends - q
        taken, chosen = (
            np.clip(offsets_of(chunk, self.logged, own), -REACH, REACH)
            for own in (chunk.actions, replayed(rule, chunk))
        )
        whole = ~ends | chunk.at_ends(chunk.terminated | (chunk.lengths == self.problem.horizon))
        some = np.flatnonzero(whole)[:: chunk.n_steps // (3 * tuning.NEIGHBOUR_ROWS) + 1]
        inputs = self.logged.features.points(chunk.states[chunk.origins()])
        columns = inputs, units_of(sample)[chunk.episode()], np.vecdot(taken, chosen), residuals
        bias = unseen_bias(*(own[some] for own in columns)) if len(some) else 0.0
        return bias * tuning.NEIGHBOUR_FACTOR * self.problem.mean_length


class Near(Rule):
    stationary = True

    def probabilities(self, states: States, step: int) -> Array:
        return np.tile(np.eye(_ACTIONS.n)[0], (len(states), 1))

    def _rule(self, spaces: Any) -> Rule:
        return self
