"""The commands. The library loads only once one runs, so that --help answers at once."""

import inspect
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import attrs
from cyclopts import Parameter

import dfa4sil
from dfa4sil.cli import (
    associating,  # noqa: F401
    checking,  # noqa: F401  (adds its commands)
    measuring,
    outcomes,
    values,
)
from dfa4sil.cli.app import app
from dfa4sil.cli.console import complain, say
from dfa4sil.cli.flags import as_flags
from dfa4sil.cli.options import Model, Preparing, Reading, Running, given
from dfa4sil.cli.outputs import claim, make_folder
from dfa4sil.cli.values import Codes, MaybeWhole, Names, Switch, Whole
from dfa4sil.errors import Dfa4silError

if TYPE_CHECKING:
    from dfa4sil.results import Fit

DEMO_FOLDER = Path("dfa4sil-demo")
_DEMO_SEED = 1
_DEMO_CREDIT = (
    "pbcseq: liver tests from the Mayo Clinic trial in primary biliary cholangitis\n"
    "(Murtaugh et al., 1994; Therneau and Grambsch; from the R package survival)."
)
_READING, _PREPARING, _MODEL, _RUNNING = Reading(), Preparing(), Model(), Running()

Output = Annotated[Path, Parameter(alias="-o")]
Factors = Annotated[Whole, Parameter(alias="-k")]
Overwrite = Annotated[Switch, Parameter(alias="--force")]


@app.command(sort_key=0)
def demo(
    *,
    output: Output = DEMO_FOLDER,
    factors: Factors = 2,
    resamples: MaybeWhole = None,
    survival: bool = True,
    overwrite: Overwrite = False,
    model: Model = _MODEL,
    running: Running = _RUNNING,
) -> None:
    """Fit the bundled liver-disease cohort, and save the fit, a figure and a report.

    Args:
        output: The folder to write into. In the default one, an earlier demo is replaced.
        factors: The number of factors.
        resamples: Refits on halves of the subjects, which show how stable each factor is.
        survival: Also relate the factors to death, and cross-validate the three-year risks.
        overwrite: Replace an earlier demo in another folder.
    """
    folder = make_folder(output)
    saved, page = folder / "pbcseq.nc", folder / "pbcseq-report.html"
    claim([saved, _figure_beside(saved), page], overwrite or output == DEMO_FOLDER)
    say(_DEMO_CREDIT)
    study = dfa4sil.datasets.pbcseq().transform("log")
    say(f"{study!r}\n")
    model = attrs.evolve(model, preset=model.preset or "robust")
    options = (
        {"seed": _DEMO_SEED} | model.plugins() | running.options() | given(resamples=resamples)
    )
    result = _fit_and_save(study, factors, options, saved, drawn=True)
    _draw(result, _figure_beside(saved), by="status")
    shown = outcomes.of_the_demo(result, running) if survival else {}
    title = "Primary biliary cholangitis"
    _report(result, page, by="status", title=title, note=_DEMO_CREDIT, **shown)


