"""The commands that check a saved fit, ask how its factors are related, or simulate from it."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

import dfa4sil
from dfa4sil.cli import values
from dfa4sil.cli.app import app
from dfa4sil.cli.console import say
from dfa4sil.cli.flags import as_flags
from dfa4sil.cli.options import given
from dfa4sil.cli.outcomes import load_both
from dfa4sil.cli.outputs import claim, make_folder
from dfa4sil.cli.values import Codes, MaybeWhole, Switch

if TYPE_CHECKING:
    import pandas as pd

MaybeOutput = Annotated[Path | None, Parameter(alias="-o")]
Overwrite = Annotated[Switch, Parameter(alias="--force")]
_FIGURES = ("residuals", "variance_components", "posterior_predictive")


@app.command(sort_key=4.5)
def diagnose(
    fit: Path,
    /,
    *,
    output: MaybeOutput = None,
    top: MaybeWhole = None,
    overwrite: Overwrite = False,
) -> None:
    """Check a saved fit against its data: the worst cells, and the variance components.

    Args:
        fit: A file from `dfa4sil fit`.
        output: A folder for all residuals and components, and for three figures.
        top: The number of cells to name. Default: 10.
        overwrite: Replace files that exist.
    """
    from dfa4sil import analysis

    result, files = load_both(fit)[0], [f"{name}.csv" for name in _FIGURES[:2]]
    files += [f"{name}.png" for name in _FIGURES]
    paths = [] if output is None else [make_folder(output) / name for name in files]
    claim(paths, overwrite, [fit])
    say("The values furthest from their predictions; a residual is in standard deviations")
    _show(analysis.worst_cells(result, **given(top=top)))
    shares = result.variance_components().to_dataframe()["share"].unstack(sort=False)
    say("\nShares of a biomarker's variance")
    _show(shares.agg(["min", "mean", "max"]).round(2).rename_axis("biomarkers").reset_index())
    if not paths:
        return
    from dfa4sil import plots
    from dfa4sil.plots import canvas

    cells = result.residuals().to_dataframe().dropna().reset_index()
    analysis.write_csv(cells[["subject", "time", "biomarker", "residual"]], paths[0])
    analysis.write_csv(shares, paths[1])
    for name, path in zip(_FIGURES, paths[2:], strict=True):
        canvas.save(partial(getattr(plots, name), result), path)
    say(f"\nSaved in {output}: {', '.join(files)}")


@app.command(sort_key=4.6)
def correlations(
    fit: Path,
    /,
    *,
    lag: Codes = None,
    cross_loadings: float | None = None,
    level: float | None = None,
    output: MaybeOutput = None,
    overwrite: Overwrite = False,
) -> None:
    """Show the correlation of each pair of factors.

    Args:
        fit: A file from `dfa4sil fit`.
        lag: How much later `factor` is than `other_factor`, as 0,7,14. Default: 0.
        cross_loadings: Let the bounds span cross-loadings of up to this size too, such as 0.3.
        level: The probability within each interval. Default: 0.95.
        output: A CSV file for the table.
        overwrite: Replace the file if it exists.
    """
    from dfa4sil.results.naming import with_factor_columns

    claim([output], overwrite, [fit])
    result, lags = load_both(fit)[0], values.numbers("--lag", lag or ["0"])
    found = result.cross_correlation(lags, **given(cross_loadings=cross_loadings, level=level))
    table = found.to_dataframe(["factor", "other_factor", "lag"]).reset_index()
    table = table.query("factor < other_factor or lag != 0")
    notes = [text for name, text in found.attrs.items() if name.endswith("note")]
    _show(with_factor_columns(result, table), output, *notes)


@app.command(sort_key=4.7)
def lead_lag(
    fit: Path,
    /,
    *,
    level: float | None = None,
    seed: MaybeWhole = None,
    output: MaybeOutput = None,
    overwrite: Overwrite = False,
) -> None:
    """Test whether one factor follows another, and estimate the delay.

    Args:
        fit: A file from `dfa4sil fit`.
        level: The probability within each interval. Default: 0.95.
        seed: Fixes the test's random signs. Default: the fit's.
        output: A CSV file for the table.
        overwrite: Replace the file if it exists.
    """
    claim([output], overwrite, [fit])
    table = dfa4sil.analysis.lead_lag(load_both(fit)[0], **given(level=level, seed=seed))
    _show(table, output, table.attrs["note"])


@app.command(sort_key=5.5)
def simulate(
    fit: Path,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")],
    n_subjects: Annotated[MaybeWhole, Parameter(alias="-n")] = None,
    seed: MaybeWhole = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a table that is simulated from a saved fit, on the fitted scale.

    Args:
        fit: A file from `dfa4sil fit`.
        output: The CSV file to write. It holds the fitted subjects' covariates and visit times.
        n_subjects: Default: as many as were fitted.
        seed: Fixes the result. By default one is drawn and printed.
        overwrite: Replace the file if it exists.
    """
    claim([output], overwrite, [fit])
    study, truth = dfa4sil.simulate(load_both(fit)[0], n_subjects, seed=seed)
    dfa4sil.analysis.write_csv(study.to_dataframe(mark_censored=True), output)
    say(f"{study!r}\nSaved the simulated study, of seed {truth.seed}: {output}")


def _show(table: "pd.DataFrame", output: Path | None = None, *notes: str) -> None:
    if output is not None:
        dfa4sil.analysis.write_csv(table, output)
    say(table.to_string(index=False, float_format="{:.4g}".format) if len(table) else "No rows.")
    for note in notes:
        say(f"\n{as_flags(note)}")
    if output is not None:
        say(f"Saved the table: {output}")
