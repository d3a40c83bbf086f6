"""An environment's pictures and texts, as the few columns that an agent learns from."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.codec import Codec, Leaf, with_leaves
from offline_linrl._spaces.encoders import PartEncoder, Picture, Words
from offline_linrl._spaces.encoders.picture import layout_of
from offline_linrl._spaces.text import Utf8
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within


def _values(leaf: Leaf, rows: Array) -> Array:
    return leaf.space.decode(rows[:, leaf.columns]) if isinstance(leaf.space, Utf8) else rows[:, leaf.columns]


class Reduction:
    """Turns rows of the `source` into shorter ones. `encoders` are for leaves, by number; other leaves are kept."""

    def __init__(self, source: Codec, encoders: Mapping[int, PartEncoder]) -> None:
        self.source = source
        self.encoders = encoders
        parts = (self._space(number, leaf) for number, leaf in enumerate(source.leaves))
        self.space = with_leaves(source.space, parts)
        self.dtype = Codec(self.space).dtype

    @classmethod
    def fitted(cls, source: Codec, states: Array) -> "Reduction":
        encoders: dict[int, PartEncoder] = {}
        for number, leaf in enumerate(source.leaves):
            if isinstance(leaf.space, Utf8):
                encoders[number] = Words.fitted(_values(leaf, states))
            elif (layout := layout_of(leaf.space)) is not None:
                encoders[number] = Picture.fitted(_values(leaf, states), layout)
        return cls(source, encoders)

    def _space(self, number: int, leaf: Leaf) -> Space[Any]:
        """A leaf's reduced space. One that never varies becomes a constant, since a space cannot be empty."""
        if number not in self.encoders:
            return leaf.space  # type: ignore[no-any-return]
        outputs = self.encoders[number].outputs
        return spaces.Dict(list(outputs.items())) if outputs else spaces.Discrete(1)

    @property
    def digest(self) -> bytes:
        """A hash that tells it from a reduction that was fitted to other states."""
        return hashlib.sha256(b"".join(array.tobytes() for array in self.arrays().values())).digest()

    @property
    def account(self) -> dict[str, str]:
        return {self.source.leaves[number].name: encoder.account for number, encoder in self.encoders.items()}

    def __call__(self, rows: Array) -> Array:
        blocks = []
        for number, leaf in enumerate(self.source.leaves):
            columns = self.encoders[number](_values(leaf, rows)) if number in self.encoders else rows[:, leaf.columns]
            blocks.append(columns if columns.shape[1] else np.zeros((len(rows), 1)))
        return np.hstack(blocks).astype(self.dtype)

    def arrays(self) -> dict[str, Array]:
        """The encoders as files hold them. Words are a JSON list in UTF-8."""
        arrays: dict[str, Array] = {}
        for number, encoder in self.encoders.items():
            if isinstance(encoder, Words):
                arrays[f"{number}_words"] = np.frombuffer(json.dumps(encoder.words).encode(), np.uint8)
            elif isinstance(encoder, Picture):
                arrays |= prefixed(str(number), encoder._asdict())
        return arrays

    @classmethod
    def restore(cls, source: Codec, arrays: dict[str, Array]) -> "Reduction":
        encoders: dict[int, PartEncoder] = {}
        for number, leaf in enumerate(source.leaves):
            stored = within(str(number), arrays)
            if isinstance(leaf.space, Utf8):
                encoders[number] = Words(tuple(map(str, json.loads(stored["words"].tobytes()))))
            elif (layout := layout_of(leaf.space)) is not None:
                encoders[number] = Picture(np.array(layout), stored["background"], stored["components"])
        return cls(source, encoders)
