"""Pictures as a few dozen numbers: where things are, and the main ways in which the logged ones differ."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array

_LEAST_SIDE = 16  # A smaller grid, such as a board, keeps its cells.
_SIDE = 24  # The most cells along each side, after averaging.
_COMPONENTS = 32
_LOCATED_LAYERS = 12  # Colours times stacked frames. With more, as on a board's planes, none is located.
_PIECE_PIXELS = 2**20  # That are held as floats at once.


class Layout(NamedTuple):
    """A picture's shape. Frames or colours may come before its rows, and colours after its columns."""

    before: int
    height: int
    width: int
    after: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Layout | None":
        """None unless two neighbouring axes are long enough."""
        axis = max(range(len(shape) - 1), key=lambda axis: min(shape[axis : axis + 2]), default=None)
        if axis is None or min(shape[axis : axis + 2]) < _LEAST_SIDE:
            return None
        return cls(math.prod(shape[:axis]), shape[axis], shape[axis + 1], math.prod(shape[axis + 2 :]))


def layout_of(space: Space[Any]) -> Layout | None:
    """None unless the space holds pictures: a large grid whose cells all lie in one range within [-1, 255]."""
    if isinstance(space, spaces.MultiBinary):
        return Layout.of(space.shape)
    if not isinstance(space, spaces.Box):
        return None
    layout = Layout.of(space.shape)
    if layout is None:
        return None
    alike = space.low.min() == space.low.max() and space.high.min() == space.high.max()
    return layout if alike and space.low.min() >= -1 and space.high.max() <= 255 else None


@cache
def pooling(pixels: int) -> Array:
    """(pixels, cells) flags of the cell that each pixel lies in, along one side."""
    size = math.ceil(pixels / _SIDE)
    return np.asarray(np.arange(pixels)[:, None] // size == np.arange(math.ceil(pixels / size)), np.float64)


def _pooled(pixels: Array, layout: Layout) -> Array:
    """(n, pixels) as the sums in (n, layers, rows, columns) cells."""
    rows = pooling(layout.height).T @ pixels.reshape(-1, layout.height, layout.width * layout.after).astype(np.float64)
    layers = rows.reshape(len(pixels), layout.before, -1, layout.width, layout.after).transpose(0, 1, 4, 2, 3)
    cells = layers.reshape(-1, layout.width) @ pooling(layout.width)
    return np.asarray(cells.reshape(len(pixels), layout.before * layout.after, rows.shape[1], -1))


def _pieces(pixels: Array) -> list[Array]:
    return [pixels[rows] for rows in slices(len(pixels), _PIECE_PIXELS // pixels.shape[1] + 1)]


class Component(spaces.Box):
    """The space of one principal component. Together they start with the weight of one input, or else their number
    would drown the few that say where things are. A learned metric raises those that matter."""

    weight = _COMPONENTS**-0.5

    def __init__(self) -> None:
        super().__init__(-np.inf, np.inf, (), np.float32)


class Picture(NamedTuple):
    """Pixels are summed in a coarse grid, and the median picture is taken off. What is left gives its principal
    components, and for each colour and frame its mass and its centre of mass. Mass is the square of what is left, so
    that faint noise all over does not draw the centre from a small, bright thing."""

    layout: Array
    background: Array  # (layers, rows, columns)
    components: Array  # (cells, k)

    @classmethod
    def fitted(cls, pixels: Array, layout: Layout) -> "Picture":
        from sklearn.utils.extmath import randomized_svd

        cells = np.concatenate([_pooled(piece, layout) for piece in _pieces(pixels)])
        centred = (cells - cells.mean(axis=0)).reshape(len(cells), -1)
        _, singular, directions = randomized_svd(centred, _COMPONENTS, random_state=0)
        varying = singular > 1e-6 * singular[0]
        return cls(np.array(layout), np.median(cells, axis=0), directions[varying].T.copy())

    @property
    def located(self) -> int:
        """The number of layers whose centre of mass is taken."""
        return len(self.background) if len(self.background) <= _LOCATED_LAYERS else 0

    @property
    def coordinates(self) -> Array:
        """(cells of a layer, 2): from -1 to 1, downward and to the right."""
        sides = (np.linspace(-1, 1, count) for count in self.background.shape[1:])
        return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)

    @property
    def outputs(self) -> dict[str, Space[Any]]:
        components = [f"component_{number}" for number in range(self.components.shape[1])]
        places = [
            f"{what}_{layer}" for layer in range(self.located) for what in ("mass", "centre_row", "centre_column")
        ]
        number: Space[Any] = spaces.Box(-np.inf, np.inf, (), np.float32)
        return dict.fromkeys(components, Component()) | dict.fromkeys(places, number)

    @property
    def account(self) -> str:
        centres = ", and where each layer differs from the usual picture" if self.located else ""
        return f"a picture, as {self.components.shape[1]} principal components{centres}"

    def __call__(self, values: Array) -> Array:
        """In single precision, so that a picture gives the same numbers in any batch."""
        return np.concatenate([self._reduced(piece) for piece in _pieces(values)], dtype=np.float32)

    def _reduced(self, pixels: Array) -> Array:
        n = len(pixels)
        foreground = _pooled(pixels, Layout(*self.layout.tolist())) - self.background
        masses = np.square(foreground[:, : self.located]).reshape(n, self.located, len(self.coordinates))
        totals = masses.sum(axis=-1, keepdims=True)
        places = np.concatenate([totals, masses @ self.coordinates / (totals + 1e-9)], axis=-1)
        return np.hstack([foreground.reshape(n, -1) @ self.components, places.reshape(n, -1)])
