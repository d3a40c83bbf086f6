"""Array helpers that know nothing of reinforcement learning."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def compact(ids: Array, size: int) -> tuple[Array, Array]:
    """The distinct values among `ids`, which lie in range(size), and each id's position among them."""
    if size > 8 * len(ids) + 4096:
        return np.unique(ids, return_inverse=True)
    seen = np.zeros(size, bool)
    seen[ids] = True
    distinct = seen.nonzero()[0]
    position = np.empty(size, np.intp)
    position[distinct] = np.arange(len(distinct))
    return distinct, position[ids]


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Indices of one copy of each distinct row, and each row's position among those.

    Real-valued rows are all taken as distinct if a sample of them shows no repeat.
    """
    n, width = rows.shape
    everything = np.arange(n)
    if n < 2:
        return everything, everything
    if rows.dtype.kind in "iub":
        low, high = rows.min(axis=0).astype(np.int64), rows.max(axis=0).astype(np.int64)
        spans = (high - low).view(np.uint64) + 1.0  # In whole numbers, since doubles cannot tell large ones apart.
        if np.log2(spans).sum() < 52:
            strides = np.cumprod([1, *spans[:-1]]).astype(np.int64)
            keys = rows[:, 0].astype(np.int64) - low[0] if width == 1 else (rows.astype(np.int64) - low) @ strides
            _, position = compact(keys.astype(np.int64, copy=False), int(spans.prod()))
            return _with_examples(position)
    direction = np.sqrt(np.arange(2.0, width + 2) + np.pi)
    sample = rows[:: max(1, n // 4096)] @ direction
    if len(np.unique(sample)) == len(sample):
        return everything, everything
    examples, position = _with_examples(np.unique(rows @ direction, return_inverse=True)[1])
    if np.array_equal(rows[examples][position], rows):
        return examples, position
    return _with_examples(np.unique(rows, axis=0, return_inverse=True)[1].ravel())


def row_keys(rows: Array) -> Array:
    """A 64-bit hash of each row's values."""
    keys = np.zeros(len(rows), np.uint64)
    for column in (rows.T + 0.0).astype(np.float64, order="C"):  # Adding 0.0 turns -0.0 into 0.0.
        keys = scramble(keys ^ column.view(np.uint64))
    return keys


def _with_examples(position: Array) -> tuple[Array, Array]:
    """From each row's position among the distinct ones: the index of one row at each position, and the positions."""
    examples = np.empty(position.max() + 1, np.intp)
    examples[position] = np.arange(len(position))
    return examples, position


def draw(probabilities: Array, rows: Array, rng: np.random.Generator) -> Array:
    """One index from the distribution `probabilities[row]` for each of `rows`."""
    n, width = probabilities.shape
    if n > 4 * len(rows):
        probabilities = probabilities[rows]
        n = len(rows)
        rows = np.arange(n)
    cumulative = np.cumsum(probabilities, axis=1)
    cumulative /= cumulative[:, -1:]
    # Row i covers [i, i + 1), so one search serves all rows. The margin keeps a draw in its row.
    cumulative += np.arange(n)[:, None]
    uniform = rng.random(len(rows)) * (1 - 1e-9)
    drawn: Array = _search(cumulative.ravel(), uniform + rows, n) - rows * width
    return drawn


def _search(edges: Array, points: Array, end: int) -> Array:
    """`searchsorted` to the right, for points in [0, end). If they are many, a guide table answers most of them."""
    bins = 1 << (8 * len(edges) // end).bit_length()  # A power of two, so that the products are exact.
    if len(points) < 2 * bins * end:
        return edges.searchsorted(points, "right")
    guide = edges.searchsorted(np.arange(bins * end) / bins, "right")
    positions: Array = guide.take((points * bins).astype(np.intp))
    further = np.flatnonzero(edges.take(positions) <= points)
    positions[further] = edges.searchsorted(points[further], "right")
    return positions


def scramble(ids: Array, salt: int = 0) -> Array:
    """A well-mixed 64-bit hash of each id."""
    mixed: Array = ids.astype(np.uint64) + np.uint64((salt * 0x9E3779B97F4A7C15 + 1) % 2**64)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(multiplier)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def ranges(starts: Array, lengths: Array) -> Array:
    """range(start, start + length) for each start and length, end to end."""
    before = np.cumsum(lengths) - lengths
    result: Array = np.repeat(starts - before, lengths) + np.arange(lengths.sum())
    return result


def narrowed(array: Array) -> Array:
    """The same values in the smallest type that holds them exactly."""
    for kind in (np.int8, np.int16, np.int32, np.float32):
        with np.errstate(invalid="ignore", over="ignore"):
            smaller = array.astype(kind)
        if smaller.itemsize < array.itemsize and np.array_equal(smaller, array):
            return smaller
    return array


def snapshot(value: Any) -> Any:
    """A copy of nested arrays, which stays as it is when an environment reuses its own."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: snapshot(entry) for key, entry in value.items()}
    return tuple(map(snapshot, value)) if isinstance(value, tuple | list) else value


def frozen(array: Array) -> Array:
    """A read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def size_of(held: Any) -> int:
    """The bytes of the arrays in an array, a sparse matrix, or nested tuples and lists of them."""
    if isinstance(held, tuple | list):
        return sum(map(size_of, held))
    if hasattr(held, "nbytes"):
        return int(held.nbytes)
    is_sparse = hasattr(held, "indptr")
    return int(2 * held.data.nbytes) if is_sparse else 0


def prefixed(word: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """The arrays under the names "word_name", so that several groups can share one dict."""
    return {f"{word}_{name}": array for name, array in arrays.items()}


def within(word: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """The reverse of `prefixed`: one group's arrays, under their plain names."""
    return {name.removeprefix(f"{word}_"): array for name, array in arrays.items() if name.startswith(f"{word}_")}


def standardised(columns: Array) -> Array:
    """The columns with mean 0 and variance 1. A column that varies only by rounding becomes 0."""
    spread = columns.std(axis=0)
    varies = spread > 1e-12 * np.abs(columns).max(axis=0)
    return np.asarray((columns - columns.mean(axis=0)) / np.where(varies, spread, np.inf))


def in_single_precision(number: float) -> tuple[float, float]:
    """What a number becomes as a float32, and how that is printed."""
    with np.errstate(over="ignore"):
        single = np.float32(number)
    return float(single), float(str(single))
