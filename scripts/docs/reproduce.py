"""Runs the experiments of docs/paper.md, redraws its figures, and prints its numbers.

python -m scripts.docs.reproduce [NAME ...]
"""

import shutil

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter

import offline_linrl as ol
from offline_linrl._display.plotting import COLOURS, figure, render
from scripts import ROOT
from scripts.common.console import parser_for

EXPERIMENTS = ROOT / "scripts" / "experiments"
FIGURES = ROOT / "docs" / "figures"
SIZES = ["episodes", "dimension", "horizon"]


def exponents(means: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """The least-squares exponents of a power law in the keys."""
    logs = np.log(means[keys].to_numpy(float))
    coefficients, *_ = np.linalg.lstsq(np.column_stack([logs, np.ones(len(logs))]), np.log(means["value"]))
    return coefficients[:-1].round(2)


def report_rates(name: str, results: pd.DataFrame) -> None:
    """Print a lower-bound experiment's fitted exponents, and draw all its sizes against the theory's rate."""
    means = results.groupby(SIZES, as_index=False)["value"].mean()
    print("exponents in K, d, H:", exponents(means, SIZES))
    corrected = means.assign(value=means["value"] * means["dimension"] / (means["dimension"] - 2))
    print("with d/(d - 2) divided out:", exponents(corrected, SIZES))
    rate = means["dimension"] ** 1.5 * means["horizon"] / np.sqrt(means["episodes"])
    with figure(5.2, 3.6) as drawing:
        axes = drawing.subplots()
        for colour, marker, (dimension, rows) in zip(COLOURS, "os^", means.groupby("dimension"), strict=False):
            axes.loglog(rate[rows.index], rows["value"], marker, color=colour, label=f"d = {dimension}")
        ends = np.array([rate.min(), rate.max()])
        axes.loglog(ends, ends * np.median(means["value"] / rate), "--", color=COLOURS[7], label="Slope 1")
        axes.set(
            xlabel="$d^{1.5} H / \\sqrt{K}$", ylabel=results["metric"][0].capitalize(), title=results["environment"][0]
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.legend()
        (FIGURES / f"{name}.png").write_bytes(render(drawing, "png"))


def print_game_exponents(results: pd.DataFrame) -> None:
    large_logs = results[results["episodes"] >= 1000]
    means = large_logs.groupby(["environment", "agent", "episodes"], as_index=False)["value"].mean()
    for (environment, agent), curve in means.groupby(["environment", "agent"]):
        print("exponent in K from 1,000 on:", environment, agent, exponents(curve, ["episodes"]))


def reproduce(name: str) -> None:
    folder = ROOT / "results" / name
    results = ol.experiments.run(EXPERIMENTS / f"{name}.toml", folder)
    print(f"\n{name}")
    if name.startswith("lower-bound"):
        report_rates(name, results)
        return
    shutil.copy(folder / "plot.png", FIGURES / f"{name}.png")
    keys = [key for key in results.columns if key not in ("agent", "trial", "metric", "value")]
    print(results.pivot_table("value", keys, "agent", sort=False).round(3).to_string())
    if name == "games":
        print_game_exponents(results)


def main() -> None:
    names = [file.stem for file in sorted(EXPERIMENTS.glob("*.toml"))]
    parser = parser_for(__doc__)
    parser.add_argument("names", nargs="*", default=names, help=", ".join(names))
    for name in parser.parse_args().names:
        reproduce(name)


if __name__ == "__main__":
    main()
