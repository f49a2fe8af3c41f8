"""Tidy tables of a fit, and files that are safe to open in a spreadsheet."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dfa4sil.analysis.checks import check_fit
from dfa4sil.analysis.enrichment import factor_selection
from dfa4sil.analysis.factors import variance_by_view, variance_explained
from dfa4sil.analysis.groups import group_trajectories, time_points
from dfa4sil.analysis.subjects import subject_summaries
from dfa4sil.errors import Dfa4silError
from dfa4sil.refits.choice import cross_validation_table
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.naming import with_factor_columns
from dfa4sil.results.text import from_chains
from dfa4sil.runtime.files import PathLike, atomic_writes, check_writable
from dfa4sil.study.wording import listing, tidy, warn

# Full-width signs start formulas too, in East Asian editions of Excel.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
# Where the list separator is a semicolon, a spreadsheet starts a cell after each one.
_INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@＝＋－＠])")
# The tables that only some fits have.
_OCCASIONAL = (
    *("diagnostics", "stability", "groups", "cross_validation", "cross_correlation_by_time"),
    *("variance_by_view", "effects", "outliers", "outlying_visits", "visits"),
)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + _INNER_FORMULA.sub("'", cell)


def write_csv(frame: pd.DataFrame, path: PathLike) -> Path:
    """Write a table as CSV in which no name can run as a spreadsheet's formula.

    Text that starts with =, +, - or @ gets an apostrophe in front, in the header too. Numbers
    are untouched, and keep all their digits. A named index is written. The file is UTF-8, with a
    byte-order mark if it is not plain ASCII, since Excel needs one.
    """
    if not isinstance(frame, pd.DataFrame):
        raise Dfa4silError(
            f"write_csv takes a DataFrame, not a {type(frame).__name__}. A Dataset has "
            ".to_dataframe(), and an Enrichment has .table."
        )
    return _write({Path(path): _csv(frame)})[0]


def _csv(frame: pd.DataFrame) -> bytes:
    named = any(name is not None for name in frame.index.names)
    table = frame.reset_index(drop=not named, allow_duplicates=True)
    for j, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(j, table.iloc[:, j].astype(object).map(_as_text))
    table.columns = [_as_text(str(name)) for name in table.columns]
    text = table.to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def _write(contents: dict[Path, bytes]) -> list[Path]:
    with atomic_writes(list(contents)) as scratches:
        for scratch, content in zip(scratches, contents.values(), strict=True):
            scratch.write_bytes(content)
    return [path.expanduser() for path in contents]


def write_tables(tables: dict[str, pd.DataFrame], folder: Path) -> list[Path]:
    """Write all of `tidy_tables` or none, so that a folder never mixes two fits unnoticed."""
    left = [folder / f"{name}.csv" for name in _OCCASIONAL if name not in tables]
    left = [path for path in left if path.exists() and (folder / "loadings.csv").exists()]
    left *= "loadings" in tables
    written = _write({folder / f"{name}.csv": _csv(table) for name, table in tables.items()})
    if left:
        warn(
            f"{folder} also holds {listing(path.name for path in left)}, which this export does "
            "not replace. If an earlier export left them, they describe another fit: delete them."
        )
    return written


def _tidy(dataset: xr.Dataset) -> pd.DataFrame:
    dims = list(dataset[next(iter(dataset))].dims)
    return dataset.to_dataframe(dims).reset_index()


def tidy_tables(
    fit: Fit,
    *,
    times: ArrayLike | None = None,
    by: str | None = None,
    adjust: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> dict[str, pd.DataFrame]:
    """A fit's results as tables with one row for each estimate.

    Args:
        fit: The fitted model.
        times: Those of the trajectories. The default is an even grid over the study.
        by: A covariate, for the table `groups`.
        adjust: Covariates that its curves are adjusted for.
        level: The probability within the intervals.

    Returns:
        `loadings`, `cross_correlation`, `variance_explained`, `trajectories` and `subjects`;
        `diagnostics` if there were chains; `stability` if the fit was resampled; `groups` with
        `by`; `cross_validation` after `penalty="cv"`; and `cross_correlation_by_time` for a kernel
        that changes with time. A table by factor ends in `factor_name` if the prior names factors,
        and in `stable` if the fit was resampled. Where they apply, there are also
        `variance_by_view`, `effects`, `outliers`, `outlying_visits`, and `visits`' covariates.
    """
    check_fit(fit)
    grid, tables = time_points(fit.study, times), {}
    # First, as a misspelt covariate should be refused before the slow work.
    if adjust and by is None:
        raise Dfa4silError("adjust= needs by=, the covariate whose groups are compared.")
    groups = None if by is None else group_trajectories(fit, by, grid, adjust=adjust, level=level)
    scaled = fit.loadings(standardized=True, level=level).drop_vars("inclusion")
    scaled = scaled.rename({name: f"standardized_{name}" for name in scaled})
    tables["loadings"] = _tidy(fit.loadings(level=level).assign(scaled))
    tables["cross_correlation"] = _tidy(pooled := fit.cross_correlation(level=level))
    if "note" in pooled.attrs:
        tables["cross_correlation"]["time"] = "pooled"
        tables["cross_correlation_by_time"] = _tidy(fit.cross_correlation(at=grid, level=level))
    shares = variance_explained(fit, level=level)
    tables["variance_explained"] = _tidy(shares[["estimate", "lower", "upper", "n_biomarkers"]])
    tables |= _measurements(fit, level)
    if fit.study.views:
        view = dict(zip(fit.study.biomarkers, fit.study.biomarker_views, strict=True))
        tables["loadings"].insert(1, "view", tables["loadings"]["biomarker"].map(view))
    tables["trajectories"] = _tidy(fit.trajectories(grid, level=level))
    subjects = subject_summaries(fit).rename(columns={"subject": "subject_covariate"})
    tables["subjects"] = subjects.rename_axis("subject").reset_index()
    if from_chains(fit):
        tables["diagnostics"] = _tidy(fit.diagnostics()[["r_hat", "ess_bulk"]])
    if (stability := contents(fit).stability) is not None:
        tables["stability"] = _tidy(stability)
    if groups is not None:
        tables["groups"] = _tidy(groups)
    if (curve := fit.cross_validation) is not None:
        tables["cross_validation"] = cross_validation_table(curve)
    return {name: with_factor_columns(fit, table) for name, table in tables.items()}


def _measurements(fit: Fit, level: float) -> dict[str, pd.DataFrame]:
    study, measurement, tables = fit.study, contents(fit).draws.measurement, {}
    if study.views:
        tables["variance_by_view"] = _tidy(variance_by_view(fit, level=level).drop_vars("total"))
    if measurement.adjustment.terms:
        tables["effects"] = _tidy(fit.effects(level=level)).dropna(subset="estimate")
    if any(part.heavy for part in measurement.parts):
        tables |= {"outliers": fit.outliers(), "outlying_visits": fit.outliers("visit")}
    if len((by_visit := study.visit_covariates).columns):
        keys = {
            "subject": np.array(study.subjects, object)[study.visit_subjects],
            "time": study.times,
        }
        by_visit = by_visit.rename(columns={key: f"{key}_covariate" for key in keys})
        tables["visits"] = pd.DataFrame(keys).join(by_visit)
    return tables


def _folder(folder: PathLike) -> Path:
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Dfa4silError(
            f"Cannot make the folder {folder}: {error.strerror}. Give another."
        ) from error
    return path


def export_tables(
    fit: Fit,
    folder: PathLike,
    *,
    times: ArrayLike | None = None,
    by: str | None = None,
    adjust: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> list[Path]:
    """Write each of `tidy_tables` as NAME.csv in a folder, which is made if need be.

    If one of them cannot be written, no earlier file is replaced.
    """
    check_fit(fit)
    home = _folder(folder)
    check_writable(home / "loadings.csv")
    return write_tables(tidy_tables(fit, times=times, by=by, adjust=adjust, level=level), home)


def export_metaboanalyst(
    fit: Fit, factor: int, folder: PathLike, *, top: int | None = 10, direction: str = "both"
) -> list[Path]:
    """Write MetaboAnalyst's compound list and reference metabolome, one name a line.

    They are `factorN_selected.txt`, as from `top_biomarkers`, and `background.txt`.
    """
    selected, home = factor_selection(fit, factor, top, direction), _folder(folder)
    lists = {f"factor{int(factor)}_selected": selected, "background": fit.study.biomarkers}
    return _write({home / f"{file}.txt": _lines(names) for file, names in lists.items()})


def _lines(names: Iterable[str]) -> bytes:
    return "".join(f"{_as_text(tidy(name))}\n" for name in names).encode(errors="backslashreplace")
