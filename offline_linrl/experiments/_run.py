"""Running an experiment."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from offline_linrl._display.progress import progress
from offline_linrl._runtime import cluster, threads
from offline_linrl._util import PathLike, checks
from offline_linrl._util.files import as_path, write_file
from offline_linrl.experiments._journal import PNG, RESULTS, SVG, Journal
from offline_linrl.experiments._spec import LABEL_COLUMNS, RESERVED, TRIAL_COLUMNS, Spec, read_spec
from offline_linrl.experiments._trials import Outcome, Trial, run_trials

_MAX_BATCH = 20


def run(
    experiment: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    workers: int | None = None,
    force: bool = False,
    client: Any = None,
) -> Any:
    """Run every agent on the same datasets, for each environment, episode count and trial.

    Parameters
    ----------
    experiment
        The path of a TOML file, or a dict of the same shape, in which environments and agents may also be classes
        or functions that make them.
    output
        A folder for results.csv, plot.png and plot.svg. Finished trials are kept there, so the same call goes on
        after an interruption.
    workers
        The number of processes; by default one a core. It does not change the results.
    force
        Start afresh, even if the folder holds other results.
    client
        A `dask.distributed.Client` whose workers are to run the trials.

    Returns
    -------
    A pandas data frame with one row for each environment, agent, episode count and trial.
    """
    return run_spec(read_spec(experiment), output, workers, force, client)


def run_spec(spec: Spec, output: PathLike | None, workers: int | None, force: bool, client: Any) -> Any:
    workers = threads.cores() if workers is None else checks.integer("workers", workers)
    workers = workers if client is None else len(cluster.workers(client))
    journal = None if output is None else Journal(as_path(output), spec.fingerprint(), force)
    done = journal.done if journal else {}
    trials = [
        Trial(environment, count, number)
        for environment in range(len(spec.environments))
        for count in spec.episodes
        for number in range(spec.trials)
    ]
    left = [trial for trial in trials if trial not in done]
    with progress("Trials", len(trials)) as advance:
        advance(len(trials) - len(left))
        for outcomes in _execute(spec, _batches(left, workers), workers, client):
            if journal:
                journal.add(outcomes)
            done.update((outcome.trial, outcome) for outcome in outcomes)
            advance(len(outcomes))
    results = _tidy(spec, [done[trial] for trial in trials])
    if output is not None:
        _write(spec, results, as_path(output))
    return results


def _batches(trials: list[Trial], workers: int) -> list[list[Trial]]:
    """Each batch is of one environment, and small enough for every worker to get many."""
    size = max(1, min(_MAX_BATCH, len(trials) // (16 * workers)))
    batches = []
    for _, group in groupby(trials, key=lambda trial: trial.environment):
        same_environment = list(group)
        batches += [same_environment[span] for span in threads.slices(len(same_environment), size)]
    return batches


def _execute(spec: Spec, batches: list[list[Trial]], workers: int, client: Any) -> Iterator[list[Outcome]]:
    if client is not None:
        yield from cluster.in_order(client, cluster.packed(partial(run_trials, spec)), batches)
        return
    from joblib import Parallel, delayed

    parallel = Parallel(max(1, min(workers, len(batches))), return_as="generator_unordered", batch_size=1)
    yield from parallel(delayed(run_trials)(spec, batch) for batch in batches)


def _tidy(spec: Spec, outcomes: list[Outcome]) -> Any:
    """The table of results, with one row for each agent in each trial."""
    import pandas as pd

    rows = []
    for trial, metric, scores in outcomes:
        environment = spec.environments[trial.environment]
        for agent, score in zip(spec.agents, scores, strict=True):
            cells = environment.label, agent.label, trial.episodes, trial.number, metric, score
            point = {
                key: setting if isinstance(setting, int | float | str) else str(setting)
                for key, setting in (environment.point | agent.point).items()
            }
            rows.append(dict(zip(RESERVED, cells, strict=True)) | point)
    return pd.DataFrame(rows, columns=[*LABEL_COLUMNS, *spec.swept, *TRIAL_COLUMNS])


def _write(spec: Spec, results: Any, folder: Path) -> None:
    from offline_linrl.data._tables.sources.writing import write_table
    from offline_linrl.experiments._plots import plot

    write_table(results, folder / RESULTS)
    png, svg = plot(spec, results)
    write_file(folder / PNG, png)
    write_file(folder / SVG, svg)
