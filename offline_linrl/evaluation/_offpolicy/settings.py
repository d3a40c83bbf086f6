"""The user's choices that every stage of an estimate shares."""

from dataclasses import dataclass
from typing import Any

from offline_linrl._util import checks
from offline_linrl.data._dataset import Dataset

_GAME_METHODS = ("auto", "fqe", "va-ope")
METHODS = (*_GAME_METHODS, "wpdis", "dr")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of these names of `estimate_value`, `compare` and `improve`."""

    confidence: float = 0.95
    method: str = "auto"
    discount: float = 1.0
    return_range: tuple[float, float] | None = None
    memory_limit: int | str | None = None
    client: Any = None

    def __post_init__(self) -> None:
        checks.real("confidence", self.confidence, 0, 1, strict=True)

    def check_method_suits(self, dataset: Dataset) -> None:
        if dataset._header.spaces.game:
            checks.choice("For a game, method", self.method, _GAME_METHODS)
        else:
            checks.choice("method", self.method, METHODS)
