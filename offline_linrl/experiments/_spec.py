"""An experiment's description, read and checked before any work starts."""

import difflib
import hashlib
import inspect
import itertools
import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from offline_linrl._util import InputError, checks
from offline_linrl._util.errors import OfflineLinRLError
from offline_linrl._util.files import as_path, check_readable
from offline_linrl._version import __version__
from offline_linrl.agents._base import Agent
from offline_linrl.agents._catalog import agent_class
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._loading import load_object, make_env, names_file
from offline_linrl.envs._task import Task
from offline_linrl.features._catalog import named_features

LABEL_COLUMNS = ("environment", "agent")
TRIAL_COLUMNS = ("episodes", "trial", "metric", "value")
RESERVED = LABEL_COLUMNS + TRIAL_COLUMNS  # The results have these besides a column for each swept key.
_PLACEHOLDERS = ("$episodes", "$trial")
_DEFAULTS = {
    "title": "",
    "trials": 10,
    "seed": 0,
    "x": "episodes",
    "band": "std",
    "log_y": False,
    "evaluation_episodes": 100,
}


@dataclass(frozen=True, eq=False)
class Variant:
    """One environment or agent, at one point of its sweep. `maker` is a name, or a callable."""

    label: str
    maker: Any
    arguments: dict[str, Any]
    point: dict[str, Any]

    def identity(self) -> str:
        """What it is, whatever it is called and wherever its file lies."""
        name = self.maker if isinstance(self.maker, str) else _name(self.maker)
        if names_file(name):
            name = Path(name).name
        return json.dumps([name, self.arguments], sort_keys=True, default=_name)

    @property
    def varies(self) -> bool:
        """Whether it is made anew for each trial."""
        return any(isinstance(value, str) and value in _PLACEHOLDERS for value in self.arguments.values())

    def _filled(self, episodes: int, trial: int) -> dict[str, Any]:
        """The arguments, with these numbers in place of "$episodes" and "$trial"."""
        values = dict(zip(_PLACEHOLDERS, (episodes, trial), strict=True))
        return {
            key: values.get(value, value) if isinstance(value, str) else value for key, value in self.arguments.items()
        }

    def task(self, episodes: int, trial: int) -> Task:
        arguments = self._filled(episodes, trial)
        return as_task(make_env(self.maker, arguments) if isinstance(self.maker, str) else self.maker(**arguments))

    @cached_property
    def _registered_class(self) -> Any:
        """Kept from the first look-up, so that it travels to worker processes, where users' classes are unknown."""
        return agent_class(self.maker)

    def _agent_maker(self) -> Any:
        if not isinstance(self.maker, str):
            return self.maker
        if names_file(self.maker):
            return load_object(self.maker, "class with `fit`", lambda member: hasattr(member, "fit"))
        return self._registered_class

    def agent(self, episodes: int, trial: int, seed: int) -> Any:
        settings = self._filled(episodes, trial)
        kind = self._agent_maker()
        if isinstance(settings.get("features"), str):
            settings["features"] = named_features(settings["features"])
        if "seed" in inspect.signature(kind).parameters:
            settings.setdefault("seed", seed)
        return kind(**settings)


def swept_keys(variants: list[Variant]) -> list[str]:
    return list(dict.fromkeys(key for variant in variants for key in variant.point))


def _name(named: Any) -> str:
    """A class's or a function's name; for any other object, its repr."""
    return str(getattr(named, "__qualname__", None) or repr(named))