@app.command(sort_key=1)
def check(
    table: Path, /, *, reading: Reading = _READING, preparing: Preparing = _PREPARING
) -> None:
    """Show how a table is understood, without fitting.

    Given only a file that does not read as it is, describe it and suggest the options.

    Args:
        table: A text file, a workbook, or a file of R, SAS, SPSS, Stata, Parquet and others.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            study = preparing.read(table, reading)
    except Dfa4silError:
        if (reading, preparing) != (_READING, _PREPARING) or not _suggest(table):
            raise
        return
    # The description holds the notes, so they need not be told twice.
    for warning in caught:
        if not set(str(warning.message).splitlines()) <= set(study.notes):
            complain("Warning", str(warning.message))
    text = study.describe()
    for note in study.notes:
        text = text.replace(note, as_flags(note))
    say(text)
    twins = dfa4sil.analysis.redundant_biomarkers(study, threshold=0.95)
    if len(twins):
        say("\nNear-duplicates, which can take over a factor; --ignore leaves a biomarker out")
        for row in twins.head(20).itertuples():
            say(f"  {row.biomarker!r} repeats {row.repeats!r} (correlation {row.correlation:.2f})")
        if len(twins) > 20:
            say(f"  and {len(twins) - 20:,} more")


@app.command(sort_key=2)
def fit(
    table: Path,
    /,
    *,
    output: Output,
    factors: Annotated[MaybeWhole, Parameter(alias="-k")] = None,
    resamples: MaybeWhole = None,
    penalty: str | None = None,
    by: str | None = None,
    follow_up: str | None = None,
    figure: bool = True,
    report: Path | None = None,
    overwrite: Overwrite = False,
    checkpoint: Path | None = None,
    time_limit: float | None = None,
    reading: Reading = _READING,
    preparing: Preparing = _PREPARING,
    model: Model = _MODEL,
    running: Running = _RUNNING,
) -> None:
    """Fit your own table, print a summary, and save the fit and a figure.

    Args:
        table: A text file, a workbook, or a file of R, SAS, SPSS, Stata, Parquet and others.
        output: The NetCDF file to write, such as fit.nc.
        factors: The number of factors. Default: chosen from the data.
        resamples: Refits on halves of the subjects, for each factor's stability and for wider
            intervals. Default: 20 with --preset robust, and else none.
        penalty: The weight of the roughness penalty, or cv to cross-validate it.
        by: The covariate that groups subjects in the figure and the report.
        follow_up: The covariate with the time at which follow-up ended. Default: the last visit.
        figure: Save the trajectories beside the fit, as NAME-trajectories.png.
        report: Write an HTML report to this file too.
        overwrite: Replace files that exist.
        checkpoint: A file to keep progress in. The same command resumes from it.
        time_limit: Seconds after which the fit stops with an error.
    """
    picture = _figure_beside(output) if figure else None
    inputs = [*reading.files(table), *preparing.files().values()]
    claim([output, picture, report], overwrite, inputs)
    claim([output, picture, report, checkpoint], True, inputs)
    options = model.plugins() | running.options()
    options |= given(resamples=resamples, checkpoint=checkpoint, time_limit=time_limit)
    if penalty is not None:
        options["penalty"] = values.penalty(penalty)
    ends = None if follow_up == "last_visit" else follow_up
    study = preparing.read(
        table, reading, by, ends, *_mean_by(options), *measuring.covariates(options)
    )
    view = given(by=by, follow_up=follow_up)
    if view:
        from dfa4sil.plots.groups import check_view

        check_view(study, **view)
    say(f"{study!r}\n")
    result = _fit_and_save(study, factors, options, output, drawn=figure or report is not None)
    if picture is not None:
        _draw(result, picture, **view)
    if report is not None:
        _report(result, report, **view)


@app.command(sort_key=3)
def cv(
    table: Path,
    /,
    *,
    factors: Annotated[Names, Parameter(alias="-k")],
    penalty: Names = None,
    folds: MaybeWhole = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    figure: Path | None = None,
    overwrite: Overwrite = False,
    checkpoint: Path | None = None,
    reading: Reading = _READING,
    preparing: Preparing = _PREPARING,
    model: Model = _MODEL,
    running: Running = _RUNNING,
) -> None:
    """Cross-validate the number of factors and the roughness penalty.

    Args:
        table: A text file, a workbook, or a file of R, SAS, SPSS, Stata, Parquet and others.
        factors: The numbers of factors to try, as 2,3,4 or 2-4.
        penalty: The penalties to try, as 0,0.5,3. Default: 0, and 17 from 0.018 to 55.
        folds: The number of folds of subjects. Default: 5.
        output: A CSV file for the table of scores.
        figure: A PNG, SVG or PDF file for the curves.
        overwrite: Replace files that exist.
        checkpoint: A file to keep finished folds in. The same command resumes from it.
    """
    inputs = [*reading.files(table), *preparing.files().values()]
    claim([output, figure], overwrite, inputs)
    claim([output, figure, checkpoint], True, inputs)
    from dfa4sil import analysis, plots
    from dfa4sil.plots import canvas

    if figure is not None:
        canvas.check_format(figure)
    sizes = values.counts("--factors", factors or [])
    options = model.plugins() | running.options() | given(folds=folds, checkpoint=checkpoint)
    if penalty is not None:
        options["penalty"] = values.numbers("--penalty", penalty)
    study = preparing.read(table, reading, *_mean_by(options), *measuring.covariates(options))
    say(f"{study!r}\n")
    result = analysis.cross_validate(study, sizes, **options)
    scores = analysis.cross_validation_table(result)
    if output is not None:
        analysis.write_csv(scores, output)
    # The file has every column; these fit a terminal.
    shown = scores[["predictor", "n_factors", "penalty", "mae", "mae_se", "coverage"]].assign(
        n_factors=scores["n_factors"].astype(float),
        joint_log_density=scores["joint_log_density"],
        best=scores["recommended"].map({True: "*", False: ""}),
    )
    say(shown.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    say(f"\n{result.attrs['verdict']} The seed was {result.attrs['seed']}.")
    if output is not None:
        say(f"Saved the scores: {output}")
    if figure is not None:
        canvas.save(lambda: plots.cross_validation(result), figure)
        say(f"Saved the curves: {figure}")


@app.command(sort_key=4)
def report(
    fit: Path,
    /,
    *,
    output: Output,
    by: str | None = None,
    adjust: Names = None,
    formula: str | None = None,
    follow_up: str | None = None,
    title: str | None = None,
    top: MaybeWhole = None,
    pathways: Path | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one self-contained HTML report of a saved fit.

    Args:
        fit: A file from `dfa4sil fit`; or from `survival` or `predictor`, to show that model too.
        output: The HTML file to write.
        by: The covariate that groups subjects. Default: up to three with a few levels.
        adjust: Covariates for which the groups' tests and curves are adjusted, as age,sex.
        formula: The terms to test in place of the groups, as "arm * time + age".
        follow_up: The covariate with the time at which follow-up ended. Default: the last visit.
        title: The report's heading.
        top: The biomarkers listed for each factor. Default: 10.
        pathways: A GMT file to test each factor's top biomarkers against.
        overwrite: Replace the file if it exists.
    """
    claim([output], overwrite, [fit, *filter(None, [pathways])])
    options = given(by=by, follow_up=follow_up, title=title, top=top, pathways=pathways)
    options |= given(adjust=adjust, formula=formula)
    result, model = outcomes.load_both(fit)
    _report(result, output, **options, outcome=model)


