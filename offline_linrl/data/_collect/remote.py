"""Playing on a cluster, in the environment as it stands.

Many environments pickle as their constructor's arguments (`EzPickle`), which forgets every later change. So their
attributes travel too. What cannot travel, such as a physics engine or a changed class, is noticed by playing the same
few episodes here and there.
"""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from gymnasium.utils import EzPickle

from offline_linrl._runtime import cluster
from offline_linrl._util import InputError
from offline_linrl.data._collect.rollouts import Segment, rollouts
from offline_linrl.data._episodes import Episodes, concatenate
from offline_linrl.envs._declarations import Change
from offline_linrl.envs._reward_sums import RewardSums
from offline_linrl.envs._task import Task
from offline_linrl.policies._rules import Rule

_COMPARED_EPISODES = 10
_ROUNDING = 1e-4  # Between machines.


class Played(NamedTuple):
    """A segment's episodes, and what playing them showed of the environment."""

    episodes: Episodes
    changes: set[Change]
    sums: RewardSums


def _play(task: Task, rule: Rule, horizon: int | None, seed: Any, segment: Segment) -> Played:
    task.sums = RewardSums()
    episodes = concatenate(list(rollouts(task, rule, segment, horizon, seed)))
    return Played(episodes, task.declarations.changes, task.sums)


def _travels(value: Any) -> bool:
    """Whether an attribute can be pickled, leaving aside any `EzPickle` in it, which is looked at on its own."""

    class Trial(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, instance: Any) -> str | None:
            return "elsewhere" if isinstance(instance, EzPickle) else None

    try:
        Trial(BytesIO()).dump(value)
    except Exception:
        return False
    return True


def _constructed(kind: type, state: dict[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    instance.__setstate__(state)
    return instance


def _set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    vars(instance).update(attributes)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """`whole` says whether every `EzPickle` went with all its attributes."""

    whole = True

    def reducer_override(self, instance: Any) -> Any:
        if not (isinstance(instance, EzPickle) and type(instance).__getstate__ is EzPickle.__getstate__):
            return super().reducer_override(instance)
        attributes = {name: value for name, value in vars(instance).items() if _travels(value)}
        self.whole &= len(attributes) == len(vars(instance))
        if "_ezpickle_args" not in attributes:  # It inherits from EzPickle, but never told it its arguments.
            return object.__new__, (type(instance),), attributes, None, None, _set_attributes
        return _constructed, (type(instance), instance.__getstate__()), attributes, None, None, _set_attributes


def _pickles_itself(layer: Any) -> bool:
    """Whether a class has its own idea of what to keep."""
    kind: Any = type(layer)
    usual = kind.__getstate__ in (object.__getstate__, EzPickle.__getstate__)
    return not usual or kind.__reduce__ is not object.__reduce__ or kind.__reduce_ex__ is not object.__reduce_ex__


def _alike(first: Episodes, second: Episodes) -> bool:
    if not np.array_equal(first.offsets, second.offsets):
        return False
    columns = (first.states, second.states), (first.actions, second.actions), (first.rewards, second.rewards)
    return all(np.allclose(here, there, rtol=0, atol=_ROUNDING * np.abs(here).max(axis=0)) for here, there in columns)


def played_on(
    client: Any, task: Task, rule: Rule, horizon: int | None, seed: Any, segments: list[Segment]
) -> Iterator[Episodes]:
    """Each segment's episodes, in order. The task takes note of what the workers found."""
    cluster.workers(client)
    play: Callable[[Segment], Played] = partial(_play, task, rule, horizon, seed)
    file = BytesIO()
    pickler = _Pickler(file)
    with cluster.pickling():
        pickler.dump(play)
    code = file.getvalue()

    def copy_plays(segment: Segment) -> Episodes:
        played: Played = pickle.loads(code)(segment)
        return played.episodes

    trial = Segment(0, min(_COMPARED_EPISODES, segments[0].episodes))
    is_whole = pickler.whole and not any(map(_pickles_itself, task.layers))
    here = copy_plays(trial) if is_whole else play(trial).episodes  # If a copy will do, the original stays untouched.
    (there,) = cluster.in_order(client, code, [trial])
    if not _alike(here, there.episodes) and _alike(copy_plays(trial), copy_plays(trial)):  # Else no seed fixes it.
        raise InputError(
            f"A cluster must play the environment as it stands, but its copy of {task.name} or of the policy plays "
            "other episodes from the same seed. A change that was made after construction did not reach the workers. "
            "Make it in the constructor, or collect without client=."
        )
    task.sums = RewardSums()
    for played in cluster.in_order(client, code, segments):
        task.declarations.changes |= played.changes
        task.sums.merge(played.sums)
        yield played.episodes
