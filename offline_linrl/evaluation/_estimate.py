"""An estimate with its interval."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

from offline_linrl._display import html
from offline_linrl._util import Array


@dataclass(frozen=True, repr=False)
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
        prefix = "cost " if self.cost else ""
        return f"{prefix}{self.mean:.4g} ({interval}, {self.episodes:,} episodes)"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def _repr_html_(self) -> str:
        return html.card(str(self), "")

    def _as_cost(self, cost: bool = True) -> Self:
        """The estimate of a return, in the user's own sign."""
        if not cost:
            return self
        return replace(self, mean=0.0 - self.mean, lower=0.0 - self.upper, upper=0.0 - self.lower, cost=True)


@dataclass(frozen=True, repr=False)
class OffPolicyEstimate(Estimate):
    """An estimate from logged episodes.

    Attributes
    ----------
    outside : float
        The share of the policy's steps that lie outside the data. `lower` counts them at the lowest possible
        return and `upper` at the highest.
    guarantees : dict
        For a game: the least that the max player's strategy earns against any opponent, and the most that the
        min player's concedes. These are `lower` and `upper`, by the players' names.
    method, why : str
        The method that was used, and for "auto" the reason. It is "none", with no mean and an unbounded interval, for
        a value that a game's hidden information leaves unknown.
    notes : tuple of str
        In plain words, anything that speaks against the estimate.
    """

    method: str
    outside: float
    guarantees: dict[Any, float] = field(default_factory=dict)
    why: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.method == "none":
            return "not known: hidden information"
        outside = f"; {self.outside:.2%} of its steps are outside the data" if self.outside >= 5e-5 else ""
        return f"{super().__str__().removesuffix(')')}{outside})"

    def _repr_html_(self) -> str:
        facts: dict[str, Any] = {} if self.method == "none" else {"Method": self.why or self.method}
        facts |= {f"Guarantee of {player}": guarantee for player, guarantee in self.guarantees.items()}
        return html.card(str(self), html.facts(facts) + html.bullets(self.notes))


def plain(estimate: Estimate) -> Estimate:
    """The estimate without the fields that a subclass adds."""
    return Estimate(**{name: getattr(estimate, name) for name in Estimate.__dataclass_fields__})


def gain_word(is_cost: bool) -> str:
    """What a gain is called in a log of rewards, or of costs."""
    return "saving" if is_cost else "gain"


def critical_t(confidence: float, samples: int) -> float:
    """How many standard errors a two-sided t interval reaches from the mean of this many samples."""
    from scipy.special import stdtrit

    return float(stdtrit(samples - 1, (1 + confidence) / 2)) if samples > 1 else math.inf


def mean_of(returns: Array, confidence: float) -> Estimate:
    """The t interval for a mean. One sample gives an unbounded one."""
    n = len(returns)
    mean = float(returns.mean())
    error = float(returns.std(ddof=1)) / math.sqrt(n) if n > 1 else math.inf
    margin = critical_t(confidence, n) * error
    return Estimate(mean, mean - margin, mean + margin, confidence, error, n)
