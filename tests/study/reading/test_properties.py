import contextlib
import csv
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Study, read_study
from dfa4sil.study import read_visits
from dfa4sil.study.censoring import marked
from dfa4sil.study.identifiers import natural_key
from dfa4sil.study.storage import study_from_dataset, study_to_dataset

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
# NumPy draws the examples: hypothesis takes constants from the source, so its own change with it.
SEEDS = range(30)
EDGES = [0, 1, -1, 1.234, 1234, 0.001, 1e12, -1e-300, 100.5, 123456.789]


def number(rng):
    x = rng.choice(EDGES) if rng.random() < 0.4 else rng.normal() * 10.0 ** rng.integers(-9, 12)
    # Spreadsheets keep 15 digits.
    return float(f"{x:.{rng.choice([4, 15])}g}")


def names(rng, most):
    drawn = ["".join(rng.choice(list("ab07 ,;\"'./é<"), rng.integers(1, 6))) for _ in range(most)]
    return list(dict.fromkeys(" ".join(s.split()) or "NA" for s in drawn[rng.integers(most) :]))


def awkward_study(seed):
    rng = np.random.default_rng(seed)

    def cell():
        return np.nan if rng.random() < 0.3 else number(rng)

    subjects, biomarkers = sorted(names(rng, 4), key=natural_key), names(rng, 3)
    visits = [sorted({number(rng) for _ in range(rng.integers(1, 4))}) for _ in subjects]
    times = np.concatenate(visits)
    values = [[cell() for _ in biomarkers] for _ in times]
    values[0][0] = 0.5
    covariates = {
        "age": [cell() for _ in subjects],
        "arm": [["x, y", 'é "z"', None][rng.integers(3)] for _ in subjects],
    }
    return Study(
        subjects=subjects,
        biomarkers=biomarkers,
        offsets=np.cumsum([0, *map(len, visits)]),
        times=times,
        values=values,
        covariates=pd.DataFrame(covariates),
    )


def as_text(encoding, **dialect):
    return lambda frame: io.BytesIO(frame.to_csv(**{"index": False, **dialect}).encode(encoding))


def as_workbook(frame):
    data = io.BytesIO()
    frame.to_excel(data, index=False)
    return io.BytesIO(data.getvalue())


WRITERS = {
    "DataFrame": lambda frame: frame,
    "CSV": as_text("utf-8"),
    "R": as_text("utf-8", index=True, na_rep="NA", quoting=2),
    "Windows": as_text("cp1252", sep=";", decimal=",", lineterminator="\r\n"),
    "quoted commas": as_text("utf-8-sig", decimal=",", lineterminator="\r"),
    "Unicode text": as_text("utf-16", sep="\t"),
    "xlsx": as_workbook,
    "xarray": lambda frame: frame.to_xarray(),
}


@pytest.mark.parametrize("dialect", WRITERS)
def test_any_study_survives_each_dialect(dialect):
    for seed in SEEDS:
        study = awkward_study(seed)
        source = WRITERS[dialect](study.to_dataframe().sample(frac=1, random_state=seed))
        again = read_study(source, covariates=["age", "arm"], biomarkers=study.biomarkers)
        assert again == study, seed


def test_any_study_survives_the_long_layout_and_storage():
    options = {"biomarker_column": "test", "value_column": "value", "covariates": ["age", "arm"]}
    for seed in SEEDS:
        study = awkward_study(seed)
        long = study.to_dataframe().melt(["subject", "time", "age", "arm"], var_name="test")
        again = read_study(WRITERS["CSV"](long), biomarkers=study.biomarkers, **options)
        assert again == study, seed
        assert study_from_dataset(study_to_dataset(study)) == study


