"""Options that several commands share, and how their text is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from offline_linrl import features, policies
from offline_linrl._util import FileError
from offline_linrl._util.files import check_writable
from offline_linrl.agents._catalog import agent_class, load_agent
from offline_linrl.agents._saving import AGENTS
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._neighbours.pickles import refuse_pickle
from offline_linrl.envs._loading import load_object, names_file
from offline_linrl.evaluation._offpolicy.settings import METHODS
from offline_linrl.features._catalog import as_features, named_features

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Seed = Annotated[int | None, typer.Option(help="Fixes all randomness.")]
Horizon = Annotated[int | None, typer.Option(help="The most steps in an episode.")]
Discount = Annotated[float, typer.Option(help="The weight of each later step.")]
Confidence = Annotated[float, typer.Option(help="The level of the interval.")]
Budget = Annotated[float | None, typer.Option(help="The most that an episode may spend, on average. See --spend.")]
AgentName = Annotated[str | None, typer.Option(help=f"One of {', '.join(AGENTS)}. By default, the adaptive one.")]
Method = Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")]
Episodes = Annotated[int, typer.Option("--episodes", "-n", help="How many episodes to play.")]
Output = Annotated[Path, typer.Option("--output", "--out", "-o", help="The file to write.")]
EnvArguments = Annotated[
    list[str] | None, typer.Option("--arg", metavar="NAME=VALUE", help="An argument of the environment. Repeatable.")
]
Features = Annotated[
    str | None, typer.Option("--features", help="A feature map: its name, or file.py:name for your own.")
]

MemoryLimit = Annotated[
    str | None, typer.Option(help="The most memory for rows and features, such as 4GB. By default, 1GiB.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask scheduler's cluster.")
]

ENV_HELP = "A registered id, package:id, or a Python file that defines the environment (file.py or file.py:Name)."


def check_output(path: Path, force: bool, *inputs: Path) -> None:
    """Refuse an output that cannot be written, that is one of the inputs, or that exists unless `force` is set."""
    check_writable(path)
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise FileError(f"{path}: is also an input. Give the output another name.")
    if path.exists() and not force:
        raise FileError(f"{path}: already exists. Pass --force to replace it, or give another name.")


def without_unset(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def learner_class(name: str | None, dataset: Dataset) -> Any:
    """The class that --agent names; by default, the adaptive one that suits the dataset."""
    default = "AdaptivePMVI" if dataset.players else "AdaptivePEVI"
    return agent_class(name or default)


def feature_map(text: str | features.FeatureMap | None) -> features.FeatureMap | None:
    """The feature map that --features names. One that has been made already stays as it is."""
    if not isinstance(text, str):
        return text
    if names_file(text):
        return as_features(load_object(text, "function", callable))
    return named_features(text)


def policy(text: str, agent_features: str | features.FeatureMap | None = None) -> Any:
    """An agent file, "uniform", "behavior" (None), or a function or model in a Python file."""
    if text == "uniform":
        return policies.Uniform()
    if text == "behavior":
        return None
    if names_file(text):
        return load_object(text, "function", callable)
    refuse_pickle(Path(text))
    return load_agent(text, feature_map(agent_features))
