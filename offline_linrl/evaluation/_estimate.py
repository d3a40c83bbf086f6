"""An estimate with its interval."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

from offline_linrl._display import html
from offline_linrl._util import Array


@dataclass(frozen=True)
class Estimate:
    """A mean return, with a two-sided interval that treats the episode as the unit.

    If `cost` is set, it is a mean total cost instead, and less is better.
    """

    mean: float
    lower: float
    upper: float
    confidence: float
    standard_error: float
    episodes: int
    cost: bool = field(default=False, kw_only=True)

    def __float__(self) -> float:
        return self.mean

    def __str__(self) -> str:
        interval = f"{self.confidence * 100:g}% interval {self.lower:.4g} to {self.upper:.4g}"
        return f"{'cost ' * self.cost}{self.mean:.4g} ({interval}, {self.episodes:,} episodes)"

    def _repr_html_(self) -> str:
        return html.card(str(self), html.bullets(getattr(self, "notes", ())))

    def _as_cost(self, cost: bool = True) -> Self:
        """The estimate of a return, in the user's own sign."""
        minus: dict[str, Any] = {"mean": 0.0 - self.mean, "lower": 0.0 - self.upper, "upper": 0.0 - self.lower}
        return replace(self, **minus, cost=True) if cost else self


def plain(estimate: Estimate) -> Estimate:
    """Without what a subclass adds."""
    return Estimate(**{name: getattr(estimate, name) for name in Estimate.__dataclass_fields__})


def quantile(level: float, samples: int) -> float:
    """Student's t quantile for the mean of this many samples."""
    from scipy.special import stdtrit

    return float(stdtrit(samples - 1, level)) if samples > 1 else math.inf


def mean_of(returns: Array, confidence: float) -> Estimate:
    """The t interval for a mean. One sample gives an unbounded one."""
    n, mean = len(returns), float(returns.mean())
    error = float(returns.std(ddof=1)) / math.sqrt(n) if n > 1 else math.inf
    margin = quantile((1 + confidence) / 2, n) * error
    return Estimate(mean, mean - margin, mean + margin, confidence, error, n)
