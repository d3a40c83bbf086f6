"""Runs the experiments of docs/paper.md, redraws its figures, and prints its numbers.

python -m scripts.docs.reproduce [NAME ...]
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

import offline_linrl as ol
from offline_linrl._display.plotting import COLOURS, figure, render

ROOT = Path(__file__).parents[2]
FIGURES = ROOT / "docs" / "figures"


def exponents(means, keys):
    """The least-squares exponents of a power law in the keys."""
    logs = np.log(means[keys].to_numpy(float))
    return np.linalg.lstsq(np.column_stack([logs, np.ones(len(logs))]), np.log(means["value"]))[0][:-1].round(2)


def rates(name, results):
    """Fitted exponents, and one picture of all the sizes against the theory's rate."""
    means = results.groupby(["episodes", "dimension", "horizon"], as_index=False)["value"].mean()
    means["d - 2"] = means["dimension"] - 2
    print("exponents in K, d, H:", exponents(means, ["episodes", "dimension", "horizon"]))
    corrected = means.assign(value=means["value"] * means["dimension"] / means["d - 2"])
    print("with d/(d - 2) divided out:", exponents(corrected, ["episodes", "dimension", "horizon"]))
    rate = means["dimension"] ** 1.5 * means["horizon"] / np.sqrt(means["episodes"])
    with figure(5.2, 3.6) as drawing:
        axes = drawing.subplots()
        for colour, marker, (d, own) in zip(COLOURS, "os^", means.groupby("dimension"), strict=False):
            axes.loglog(rate[own.index], own["value"], marker, color=colour, label=f"d = {d}")
        ends = np.array([rate.min(), rate.max()])
        axes.loglog(ends, ends * np.median(means["value"] / rate), "--", color=COLOURS[7], label="Slope 1")
        axes.set(
            xlabel="$d^{1.5} H / \\sqrt{K}$", ylabel=results["metric"][0].capitalize(), title=results["environment"][0]
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.legend()
        (FIGURES / f"{name}.png").write_bytes(render(drawing, "png"))


def main():
    files = sorted((ROOT / "scripts" / "experiments").glob("*.toml"))
    for file in (file for file in files if file.stem in sys.argv[1:] or not sys.argv[1:]):
        folder = ROOT / "results" / file.stem
        results = ol.experiments.run(file, folder)
        print(f"\n{file.stem}")
        if file.stem.startswith("lower-bound"):
            rates(file.stem, results)
            continue
        shutil.copy(folder / "plot.png", FIGURES / f"{file.stem}.png")
        keys = [key for key in results.columns if key not in ("agent", "trial", "metric", "value")]
        print(results.pivot_table("value", keys, "agent", sort=False).round(3).to_string())
        if file.stem == "games":
            late = results[results["episodes"] >= 1000].groupby(["environment", "agent", "episodes"])["value"].mean()
            for key, own in late.reset_index().groupby(["environment", "agent"]):
                print("exponent in K from 1,000 on:", *key, exponents(own, ["episodes"]))


if __name__ == "__main__":
    main()
