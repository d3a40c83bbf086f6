"""The features and the behavior policy that an environment declares, as far as its wrappers leave them right."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from offline_linrl._util import warn
from offline_linrl.envs._layers import passes_through, spaces_of
from offline_linrl.envs._taps import ACTIONS, OBSERVATIONS, Tap, same_layout
from offline_linrl.features import FeatureMap
from offline_linrl.policies._simple import is_uniform, reads_observations


class Change(NamedTuple):
    """A wrapper, by its distance from the environment and its name, changes the OBSERVATIONS or the ACTIONS."""

    depth: int
    wrapper: str
    what: str


class BehaviorDroppedError(Exception):
    """The behavior policy was being played when a wrapper made the `Change` that is the argument."""


class _Wrapping(NamedTuple):
    wrapper: Any
    inner: Any
    depth: int

    def change(self, what: str) -> Change:
        return Change(self.depth, type(self.wrapper).__name__, what)


class _Declared(NamedTuple):
    """A value, the wrappers around the layer that declares it, and what they must leave alone."""

    value: Any = None
    wrappings: Sequence[_Wrapping] = ()
    needs: tuple[str, ...] = ()

    def spoiler(self, changes: set[Change]) -> Change | None:
        """The innermost of these changes that makes the value wrong."""
        fatal = {wrapping.change(what) for wrapping in self.wrappings for what in self.needs}
        return min(fatal & changes, default=None)


def declared_by(layer: Any, name: str) -> Any:
    """A layer's own attribute. PettingZoo's wrappers would hand over that of the layer inside."""
    return getattr(layer, name) if name in vars(layer) or hasattr(type(layer), name) else None


def _each_wrapper_once(wrappings: Iterable[_Wrapping]) -> list[_Wrapping]:
    return list({id(wrapping.wrapper): wrapping for wrapping in wrappings}.values())


def _find(chains: list[list[Any]], name: str, suits: Callable[[Any], bool]) -> _Declared:
    """The outermost declaration in the first chain. Every copy of a vector must make one."""
    values, wrappings = [], []
    for chain in chains:
        place = next((i for i, layer in enumerate(chain) if suits(declared_by(layer, name))), None)
        if place is None:
            return _Declared()
        values.append(declared_by(chain[place], name))
        for i, (wrapper, inner) in enumerate(pairwise(chain[: place + 1])):
            if not passes_through(wrapper):
                wrappings.append(_Wrapping(wrapper, inner, len(chain) - 1 - i))
    return _Declared(values[0], _each_wrapper_once(wrappings), (OBSERVATIONS, ACTIONS))


class Declarations:
    """What an environment declares, and which of its wrappers spoil that.

    `chains` holds the layers of the environment from the outside in; for a vector, once for each copy.

    A wrapper that declares other spaces is known at once to change things. Any other is `watched` while it plays.

    Attributes
    ----------
    changes
        All that are known so far.
    wants_features, wants_behavior
        What the present run uses, and so must watch over.
    """

    def __init__(self, chains: list[list[Any]]) -> None:
        self._features = _find(chains, "features", lambda value: isinstance(value, FeatureMap))
        self._behavior = _find(chains, "behavior_policy", lambda value: value is not None)
        if not reads_observations(self._behavior.value):
            self._behavior = self._behavior._replace(needs=(ACTIONS,))
        if is_uniform(self._behavior.value):  # That is what would take its place.
            self._behavior = _Declared()
        self.wants_features = self.wants_behavior = False
        self.changes: set[Change] = set()
        for wrapping in (*self._features.wrappings, *self._behavior.wrappings):
            outer, inner = spaces_of(wrapping.wrapper), spaces_of(wrapping.inner)
            if not same_layout(outer.observations, inner.observations):
                self.changes.add(wrapping.change(OBSERVATIONS))
            if outer.actions != inner.actions:
                self.changes.add(wrapping.change(ACTIONS))

    @property
    def features(self) -> FeatureMap | None:
        features: FeatureMap | None = None if self._features.spoiler(self.changes) else self._features.value
        return features

    @property
    def behavior_policy(self) -> Any:
        return None if self._behavior.spoiler(self.changes) else self._behavior.value

    def taps(self, restart: bool = True) -> list[Tap]:
        """A tap on each wrapper that could still spoil something that is wanted."""
        wanted = [(self._features, self.wants_features), (self._behavior, self.wants_behavior)]
        at_stake = [declared for declared, used in wanted if used and not declared.spoiler(self.changes)]
        wrappings = _each_wrapper_once(wrapping for declared in at_stake for wrapping in declared.wrappings)
        return [Tap(wrapping.wrapper, wrapping.inner, partial(self._note, wrapping, restart)) for wrapping in wrappings]

    @contextmanager
    def watched(self, restart: bool = True) -> Iterator[None]:
        """With `restart`, a change that spoils the behavior policy in play raises `BehaviorDroppedError`."""
        with ExitStack() as stack:
            for tap in self.taps(restart):
                tap.attach(stack)
            yield

    def _note(self, wrapping: _Wrapping, restart: bool, what: str) -> None:
        change = wrapping.change(what)
        if change in self.changes:
            return
        playing = restart and self.wants_behavior and self.behavior_policy is not None
        self.changes.add(change)
        if playing and self.behavior_policy is None:
            raise BehaviorDroppedError(change)

    def warn_of_losses(self) -> None:
        """Warn of each declaration that was wanted, but had to be dropped."""
        change = self._features.spoiler(self.changes)
        if self.wants_features and change:
            kept = self.wants_behavior and self.behavior_policy is not None
            warn(
                f"The wrapper {change.wrapper} changes the {change.what}, so the environment's features no longer fit "
                f"and are dropped{'; its behavior policy is kept' if kept else ''}. Agents will use the default "
                "features. To give your own, wrap it last with ol.envs.with_features(env, features)."
            )
        change = self._behavior.spoiler(self.changes)
        if self.wants_behavior and change:
            warn(
                f"The wrapper {change.wrapper} changes the {change.what}, so the environment's behavior policy no "
                "longer fits and is dropped. Actions were drawn uniformly. To play another policy, pass policy= "
                "(--policy)."
            )