def omics_study(seed):
    """Awkward values under names of the usual kind, which the layouts have to tell from labels."""
    rng = np.random.default_rng(seed)
    pool = ["IL-6", "1,3-diol", "CD4", "α-toc", "PC 34:1", "g__Blautia", "Total-C", "hsa-miR-21"]
    biomarkers = sorted(rng.choice(pool, rng.integers(2, 7), replace=False), key=natural_key)
    grid = [0, 0.5, 3, 14, 365]
    visits = [np.sort(rng.choice(grid, rng.integers(2, 6), replace=False)) for _ in range(4)]
    times = np.concatenate(visits)
    values = np.array([[number(rng) for _ in biomarkers] for _ in times])
    values[:, 1:][rng.random((len(times), len(biomarkers) - 1)) < 0.2] = np.nan
    values[:2] = [[0.5], [2.25]]
    sides = rng.choice([0, 0, 0, 0, 0, -1, 1], values.shape) * ~np.isnan(values)
    return Study(
        subjects=["007", "7", "P2", "P10"],
        biomarkers=list(map(str, biomarkers)),
        offsets=np.cumsum([0, *map(len, visits)]),
        times=times,
        values=values,
        censored=sides,
        covariates=pd.DataFrame({"arm": rng.choice(["x, y", "é"], 4)}),
        visit_covariates=pd.DataFrame({"plate": rng.choice(["p1", "p2"], len(times))}),
    )


def laid_out(study, layout, rng):
    """The rows of a file, its sample sheet or None, and the options that it needs."""
    frame, names = study.to_dataframe(), list(study.biomarkers)
    frame[names] = marked(pd.DataFrame(study.values, columns=names), study.censored)
    frame["sample"] = [f"S{i}" for i in rng.permutation(len(frame))]
    frame = frame.sample(frac=1, random_state=rng).astype(object)
    frame = frame.where(frame.notna(), "")
    sheet = frame[["sample", "subject", "time", "arm"]].sample(frac=1, random_state=rng)

    def rows(part):
        return [list(part), *part.to_numpy().tolist()]

    samples, plates = list(frame["sample"]), list(frame["plate"])
    down = rows(frame[["sample", "plate", *names]])
    across = [[name, f"path {len(name)}", *frame[name]] for name in names]
    if layout == "samples in rows":
        units, foot = ["Unit", "", *["mg/L"] * len(names)], ["Exported today"]
        return [["Results"], [], down[0], units, *down[1:], [], foot], sheet, {}
    if layout == "header over a corner":
        head = [["", "", "SeqId", *names], ["", "", "Organism", *["Human"] * len(names)]]
        body = [[*row[:2], "", *row[2:]] for row in down[1:]]
        return (
            [["^TABLE_BEGIN"], *head, ["sample", "plate", *[""] * (len(names) + 1)], *body],
            sheet,
            {},
        )
    if layout == "samples in columns":
        head = [["", "Sample", *samples], ["", "plate", *plates]]
        return [*head, ["Name", "Pathway", *["group"] * len(frame)], *across], sheet, {}
    if layout == "between markers":
        block = [["Samples", "", *samples], ["plate", "", *plates], *across]
        return [["TITLE", "x"], ["DATA_START"], *block, ["DATA_END"], ["#END"]], sheet, {}
    if layout == "one row a measurement":
        long = frame.melt(["sample", "plate"], names, "Assay", "NPX").query("NPX != ''")
        return rows(long), sheet, {"biomarker_column": "Assay", "value_column": "NPX"}
    if layout == "one column a visit":
        return frame.drop(columns="sample").T.reset_index().to_numpy().tolist(), None, {}
    if layout == "visit labels":
        labelled = frame.assign(time=[f"Day {time:g}" for time in frame["time"]])
        return rows(labelled.drop(columns="sample")), None, {}
    wide = frame.pivot(index=["subject", "arm"], columns="time", values=[*names, "plate"])
    wide.columns = [f"{name}_{time:g}" for name, time in wide.columns]
    return rows(wide.where(wide.notna(), "").reset_index()), None, {}


def written(rows, container):
    if container == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(data := io.BytesIO())
        return io.BytesIO(data.getvalue())
    if container == ";":
        rows = [[re.sub(r"^([<>]?-?\d+)\.", r"\1,", str(cell)) for cell in row] for row in rows]
    csv.writer(text := io.StringIO(), delimiter=container).writerows(rows)
    return io.BytesIO(text.getvalue().encode())


