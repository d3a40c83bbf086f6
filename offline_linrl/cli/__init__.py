"""The `offline-linrl` command."""

import io
import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from offline_linrl._display.terminal import complain
from offline_linrl._util.errors import OfflineLinRLError
from offline_linrl._util.signals import exiting_cleanly
from offline_linrl._version import __version__
from offline_linrl.cli import _agents, _data, _demo, _estimates, _experiment, _logs, _trust
from offline_linrl.cli._help import GroupedCommand
from offline_linrl.data._tables.roles.columns import UnnamedColumnsError
from offline_linrl.envs._loading import run_file

__all__ = ["main"]

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    _demo.demo,
    _data.collect,
    _data.inspect,
    _agents.fit,
    _agents.evaluate,
    _logs.import_,
    _logs.export,
    _estimates.estimate,
    _trust.improve,
    _estimates.compare,
    _trust.recommend,
    _experiment.experiment,
):
    _app.command(_command.__name__.rstrip("_"), cls=GroupedCommand)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"offline-linrl {__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
    imports: Annotated[
        list[Path] | None, typer.Option("--import", metavar="FILE.py", help="Run this first, to register your classes.")
    ] = None,
) -> None:
    """Offline reinforcement learning with linear features. Start with `offline-linrl demo`."""
    for path in imports or ():
        run_file(path)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    complain("warning", str(message))


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. A user's mistake gives one message and a non-zero status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # What the terminal cannot show is spelled out.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), exiting_cleanly():
        warnings.showwarning = _show_warning
        try:
            _app(arguments, prog_name="offline-linrl")
        except UnnamedColumnsError as error:
            complain("error", error.after(shlex.join(["offline-linrl", *(arguments or sys.argv[1:])])))
            sys.exit(1)
        except (OfflineLinRLError, OSError) as error:
            complain("error", str(error))
            sys.exit(1)
        except MemoryError:
            complain("error", "Out of memory. Use fewer features or less data at once.")
            sys.exit(1)
