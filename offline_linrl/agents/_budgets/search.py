"""The price at which a policy spends its budget. docs/budgets.md gives the method.

Each round is one backward pass for several prices, and one more for what their policies spend.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.backups.choice import Stage, settled_steps
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.spending.forecast import Forecast
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._util import Array, InputError
from offline_linrl._util.text import number
from offline_linrl.agents._budgets.priced import Priced, mixed, mixtures
from offline_linrl.agents._learners.exact import cautious_pass
from offline_linrl.agents._learners.values import Caution
from offline_linrl.features._states import States
from offline_linrl.solvers._rounding import ROUNDING

_FIRST_PRICES = np.array([0, 1e-3, 1e-2, 0.1, 1])  # In units of the largest reward for the largest spend.


def round_shares() -> Array:
    """Even shares from 0 to 1, one for each policy in a round of a search. Every round is as large as the first."""
    return np.linspace(0, 1, len(_FIRST_PRICES))


class Candidate(NamedTuple):
    """The policy for one price, and the forecast of its spend."""

    price: float
    spend: float
    stages: Sequence[Stage]


class PriceSearch:
    """Narrows in on the price of a budget. `tried` holds all candidates so far, from the lowest price up."""

    def __init__(self, problem: Problem, pooled: bool, caution: Caution, behavior: Behavior | None, tariff: Tariff):
        rows = problem.rows(pooled)
        self.forecast = Forecast(problem, rows, tariff, behavior)
        self._pass = partial(cautious_pass, problem, rows, caution, behavior)
        self._tariff = tariff
        self._is_stationary = pooled and problem.open_ended
        self._price_unit = problem.scale / tariff.scale
        self.tried: list[Candidate] = []
        self._try([*(self._price_unit * _FIRST_PRICES), tariff.prohibitive_price(problem.scale * problem.horizon)])

    def _try(self, prices: Sequence[float] | Array) -> None:
        prices = np.setdiff1d(prices, [candidate.price for candidate in self.tried])
        if not len(prices):
            return
        stages = self._pass(Priced(self._tariff, prices), charges=np.outer(self._tariff.range, prices))
        stages = stages[:1] * len(stages) if self._is_stationary else stages
        spends = self.forecast.of(partial(_policies, stages), len(prices), settled_steps(stages))
        for index, (price, spend) in enumerate(zip(prices.tolist(), spends.tolist(), strict=True)):
            choice = Priced(self._tariff, prices[[index]])
            stages_at_price = [Stage(stage.action_values.function(index), choice) for stage in stages]
            self.tried.append(Candidate(price, spend, stages_at_price))
        self.tried.sort(key=lambda candidate: candidate.price)

    def _bracket(self, budget: float) -> tuple[Candidate | None, Candidate]:
        """The last candidate that overspends, if there is one, and the first that keeps the budget."""
        place = next(i for i, candidate in enumerate(self.tried) if self._tariff.keeps(candidate.spend, budget))
        return self.tried[place - 1] if place else None, self.tried[place]

    def _between(self, budget: float, shares: Sequence[float] | Array = ()) -> list[float]:
        """Prices within the bracket: where a line through its ends meets the budget, and at these shares of the way.

        There are none once the spend is near enough to the budget, or the two prices as near to each other.
        """
        over, under = self._bracket(budget)
        if over is None or under.spend >= (1 - limits.UNSPENT) * budget > 0:
            return []
        if under.price - over.price <= limits.UNSPENT * under.price + ROUNDING * self._price_unit:
            return []
        crossing = (over.spend - (1 - limits.UNSPENT / 2) * budget) / (over.spend - under.spend)
        shares = np.append(shares, crossing) if 0 < crossing < 1 else np.asarray(shares)
        if not over.price:
            return list(under.price * shares**2)
        return list(over.price * (under.price / over.price) ** shares)

    @property
    def _curve_budgets(self) -> Array:
        """From the least spend to that with no budget. They lie closer at the low end, where the gain rises fastest."""
        least = min(candidate.spend for candidate in self.tried)
        return np.asarray(least + round_shares() ** 2 * (self.tried[0].spend - least))

    def narrow(self, budget: float | None) -> None:
        """Close in on the budget's price. The first round also fills in the curve."""
        least = min(candidate.spend for candidate in self.tried)
        if budget is not None and not self._tariff.keeps(least, budget):
            raise InputError(
                f"No policy can meet a budget of {number(budget)}: the thriftiest spends {number(least)} an episode. "
                "Raise the budget, or check the spend of the cheapest action."
            )
        for_curve = [price for spend in self._curve_budgets[1:-1] for price in self._between(spend)]
        if budget is None:
            self._try(for_curve)
            return
        inner_shares = round_shares()[1:-1]
        self._try(for_curve + self._between(budget, inner_shares))
        while prices := self._between(budget, inner_shares):
            self._try(prices)

    def curve(self) -> list[Candidate]:
        """A few candidates, from the thriftiest to that with no budget."""
        spends = np.array([candidate.spend for candidate in self.tried])
        places = {int(np.abs(spends - budget).argmin()) for budget in self._curve_budgets}
        return [self.tried[place] for place in sorted(places, key=lambda place: spends[place])]

    def within(self, budget: float) -> Candidate:
        """If the spend jumps past the budget between two close prices, cases tie, and the two policies are mixed."""
        over, under = self._bracket(budget)
        if over is None or under.spend >= (1 - limits.UNSPENT) * budget:
            return under
        shares = np.linspace(0, 1, 9)
        steady = min(settled_steps(over.stages), settled_steps(under.stages))
        spends = self.forecast.of(partial(_mixtures, under.stages, over.stages, shares), len(shares), steady)
        share = float(np.interp(budget, np.maximum.accumulate(spends), shares))
        return Candidate(under.price, budget, mixed(under.stages, over.stages, share))


def _policies(stages: Sequence[Stage], states: States, step: int) -> Array:
    return stages[step].policy(states)


def _mixtures(thrifty: Sequence[Stage], dearer: Sequence[Stage], shares: Array, states: States, step: int) -> Array:
    return mixtures(thrifty[step].policy(states), dearer[step].policy(states), shares)
