"""The commands that relate a saved fit to an outcome."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import attrs
from cyclopts import Parameter

import dfa4sil
from dfa4sil.cli import values
from dfa4sil.cli.app import app
from dfa4sil.cli.console import complain, say
from dfa4sil.cli.options import Reading, Running, given
from dfa4sil.cli.outputs import claim
from dfa4sil.cli.values import Codes, MaybeWhole, Names, Switch
from dfa4sil.errors import Dfa4silError

if TYPE_CHECKING:
    from dfa4sil.analysis import Predictor, Survival
    from dfa4sil.study import Study

_READING = Reading()
Output = Annotated[Path, Parameter(alias="-o")]
MaybeOutput = Annotated[Path | None, Parameter(alias="-o")]
Overwrite = Annotated[Switch, Parameter(alias="--force")]
Time = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


@app.command(sort_key=5.1)
def survival(
    fit: Path,
    /,
    *,
    output: Output,
    time: str,
    event: str,
    cause: Names = None,
    competing: Names = None,
    entry: Time = None,
    adjust: Names = None,
    use: Names = None,
    figure: Path | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Relate a saved fit to the time to an event, and save the model.

    Args:
        fit: A file from `dfa4sil fit`, whose --covariates included those named here.
        output: The NetCDF file to write, such as risk.nc.
        time: The covariate with the time of the event, or of the end of follow-up.
        event: The covariate that says what happened then: 1 or 0, or labels.
        cause: The labels of the event.
        competing: The labels of events that rule it out. All others are censored.
        entry: When subjects came under observation: a time, or a covariate with each one's.
        adjust: Covariates to adjust for.
        use: What risks may use besides. Default: factors,levels,extremes,gaps,slopes.
        figure: A PNG, SVG or PDF file for the hazard ratios.
        overwrite: Replace files that exist.
    """
    _claim(output, figure, overwrite, [fit])
    options = given(cause=cause, competing=competing, entry=_time(entry), adjust=adjust, use=use)
    model = dfa4sil.analysis.survival(load_both(fit)[0], time, event, **options)
    _save(model, output)
    _draw(figure, "the hazard ratios", "hazard_ratios", model)


