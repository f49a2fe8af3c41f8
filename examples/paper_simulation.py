"""The paper's simulation figure: StEM against MCEM, in time and in MAD, by sample size.

    python examples/paper_simulation.py --quick     # under a minute
    python examples/paper_simulation.py             # 100 replicates: a few core-hours

Runs are kept in the output folder, so the same command resumes an interrupted study.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

import dfa4sil
from dfa4sil.simulation import comparison_table
from dfa4sil_plugins.engines import MCEM

SIZES = [10, 25, 50, 100, 150, 250]
# MAD is settled before the final chains start, so they are short, and the same for every engine.
CHAINS = {"chains": 2, "draws": 100, "warmup": 30, "max_sweeps": 100}
COLOURS = ["#0072B2", "#D55E00", "#E69F00", "#CC79A7", "#009E73"]


def draw(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplot_mosaic("AB\nCC")
    sizes, settings = result["n_subjects"].to_numpy(), result["setting"].to_numpy()
    width = 0.8 / len(settings)
    for i, setting in enumerate(settings):
        runs, colour = result.sel(setting=setting), COLOURS[i % len(COLOURS)]
        for panel, name in (("A", "engine_cpu_seconds"), ("B", "cpu_seconds")):
            mean, se = runs[f"{name}_mean"], runs[f"{name}_se"]
            axes[panel].errorbar(sizes, mean, se, fmt="o-", ms=4, color=colour, label=setting)
        axes["C"].boxplot(
            [row[np.isfinite(row)] for row in runs["mad"].to_numpy()],
            positions=np.arange(len(sizes)) - 0.4 + (i + 0.5) * width,
            widths=0.8 * width,
            whis=(0, 100),
            patch_artist=True,
            boxprops={"facecolor": colour},
            medianprops={"color": "black"},
        )
    for panel, title in (("A", "A. The engine alone"), ("B", "B. The whole fit")):
        axes[panel].set(xlabel="Subjects", ylabel="CPU seconds (mean ± SE)", xticks=sizes)
        axes[panel].set_ylim(0, axes["B"].get_ylim()[1])
        axes[panel].set_title(title, loc="left")
    axes["A"].legend(frameon=False, loc="upper left")
    axes["C"].set(xlabel="Subjects", ylabel="MAD", yscale="log")
    axes["C"].set_xticks(range(len(sizes)), sizes)
    axes["C"].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes["C"].yaxis.set_minor_locator(NullLocator())
    axes["C"].yaxis.set_major_formatter("{x:g}")
    axes["C"].set_title("C. Error in the cross-correlations (whiskers span all runs)", loc="left")
    figure.suptitle(f"{result.sizes['replicate']} simulated data sets at each size")
    return figure


def table(result: xr.Dataset, title: str, name: str, error: str | None, digits: int) -> str:
    settings = result["setting"].to_numpy()
    lines = [f"| {title} | " + " | ".join(settings) + " |", "| --- " * (1 + len(settings)) + "|"]
    for n in result["n_subjects"].to_numpy():
        row = result.sel(n_subjects=n)
        cells = [f"{value:.{digits}f}" for value in row[name].to_numpy()]
        if error is not None:
            cells = [f"{c} ± {e:.{digits}f}" for c, e in zip(cells, row[error].data, strict=True)]
        lines.append(f"| n = {n} | " + " | ".join(cells) + " |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="3 replicates, n = 10 and 50, w = 5")
    parser.add_argument("--replicates", type=int, help="data sets at each size (100)")
    parser.add_argument("--sizes", type=int, nargs="+", help="numbers of subjects")
    parser.add_argument("--w", type=int, nargs="*", help="w at unit variance (5 8 10), or none")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="local processes (one for each core)")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to run on")
    parser.add_argument("--output", type=Path, default=Path(), help="a folder (this one)")
    given = parser.parse_args()
    limits = given.w if given.w is not None else [5] if given.quick else [5, 8, 10]
    # With a free scale MCEM reaches its cap of iterations first, so w makes no difference.
    settings = {"StEM": {}} | ({"MCEM, free scale": {"engine": MCEM()}} if limits else {})
    for w in limits:
        settings[f"MCEM, unit variance, w = {w}"] = {"engine": MCEM(w=w, rule="unit_variance")}
    given.output.mkdir(parents=True, exist_ok=True)

    with ExitStack() as stack:
        executor = None
        if given.scheduler:
            from distributed import Client

            executor = stack.enter_context(Client(given.scheduler))
        result = dfa4sil.compare(
            "paper",
            settings,
            n_subjects=given.sizes or ([10, 50] if given.quick else SIZES),
            replicates=given.replicates or (3 if given.quick else 100),
            seed=given.seed,
            path=given.output / "paper_simulation.nc",
            executor=executor,
            workers=given.workers,
            **CHAINS,
        )

    gaps = comparison_table(result, "mad", baseline="StEM") if limits else None
    result = result.sel(design="paper")
    draw(result).savefig(given.output / "paper_simulation.png", dpi=110)
    print(table(result, "Median MAD", "mad_median", "mad_median_se", 4))
    print(table(result, "Median MAD, true factors", "mad_oracle_median", None, 4))
    print(table(result, "Engine, CPU s", "engine_cpu_seconds_mean", "engine_cpu_seconds_se", 2))
    print(table(result, "Whole fit, CPU s", "cpu_seconds_mean", "cpu_seconds_se", 2))
    print(table(result, "Engine, sweeps", "engine_sweeps_mean", None, 0))
    print(table(result, "Engine, iterations", "iterations_mean", None, 0))
    if gaps is not None:
        print(f"MAD less StEM's on the same data sets:\n{gaps.round(4).to_string()}\n")
    print(f"Wrote paper_simulation.png and paper_simulation.nc in {given.output.resolve()}")


if __name__ == "__main__":
    main()