LAYOUTS = [
    "samples in rows",
    "header over a corner",
    "samples in columns",
    "between markers",
    "one row a measurement",
    "one column a visit",
    "one row a subject",
    "visit labels",
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_study_survives_each_layout(layout):
    roles = {"covariates": "arm", "visit_covariates": "plate", "detection_limit": "censor"}
    for seed in range(16):
        study, container = omics_study(seed), [",", "\t", ";", "xlsx"][seed % 4]
        rows, sheet, options = laid_out(study, layout, np.random.default_rng(seed))
        assert read_study(written(rows, container), samples=sheet, **roles, **options) == study, (
            seed
        )


FRAME = pd.DataFrame(
    {
        "subject": ["a", "a", "b", "c"],
        "time": ["31/01/2020 10:00", "02/02/2020", "2020-03-01", "5 May 2020"],
        "t0": ["2020-01-01"] * 4,
        "age": [50, 50, 61, 7],
        "x": [1.5, None, 1234.5, 2],
        "test": ["p", "q", "p", "q"],
    }
)
CALLS = [
    {},
    {"time": "x", "covariates": ["age", "t0"], "ragged": True, "fill_subjects": True},
    {"origin": "t0", "covariates": "age", "detection_limit": "half", "repeats": "mean"},
    {"biomarker_column": "test", "value_column": "x", "missing": [-9, "x"]},
]
JUNK = [
    *(bytes([b]) for b in b',;\t\n\r"\x00\xff .-<e09/:'),
    b"",
    b"inf",
    b"1e999",
    b"NA",
    b"\xc2\xb2",
]


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 5)):
        start = rng.integers(len(data) + 1)
        data[start : start + rng.choice([0, 1, 1, 4, 30])] = JUNK[rng.integers(len(JUNK))]
    return bytes(data[: rng.integers(len(data) + 1)] if rng.random() < 0.1 else data)


def damage_part(data, rng):
    """Damage inside the archive, whose checksums then hold."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
        victim = rng.choice([name for name in old.namelist() if "sheet" in name or "book" in name])
        for name in old.namelist():
            new.writestr(name, damage(old.read(name), rng) if name == victim else old.read(name))
    return result.getvalue()


@pytest.mark.parametrize(
    ("dialect", "spoil", "trials"),
    [
        ("CSV", damage, 600),
        ("Windows", damage, 300),
        ("Unicode text", damage, 100),
        ("xlsx", damage, 100),
        ("xlsx", damage_part, 300),
    ],
)
def test_a_damaged_file_raises_only_our_error(dialect, spoil, trials):
    rng = np.random.default_rng(1)
    whole, study, refused = WRITERS[dialect](FRAME).getvalue(), read_study(FRAME, origin="t0"), 0
    for trial in range(trials):
        data = spoil(whole, rng)
        with contextlib.suppress(Dfa4silError):
            read_visits(io.BytesIO(data), study)
        try:
            read_study(io.BytesIO(data), **CALLS[trial % len(CALLS)]).describe()
        except Dfa4silError:
            refused += 1
    assert refused > trials / 4


def test_a_damaged_file_of_each_layout_raises_only_our_error():
    rng, study, refused = np.random.default_rng(3), omics_study(0), 0
    for layout in LAYOUTS:
        rows, sheet, options = laid_out(study, layout, rng)
        whole = written(rows, "\t").getvalue()
        for _ in range(50):
            data = io.BytesIO(damage(whole, rng))
            try:
                read_study(data, samples=sheet, detection_limit="censor", **options).describe()
            except Dfa4silError:
                refused += 1
    assert 100 < refused < 400


def test_a_damaged_dataframe_raises_only_our_error():
    rng = np.random.default_rng(2)
    odd = [None, pd.NA, pd.NaT, np.inf, True, 10**400, 1j, b"\xff", [1], "", "²", "1,234", "<0"]
    odd += [pd.Timestamp(2020, 1, 1, tz="UTC"), pd.Timedelta(1, "D"), np.datetime64("2020"), -9]
    refused = 0
    for trial in range(600):
        frame = FRAME.astype(object)
        for _ in range(2):
            cell, j = odd[rng.integers(len(odd))], rng.integers(6)
            for i in range(4) if rng.random() < 0.3 else [rng.integers(4)]:
                frame.iat[i, j] = cell
        try:
            read_study(frame, **CALLS[trial % len(CALLS)]).describe()
        except Dfa4silError:
            refused += 1
    assert 100 < refused < 600
