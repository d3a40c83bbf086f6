"""Gymnasium's spaces of text, as rows of bytes."""

import string
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show

_UNDECLARED_LENGTH = 256  # For a space that states no limit, such as MiniGrid's missions.


def holds_text(space: Space[Any]) -> bool:
    return space.dtype is not None and np.dtype(space.dtype).kind == "U"


class Utf8(Space[Any]):
    """A text, padded with zeros to the most bytes that it can take. `declared` is its space as files hold it."""

    def __init__(self, space: Space[Any]) -> None:
        undeclared = spaces.Text(_UNDECLARED_LENGTH, min_length=0, charset=string.printable)
        self.declared = space if isinstance(space, spaces.Text) else undeclared
        widest = max((len(letter.encode()) for letter in self.declared.characters), default=1)
        self.size = max(1, self.declared.max_length * widest)
        super().__init__((self.size,), np.uint8)

    def encode(self, texts: Any) -> Array:
        """One text or n, as (n, size) bytes."""
        batch = [texts] if isinstance(texts, str) else list(texts)
        if not all(isinstance(text, str) for text in batch):
            raise TypeError("not text")
        encoded = [text.encode() for text in batch]
        longest = max(encoded, key=len, default=b"")
        if len(longest) > self.size:
            raise InputError(
                f"A text may take {self.size:,} bytes in its space, but {show(longest.decode())} takes "
                f"{len(longest):,}. Declare gymnasium.spaces.Text with a larger max_length."
            )
        return np.array(encoded, f"S{self.size}").view(np.uint8).reshape(len(batch), self.size)

    def decode(self, rows: Array) -> Array:
        padded = np.ascontiguousarray(rows, np.uint8).view(f"S{self.size}").ravel().tolist()
        return np.array([text.decode(errors="replace") for text in padded], object)
