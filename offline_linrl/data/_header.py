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
    cost: bool = False  # The rewards are minus the user's costs, and results are reported as costs.
    transitions: bool = False  # The episodes are mere runs of rows: their steps and first states mean nothing.
    starts: list[dict[str, Any]] | None = None  # For transitions: the observations in which episodes start, if known.
    spend: str | None = None  # The column that the episodes' spends came from, if they have any.

    @property
    def format_version(self) -> int:
        """The lowest version of the file format that can hold this header."""
        return max(2 if self.cost or self.transitions else 1, self.spaces.format_version)

    @property
    def spaces_declared(self) -> bool:
        """Whether the spaces are known to be an environment's own, and not just what a log happened to hold."""
        return "env_id" in self.metadata or "minari_id" in self.metadata

    def record(self) -> dict[str, Any]:
        """All but the features, as JSON values."""
        return {
            **self.spaces.describe(),
            "horizon": self.horizon,
            "horizon_declared": self.horizon_declared,
            "reward_range": list(self.reward_range),
            "metadata": self.metadata,
            **{key: value for key in ("cost", "transitions", "starts", "spend") if (value := getattr(self, key))},
        }

    @classmethod
    def restore(cls, record: dict[str, Any], features: FeatureMap | None = None, file_bytes: int = 0) -> "Header":
        """Observations beyond the limit are accepted from a file that is large enough to hold them."""
        return cls(
            Spaces.restore(record, max(checks.MAX_WIDTH, file_bytes)),
            checks.horizon(record["horizon"]),
            checks.flag("horizon_declared", record["horizon_declared"]),
            checked_range(record["reward_range"]),
            features,
            dict(record["metadata"]),
            checks.flag("cost", record.get("cost", False)),
            checks.flag("transitions", record.get("transitions", False)),
            record.get("starts"),
            str(record["spend"]) if "spend" in record else None,
        )


def check_storable(spaces: Spaces) -> None:
    width = spaces.codec.width + 1 if spaces.clocked else spaces.codec.width
    if width > checks.MAX_WIDTH:
        raise InputError(
            f"A stored observation may have {checks.MAX_WIDTH:,} numbers, but these have {spaces.codec.width:,}. "
            "Shrink them, as gymnasium.wrappers.ResizeObservation does."
        )


def checked_range(value: Any, name: str = "reward_range") -> tuple[float, float]:
    bounds = checks.numeric(name, value)
    if bounds.shape != (2,) or bounds[0] > bounds[1]:
        raise InputError(f"{name} must be (lowest, highest), but is {checks.show(value)}.")
    return float(bounds[0]), float(bounds[1])


def widened(bounds: tuple[float, float] | None, low: float, high: float) -> tuple[float, float]:
    """A reward range that holds [low, high] too. With none declared, it starts from (0, 0)."""
    lowest, highest = bounds or (0.0, 0.0)
    return min(lowest, float(low)), max(highest, float(high))
