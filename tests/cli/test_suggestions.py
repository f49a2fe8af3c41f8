"""`dfa4sil check FILE` with nothing else, and the command that it prints."""

import shlex
from pathlib import Path

import pytest

from dfa4sil.cli import main

CASES = Path(__file__).parents[1] / "data" / "cases"


@pytest.fixture
def run(capsys):
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


def suggested(text):
    line = next(line for line in text.splitlines() if "dfa4sil check " in line)
    return shlex.split(line[line.index("dfa4sil check ") :])[1:]


@pytest.mark.parametrize(
    ("file", "result"),
    [
        ("binary-formats/visits.sav", "3 subjects, 6 visits, 2 biomarkers"),
        ("mixed-units-lborresu/lb.csv", "2 subjects, 4 visits, 2 biomarkers"),
        ("qc-rows-without-subject/run.csv", "2 subjects, 4 visits, 2 biomarkers"),
        ("same-name-two-assays/lb.csv", "2 subjects, 4 visits, 2 biomarkers"),
        ("somascan-adat/run.adat", "3 subjects, 6 visits, 2 biomarkers"),
        ("visit-labels/redcap.csv", "2 subjects, 6 visits, 2 biomarkers"),
        ("wide-one-row-a-subject/wide.csv", "3 subjects, 8 visits, 2 biomarkers"),
    ],
)
def test_the_suggested_command_reads_the_file(run, file, result):
    status, out, _ = run("check", CASES / file)
    assert status == 0
    status, out, _ = run(*suggested(out))
    assert (status, result in out) == (0, True)


@pytest.mark.parametrize(
    "file",
    [
        "long-plus-sample-sheet/npx.csv",
        "mwtab/mwtab.txt",
        "samples-in-rows/values.csv",
        "vendor-workbooks/metabolon.xlsx",
        "vendor-workbooks/olink_wide.xlsx",
    ],
)
def test_a_file_of_samples_needs_only_the_sheet_that_is_asked_for(run, tmp_path, monkeypatch, file):
    monkeypatch.chdir(tmp_path)
    _, out, _ = run("check", CASES / file)
    assert "'K1', 'K2', 'K3'" in out.partition("If the samples are")[2]
    rows = "".join(f"K{i + 1},P{i // 2},{i % 2}\n" for i in range(6))
    Path("samples.csv").write_text(f"sample,subject,time\n{rows}")
    assert "3 subjects, 6 visits, 2 biomarkers" in run(*suggested(out))[1]


def test_a_fault_in_a_plain_table_still_fails_and_prints_its_command(run, tmp_path):
    (path := tmp_path / "a b.csv").write_text("subject,time,x\na,V1,1\na,V2,2\na,QC,9\n")
    status, _, err = run("check", path)
    assert status == 1
    words = suggested(err)
    words[-1] = words[-1].replace("TIME", "0", 1).replace("TIME", "7", 1).replace("TIME", "none")
    assert "1 subject, 2 visits" in run(*words)[1]
