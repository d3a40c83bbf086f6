"""What a dataset says about itself."""

from dataclasses import dataclass, field
from typing import Any

from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError, checks
from offline_linrl.features import FeatureMap


@dataclass(frozen=True, eq=False)
class Header:
    spaces: Spaces
    horizon: int
    horizon_declared: bool  # Otherwise the horizon is just the length of the longest episode.
    reward_range: tuple[float, float]
    features: FeatureMap | None = None
    metadata: dict[str, Any] = field(default_factory=dict)  # Where the data came from.

    def record(self) -> dict[str, Any]:
        """All but the features, as JSON values."""
        return {
            **self.spaces.describe(),
            "horizon": self.horizon,
            "horizon_declared": self.horizon_declared,
            "reward_range": list(self.reward_range),
            "metadata": self.metadata,
        }

    @classmethod
    def restore(cls, record: dict[str, Any], features: FeatureMap | None = None) -> "Header":
        return cls(
            Spaces.restore(record),
            checks.horizon(record["horizon"]),
            checks.flag("horizon_declared", record["horizon_declared"]),
            checked_range(record["reward_range"]),
            features,
            dict(record["metadata"]),
        )


def checked_range(value: Any, name: str = "reward_range") -> tuple[float, float]:
    bounds = checks.numeric(name, value)
    if bounds.shape != (2,) or bounds[0] > bounds[1]:
        raise InputError(f"{name} must be (lowest, highest), but is {checks.show(value)}.")
    return float(bounds[0]), float(bounds[1])


def widened(bounds: tuple[float, float] | None, low: float, high: float) -> tuple[float, float]:
    """A reward range that holds [low, high] too. With none declared, it starts from (0, 0)."""
    first, second = bounds or (0.0, 0.0)
    return min(first, float(low)), max(second, float(high))
