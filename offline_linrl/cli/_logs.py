"""Commands that bring data in and take it out."""

from pathlib import Path
from typing import Annotated, Any

import typer

from offline_linrl._display.terminal import report
from offline_linrl.agents._catalog import load_agent
from offline_linrl.cli import _options as options
from offline_linrl.cli._facts import is_agent, outline
from offline_linrl.cli._reading import SOURCE_HELP, print_reading, read, with_log_options
from offline_linrl.data._formats.minari import check_folder
from offline_linrl.data._formats.registry import chosen_format, export_dataset, load_dataset


@with_log_options
def import_(
    source: Annotated[str, typer.Argument(help=SOURCE_HELP)],
    output: options.Output,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    log: dict[str, Any],
) -> None:
    """Make a dataset from a table or another tool's data."""
    options.check_output(output, force, Path(source))
    dataset = read([source], log, whole=True)
    dataset.save(output)
    if not as_json:
        print_reading(dataset)
    report({"file": str(output), **outline(dataset), **(dataset.metadata if as_json else {})}, as_json)


def export(
    source: Annotated[str, typer.Argument(help="A dataset, or an agent file.")],
    output: options.Output,
    format: Annotated[
        str | None, typer.Option(help="csv, tsv, parquet or minari. By default, told from the output's name.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write a dataset as a table, or an agent as ONNX.

    A dataset becomes CSV, TSV, Parquet or a Minari folder. An agent becomes .onnx, and a tree also .sql or .json.
    """
    if is_agent(Path(source)):
        options.check_output(output, force, Path(source))
        load_agent(source).export(output)
        report({"file": str(output), "format": output.suffix[1:].lower()}, as_json)
        return
    format = chosen_format(output, format)
    if format == "minari":
        check_folder(output, force)
    else:
        options.check_output(output, force, Path(source))
    dataset = load_dataset(source)
    export_dataset(dataset, output, format=format)
    report({"file": str(output), "format": format, **outline(dataset)}, as_json)
