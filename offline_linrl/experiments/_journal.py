"""Finished trials, one JSON line each, so that an interrupted experiment can go on."""

import json
from collections.abc import Iterable
from pathlib import Path

from offline_linrl._util import FileError
from offline_linrl._util.files import write_file
from offline_linrl.experiments._trials import Outcome, Trial

RESULTS, PNG, SVG = "results.csv", "plot.png", "plot.svg"
OUTPUTS = (RESULTS, PNG, SVG)


def _lines(outcomes: Iterable[Outcome]) -> str:
    return "".join(json.dumps(outcome) + "\n" for outcome in outcomes)


class Journal:
    """The file of finished trials in a folder. Its first line is the fingerprint of the experiment they belong to."""

    def __init__(self, folder: Path, fingerprint: str, force: bool) -> None:
        self.path = folder / "trials.jsonl"
        self.done: dict[Trial, Outcome] = {}
        if folder.exists() and not folder.is_dir():
            raise FileError(f"{folder}: is a file, but the results need a folder. Give another name.")
        head = json.dumps({"experiment": fingerprint})
        lines = self.path.read_text(errors="replace").splitlines() if self.path.exists() and not force else []
        has_results = any((folder / name).exists() for name in (self.path.name, *OUTPUTS))
        if has_results and lines[:1] != [head] and not force:
            raise FileError(
                f"{folder}: holds the results of another experiment, or of another version of this one. Pass --force "
                "(force=True) to start afresh, or give another folder."
            )
        for line in lines[1:]:
            try:
                trial, metric, values = json.loads(line)
                self.done[Trial(*trial)] = Outcome(Trial(*trial), metric, values)
            except (ValueError, TypeError):  # A line cut short by the interruption.
                continue
        folder.mkdir(parents=True, exist_ok=True)
        write_file(self.path, f"{head}\n{_lines(self.done.values())}")

    def add(self, outcomes: list[Outcome]) -> None:
        try:
            with self.path.open("a") as file:
                file.write(_lines(outcomes))
        except OSError as error:
            raise FileError(
                f"{self.path}: could not be written ({error.strerror}). Earlier trials are kept: run it again to go on."
            ) from error