@app.command(sort_key=5.2)
def predictor(
    fit: Path,
    /,
    *,
    output: Output,
    outcome: str,
    until: Time = None,
    case: Names = None,
    adjust: Names = None,
    use: Names = None,
    figure: Path | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn a binary or numeric outcome from a saved fit, and save the model.

    Args:
        fit: A file from `dfa4sil fit`, whose --covariates included those named here.
        output: The NetCDF file to write.
        outcome: A covariate, or the word time.
        until: The last time that a prediction may see, or a covariate with each subject's.
        case: The labels whose chance is predicted. Default: the later of two.
        adjust: Covariates that may help to predict.
        use: What it may use besides. Default: factors,levels,extremes,gaps,averages.
        figure: A PNG, SVG or PDF file for what carries the prediction.
        overwrite: Replace files that exist.
    """
    _claim(output, figure, overwrite, [fit])
    options = given(until=_time(until), case=case, adjust=adjust, use=use)
    model = dfa4sil.analysis.predictor(load_both(fit)[0], outcome, **options)
    _save(model, output)
    _draw(figure, "what carries it", "importance", model)


@app.command(sort_key=5.3)
def validate(
    model: Path,
    table: Path | None = None,
    /,
    *,
    at: Codes = None,
    horizon: float | None = None,
    folds: MaybeWhole = None,
    seed: MaybeWhole = None,
    workers: MaybeWhole = None,
    progress: bool = True,
    output: MaybeOutput = None,
    figure: Path | None = None,
    report: Path | None = None,
    overwrite: Overwrite = False,
    reading: Reading = _READING,
) -> None:
    """Score a saved model on subjects that it never saw, beside a simple baseline.

    Args:
        model: A file from `dfa4sil survival` or `dfa4sil predictor`.
        table: Another cohort's raw values and outcomes. Default: cross-validation.
        at: For survival, the landmarks, as 365,730. Default: the quartiles of the visits' times.
        horizon: For survival, how far ahead risks look. Default: the median wait for the event.
        folds: The number of folds of subjects. Default: 5.
        seed: Fixes the folds and the intervals. Default: the fit's.
        workers: The cores to use. Default: all.
        progress: Show a bar on a terminal.
        output: A CSV file for the measures.
        figure: A PNG, SVG or PDF file for the calibration.
        report: An HTML report of the fit, the model and these scores.
        overwrite: Replace files that exist.
    """
    inputs = [model, *(reading.files(table) if table else ())]
    claim([output, figure, report], overwrite, inputs)
    _claim(output, figure, overwrite, inputs)
    loaded = _load_model(model)
    options = _for_survival(loaded, at=at and values.numbers("--at", at), horizon=horizon)
    options |= given(folds=folds, seed=seed, workers=workers, progress=progress)
    names = [loaded.settings.get(name) for name in ("time", "event", "entry", "outcome")]
    found = loaded.validate(table and _read(loaded, table, reading, *names), **options)
    _show(found)
    if output is not None:
        dfa4sil.analysis.write_csv(found.measures.reset_index(), output)
        say(f"Saved the measures: {output}")
    _draw(figure, "the calibration", "calibration", found)
    if report is not None:
        loaded.fit.report(report, outcome=loaded, validation=found)
        say(f"Saved the report: {report}")


@app.command(sort_key=5.4)
def predict(
    model: Path,
    table: Path,
    /,
    *,
    output: Output,
    at: Time = None,
    horizon: float | None = None,
    figure: Path | None = None,
    figure_of: str | None = None,
    overwrite: Overwrite = False,
    reading: Reading = _READING,
) -> None:
    """Give each subject of a table a risk or a prediction, for research.

    Args:
        model: A file from `dfa4sil survival` or `dfa4sil predictor`.
        table: The subjects' raw values. The model prepares them, and ignores later visits.
        output: The CSV file to write.
        at: For survival, the landmark, or a covariate with each subject's.
        horizon: For survival, how far ahead the risk looks.
        figure: For survival, a PNG, SVG or PDF file for one subject's risk as visits arrive.
        figure_of: That subject. Default: the first.
        overwrite: Replace files that exist.
    """
    _claim(output, figure, overwrite, [model, *reading.files(table)])
    loaded, landmark = _load_model(model), _time(at)
    _for_survival(loaded, at=at, horizon=horizon, figure=figure)
    if loaded.kind == "survival" and None in (at, horizon):
        raise Dfa4silError("A risk needs --at, the landmark, and --horizon, how far to look ahead.")
    if figure_of is not None and figure is None:
        raise Dfa4silError("--figure-of chooses the subject of --figure. Give that too.")
    history = _read(loaded, table, reading, landmark)
    subject = history.subjects[0] if figure_of is None else history.select([figure_of]).subjects[0]
    if loaded.kind == "survival":
        found = loaded.risk(history, landmark, horizon)
    else:
        found = loaded.predict(history, each_visit=loaded.settings["until"] is None)
    from dfa4sil.study.wording import count  # it loads NumPy, which --help does without

    rows = found.to_dataframe().reset_index()
    dfa4sil.analysis.write_csv(rows[["subject", *rows.columns.drop("subject")]], output)
    say(f"Saved {count(len(rows), 'prediction')} of {loaded.outcome}: {output}")
    _draw(figure, "the risk by visit", "risk_over_time", loaded, history, subject, horizon=horizon)


def of_the_demo(fit: "dfa4sil.Fit", running: Running) -> dict[str, Any]:
    """The report's options for death in pbcseq. Three folds keep the demo short."""
    shown: dict[str, Any] = {}
    try:
        model = dfa4sil.analysis.survival(
            fit, "futime", "status", cause="died", competing="transplant", adjust="age"
        )
        _show(shown.setdefault("outcome", model))
        options = given(workers=running.workers, progress=running.progress)
        _show(shown.setdefault("validation", model.validate(horizon=1096, folds=3, **options)))
    except Dfa4silError as error:  # the user's own model may not suit it, and the rest still serves
        complain("Warning", f"The demo's survival analysis stopped. {error}")
    return shown


def _show(result: object) -> None:
    """Its notes have been shown as warnings."""
    lines = [line for line in repr(result).splitlines() if not line.startswith("Note: ")]
    say("\n".join(["", *lines, ""]))


def _save(model: "Survival | Predictor", path: Path) -> None:
    model.save(path)
    _show(model)
    say(f"Saved the model: {path}")


def _draw(path: Path | None, what: str, name: str, *arguments: Any, **options: Any) -> None:
    if path is not None:
        from dfa4sil import plots

        plots.canvas.save(lambda: getattr(plots, name)(*arguments, **options), path)
        say(f"Saved {what}: {path}")


def _claim(output: Path | None, figure: Path | None, overwrite: bool, inputs: list[Path]) -> None:
    claim([output, figure], overwrite, inputs)
    if figure is not None:
        from dfa4sil.plots.canvas import check_format

        check_format(figure)


def _time(text: str | None) -> float | str | None:
    """A number, or else the name of a covariate."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def load_both(path: Path) -> tuple["dfa4sil.Fit", Any]:
    """A file's fit, and its outcome model or None."""
    found = dfa4sil.load(path)
    return (found, None) if isinstance(found, dfa4sil.Fit) else (found.fit, found)


def _load_model(path: Path) -> Any:
    if (model := load_both(path)[1]) is None:
        raise Dfa4silError(
            f"{path} is a fit, with no outcome. Make a model of it with `dfa4sil survival` or "
            "`dfa4sil predictor`."
        )
    return model


def _for_survival(model: Any, **options: Any) -> dict[str, Any]:
    if (options := given(**options)) and model.kind != "survival":
        raise Dfa4silError(f"--{min(options)} is for a survival model, and this is a predictor.")
    return options


def _read(model: Any, table: Path, reading: Reading, *needed: Any) -> "Study":
    """With the fitted study's column names, and the covariates that the model needs."""
    fitted = model.fit.study
    names = [*model.covariates, *(name for name in needed if isinstance(name, str))]
    names = [name for name in names if name not in ("time", fitted.time_column)]
    by_visit = [name for name in names if name in fitted.visit_covariates]
    defaults = {"subject": fitted.subject_column, "time": fitted.time_column}
    defaults = {name: value for name, value in defaults.items() if getattr(reading, name) == name}
    reading = attrs.evolve(
        reading, **defaults, visit_covariates=reading.visit_covariates or by_visit or None
    )
    # Unless they are named, a biomarker that happens to be constant here is dropped. A log-ratio
    # needs its other parts too, and a table that lacks some biomarkers is read for what it has.
    if reading.biomarkers is None and all(step.kind != "clr" for step in fitted.preparation):
        with contextlib.suppress(Dfa4silError):
            return attrs.evolve(reading, biomarkers=list(fitted.biomarkers)).read(table, *names)
    return reading.read(table, *names)
