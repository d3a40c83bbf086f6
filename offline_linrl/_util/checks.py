"""Checks of arguments, and the limits on sizes."""

import inspect
import math
import numbers
import reprlib
from importlib.util import find_spec
from typing import Any

import numpy as np

from offline_linrl._util.arrays import Array
from offline_linrl._util.errors import InputError

MAX_ACTIONS = 1_000_000  # For a game, pairs of actions.
MAX_WIDTH = 10_000_000  # The numbers in a stored observation.
MAX_HORIZON = 1_000_000
MAX_DENSE_DIMENSION = 10_000  # The side of a Gram matrix.
MAX_DIAGONAL_DIMENSION = 100_000_000
MAX_MODEL_BYTES = 16 * 2**30  # A fitted agent, or the true model of an environment.


def show(value: Any) -> str:
    """A short, one-line picture of a user's value, for a message."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return " ".join(reprlib.repr(value).split())


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        rule = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {rule}, but is {show(value)}.")
    return int(value)


def real(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """Check a finite number in [low, high], or in (low, high) if `strict`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    if high == math.inf:
        rule = f"above {low:g}" if strict else f"of at least {low:g}"
    else:
        rule = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
    raise InputError(f"{name} must be a finite number {rule}, but is {show(value)}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but is {show(value)}.")
    return bool(value)


def choice(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    if not isinstance(value, str | int | None) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, but is {show(value)}.")
    return value


def seed(value: Any) -> int | None:
    return None if value is None else integer("seed", value, 0)


def horizon(value: Any) -> int:
    return integer("horizon", value, 1, MAX_HORIZON)


def numeric(name: str, value: Any) -> Array:
    """A float64 copy of an array of finite numbers."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers, but is {show(value)}.") from error
    finite(name, array)
    return array


def finite(name: str, array: Array, first_row: int = 0) -> None:
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return
    array = np.atleast_1d(array)
    where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
    place = {1: "row {}", 2: "row {}, column {}"}.get(array.ndim, f"index {where}")
    place = place.format(first_row + where[0], *where[1:])
    raise InputError(f"{name} must be finite, but {place} is {array[where]}. Correct or remove that value.")


def distributions(name: str, array: Array, tolerance: float = 1e-6) -> None:
    """Check that the last axis holds probabilities."""
    totals = array.sum(axis=-1)
    bad = (array.min(axis=-1) < -tolerance) | (np.abs(totals - 1) > tolerance)
    if bad.any():
        where = tuple(np.argwhere(bad)[0].tolist())
        place = f" at index {where}" if where else ""
        raise InputError(
            f"{name} must be probabilities (none negative, summing to 1), but{place} the sum is {totals[where]:.6g} "
            f"and the smallest is {array[where].min():.6g}. Normalise them."
        )


def model_size(what: str, floats: int, remedy: str) -> None:
    if 8 * floats > MAX_MODEL_BYTES:
        raise InputError(
            f"{what} would take {8 * floats / 2**30:,.0f} GiB; the limit is {MAX_MODEL_BYTES // 2**30} GiB. {remedy}"
        )


def accepts(function: Any, *arguments: Any, **keywords: Any) -> bool:
    """Whether a function can be called with these arguments, as far as its signature tells."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InputError(f'{purpose} needs {module}. Run: pip install "offline-linrl[{extra}]"')
