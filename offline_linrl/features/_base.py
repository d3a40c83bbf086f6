"""What a feature map is."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, Protocol, Self
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import MAX_DENSE_DIMENSION, MAX_DIAGONAL_DIMENSION
from offline_linrl.features._designs import Dense, Design, OverAmounts


class Sample(Protocol):
    """The logged states, for the maps that learn from them."""

    size: int  # The number of logged steps.
    sequential: bool  # Whether episodes can have more than one.

    def states(self) -> Array:
        """(n, width) states from all over the data."""

    def distinct(self) -> Array:
        """Every distinct state."""

    def novelty(self) -> float:
        """The share of sampled decisions whose state occurs only once: about the chance that the next one is new."""


def _shown(setting: Any) -> str:
    """An array is shown by its shape."""
    return f"<{'×'.join(map(str, setting.shape))}>" if isinstance(setting, np.ndarray) else repr(setting)


class FeatureMap(ABC):
    """The base of all feature maps. To supply your own features, use `Table`, `FromFunction` or `ol.extend`.

    An agent fits a copy of the map to its data and keeps it as `features_`. That copy has a `dimension`,
    and `features_(state, action)` gives the vector φ.
    """

    _spaces: Spaces | None = None
    _gram_shape: tuple[int, ...]
    _format_version = 1  # The lowest of an agent file that can hold the fitted map.
    _token: UUID  # The identity of a fitted map, in any process.
    _form: ClassVar[Literal["diagonal", "block", "dense"]]  # Of the Gram matrix.
    # Two flags tell the three kinds of features apart, and with them how the adaptive agents and the verdict work:
    #
    #   Kind                         _approximate  _learns_metric  Ridge                Support   Verdict
    #   Exact: one-hot, a table      no            no              slight               counted   fitted Q evaluation
    #   A fixed basis: Fourier       yes           no              slight               modelled  doubly robust
    #   Learned: kernels and leaves  yes           yes             marginal likelihood  modelled  doubly robust
    _approximate: ClassVar[bool] = False  # Not expected to make the task exactly linear.
    _learns_metric: ClassVar[bool] = False  # Fitted to the rewards, in `_engine/representation`.
    _extension: ClassVar[bool] = False  # Written by a user, on a base class of `extend`.
    _thread_safe: ClassVar[bool] = True
    _reads_encoded: ClassVar[bool] = False  # It takes any columns, so pictures and texts come as their encoders' ones.
    _takes_amounts: ClassVar[bool] = False
    _learned: ClassVar[tuple[str, ...]] = ()  # Array attributes that `_learn` sets and files keep.

    @property
    def dimension(self) -> int:
        """The number of features, d."""
        self._require_fitted()
        return int(np.prod(self._gram_shape[:2]))

    def __call__(self, state: Any, *action: Any) -> Array:
        """φ(state, action); for a game, φ(state, a, b)."""
        spaces = self._require_fitted()
        index = spaces.index(action[0] if len(action) == 1 else action)
        design = self._design(spaces.read(state)[0])
        pair = design.pairs(np.zeros(1, np.intp), np.array([index]))
        return np.asarray(pair.moments(np.ones((1, 1)))[0])  # Σ target·φ, for one target of 1.

    def __repr__(self) -> str:
        settings = (f"{name}={_shown(value)}" for name, value in self._settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"

    def _require_fitted(self) -> Spaces:
        if self._spaces is None:
            raise InputError(f"{self!r} has not met any data yet. Use `agent.features_` after `fit`.")
        return self._spaces

    def _fit(self, spaces: Spaces, sample: Sample | dict[str, Array], checked: bool = True) -> Self:
        """A copy for these spaces, which learns from a sample or takes back what it once learned."""
        if not self._takes_amounts:
            remedy = "Use Learned(), or your own function of the state and the amount."
            spaces.action.require_list(f"{self!r} has features for each of a few actions", remedy)
        fitted = copy.copy(self)
        fitted._spaces = spaces
        fitted._token = uuid4()
        if isinstance(sample, dict):
            fitted._restore(sample)
        else:
            fitted._learn(spaces, sample)
        fitted._gram_shape = fitted._shape(spaces)
        side = fitted._gram_shape[-1]
        limit = MAX_DIAGONAL_DIMENSION if self._form == "diagonal" else MAX_DENSE_DIMENSION
        if checked and side > limit:
            raise InputError(
                f"{type(self).__name__} may have at most {limit:,} features in one regression, but has "
                f"{side:,}. Use fewer features; for a finite set of states, OneHot() needs no Gram matrix."
            )
        return fitted

    def _for_sums(self) -> Self:
        """The same map, for the rows of a fit. There it may trade precision for speed: roundings average out."""
        return self

    def _ids(self) -> Array:
        """The columns of ids: nearly all their values are too rare to be read, so a new one is as good as any."""
        return np.zeros(0, np.intp)

    def _arrays(self) -> dict[str, Array]:
        """What it learned, as files hold it."""
        return {name.lstrip("_"): getattr(self, name) for name in self._learned}

    def _restore(self, arrays: dict[str, Array]) -> None:
        vars(self).update({name: arrays[name.lstrip("_")] for name in self._learned})

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {}

    def _learn(self, spaces: Spaces, sample: Sample) -> None:  # noqa: B027
        """Set the attributes named in `_learned`."""

    @abstractmethod
    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        """Check that the map suits the spaces, and give the shape of its Gram matrix."""

    @abstractmethod
    def _design(self, states: Array, keep: bool = False) -> Design:
        """The features of (n, width) states. With `keep`, they will be read many times."""


class DenseMap(FeatureMap):
    """A map with no structure to exploit."""

    _form = "dense"

    @abstractmethod
    def _at(self, states: Array, actions: Array) -> Array:
        """The (p, d) features of p states, each with the index of one action, or with its amounts."""

    def _across(self, states: Array) -> Array:
        """The (n, A, d) features of every action."""
        n_actions = self._require_fitted().n_actions
        actions = np.tile(np.arange(n_actions), len(states))
        return self._at(np.repeat(states, n_actions, axis=0), actions).reshape(len(states), n_actions, -1)

    def _design(self, states: Array, keep: bool = False) -> Design:
        spaces = self._require_fitted()
        dimension = self._gram_shape[-1]
        if spaces.amounts:
            return OverAmounts(states, self._at, dimension)
        return Dense(states, self._at, self._across, n_actions=spaces.n_actions, dimension=dimension, keep=keep)
