"""Which feature map to use by default, and how maps are written to files."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.registry import Registry, built_in
from offline_linrl._util.text import pairs
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._function import FromFunction
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._learned import Learned, Leaves
from offline_linrl.features._onehot import Constant, OneHot, observed_part
from offline_linrl.features._smooth import Linear, Polynomial, RandomFourier
from offline_linrl.features._table import Curved, Interpolated, Table
from offline_linrl.features._tuning import FEW_STATES, RECURRING_NOVELTY

FEATURES = Registry()
FEATURES.add(Constant, Curved, FromFunction, Interpolated, Learned, Linear, OneHot, Polynomial, RandomFourier, Table)
FEATURES.add(Landmarks, Leaves)


def as_features(features: Any) -> FeatureMap | None:
    """Accept a feature map, an array for a `Table`, a function for `FromFunction`, or None."""
    if features is None or isinstance(features, FeatureMap):
        return features
    if isinstance(features, np.ndarray):
        return Table(features)
    if callable(features) and not isinstance(features, type):
        return FromFunction(features)
    raise InputError(f"features must be a feature map, such as ol.features.OneHot(), but is {show(features)}.")


def named_features(text: str) -> FeatureMap:
    """A map from text such as "onehot" or "polynomial:degree=3"."""
    kinds = {kind.__name__.lower(): kind for kind in (Learned, Leaves, Linear, OneHot, Polynomial, RandomFourier)}
    name, _, arguments = text.partition(":")
    kind = kinds.get(name.lower().replace("-", "").replace("_", ""))
    if kind is None:
        raise InputError(f"Named features must be one of {', '.join(kinds)}, but found {text!r}.")
    try:
        features: FeatureMap = kind(**pairs(arguments.split(",") if arguments else None))
    except TypeError as error:
        raise InputError(f"Cannot make the features {text!r}: {error}") from error
    return features


def default_features(spaces: Spaces, sample: Sample) -> FeatureMap:
    """One-hot where states recur often enough to be learned one by one; else random Fourier features.

    Those are the `generic` features of a `Problem`. The adaptive agents and the verdict put `Learned` in their place.
    """
    if spaces.amounts:
        return Learned()
    return OneHot() if _is_tabular(spaces, sample) else RandomFourier()


def _is_tabular(spaces: Spaces, sample: Sample) -> bool:
    codec = spaces.codec
    if observed_part(codec) is not None:
        return True
    if len(codec.texts):
        return False
    if codec.n_states is not None:
        return codec.width == 1 or codec.n_states <= FEW_STATES or sample.novelty() < RECURRING_NOVELTY
    if spaces.game and _are_whole(sample.states()):  # A board.
        return sample.novelty() < RECURRING_NOVELTY
    if codec.width == 1 and sample.sequential and _are_whole(sample.states()):  # Probably the number of a state.
        return sample.novelty() < RECURRING_NOVELTY or len(sample.distinct()) <= FEW_STATES
    return sample.novelty() < 0.01 and sample.size >= 30 * spaces.n_actions * len(sample.distinct())


def _are_whole(numbers: Array) -> bool:
    return bool((numbers % 1 == 0).all())


def pack(features: FeatureMap, *, learned: bool) -> tuple[dict[str, Any], dict[str, Array]]:
    """A map as a JSON record and arrays, with or without what it learned from data."""
    settings = features._settings()
    arrays = {name: value for name, value in settings.items() if isinstance(value, np.ndarray)}
    registered = (base for base in type(features).__mro__ if FEATURES.get(base.__name__) is base)
    kind = next(registered, type(features))
    if not learned and not built_in(kind):  # Datasets must open anywhere, so they hold no user's class.
        return {"type": FromFunction.__name__, "settings": {}}, {}
    plain = {name: settings[name] for name in settings if name not in arrays}
    record = {"type": kind.__name__, "settings": plain, **FEATURES.origin(kind)}
    if learned:
        arrays |= features._arrays()
    return record, arrays


def unpack(record: dict[str, Any], arrays: dict[str, Array]) -> FeatureMap | None:
    """The unfitted map that `pack` wrote; None for a function, which files do not hold."""
    if record["type"] == FromFunction.__name__:
        return None
    table = {"array": arrays["array"]} if "array" in arrays else {}
    features: FeatureMap = FEATURES.find(record["type"], record)(**record["settings"], **table)
    return features


def same_features(one: FeatureMap | None, other: FeatureMap | None) -> bool:
    if one is None or other is None:
        return one is other
    if isinstance(one, FromFunction) and isinstance(other, FromFunction):
        return one.function == other.function
    if one._extension or other._extension:
        return repr(one) == repr(other)
    record, arrays = pack(one, learned=False)
    other_record, other_arrays = pack(other, learned=False)
    return record == other_record and all(np.array_equal(arrays[name], other_arrays[name]) for name in arrays)