@app.command(sort_key=5)
def export(
    fit: Path,
    /,
    *,
    output: Output,
    by: str | None = None,
    adjust: Names = None,
    times: Codes = None,
    level: float | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a saved fit's results as tidy CSV tables.

    Args:
        fit: A file from `dfa4sil fit`.
        output: The folder to write into.
        by: A covariate, for a table of its groups' mean trajectories.
        adjust: Covariates that those are adjusted for, as age,sex.
        times: The times of the trajectories, as 0,7,14.
        level: The probability within each interval. Default: 0.95.
        overwrite: Replace tables that exist.
    """
    from dfa4sil import analysis
    from dfa4sil.analysis.export import write_tables

    grid = times and values.numbers("--times", times)
    options = given(by=by, adjust=adjust, level=level, times=grid)
    result, folder = outcomes.load_both(fit)[0], make_folder(output)
    claim([folder / "loadings.csv"], overwrite, [fit])
    tables = analysis.tidy_tables(result, **options)
    claim([folder / f"{name}.csv" for name in tables], overwrite, [fit])
    for frame, path in zip(tables.values(), write_tables(tables, folder), strict=True):
        say(f"Saved {len(frame):>9,} rows: {path}")


@app.command(sort_key=6)
def plugins() -> None:
    """List the installed kernels, means, priors, engines and other plugins."""
    table, defaults = dfa4sil.plugins(), inspect.signature(dfa4sil.fit).parameters
    width = max(map(len, table["name"]), default=0)
    for kind, rows in table.groupby("kind"):
        say(kind)
        for row in rows.itertuples():
            mark = "*" if row.name == defaults[kind].default else " "
            say(f" {mark} {row.name:<{width}}  {row.summary} [{row.package} {row.version}]")
    say("\n* is the default.")


def _suggest(table: Path) -> bool:
    """Describe the file and suggest a call. False if its roles were clear, and it has a fault."""
    from dfa4sil.study.reading.calls import spell_call
    from dfa4sil.study.reading.suggestion import suggest_call

    found = suggest_call(table)
    call = spell_call(table, found.arguments)
    say("\n".join(found.description))
    say(f"\nThe columns' roles are guesses. If they are right, read it with\n  {as_flags(call)}")
    say(f"or in Python\n  dfa4sil.{call}\n")
    if found.has_default_roles:
        return False
    for remark in found.remarks:
        say(as_flags(remark))
    return True


def _figure_beside(saved: Path) -> Path:
    return saved.parent / f"{saved.stem}-trajectories.png"


def _mean_by(options: dict[str, Any]) -> tuple[str, ...]:
    """The covariates in a mean such as trend:by=outcome."""
    return options["mean"].covariates() if "mean" in options else ()


def _fit_and_save(
    study: "dfa4sil.Study", k: int | None, options: dict[str, Any], path: Path, drawn: bool
) -> "Fit":
    """If it is to be `drawn`, a first run's helpers compile for that while the fit runs."""
    began = time.monotonic()
    try:
        from dfa4sil.runtime.compile_ahead import compile_ahead
        from dfa4sil.start.loops_used import TRAJECTORY_LOOPS

        with compile_ahead(TRAJECTORY_LOOPS if drawn else ()):
            result = dfa4sil.fit(study, k, **options)
    except BaseException as error:
        # Shown after Ctrl-C, whatever kind of error that became.
        if "checkpoint" in options:
            error.add_note(f"Run the same command again to resume from {options['checkpoint']}.")
        else:
            error.add_note("Nothing was saved. With --checkpoint FILE, `dfa4sil fit` can resume.")
        raise
    # Saved first: nothing that follows, a closed pipe included, may cost the fit.
    result.save(path)
    say(f"{result!r}\n\nFitted in {time.monotonic() - began:.1f} s.\nSaved the fit: {path}")
    return result


def _draw(result: "Fit", path: Path, **view: Any) -> None:
    from dfa4sil.plots import canvas, trajectories

    canvas.save(lambda: trajectories(result, **view), path)
    say(f"Saved the trajectories: {path}")


def _report(result: "Fit", path: Path, **options: Any) -> None:
    result.report(path, **options)
    say(f"Saved the report: {path}")
