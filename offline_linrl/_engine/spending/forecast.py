"""The mean spend of an episode under several policies at once, by fitted Q evaluation on the rows that are at hand."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.evaluating.fitted_q import fitted_q
from offline_linrl._engine.evaluating.fixed_policy import FixedPolicies
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sums import Objective, Rows
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._runtime.memory import BATCH_ROWS
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import scramble
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule, Several


class _Starts(NamedTuple):
    """Distinct first states, and the share of all episodes that start in each."""

    states: States
    shares: Array


class Forecast:
    """Estimates the undiscounted spend of an episode under given policies.

    The tariff gives the spend of the present decision, so the regressions are only of what is spent later.
    Approximate features need the `behavior` model, unless there is only one step.
    """

    def __init__(self, problem: Problem, rows: Rows, tariff: Tariff, behavior: Behavior | None) -> None:
        self.rows = rows.unrewarded(Objective(problem.horizon, 1.0, tariff.range))
        self.tariff = tariff
        self.behavior = behavior
        self.starts = _starts(problem)

    def of(self, decide: Callable[[States, int], Array], count: int, steady: int) -> Array:
        """The spends of `count` policies.

        `decide` gives their (count, n, A) probabilities, which are the same at the `steady` first steps.
        """
        if self.rows.objective.horizon == 1:
            spends = (np.vecdot(decide(start.states, 0), self.tariff.at(start.states, 0)) for start in self.starts)
        else:
            steady = 0 if self.tariff.timed else steady
            target = FixedPolicies(decide, steady, self.behavior, count=count, known=self.tariff.at)
            first_stage = fitted_q(self.rows, target, self.rows)[0]
            spends = (first_stage.values(start.states) for start in self.starts)
        return np.asarray(sum(by_state @ start.shares for by_state, start in zip(spends, self.starts, strict=True)))

    def of_rules(self, rules: Sequence[Rule]) -> Array:
        together = Several(rules)
        steady = self.rows.objective.horizon if together.stationary else together.steady
        return self.of(together.decide, len(rules), steady)


def _starts(problem: Problem) -> list[_Starts]:
    """The first states of a bounded sample of the episodes, in batches."""
    dataset = problem.dataset
    if not problem.transitions:
        is_drawn = np.argsort(np.argsort(scramble(np.arange(dataset.n_episodes)))) < limits.SAMPLE_ROWS
        sample = dataset._subset(is_drawn)
        rows = sample._gather(lambda chunk: chunk.states[chunk.firsts()])
        weights = sample.weights
        is_masked = all(next(part.chunks(1)).masks is not None for part in sample._parts)
        masks = sample._gather(lambda chunk: np.asarray(chunk.masks)[chunk.firsts()]) if is_masked else None
    elif dataset._header.starts:
        rows, _ = problem.spaces.read_batch(dataset._header.starts)
        masks = None
        weights = np.ones(len(rows))
    else:
        raise InputError(
            "A budget is for an episode, but these transitions do not show where episodes start. Read them with "
            "start_states= (--start-states), or name a column that flags first rows with start= (--start)."
        )
    states, position = States.distinct(rows, masks)
    shares = np.bincount(position, weights) / weights.sum()
    batches = []
    for span in slices(len(states), BATCH_ROWS):
        legal = None if states.masks is None else states.masks[span]
        batches.append(_Starts(States(states.rows[span], legal, problem.features), shares[span]))
    return batches
