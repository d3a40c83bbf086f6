"""The dataset that users hold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike

from offline_linrl._display import html
from offline_linrl._spaces import Spaces
from offline_linrl._spaces.history import Signal
from offline_linrl._util import Array, FileError, InputError, PathLike, checks, warn
from offline_linrl._util.arrays import frozen
from offline_linrl.data import _overview
from offline_linrl.data._compact import needs_packing, packed, unpacked
from offline_linrl.data._episodes import Episodes, concatenate
from offline_linrl.data._from_arrays import assemble
from offline_linrl.data._header import Header
from offline_linrl.data._history import signals_like, with_summaries, without_summaries
from offline_linrl.data._joining import joined_header, translated
from offline_linrl.data._mapped import MappedEpisodes, ShortenedEpisodes
from offline_linrl.data._storage.episodes import StoredEpisodes, writer
from offline_linrl.features import FeatureMap

Part: TypeAlias = Episodes | StoredEpisodes | MappedEpisodes

_CHUNK_BYTES = 2**23
_DISPLAY_BYTES = 2**28  # A larger dataset is not read through just to show its mean return.


def _held_compactly(part: Part, spaces: Spaces) -> Part:
    if not (isinstance(part, Episodes) and needs_packing(spaces)):
        return part
    return MappedEpisodes(packed(spaces, part), partial(unpacked, spaces))


def _with_outcome_as_reward(outcome: Callable[[Episodes], Array], chunk: Episodes) -> Episodes:
    return replace(chunk, rewards=outcome(chunk), spends=chunk.rewards)


class Dataset:
    """Episodes of logged decisions. Make one with `collect`, `load_dataset` or `Dataset.from_arrays`.

    The columns (`observations`, `actions`, `rewards`, ...) have one row a step, in episode order, and are
    read-only. `len(dataset)` is the number of episodes, and `first + second` joins two datasets of one task. The
    `rewards` and `returns` of a log of costs are minus those costs.
    """

    def __init__(self, header: Header, parts: Sequence[Part]) -> None:
        self._header = header
        self._parts = tuple(_held_compactly(part, header.spaces) for part in parts)
        self._spare_columns: dict[str, Array] = {}  # Of a table that was just read: some that could be its spends.

    @classmethod
    def from_arrays(
        cls,
        *,
        observations: Any,
        actions: ArrayLike,
        rewards: ArrayLike,
        next_observations: Any,
        terminations: ArrayLike,
        truncations: ArrayLike,
        horizon: int | None = None,
        observation_space: Space[Any] | None = None,
        action_space: Space[Any] | None = None,
        features: FeatureMap | None = None,
        reward_range: tuple[float, float] | None = None,
        action_masks: ArrayLike | None = None,
        next_action_masks: ArrayLike | None = None,
        behavior_probabilities: ArrayLike | None = None,
        players: tuple[str, str] | None = None,
    ) -> "Dataset":
        """Make a dataset from columns with one row a step, in episode order. The columns are copied.

        Parameters
        ----------
        terminations, truncations
            An episode ends on a row with either flag; with both, it terminated. Rows after the last flag
            form a truncated episode.
        horizon
            The most steps an episode can have. By default, the length of the longest.
        observation_space, action_space
            By default, whole-number observations are discrete, and the actions are those that were logged. A Box
            makes the actions amounts.
        reward_range
            By default, the smallest range that holds 0 and every logged reward.
        action_masks, next_action_masks : (steps, A) flags
            The legal actions before and after each step. Either is enough.
        behavior_probabilities
            The probability with which each logged action was chosen; for amounts, its density.
        players
            The names of a game's players, by default "player_0" and "player_1". A game's actions have two
            columns, its masks are the players' end to end, and the rewards are the first player's, who maximises.
        """
        columns = {
            "observations": observations,
            "actions": actions,
            "rewards": rewards,
            "next_observations": next_observations,
            "terminations": terminations,
            "truncations": truncations,
            "action_masks": action_masks,
            "next_action_masks": next_action_masks,
            "behavior_probabilities": behavior_probabilities,
        }
        header, episodes = assemble(columns, horizon, observation_space, action_space, features, reward_range, players)
        return cls(header, [episodes])

    @classmethod
    def join(cls, datasets: Iterable["Dataset"]) -> "Dataset":
        """All the episodes of several datasets of one task, in order. Logs get the union of their labels."""
        members = list(datasets)
        if not members or not all(isinstance(member, Dataset) for member in members):
            raise InputError(f"join needs one or more datasets, but got {checks.show(members)}.")
        tasks = [member._header.spaces for member in members]
        if any(task.history for task in tasks) and not all(map(tasks[0].same_task, tasks)):
            return cls._join_histories(members)
        if len({member._is_weighted for member in members}) > 1:
            warn(
                "Only some of the joined datasets have sample weights. Each episode of the others counts as 1, so "
                "scale the weights to suit that."
            )
        header = joined_header([member._header for member in members])
        parts: list[Part] = []
        for member, task in zip(members, tasks, strict=True):
            if task.same_task(header.spaces):
                parts += member._parts
            else:
                parts.append(translated(member._whole(), task, header.spaces))
        return cls(header, parts)

    @classmethod
    def _join_histories(cls, members: Sequence["Dataset"]) -> "Dataset":
        """Join datasets whose histories differ. The summaries are made anew, for all the labels that any has."""
        joined = cls.join(member._without_history() for member in members)
        histories = (member._header.spaces.history for member in members)
        wanted = [signal for history in histories if history for signal in history.signals]
        return joined._with_history(signals_like(joined._header, wanted))

    def __len__(self) -> int:
        return self.n_episodes

    def __bool__(self) -> bool:
        """Always true, so that `dataset or other` asks only whether there is a dataset."""
        return True

    def __add__(self, other: "Dataset") -> "Dataset":
        return Dataset.join([self, other])

    def split(self, fraction: float, seed: int | None = None) -> tuple["Dataset", "Dataset"]:
        """Split whole episodes at random in two datasets, the first with this fraction of them. Groups stay whole."""
        groups, position = np.unique(self._groups, return_inverse=True)
        n = len(groups) or self.n_episodes
        count = round(checks.real("fraction", fraction, 0, 1, strict=True) * n)
        if n < 2:
            units = "groups" if len(groups) else "episodes"
            raise InputError(f"Splitting needs at least 2 {units}, but the dataset has 1. Collect more.")
        # Users find a saved agent's held-out episodes again by their seed, so this draw must never change.
        in_first = np.random.default_rng(checks.seed(seed)).permutation(n) < min(max(count, 1), n - 1)
        in_first = in_first[position] if len(groups) else in_first
        return self._subset(in_first), self._subset(~in_first)

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file. An existing file is replaced only once the new one is complete."""
        with writer(path, self._header.spaces) as output:
            for chunk in self._chunks():
                output.add(chunk)
                output.check()
            output.finish(self._header)

    @property
    def n_episodes(self) -> int:
        return sum(part.n_episodes for part in self._parts)

    @property
    def n_steps(self) -> int:
        return sum(part.n_steps for part in self._parts)

    @property
    def horizon(self) -> int:
        return self._header.horizon

    @property
    def reward_range(self) -> tuple[float, float]:
        return self._header.reward_range

    @property
    def observation_space(self) -> Space[Any]:
        return self._header.spaces.observation_space

    @property
    def action_space(self) -> Space[Any]:
        return self._header.spaces.action_space

    @property
    def players(self) -> tuple[Any, ...] | None:
        """A game's players, in the order of the action columns."""
        return self._header.spaces.players.names if self._header.spaces.game else None

    @property
    def maximizer(self) -> Any:
        """The player of a game whose rewards are stored."""
        return self.players[self._header.spaces.players.maximizer] if self.players else None

    @property
    def features(self) -> FeatureMap | None:
        return self._header.features

    @property
    def metadata(self) -> dict[str, Any]:
        """Where the data came from: environment id and arguments, behavior policy and seed, where known."""
        return dict(self._header.metadata)

    @cached_property
    def lengths(self) -> Array:
        """Each episode's number of steps."""
        return frozen(np.concatenate([part.lengths for part in self._parts]))

    @cached_property
    def returns(self) -> Array:
        """Each episode's sum of rewards."""
        return self._gather(Episodes.returns)

    @property
    def observations(self) -> Any:
        """An array, or a dict or tuple of arrays for a Dict or Tuple space."""
        return self._observations(0)

    @property
    def next_observations(self) -> Any:
        """Where an episode ends with no observation on record, its last one is repeated."""
        return self._observations(1)

    @property
    def actions(self) -> Array:
        return self._gather(lambda chunk: self._header.spaces.labels(chunk.actions))

    @property
    def rewards(self) -> Array:
        return self._gather(lambda chunk: chunk.rewards)

    @property
    def terminations(self) -> Array:
        return self._gather(lambda chunk: chunk.at_ends(chunk.terminated))

    @property
    def truncations(self) -> Array:
        return self._gather(lambda chunk: chunk.at_ends(~chunk.terminated))

    @property
    def action_masks(self) -> Array | None:
        whole = self._whole()
        return None if whole.masks is None else frozen(whole.masks[whole.origins()])

    @property
    def behavior_probabilities(self) -> Array | None:
        probabilities = self._whole().probabilities
        return None if probabilities is None else frozen(probabilities)

    @cached_property
    def weights(self) -> Array:
        """Each episode's sample weight. Without any, it is 1."""
        return frozen(np.concatenate([part.weights for part in self._parts]))

    def __repr__(self) -> str:
        is_weighted = False
        with suppress(FileError):  # The weights may lie in a file that has changed since.
            is_weighted = self._is_weighted
        return _overview.headline(self._header, self.n_episodes, self.n_steps, is_weighted)

    def _repr_html_(self) -> str:
        facts = _overview.task_facts(self._header)
        warnings = _overview.warnings_of(self._header)
        try:
            facts |= _overview.sample_facts(self.weights, self._groups)
            if sum(part.nbytes for part in self._parts) <= _DISPLAY_BYTES:
                facts |= _overview.mean_outcome(self._header, self.returns, self.weights, self.n_steps)
        except FileError as error:
            warnings.append(str(error))
        return html.card(repr(self), html.facts(facts) + html.bullets(warnings))

    @cached_property
    def _is_weighted(self) -> bool:
        return any((part.weights != 1).any() for part in self._parts)

    @cached_property
    def _endings(self) -> Array:
        """Whether each episode terminated."""
        return np.concatenate([part.terminated for part in self._parts])

    @cached_property
    def _lost(self) -> Array:
        """Whether each episode stops with a decision whose next observation was not logged."""
        return np.concatenate([part.lost for part in self._parts])

    @cached_property
    def _censored(self) -> Array:
        """Whether each episode stops being logged before its end, and before the horizon."""
        return np.asarray(~self._endings & (self.lengths < self.horizon))

    @cached_property
    def _dates(self) -> Array:
        """When each episode began, or NaN. They count only if the log's record says what they are."""
        if "date" not in self._header.metadata.get("log", {}):
            return np.full(self.n_episodes, np.nan)
        return np.concatenate([part.dates for part in self._parts])

    @cached_property
    def _groups(self) -> Array:
        """Each episode's group; empty if there are none."""
        grouped = any(part.grouped for part in self._parts)
        return np.concatenate([part.own_groups for part in self._parts]) if grouped else np.zeros(0, np.uint64)

    def _warn_if_unrewarded(self) -> None:
        if not any(chunk.rewards.any() for chunk in self._chunks()):
            hint = " PettingZoo's games must report them in `rewards`." if self._header.spaces.game else ""
            warn(
                f"Every reward in these {self.n_episodes:,} episodes is 0, so no policy can be told from another. "
                f"Check that the rewards are recorded, or log more or longer episodes that reach one.{hint}"
            )

    def _observations(self, ahead: int) -> Any:
        states = self._gather(lambda chunk: chunk.states[chunk.origins() + ahead])
        return self._header.spaces.observations(states, self._gather(Episodes.steps) + ahead)

    def _gather(self, column: Callable[[Episodes], Array]) -> Array:
        return frozen(np.concatenate([column(chunk) for chunk in self._chunks()]))

    def _chunks(self, max_bytes: int = _CHUNK_BYTES) -> Iterator[Episodes]:
        """All episodes in order, a bounded amount at a time."""
        for part in self._parts:
            for chunk in part.chunks(max(1, max_bytes * part.n_steps // part.nbytes)):
                yield replace(chunk, groups=chunk.own_groups) if len(self._groups) else chunk

    def _whole(self) -> Episodes:
        return concatenate([chunk for part in self._parts for chunk in part.chunks(2**62)])

    def _with_history(self, signals: Sequence[Signal]) -> "Dataset":
        spaces = self._header.spaces.with_history(signals)
        return self._mapped(spaces, partial(with_summaries, spaces=spaces))

    def _without_history(self) -> "Dataset":
        spaces = self._header.spaces
        return self._mapped(spaces.present, partial(without_summaries, spaces=spaces)) if spaces.history else self

    def _mapped(self, spaces: Spaces, function: Callable[[Episodes], Episodes]) -> "Dataset":
        """The same episodes, changed a block at a time. Those in a file stay there."""

        def mapped(part: Part) -> Part:
            if not isinstance(part, Episodes):
                return MappedEpisodes(part, function)
            return concatenate([packed(spaces, function(chunk)) for chunk in Dataset(self._header, [part])._chunks()])

        still_fit = self.features and (self.features._reads_encoded or spaces is self._header.spaces)
        features = self.features if still_fit else None
        return Dataset(replace(self._header, spaces=spaces, features=features), [*map(mapped, self._parts)])

    def _paying(self, outcome: Callable[[Episodes], Array], bounds: tuple[float, float]) -> "Dataset":
        """The dataset with another outcome of each row in place of its reward. The rewards become the spends."""
        metadata = {key: value for key, value in self._header.metadata.items() if key != "return_range"}
        header = replace(self._header, reward_range=bounds, cost=False, metadata=metadata)
        return Dataset(header, self._mapped(header.spaces, partial(_with_outcome_as_reward, outcome))._parts)

    def _without_lost_rows(self) -> "Dataset":
        """Only the decisions whose next observation is known, which are those that a backup can use."""
        if not self._lost.any():
            return self
        has_rows = self.lengths > self._lost
        if not has_rows.any():
            raise InputError(
                "A truncated episode with no next observation needs two rows, but each has one. Give the next "
                "observations, or let the last rows terminate."
            )
        parts = self._subset(has_rows)._parts
        return Dataset(
            self._header,
            [part.without_lost_rows() if isinstance(part, Episodes) else ShortenedEpisodes(part) for part in parts],
        )

    def _in_memory(self) -> "Dataset":
        return Dataset(self._header, [concatenate([packed(self._header.spaces, chunk) for chunk in self._chunks()])])

    def _subset(self, chosen: Array) -> "Dataset":
        """The episodes whose flag is set."""
        flags_by_part = np.split(chosen, np.cumsum([part.n_episodes for part in self._parts])[:-1])
        pairs = zip(self._parts, flags_by_part, strict=True)
        return Dataset(self._header, [part.take(np.flatnonzero(flags)) for part, flags in pairs if flags.any()])