@dataclass(frozen=True, eq=False)
class Spec:
    """A whole experiment. The fields are the keys of its TOML file, with each sweep laid out as variants."""

    environments: list[Variant]
    agents: list[Variant]
    episodes: list[int]
    title: str
    trials: int
    seed: int
    x: str
    band: str
    log_y: bool
    evaluation_episodes: int

    @property
    def swept(self) -> list[str]:
        return swept_keys([*self.environments, *self.agents])

    def fingerprint(self) -> str:
        """A hash of all that decides a trial's result. Labels, plots and the number of trials do not."""
        variants = (*self.environments, *self.agents)
        names = [variant.maker for variant in variants if isinstance(variant.maker, str)]
        files = [Path(name.partition(".py")[0] + ".py") for name in names if names_file(name)]
        code = b"".join(file.read_bytes() for file in files if file.is_file())
        facts = [__version__, self.seed, self.evaluation_episodes, len(self.agents)]
        facts += [variant.identity() for variant in variants]
        return hashlib.sha256(json.dumps(facts).encode() + code).hexdigest()


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Say where a mistake is."""
    try:
        yield
    except (OfflineLinRLError, TypeError) as error:
        raise InputError(f"{place}: {error}") from error


def _check_keys(table: Any, required: tuple[str, ...], optional: tuple[str, ...]) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"Expected a table with {', '.join(required)}, but found {checks.show(table)}.")
    for key in table:
        if key not in required + optional:
            close = difflib.get_close_matches(str(key), required + optional, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(required + optional)}."
            raise InputError(f"Unknown key {key!r}. {hint}")
    for key in required:
        if key not in table:
            raise InputError(f"The key {key!r} is missing. Add it.")


def _listed(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"{name} must be a list of one or more values, but is {checks.show(values)}.")
    if len(set(map(repr, values))) < len(values):
        raise InputError(f"{name} must not repeat a value, but is {checks.show(values)}.")
    return list(values)


def _entry(entry: Any, name_key: str, values_key: str, folder: Path) -> tuple[Variant, Mapping[str, Any]]:
    """One entry of "environments" or "agents": the variant with only its fixed arguments, and its sweep."""
    if not isinstance(entry, Mapping):
        entry = {name_key: entry}
    _check_keys(entry, (name_key,), ("label", values_key, "sweep"))
    maker = entry[name_key]
    fixed = entry.get(values_key, {})
    sweep = entry.get("sweep", {})
    are_tables = isinstance(fixed, Mapping) and isinstance(sweep, Mapping)
    if not (isinstance(maker, str) or callable(maker)) or not are_tables:
        raise InputError(
            f"{name_key} must be a name or a class, and {values_key} and sweep must be tables, "
            f"but found {checks.show(entry)}."
        )
    for key in sweep:
        if key in RESERVED or key in fixed:
            raise InputError(f"{key!r} cannot be swept: it is a column of the results, or also in {values_key}.")
    default_label = maker.removeprefix("offline_linrl/") if isinstance(maker, str) else _name(maker)
    if isinstance(maker, str) and names_file(maker):
        maker = str(folder / maker)
    return Variant(str(entry.get("label", default_label)), maker, dict(fixed), {}), sweep


def _variants(entries: Any, section: str, name_key: str, values_key: str, folder: Path) -> list[Variant]:
    """A variant for each point of each entry's sweep."""
    variants: list[Variant] = []
    for number, entry in enumerate(_listed(section, entries), 1):
        with _within(f"{section}, entry {number}"):
            base, sweep = _entry(entry, name_key, values_key, folder)
            if any(base.label == earlier.label for earlier in variants):
                raise InputError(f"Two entries are labelled {base.label!r}. Give each its own label.")
            axes = [_listed(f"sweep.{key}", choices) for key, choices in sweep.items()]
            for values in itertools.product(*axes):
                point = dict(zip(sweep, values, strict=True))
                variants.append(replace(base, arguments=base.arguments | point, point=point))
    return variants


def read_spec(source: Any) -> Spec:
    """From the path of a TOML file, or a dict of the same shape. Every environment and agent is made once."""
    if isinstance(source, Mapping):
        return _checked(source, Path())
    path = as_path(source)
    check_readable(path)
    with _within(str(path)):
        try:
            return _checked(tomllib.loads(path.read_text("utf-8-sig")), path.absolute().parent)
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"This is not valid TOML in UTF-8 ({error}).") from error


def _checked(table: Mapping[str, Any], folder: Path) -> Spec:
    _check_keys(table, ("environments", "agents", "episodes"), tuple(_DEFAULTS))
    settings = {**_DEFAULTS, **table}
    counts = [settings["episodes"]] if isinstance(settings["episodes"], int) else settings["episodes"]
    spec = Spec(
        environments=_variants(settings["environments"], "environments", "id", "arguments", folder),
        agents=_variants(settings["agents"], "agents", "name", "settings", folder),
        episodes=[checks.integer("episodes", count) for count in _listed("episodes", counts)],
        title=str(settings["title"]),
        trials=checks.integer("trials", settings["trials"]),
        seed=checks.integer("seed", settings["seed"], 0),
        x=settings["x"],
        band=checks.choice("band", settings["band"], ("std", "sem")),
        log_y=checks.flag("log_y", settings["log_y"]),
        evaluation_episodes=checks.integer("evaluation_episodes", settings["evaluation_episodes"]),
    )
    checks.choice("x", spec.x, ("episodes", *spec.swept))
    for key in swept_keys(spec.environments):
        if key in swept_keys(spec.agents):
            raise InputError(f"{key!r} is swept for both an environment and an agent. Sweep it for only one.")
    _try_out(spec)
    return spec


def _try_out(spec: Spec) -> None:
    """Make every agent and environment, and check that each agent can be fitted on each environment."""
    agents = []
    for variant in spec.agents:
        with _within(f"agent {variant.label!r}"):
            agents.append(variant.agent(spec.episodes[0], 0, 0))
            if not hasattr(agents[-1], "fit"):
                raise InputError("An agent needs a method fit(dataset).")
    for variant in spec.environments:
        with _within(f"environment {variant.label!r}"):
            counts = spec.episodes if variant.varies else spec.episodes[:1]
            tasks = [variant.task(count, 0) for count in counts]
            for agent in agents:
                if isinstance(agent, Agent):
                    agent._check_fit(tasks[0].spaces, min(spec.episodes), tasks[0].horizon())
