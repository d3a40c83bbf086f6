"""What all agents share: settings, the frame of `fit`, steps, and the agent file."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from offline_linrl import _checks, _rules
from offline_linrl._arrays import Array
from offline_linrl._errors import InputError
from offline_linrl._files import PathLike
from offline_linrl._spaces import Spaces
from offline_linrl._threads import slices
from offline_linrl.agents._problem import Problem
from offline_linrl.data import _hdf5
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._header import Header
from offline_linrl.data._loading import Data, as_dataset
from offline_linrl.features import FeatureMap, _catalog
from offline_linrl.features._states import States
from offline_linrl.policies import Policy

_REMEMBERED_EPISODES = 4096
_BATCH_ROWS = 2**13


@dataclass(kw_only=True, eq=False, repr=False)
class Agent(_rules.Actor):
    """Settings go in the constructor; what `fit` learns ends in an underscore.

    Attributes
    ----------
    features_ : FeatureMap
        The features, fitted to the data.
    horizon_ : int
    """

    features: FeatureMap | None = None
    discount: float = 1.0
    seed: int | None = None

    _players: ClassVar[int] = 1
    _uses_dataset_features: ClassVar[bool] = True

    def __new__(cls, *arguments: Any, **settings: Any) -> Self:
        known = [field.name for field in fields(cls)]
        if cls.__module__.startswith("offline_linrl.") and (arguments or not settings.keys() <= set(known)):
            unknown = next(
                (f"has no setting {key!r}" for key in settings if key not in known), "takes settings by name only"
            )
            raise InputError(f"{cls.__name__} {unknown}. Its settings are {', '.join(known)}.")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        """Check the settings."""
        self.features = _catalog.as_features(self.features)
        self.discount = _checks.real("discount", self.discount, 0, 1)
        self.seed = _checks.seed(self.seed)

    def fit(self, dataset: Data, *, memory_limit: int | str | None = None, client: Any = None) -> Self:
        """Learn afresh from a dataset, the path of one, or a list of them. Returns the agent.

        Parameters
        ----------
        memory_limit
            Roughly the most memory for rows and their features, in bytes or as text such as "4GB". By default
            1 GiB. Files are read in blocks, and rows beyond the limit wait in a temporary file.
        client
            A `dask.distributed.Client` whose workers are to hold the rows.
        """
        return self._fit(dataset, memory_limit, client)

    def recommend(self, cases: Any, *, step: int | None = None) -> Any:
        """Advice for a table of new cases: a data frame, or the path of a CSV, TSV or Parquet file.

        Returns the table as a pandas data frame with more columns: `recommended_action` and each action's
        pessimistic `value_<action>` (for a game, each player's probabilities and the value bounds); `support`,
        the rows' worth of data behind the advice; and `covered`, which is false if that is less than one row. A
        case with a category that the data never had gets no advice.

        The step comes from `step=`, which counts from 0, else from a column named and numbered as in the log.
        """
        from offline_linrl.agents._recommend import recommend

        return recommend(self, cases, step)

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file with all that acting needs; `load_agent` opens it."""
        header = self._fitted()
        features, feature_arrays = _catalog.pack(self.features_, learned=True)
        learned, arrays = self._pack()
        kind = next(base for base in type(self).__mro__ if base.__module__.startswith("offline_linrl."))
        settings = {field.name: getattr(self, field.name) for field in fields(kind) if field.name != "features"}
        record = {"agent": kind.__name__, "settings": settings, "features_given": self.features is not None}
        with _hdf5.writing(path, "agent") as output:
            output.group("features", feature_arrays)
            output.group("model", arrays)
            output.append("episode_ids", self._seen)
            output.finish({**record, **header.record(), "features": features, "learned": learned})

    def __repr__(self) -> str:
        own = ((field, getattr(self, field.name)) for field in fields(self))
        changed = (f"{field.name}={value!r}" for field, value in own if value != field.default)
        return f"{type(self).__name__}({', '.join(changed)})"

    def _fit(self, data: Data, memory_limit: int | str | None, client: Any, **extra: Dataset | None) -> Self:
        self.__post_init__()
        dataset = as_dataset(data)
        self._check_fit(
            dataset._header.spaces, sum(used.n_episodes for used in (dataset, *extra.values()) if used), dataset.horizon
        )
        problem = Problem(
            dataset, self.features, self.discount, self._uses_dataset_features, memory_limit=memory_limit, client=client
        )
        self._learn(problem, **extra)
        seen = np.zeros(0, np.uint64)
        for part in (part for used in (dataset, *extra.values()) if used for part in used._parts):
            ids = np.concatenate([seen, part.ids])
            seen = np.sort(np.partition(ids, min(len(ids), _REMEMBERED_EPISODES) - 1)[:_REMEMBERED_EPISODES])
        self._adopt(dataset._header, problem.features, seen)
        self._review(problem)
        return self

    def _check_fit(self, spaces: Spaces, episodes: int, horizon: int | None) -> None:
        """Refuse data that this agent cannot learn from."""
        if len(spaces.shape) != self._players:
            mismatch = (
                "two-player games, but the data has one agent. Use an agent with PEVI"
                if self._players == 2
                else "one agent, but the data is a game's. Use an agent with PMVI"
            )
            raise InputError(f"{type(self).__name__} is for {mismatch} in its name.")

    def _adopt(self, header: Header, features: FeatureMap, seen: Array) -> None:
        self._header: Header = replace(header, features=None)
        self._seen = seen  # The smallest ids among the episodes fitted on, by which to notice their reuse.
        self.features_: FeatureMap = features
        self.horizon_: int = header.horizon
        self._rng = np.random.default_rng(self.seed)

    def _fitted(self) -> Header:
        if not hasattr(self, "_header"):
            raise InputError(f"This {type(self).__name__} has not been fitted. Call fit(dataset) first.")
        return self._header

    def _own_spaces(self) -> Spaces:
        return self._fitted().spaces

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        states, step = super()._read(obs, step, mask)
        states.features = self.features_
        return states, step

    def _needs_step(self) -> bool:
        return self.horizon_ > 1

    def _act_batch(self, observations: Any, step: Any, masks: Any) -> Array:
        """A (joint) action index for each of many observations."""
        spaces = self._own_spaces()
        rows, clock = spaces.read_batch(observations)
        given = clock if step is None else step
        steps = np.asarray(self._step(None) if given is None else given)
        flags = None if masks is None else _checks.numeric("masks", masks) != 0
        if steps.shape not in ((), (len(rows),)) or (
            flags is not None and flags.shape != (len(rows), sum(spaces.shape))
        ):
            raise InputError(
                f"For {len(rows)} observations, step must be one number or {len(rows)}, and masks must have shape "
                f"{(len(rows), sum(spaces.shape))}, but their shapes are {steps.shape} and {np.shape(masks)}."
            )
        rule, actions = self._rule(spaces), np.empty(len(rows), np.intp)
        for own in np.unique(steps).tolist():
            chosen = np.flatnonzero(np.broadcast_to(steps == own, len(rows)))
            for part in (chosen[span] for span in slices(len(chosen), _BATCH_ROWS)):
                actions[part] = rule.sample(
                    rows[part], None if flags is None else spaces.live(flags[part]), self._step(own), self._rng
                )[0]
        return actions

    def _stationary(self) -> bool:
        """Whether the policy is the same at every step."""
        return False

    def _stage(self, step: int) -> int:
        """The index of the estimate to use at a step."""
        if step >= self.horizon_:
            raise InputError(
                f"The agent was fitted for steps 0 to {self.horizon_ - 1}, but step {step} was asked for. End "
                f"episodes after {self.horizon_} steps (horizon={self.horizon_}), or fit on a longer horizon."
            )
        return step

    def _rule(self, spaces: Spaces) -> _rules.Rule:
        return _AgentRule(self)

    @abstractmethod
    def _learn(self, problem: Problem) -> None:
        """Set the learned attributes, all at once at the end."""

    def _review(self, problem: Problem) -> None:
        """Warn of what looks wrong with the fit."""

    @abstractmethod
    def _probabilities(self, states: States, stage: int) -> Array:
        """The (n, A) probabilities of the (joint) actions."""

    @abstractmethod
    def _counts(self, states: States, stage: int) -> Array:
        """The (n, A) rows' worth of data behind each action value."""

    @abstractmethod
    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        """The columns of `recommend`."""

    @abstractmethod
    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What was learned, as JSON values and arrays."""

    @abstractmethod
    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Take back what `_pack` gave."""


def agents_in(policy: Any) -> list[Agent]:
    """The agents that a policy is made of."""
    if isinstance(policy, Mapping):
        return [agent for part in policy.values() for agent in agents_in(part)]
    if isinstance(policy, Agent):
        return [policy]
    return agents_in(policy._wrapped) if isinstance(policy, Policy) else []


class _AgentRule(_rules.Rule):
    def __init__(self, agent: Agent) -> None:
        super().__init__(agent._own_spaces())
        self.agent = agent
        self.horizon = agent.horizon_ if agent._needs_step() else None
        self.stationary = agent._stationary()

    def probabilities(self, states: States, step: int) -> Array:
        return self.agent._probabilities(states.under(self.agent.features_), self.agent._stage(step))


class SingleAgent(Agent, Policy):
    """An agent that acts greedily on its action values."""

    def act(self, obs: Any, *, step: int | None = None, mask: Any = None) -> Any:
        """The action for one observation.

        Parameters
        ----------
        step : int, optional
            The number of actions already taken in this episode, unless the observation carries it.
        mask : array of flags, optional
            Which actions are legal.
        """
        states, step = self._read(obs, step, mask)
        return self._header.spaces.label(self._choices(states, self._stage(step))[0])

    def act_batch(self, observations: Any, *, step: Any = None, masks: Any = None) -> Array:
        """An array of actions for n observations: a sequence of them, or a vector environment's batch.

        `step` is one step or n of them, and `masks` is (n, A).
        """
        return self._own_spaces().labels(self._act_batch(observations, step, masks))

    def q_values(self, obs: Any, *, step: int | None = None) -> Array:
        """The fitted value of each action, in the order of the action space. It is no guarantee."""
        states, step = self._read(obs, step, None)
        values: Array = self._q(states, self._stage(step))[0]
        return values

    def _probabilities(self, states: States, stage: int) -> Array:
        return _rules.one_hot(self._choices(states, stage), self._header.spaces.n_actions)

    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        labels, choices = self._header.spaces.actions[0].labels, self._choices(states, stage)
        values = {f"value_{label}": column for label, column in zip(labels, self._q(states, stage).T, strict=True)}
        actions = np.fromiter((labels[choice] for choice in choices), object, len(choices))
        return {"recommended_action": actions, **values}

    @abstractmethod
    def _q(self, states: States, stage: int) -> Array:
        """The (n, A) action values."""

    @abstractmethod
    def _choices(self, states: States, stage: int) -> Array:
        """The (n,) indices of the actions."""
