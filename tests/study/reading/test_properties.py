import contextlib
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfa4sil import Dfa4silError, Study, read_study
from dfa4sil.study import read_visits
from dfa4sil.study.identifiers import natural_key
from dfa4sil.study.storage import study_from_dataset, study_to_dataset

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
NAMES = st.text("ab07 ,;\"'./é<", min_size=1, max_size=5).map(lambda s: " ".join(s.split()) or "NA")
# Spreadsheets keep 15 digits.
NUMBERS = st.floats(-1e12, 1e12, allow_subnormal=False).map(lambda x: float(f"{x:.15g}"))


@st.composite
def studies(draw):
    subjects = sorted(draw(st.sets(NAMES, min_size=1, max_size=4)), key=natural_key)
    biomarkers = draw(st.lists(NAMES, min_size=1, max_size=3, unique=True))
    visits = [sorted(draw(st.sets(NUMBERS, min_size=1, max_size=3))) for _ in subjects]
    times = np.concatenate(visits)
    cells = st.one_of(NUMBERS, st.just(np.nan))
    values = [[draw(cells) for _ in biomarkers] for _ in times]
    values[0][0] = 0.5
    covariates = {
        "age": [draw(cells) for _ in subjects],
        "arm": [draw(st.sampled_from(["x, y", 'é "z"', None])) for _ in subjects],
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
@seeded
@given(studies(), st.integers(0, 99))
def test_any_study_survives_each_dialect(dialect, study, seed):
    source = WRITERS[dialect](study.to_dataframe().sample(frac=1, random_state=seed))
    assert read_study(source, covariates=["age", "arm"], biomarkers=study.biomarkers) == study


@seeded
@given(studies())
def test_any_study_survives_the_long_layout_and_storage(study):
    long = study.to_dataframe().melt(["subject", "time", "age", "arm"], var_name="test")
    options = {"biomarker_column": "test", "value_column": "value", "covariates": ["age", "arm"]}
    assert read_study(WRITERS["CSV"](long), biomarkers=study.biomarkers, **options) == study
    assert study_from_dataset(study_to_dataset(study)) == study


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
