"""The command that runs an experiment."""

from pathlib import Path
from typing import Annotated

import typer

from offline_linrl._display.terminal import complain, print_json, records, say, table
from offline_linrl._runtime.cluster import connect
from offline_linrl.cli import _options as options
from offline_linrl.experiments._journal import OUTPUTS
from offline_linrl.experiments._run import run_spec
from offline_linrl.experiments._spec import read_spec


def experiment(
    file: Annotated[Path, typer.Argument(help="A TOML file: environments, agents, episodes and trials.")],
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", help="The folder. By default, results/NAME.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="How many processes. By default, one a core.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Start afresh, replacing what is in the folder.")] = False,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Run a sweep of agents from a TOML file.

    All agents get the same datasets. It writes a CSV and plots. Run it again to go on after an interruption.
    """
    spec = read_spec(file)
    folder = output or Path("results", file.stem)
    try:
        with connect(scheduler) as client:
            results = run_spec(spec, folder, workers, force, client)
    except KeyboardInterrupt:
        complain("interrupted", f"The finished trials are kept in {folder}. Run the same command to go on.")
        raise typer.Exit(130) from None
    keys = ["environment", "agent", *spec.swept, "episodes", "metric"]
    summary = results.groupby(keys, sort=False, dropna=False)["value"].agg(["mean", "std"]).reset_index()
    files = [str(folder / name) for name in OUTPUTS]
    rows = records(summary)
    if as_json:
        print_json({"files": files, "summary": rows})
        return
    table([{**row, "mean": round(row["mean"], 9)} for row in rows if row["episodes"] == max(spec.episodes)])
    say()
    say(f"Wrote {', '.join(files)}.")
