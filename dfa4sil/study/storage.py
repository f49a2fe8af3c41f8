"""A Study as an xarray Dataset that survives a netCDF4 group unchanged.

The user's names are only ever data or JSON text, never names of variables, which netCDF restricts.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.steps import Step
from dfa4sil.study.study import Study
from dfa4sil.study.transforms import TRANSFORMS

_FIELDS = (
    "subject_column",
    "time_column",
    "origin_column",
    "utc",
    "integer_ids",
    "source",
    "notes",
)
# Each side table's variables, and the dimension of its rows.
_TABLES = {
    "covariates": ("covariate", "subject"),
    "visit_covariates": ("visit_covariate", "visit"),
    "annotation": ("annotation", "biomarker"),
}
_DATES = "microseconds from 1970-01-01; the lowest int64 is missing"


def study_to_dataset(study: Study) -> xr.Dataset:
    """`value` over (visit, biomarker), with everything else that the Study holds."""
    variables: dict[str, Any] = {
        "value": (("visit", "biomarker"), study.values.copy()),
        "visit_count": ("subject", np.diff(study.offsets)),
    }
    if study.origins is not None:
        variables["origin"] = ("subject", study.origins.astype("int64"), {"comment": _DATES})
    if study.is_censored:
        comment = "-1 where the truth is below `value`, and 1 where it is above"
        variables["censored"] = (
            ("visit", "biomarker"),
            study.censored.copy(),
            {"comment": comment},
        )
    if study.views:
        variables["view"] = ("biomarker", np.array(study.biomarker_views, dtype=object))
    tables: dict[str, list[Any]] = {table: [] for table in _TABLES}
    for table, (prefix, dim) in _TABLES.items():
        for j, (name, column) in enumerate(getattr(study, table).items()):
            cells, entry = _encode(column)
            comment = {"date": _DATES, "number": "as given"}.get(
                entry["kind"], "position among the levels in the attribute 'study'; -1 is missing"
            )
            variables[f"{prefix}_{j}"] = (dim, cells, {"comment": comment})
            tables[table].append({"name": name, **entry})
    steps = []
    for j, step in enumerate(study.preparation):
        for key, array in step.arrays.items():
            name = f"step_{j}_{key}"
            variables[name] = ([f"{name}_{axis}" for axis in range(array.ndim)], array.copy())
        fields = {key: getattr(step, key) for key in ("kind", "label", "biomarkers", "settings")}
        steps.append({**fields, "arrays": list(step.arrays), "reach": step.reach})
    subjects = np.array(study.subjects, dtype=object)
    record = {field: getattr(study, field) for field in _FIELDS}
    return xr.Dataset(
        variables,
        coords={
            "subject": subjects,
            "biomarker": np.array(study.biomarkers, dtype=object),
            "visit_subject": ("visit", subjects[study.visit_subjects]),
            "time": ("visit", study.times.copy()),
        },
        attrs={"study": json.dumps({**record, **tables, "steps": steps})},
    )


def study_from_dataset(dataset: xr.Dataset) -> Study:
    """The Study that `study_to_dataset` stored."""
    try:
        record = json.loads(dataset.attrs["study"])
        subjects = [str(subject) for subject in dataset["subject"].values]
        tables = {
            table: pd.DataFrame(
                {
                    entry["name"]: _decode(dataset[f"{prefix}_{j}"].values, entry)
                    for j, entry in enumerate(record.get(table, ()))
                }
            )
            for table, (prefix, _) in _TABLES.items()
        }
        if record["covariates"]:
            tables["covariates"] = tables["covariates"].set_axis(subjects)
        cells = dataset.transpose("visit", "biomarker", ...)
        steps = []
        for j, entry in enumerate(record["steps"]):
            if entry["kind"] not in (*TRANSFORMS, "regress_out", "bin_times", "censor"):
                raise ValueError(f"unknown step {entry['kind']!r}")
            arrays = {key: np.array(dataset[f"step_{j}_{key}"].values) for key in entry["arrays"]}
            names = tuple(entry["biomarkers"])
            held = entry["settings"], arrays, tuple(entry.get("reach", ()))
            steps.append(Step(entry["kind"], entry["label"], names, *held))
        return Study(
            subjects=subjects,
            biomarkers=[str(name) for name in dataset["biomarker"].values],
            offsets=np.append(0, np.cumsum(dataset["visit_count"].values)),
            times=dataset["time"].values,
            values=cells["value"].values,
            censored=cells["censored"].values if "censored" in dataset else None,
            biomarker_views=dataset["view"].values if "view" in dataset else (),
            **tables,
            origins=dataset["origin"].values if "origin" in dataset else None,
            preparation=tuple(steps),
            **{field: record[field] for field in _FIELDS},
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise Dfa4silError(
            f"The stored study is damaged or was not written by dfa4sil ({error!r}). "
            "Use an unchanged copy of the file."
        ) from error


def _encode(column: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    """A covariate as numbers, and what is needed to read them back."""
    kind = covariate_kind(column)
    if kind == "number":
        return column.to_numpy(), {"kind": kind}
    if kind == "date":
        return column.to_numpy().astype("int64"), {"kind": kind}
    categories = column.astype("category").cat
    levels = pd.Series(categories.categories)
    dated = covariate_kind(levels) == "date"
    entry = {
        "kind": kind,
        "levels": (levels.astype("int64") if dated else levels).tolist(),
        "dated": dated,
        "ordered": bool(categories.ordered),
    }
    return categories.codes.to_numpy(dtype="int64"), entry


def _decode(cells: np.ndarray, entry: dict[str, Any]) -> pd.Series:
    if entry["kind"] == "number":
        return pd.Series(cells)
    if entry["kind"] == "date":
        return pd.Series(cells.astype("datetime64[us]"))
    levels = np.array(entry["levels"], "datetime64[us]") if entry["dated"] else entry["levels"]
    column = pd.Series(pd.Categorical.from_codes(cells, levels, ordered=entry["ordered"]))
    return column if entry["kind"] == "category" else column.astype(object)
