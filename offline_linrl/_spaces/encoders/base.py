"""What an encoder is."""

from typing import Any, Protocol

from gymnasium import Space

from offline_linrl._util import Array


class Encoder(Protocol):
    """A named tuple of what its class method `fitted` learned from a sample. It never looks at actions or rewards."""

    def __call__(self, values: Array) -> Array:
        """n values of its kind, as (n, k) numbers."""


class PartEncoder(Encoder, Protocol):
    """For one column of a table, or one part of a Gymnasium space. Its results are columns of the state."""

    @property
    def outputs(self) -> dict[str, Space[Any]]:
        """The name and the space of each of its k columns."""

    @property
    def account(self) -> str:
        """What the part became, in words."""
