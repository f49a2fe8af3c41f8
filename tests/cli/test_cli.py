import inspect
import signal
import subprocess
import sys
import time

import attrs
import pandas as pd
import pytest

import dfa4sil
import dfa4sil.cli.commands
from dfa4sil.cli import main
from dfa4sil.cli.flags import as_flags
from dfa4sil.cli.options import Reading

COLUMNS = ["--subject", "patient", "--time", "day", "--covariates", "age,sex,status,futime"]
SHORT = ["--chains", 2, "--draws", 8, "--warmup", 4, "--max-sweeps", 8, "--workers", 1]
SHORT += ["--engine", "stem:iterations=4"]
FIT = ["fit", "visits.csv", *COLUMNS, "--transform", "log", "--factors", 2]
PROGRAM = [sys.executable, "-m", "dfa4sil"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds visits.csv; gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    study = dfa4sil.datasets.pbcseq()
    frame = study.select(study.subjects[:40]).to_dataframe()
    frame.rename(columns={"ast": "[/red]", "chol": "=SUM(A1)"}).to_csv("visits.csv", index=False)
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


@pytest.fixture
def no_fitting(monkeypatch):
    def refuse(*arguments, **options):
        pytest.fail("The work started.")

    monkeypatch.setattr(dfa4sil, "fit", refuse, raising=False)


def test_help_loads_no_numerical_library():
    code = "import sys; from dfa4sil.cli import main; main(['fit', '--help']); print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "--detection-limit" in words
    assert not {"numpy", "pandas", "matplotlib", "numba"} & set(words.split())


@pytest.mark.parametrize("command", ["check", "fit", "cv"])
def test_every_reading_option_is_on_every_command_that_reads(run, command):
    options = set(inspect.signature(dfa4sil.read_study).parameters) - {"table"}
    assert options <= set(attrs.fields_dict(Reading))
    status, out, _ = run(command, "--help")
    assert status == 0
    assert {f"--{name.replace('_', '-')}" for name in options} <= set(out.split())


def test_fit_gives_what_python_gives_and_the_other_commands_take_it_on(run, tmp_path):
    more = ["--regress-out", "age", "--penalty", 0.5, "--kernel", "independent:nugget=false"]
    status, out, err = run(*FIT, *SHORT, *more, "--seed", 3, "--output", "a.nc")
    assert status == 0
    assert "Fit of 2 factors to 40 subjects" in out
    assert err.startswith("Warning: ")
    assert ".py" not in err
    assert (tmp_path / "a-trajectories.png").read_bytes().startswith(b"\x89PNG")

    from dfa4sil_plugins.engines import StEM
    from dfa4sil_plugins.kernels import Independent

    study = dfa4sil.read_study("visits.csv", "patient", "day", ["age", "sex", "status", "futime"])
    options = {"chains": 2, "draws": 8, "warmup": 4, "max_sweeps": 8, "seed": 3, "penalty": 0.5}
    options |= {"engine": StEM(iterations=4), "kernel": Independent(nugget=False)}
    with pytest.warns(dfa4sil.Dfa4silWarning):
        expected = dfa4sil.fit(study.transform("log").regress_out("age"), 2, **options)
    assert dfa4sil.load("a.nc").loadings().equals(expected.loadings())

    assert run("report", "a.nc", "--output", "a.html", "--by", "sex", "--title", "Trial")[0] == 0
    assert "<h1>Trial</h1>" in (tmp_path / "a.html").read_text("utf-8")
    export = ["export", "a.nc", "--output", "out/tables", "--times", "-1,100", "--by", "sex"]
    assert run(*export)[0] == 0
    assert "'=SUM(A1)" in set(pd.read_csv("out/tables/loadings.csv")["biomarker"])
    assert set(pd.read_csv("out/tables/groups.csv")["time"]) == {-1, 100}
    assert "already exists" in run(*export)[2]
    assert run(*export, "--overwrite")[0] == 0


def test_the_demo_runs_twice(run, tmp_path, monkeypatch):
    study = dfa4sil.datasets.pbcseq()
    monkeypatch.setattr(dfa4sil.datasets, "pbcseq", lambda: study.select(study.subjects[:30]))
    (tmp_path / "dfa4sil-demo").mkdir()
    names = ["pbcseq-report.html", "pbcseq-trajectories.png", "pbcseq.nc"]
    for name in names:
        (tmp_path / "dfa4sil-demo" / name).write_text("from the first run")
    status, out, _ = run("demo", "--resamples", 4, "--draws", 20, "--workers", 1)
    assert status == 0
    assert "Mayo Clinic" in out
    assert "preset=robust" in out
    assert "hazard ratio" in out
    assert "3-fold cross-validation" in out
    page = (tmp_path / "dfa4sil-demo" / names[0]).read_text("utf-8")
    assert "Observed over expected" in page
    assert "left out. " not in page
    written = sorted((tmp_path / "dfa4sil-demo").iterdir())
    assert [path.name for path in written] == names
    assert all(path.stat().st_size > 10_000 for path in written)
    assert "already exists" in run("demo", "--output", tmp_path / "dfa4sil-demo")[2]


def test_the_preset_gives_way_to_flags_and_k_may_be_left_out(run):
    names = ["--subject", "patient", "--time", "day", "--covariates", "age,sex,status,futime"]
    model = ["--preset", "robust", "--engine", "variational", "--residual", "intercept"]
    rest = ["--resamples", 4, "--draws", 20, "--workers", 1, "--seed", 1, "--no-figure"]
    status, out, _ = run(
        "fit", "visits.csv", *names, "--transform", "log", *model, *rest, "-o", "f.nc"
    )
    assert status == 0
    fit = dfa4sil.load("f.nc")
    assert "choice_of_k" in fit.to_datatree().children
    assert fit.settings["engine"]["settings"]["rotate"]
    assert [fit.settings[kind]["name"] for kind in ("kernel", "residual")] == ["lmc", "intercept"]
    assert "4 refits" in out
    status, _, errors = run("fit", "visits.csv", *names, "--preset", "robst", "-o", "g.nc")
    assert status == 1
    assert "'robust'" in errors


def test_fit_takes_the_tongji_cohort(run, reference_data):
    table = reference_data / "tongji" / "daily.csv"
    names = ["--subject", "patient", "--time", "day", "--covariates", "age,sex,outcome"]
    assert run("fit", table, *names, "--factors", 2, "--output", "t.nc", *SHORT)[0] == 0
    assert dfa4sil.load("t.nc").study.values.shape == (913, 52)


def test_cv_and_a_cross_validated_penalty(run, tmp_path, monkeypatch):
    outputs = ["--output", "cv.csv", "--figure", "cv.svg"]
    grid = ["--factors", "1-2", "--penalty", "0,1", "--folds", 2, "--seed", 1]
    status, out, _ = run(
        "cv", "visits.csv", *COLUMNS, "--transform", "log", *grid, *outputs, *SHORT
    )
    assert status == 0
    assert "interpolation" in out
    scores = pd.read_csv("cv.csv").query("predictor == 'model'")
    assert set(zip(scores["n_factors"], scores["penalty"], strict=True)) == {
        (k, penalty) for k in (1, 2) for penalty in (0, 1)
    }
    assert "Recommended: k = " in (tmp_path / "cv.svg").read_text("utf-8")

    def asked(study, k, **options):
        raise dfa4sil.Dfa4silError(f"asked for {options['penalty']!r}")

    monkeypatch.setattr(dfa4sil, "fit", asked, raising=False)
    assert "asked for 'cv'" in run(*FIT, "--penalty", "cv", "--output", "a.nc")[2]


def test_plugins_lists_each_with_the_defaults_marked(run):
    status, out, _ = run("plugins")
    assert status == 0
    assert set(dfa4sil.plugins()["name"]) <= set(out.split())
    assert " * stem " in out
    assert " * mcem " not in out


def test_check_settles_an_ambiguous_file_by_the_flags_that_errors_name(run, tmp_path):
    rows = ["id\twhen\t1,3-diol\t[bold]b", "007\t01/02/2024\t<0,5\t-999", "007\t03/02/2024\t1,5\t2"]
    (tmp_path / "lab.txt").write_text("\n".join([*rows, "7x\t05/02/2024\t2,5\t4"]))
    words = ["check", "lab.txt", "--subject", "id", "--time", "when", "--delimiter", "tab"]
    words += ["--missing", "-999", "--biomarkers", '"1,3-diol",[bold]b']
    for flag, value in (("--detection-limit", "half"), ("--date-order", "dmy")):
        status, _, err = run(*words)
        assert status == 1
        assert flag in err
        words += [flag, value]
    status, out, _ = run(*words)
    assert status == 0
    assert "'007'" in out
    assert "0 to 2 days" in out
    assert out.splitlines()[-2].split() == ["3", "0.25", "1.5", "2.5", "1,3-diol"]
    assert out.splitlines()[-1].split() == ["2", "2", "3", "4", "[bold]b"]


def test_check_names_a_biomarker_that_repeats_another(run):
    assert "Near-duplicates" not in run("check", "visits.csv", *COLUMNS)[1]
    pd.read_csv("visits.csv").eval("umol = 17.1 * bili").to_csv("visits.csv", index=False)
    last = run("check", "visits.csv", *COLUMNS)[1].splitlines()[-1]
    assert {"'umol'", "repeats", "'bili'"} <= set(last.split())


def test_check_reads_two_sheets_of_one_workbook_and_prepares_them(run):
    frame = pd.read_csv("visits.csv")
    with pd.ExcelWriter("book.xlsx") as book:
        frame[["patient", "age"]].drop_duplicates().to_excel(book, sheet_name="who", index=False)
        frame[["patient", "day", "bili"]].to_excel(book, sheet_name="0", index=False)
    words = ["check", "book.xlsx", *COLUMNS[:4], "--covariate-sheet", "who", "--regress-out", "age"]
    for sheet in (["--sheet", "0"], ["--sheet-index", 1]):
        status, out, _ = run(*words, *sheet, "--bin-times", 365, "--transform", "log")
        assert status == 0
        assert "Steps: bin_times(365), log, regress_out(age)" in out


@pytest.mark.parametrize(
    ("words", "expected", "message"),
    [
        (["--output", "visits.csv", "--overwrite"], 1, "is an input"),
        (["--output", "old.nc"], 1, "already exists"),
        (["--output", "seen.nc"], 1, "seen-trajectories.png already exists"),
        (["--output", "nowhere/a.nc"], 1, "does not exist"),
        (["--output", "."], 1, "it is a folder"),
        (["--output", "a.nc", "--checkpoint", "a.nc"], 1, "two different files"),
        (["--output", "a.nc", "--report", "old.nc"], 1, "already exists"),
        (["--output", "a.nc", "--by", "[/arm]"], 1, "'[/arm]'"),
        (["--output", "a.nc", "--follow-up", "sex"], 1, "--follow-up 'sex' must hold times"),
        (["--output", "a.nc", "--kernel", "cpp"], 1, "Did you mean 'cp'"),
        (["--output", "a.nc", "--engine", "stem:its=3"], 1, "settings are: iterations"),
        (["--output", "a.nc", "--engine", "mcem:burn_in=x"], 1, "burn_in"),
        (["--output", "a.nc", "--penalty", "much"], 1, "a number or cv"),
        (["--output", "a.nc", "--seed", "2.5"], 2, "not a whole number"),
        (["--output", "a.nc", "--sed", "2"], 2, "--seed"),
        ([], 2, "--output"),
    ],
)
@pytest.mark.usefixtures("no_fitting")
def test_a_fault_is_told_before_the_work_starts(run, tmp_path, words, expected, message):
    for name in ("old.nc", "seen-trajectories.png"):
        (tmp_path / name).write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(*FIT, *words)
    assert (status, err[:7]) == (expected, "Error: ")
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["check", "absent.csv"], "absent.csv"),
        (["report", "visits.csv", "--output", "r.html"], "not a dfa4sil fit"),
        (["export", "absent.nc", "--output", "tables"], "Cannot read absent.nc"),
        (["cv", "visits.csv", *COLUMNS, "--factors", "4-2"], "whole numbers"),
        (["cv", "visits.csv", *COLUMNS, "--factors", 2, "--figure", "a.doc"], ".png"),
        (["fit", "visits.csv", *COLUMNS, "--factors", 9, "--output", "a.nc"], "--factors 9"),
    ],
)
def test_other_faults(run, words, message):
    status, _, err = run(*words)
    assert status == 1
    assert message in err


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Give date_order=, or", "Give --date-order, or"),
        ("give fill_subjects=True.", "give --fill-subjects."),
        ("give missing=['ND'].", "give --missing 'ND'."),
        ("Raise `max_sweeps`.", "Raise --max-sweeps."),
        ("a subject's 'time=3' in covariates=[...]", "a subject's 'time=3' in --covariates"),
        ("study.drop_rare_biomarkers(0.1, ignore_zeros=True)", "--min-fraction 0.1 --ignore-zeros"),
        ("Try study.bin_times(width).", "Try --bin-times WIDTH."),
        ("give where={'type': ['a', 'b,c']}", """give --where 'type=a,"type=b,c"'"""),
        ("with visit_times={'V1': ..., 'QC': None}", "with --visit-times 'V1=TIME,QC=none'"),
        ("read_study('a b.csv', sheet=1)", "dfa4sil check 'a b.csv' --sheet-index 1"),
        ("give them to dfa4sil.join.", "give them to Python's dfa4sil.join."),
        ("as in stem:draws=3 or Trend(by=)", "as in stem:draws=3 or Trend(by=)"),
    ],
)
def test_options_in_messages_become_flags(python, shell):
    assert as_flags(python) == shell


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C is sent differently there")
@pytest.mark.processes
@pytest.mark.slow
def test_ctrl_c_is_quiet_and_the_same_command_resumes(run, tmp_path):
    words = [*FIT, *SHORT[:-1], "stem:iterations=150", "--no-figure", "--seed", 5]
    resumable = [*map(str, words), "--checkpoint", "run.ckpt", "--output", "resumed.nc"]
    with subprocess.Popen(
        [*PROGRAM, *resumable],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while not (tmp_path / "run.ckpt").exists() and child.poll() is None:
            time.sleep(0.005)
        child.send_signal(signal.SIGINT)
        err = child.communicate()[1]
    assert child.returncode == 130
    assert "Traceback" not in err
    assert "resume from run.ckpt" in err
    assert not (tmp_path / "resumed.nc").exists()
    assert run(*resumable)[0] == run(*words, "--output", "whole.nc")[0] == 0
    assert dfa4sil.load("resumed.nc").posterior.equals(dfa4sil.load("whole.nc").posterior)
