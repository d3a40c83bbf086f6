"""What all agents share: settings, the frame of `fit`, steps, and the agent file."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from offline_linrl._display import html, progress
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.representation.metric import with_learned_metric
from offline_linrl._engine.rows.footprint import Passes
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, PathLike, checks
from offline_linrl._util.registry import built_in
from offline_linrl.agents._batches import read_batch, rows_by_step
from offline_linrl.agents._notebook import choice_facts, column_facts, task_facts
from offline_linrl.agents._params import param_names, unfitted_with
from offline_linrl.agents._rules import AgentRule
from offline_linrl.agents._saving import AGENTS, pack_penalised, unpack_penalised
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._header import Header, check_storable
from offline_linrl.data._storage import hdf5
from offline_linrl.data._tables.sources.files import Options
from offline_linrl.data._views import as_seen_by, reduced_for
from offline_linrl.features import FeatureMap, _catalog
from offline_linrl.features._states import States
from offline_linrl.policies._base import read_observation, read_step
from offline_linrl.policies._binding import parts_of
from offline_linrl.policies._rules import Rule

_REMEMBERED_EPISODES = 4096


def setting(default: Any, check: Callable[[str, Any], Any]) -> Any:
    """A dataclass field whose value is checked, by its name, when the agent is made and when it is fitted."""
    return field(default=default, metadata={"check": check})


def optional(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    """The same check, but None passes."""
    return lambda name, value: None if value is None else check(name, value)


@dataclass(frozen=True)
class Stored:
    """The content of an agent file."""

    version: int
    record: dict[str, Any]
    groups: dict[str, dict[str, Array]]


@dataclass(kw_only=True, eq=False, repr=False)
class Agent(ABC):
    """Settings go in the constructor; what `fit` learns ends in an underscore.

    Attributes
    ----------
    features_ : FeatureMap
        The features, fitted to the data.
    horizon_ : int
    """

    features: FeatureMap | None = setting(None, lambda name, value: _catalog.as_features(value))  # noqa: RUF009
    discount: float = setting(1.0, lambda name, value: checks.real(name, value, 0, 1))
    seed: int | None = setting(None, lambda name, value: checks.seed(value))

    _players: ClassVar[int] = 1
    _splits: ClassVar[bool] = False  # Whether it needs two independent sets of episodes.
    _keeps_factors: ClassVar[bool] = False  # Whether its passes have a fixed λ, and keep Σ's factor for every step.
    _picks_features: ClassVar[bool] = False  # Whether `learn` sets the problem's features.
    _uses_dataset_features: ClassVar[bool] = True
    _uses_rewards: ClassVar[bool] = True
    _logs_propensities: ClassVar[bool] = False

    _params_at_fit = cast(dict[str, Any] | None, None)  # Kept once `set_params` changes those of a fitted agent.

    def __new__(cls, *arguments: Any, **settings: Any) -> Self:
        if built_in(cls):  # A user's class may have a constructor of its own.
            _check_names(cls, settings, cls._setting_names())
            if arguments:
                raise _misuse(cls, "takes settings by name only", cls._setting_names())
        return super().__new__(cls)

    def __post_init__(self) -> None:
        """Check the settings."""
        for declared in fields(self):
            if check := declared.metadata.get("check"):
                setattr(self, declared.name, check(declared.name, getattr(self, declared.name)))

    @classmethod
    def _setting_names(cls) -> list[str]:
        return [declared.name for declared in fields(cls)]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings by name, as in scikit-learn. None of them is an estimator, so `deep` changes nothing."""
        return {name: getattr(self, name) for name in param_names(self)}

    def set_params(self, **params: Any) -> Self:
        """Change settings, as in scikit-learn, and return the agent. If any is refused, none is changed.

        They hold from the next `fit`. Until then, a fitted agent acts and is saved as it was fitted.

        Examples
        --------
        >>> import offline_linrl as ol
        >>> ol.PEVI().set_params(bonus_scale=0.01)
        PEVI(bonus_scale=0.01)
        """
        current = self.get_params()
        _check_names(type(self), params, list(current))
        checked = unfitted_with(self, current | params)
        if hasattr(self, "_header") and self._params_at_fit is None:
            self._params_at_fit = current
        for name in params:
            setattr(self, name, getattr(checked, name))
        return self

    def __sklearn_clone__(self) -> Self:
        """An unfitted agent with the same settings. scikit-learn's own way would refuse those that a check converts."""
        return unfitted_with(self, self.get_params())

    def _as_fitted(self) -> Self:
        """The agent with the settings that it was fitted with."""
        if self._params_at_fit is None:
            return self
        original = copy.copy(self)
        vars(original).update(self._params_at_fit, _params_at_fit=None)
        return original

    @abstractmethod
    def learn(self, problem: Problem) -> Any:
        """The algorithm itself, which `fit` calls: one backward pass, or for a game the lower and the upper one."""

    def fit(self, dataset: Data, *, memory_limit: int | str | None = None, client: Any = None) -> Self:
        """Learn afresh from a dataset, a table, the path of either, or a list of them. Returns the agent.

        Parameters
        ----------
        memory_limit
            Roughly the most memory for rows and their features, in bytes or as text such as "4GB". By default
            1 GiB. Files are read in blocks, and rows beyond the limit wait in a temporary file.
        client
            A `dask.distributed.Client` whose workers are to hold the rows.

        Examples
        --------
        >>> import offline_linrl as ol
        >>> agent = ol.AdaptivePEVI().fit("datasets/inventory.csv")
        >>> agent.act({"stock": 9}, step=0)
        'order 0'
        """
        return self._fit(dataset, memory_limit, client)

    def predict(self, observations: Any, *, step: Any = None, masks: Any = None) -> Any:
        """An array of actions for a batch of observations: `act_batch`, under its name in scikit-learn and d3rlpy.

        A game agent gives a dict with an array for each player. For one observation, use `act`.

        Examples
        --------
        >>> import offline_linrl as ol
        >>> agent = ol.AdaptivePEVI().fit("datasets/inventory.csv")
        >>> agent.predict([[0], [9]], step=0).tolist()
        ['order 5', 'order 0']
        """
        return cast(Any, self).act_batch(observations, step=step, masks=masks)

    def recommend(
        self,
        cases: Any,
        *,
        step: int | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> Any:
        """Advice for a table of new cases: a data frame, or any file that `read_log` reads, with the same options.

        Returns the table as a pandas data frame with more columns: `recommended_action` and each action's
        pessimistic `value_<action>` or `cost_<action>` (for a game, each player's probabilities and the bounds);
        `support`, the rows' worth of data behind the advice; and `covered`, which is false if that is less than one
        row. A case with a category that the data never had gets no advice, unless the column is an id. An agent that
        draws its actions adds each one's `probability_<action>`, and one from `explore` the `propensity` of its draw.

        The step comes from `step=`, which counts from 0, else from a column named and numbered as in the log.

        An agent with a history takes each episode's rows so far, under the log's column names, and advises on every
        row. The row to decide has no action or reward.

        Examples
        --------
        >>> import offline_linrl as ol
        >>> import pandas as pd
        >>> agent = ol.AdaptivePEVI().fit("datasets/inventory.csv")
        >>> agent.recommend(pd.DataFrame({"stock": [0, 9]}), step=0)["recommended_action"].tolist()
        ['order 5', 'order 0']
        """
        from offline_linrl.agents._serving.advice import recommend

        return recommend(self, cases, step, Options(encoding, separator, decimal, sheet))

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file with all that acting needs; `load_agent` opens it."""
        stored = self._stored()
        with hdf5.writing(path, "agent", stored.version) as output:
            for name, arrays in stored.groups.items():
                output.group(name, arrays)
            output.append("episode_ids", self._seen)
            output.finish(stored.record)

    def export(self, path: PathLike) -> None:
        """Write the policy for use without Python: "name.onnx", or for a tree also "name.sql" or "name.json".

        An ONNX model has one input for each of the log's columns, or `observation`, and `step`; its output is `action`.
        docs/shipping.md gives the details, and what cannot be exported.
        """
        from offline_linrl.agents._serving.export import export

        export(self, path)

    def _repr_html_(self) -> str:
        if not hasattr(self, "_header"):
            return html.card(repr(self), html.paragraph("Not fitted."))
        return html.card(repr(self._as_fitted()), self._html_body())

    def _html_body(self) -> str:
        return html.facts(self._facts())

    def _facts(self) -> dict[str, Any]:
        """What a notebook shows of the task, and of what the fit chose."""
        chosen = getattr(self, "chosen_", {})
        columns = chosen.get("columns") or getattr(self.features_, "columns_", {})
        return {
            **task_facts(self._header.spaces, self.horizon_),
            "Features": f"{self.features_!r}, {self.features_.dimension:,} of them",
            **choice_facts(chosen),
            **column_facts(columns),
        }

    def __repr__(self) -> str:
        current = {declared: getattr(self, declared.name) for declared in fields(self)}
        changed = [f"{declared.name}={value!r}" for declared, value in current.items() if value != declared.default]
        return f"{type(self).__name__}({', '.join(changed)})"

    @progress.stage("Fitting", None, 2)
    def _fit(self, data: Data, memory_limit: int | str | None, client: Any, variance_data: Any = None) -> Self:
        self.__post_init__()
        dataset = as_dataset(data, **self._reading())
        dataset = reduced_for(self.features, self._view(dataset))
        datasets = [dataset]
        if variance_data is not None:
            variance_data = as_seen_by(dataset._header.spaces, variance_data)
            datasets.append(variance_data)
        self._check_fit(dataset._header.spaces, sum(log.n_episodes for log in datasets), dataset.horizon)
        if self._uses_rewards:
            dataset._warn_if_unrewarded()

        resources = {"memory_limit": memory_limit, "client": client, "variance_data": variance_data}
        problem = Problem(dataset, self.features, self.discount, self._uses_dataset_features, **resources)
        if not self._picks_features:
            problem = with_learned_metric(problem)
        self._passes: Sequence[Sequence[Stage]] = self._learn_passes(problem)
        self._adopt(dataset._header, problem.features, smallest_ids(datasets, np.zeros(0, np.uint64)))
        self._review(problem)
        return self

    def _learn_passes(self, problem: Problem) -> Sequence[Sequence[Stage]]:
        """Call `learn`, and check that it gave one backward pass for each player."""
        n_players = len(problem.spaces.shape)
        if self._keeps_factors:
            reference_passes = 1 if self._splits else 0
            problem._passes = Passes(kept=n_players, held=n_players + reference_passes)
        learned = self.learn(problem)
        passes = [learned] if n_players == 1 else learned
        if not (isinstance(passes, Sequence) and len(passes) == n_players and all(map(_is_pass, passes))):
            wanted = "the result of backward_pass" if self._players == 1 else "the lower and the upper backward_pass"
            raise InputError(f"{type(self).__name__}.learn must return {wanted}, but returned {checks.show(learned)}.")
        return passes

    def _check_fit(self, spaces: Spaces, episodes: int, horizon: int | None) -> None:
        """Refuse data that this agent cannot learn from."""
        if len(spaces.shape) not in self._accepted():
            mismatch = (
                "two-player games, but the data has one agent. Use an agent with PEVI"
                if self._players == 2
                else "one agent, but the data is a game's. Use an agent with PMVI"
            )
            raise InputError(f"{type(self).__name__} is for {mismatch} in its name.")
        if self._splits and episodes < 2:
            raise InputError(
                f"{type(self).__name__} splits the episodes in two, so it needs at least 2, but there is 1. "
                "Collect more, or pass variance_data=."
            )

    def _reading(self) -> dict[str, Any]:
        """The keywords of `read_log` with which `fit` reads a table."""
        return {}

    def _view(self, dataset: Dataset) -> Dataset:
        """The dataset as this agent learns from it."""
        return dataset

    def _accepted(self) -> tuple[int, ...]:
        """The numbers of players that this agent can learn for."""
        return (self._players,)

    def _adopt(self, header: Header, features: FeatureMap, seen: Array) -> None:
        """Take on the task and the fitted features, after a fit or from a file."""
        spaces = header.spaces.ignoring(features._ids())
        self._header: Header = replace(header, features=None, starts=None, spaces=spaces)
        self._seen = seen  # The smallest ids among the episodes fitted on, by which to notice their reuse.
        self.features_: FeatureMap = features
        self.horizon_: int = header.horizon
        self._rng = np.random.default_rng(self.seed)
        self._params_at_fit = None

    def _fitted(self) -> Header:
        if not hasattr(self, "_header"):
            raise InputError(f"This {type(self).__name__} has not been fitted. Call fit(dataset) first.")
        return self._header

    def _own_spaces(self) -> Spaces:
        return self._fitted().spaces

    def _read(self, obs: Any, step: int | None, mask: Any, history: Any = None) -> tuple[States, int]:
        states, step = read_observation(self, obs, step, mask, history)
        states.features = self.features_
        return states, step

    def _needs_step(self) -> bool:
        return self.horizon_ > 1

    def _act_batch(self, observations: Any, step: Any, masks: Any) -> Array:
        """A (joint) action index for each of many observations."""
        spaces = self._own_spaces()
        batch = read_batch(self, observations, step, masks)
        rule = self._rule(spaces)
        actions = spaces.some_actions(len(batch.states))
        for common_step, rows in rows_by_step(batch.steps):
            legal = None if batch.masks is None else spaces.live(batch.masks[rows])
            actions[rows] = rule.sample(batch.states[rows], legal, read_step(self, common_step), self._rng)[0]
        return actions

    def _draws(self) -> bool:
        """Whether the policy is stochastic."""
        return self._passes[0][0].choice.draws

    def _draws_by_case(self) -> bool:
        """Whether `recommend` settles its draws by each case's own lottery number."""
        return False

    def _settings(self) -> dict[str, Any]:
        """The settings as an agent file holds them."""
        return {name: getattr(self, name) for name in self._setting_names() if name != "features"}

    def _stored(self) -> Stored:
        if self._params_at_fit is not None:
            return self._as_fitted()._stored()
        header = self._fitted()
        check_storable(header.spaces.unreduced)
        if self.features_._reads_encoded:
            header = replace(header, spaces=header.spaces.without_texts())
        features, feature_arrays = _catalog.pack(self.features_, learned=True)
        learned, arrays = self._pack()
        settings = self._settings()
        kind = {"agent": type(self).__name__, **AGENTS.origin(type(self))}
        record = {**kind, "settings": settings, "features_given": self.features is not None}
        version = max(self._format_version(), self.features_._format_version, header.format_version)
        if "module" in kind or "module" in features or "penalties" in learned:  # Version 1 has no users' classes.
            version = max(version, 2)
        if version == 1 and built_in(type(self)):
            settings.pop("opponent", None)  # That version has only the default.
        reduction = header.spaces.reduction.arrays() if header.spaces.reduction else {}
        groups = {"features": feature_arrays, "model": arrays, "reduction": reduction}
        return Stored(version, {**record, **header.record(), "features": features, "learned": learned}, groups)

    def _format_version(self) -> int:
        """The lowest version of the file format that can hold what was learned."""
        return 2 if self._draws() else 1

    def _stationary(self) -> bool:
        """Whether the policy is the same at every step."""
        return False

    def _varies_by_step(self) -> bool:
        return self.horizon_ > 1 and not self._stationary()

    def _steady(self) -> int:
        """The number of first steps at which the policy is the same."""
        return 0

    def _stage(self, step: int) -> int:
        """The index of the estimate to use at a step."""
        if step >= self.horizon_:
            raise InputError(
                f"The agent was fitted for steps 0 to {self.horizon_ - 1}, but step {step} was asked for. End "
                f"episodes after {self.horizon_} steps (horizon={self.horizon_}), or fit on a longer horizon."
            )
        return step

    def _rule(self, spaces: Spaces) -> Rule:
        return AgentRule(self)

    def _try_out(self, states: States, stage: int) -> None:
        """Raise if the model cannot act, as that of a damaged file may not."""
        if not np.isclose(self._probabilities(states, stage).sum(), 1):
            raise ValueError("the model gives no probabilities")

    def _review(self, problem: Problem) -> None:  # noqa: B027
        """Warn of what looks wrong with the fit."""

    @abstractmethod
    def _probabilities(self, states: States, stage: int) -> Array:
        """The (n, A) probabilities of the (joint) actions."""

    @abstractmethod
    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        """The columns of `recommend`."""

    def _counts(self, states: States, stage: int) -> Array:
        """The (n, A) rows' worth of data behind each action value, with 0 where the data says nothing."""
        counts = self._passes[0][stage].action_values.counts(states)
        return np.where(counts.unsupported, 0.0, counts.effective)

    def _support(self, states: States, stage: int) -> Array:
        """The (n,) rows' worth of data behind the least supported action that the agent plays.

        Of an agent that draws, only the likeliest actions count; of a game's strategies, all but the rarest.
        """
        probabilities = self._probabilities(states, stage)
        highest = probabilities.max(axis=1, keepdims=True)
        is_played = probabilities >= (highest if self._draws() else np.minimum(0.01, highest))
        return np.asarray(np.where(is_played, self._counts(states, stage), np.inf).min(axis=1))

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What was learned, as JSON values and arrays."""
        return pack_penalised(self._passes)

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._passes = unpack_penalised(learned, arrays, self.features_)


def _check_names(kind: type, names: Iterable[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise _misuse(kind, f"has no setting {name!r}", known)


def _misuse(kind: type, complaint: str, known: list[str]) -> InputError:
    return InputError(f"{kind.__name__} {complaint}. Its settings are {', '.join(known)}.")


def smallest_ids(datasets: Sequence[Dataset], seen: Array) -> Array:
    """The smallest episode ids among those of the datasets and those `seen` before, in order."""
    for dataset in datasets:
        for part in dataset._parts:
            ids = np.concatenate([seen, part.ids])
            count = min(len(ids), _REMEMBERED_EPISODES)
            seen = np.sort(np.partition(ids, count - 1)[:count])
    return seen


def _is_pass(stages: Any) -> bool:
    return isinstance(stages, list) and bool(stages) and isinstance(stages[0], Stage)


def agents_in(policy: Any) -> list[Agent]:
    """The agents that a policy is made of."""
    return [part for part in parts_of(policy) if isinstance(part, Agent)]
