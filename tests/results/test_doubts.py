import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import dfa4sil
from dfa4sil.results.doubts import Doubt
from dfa4sil.results.verdict import with_doubts

FORMAT_1 = Path(__file__).parents[1] / "data" / "fit-format-1.nc"
DOUBTS = [
    Doubt("near_copies", [1], {"biomarkers": ["Factor 2 is low", "b"]}, "Keep one."),
    Doubt("faint", np.array([2]), {"evidence": np.float32(3)}, "Use fewer factors."),
]


def swapped(fit):
    return fit.align_to(fit.loadings()["estimate"].to_numpy()[:, ::-1])


@pytest.fixture
def doubted(small_fit):
    tree = small_fit._tree.copy()
    tree["diagnostics"] = with_doubts(tree["diagnostics"].to_dataset(), DOUBTS)
    return dfa4sil.Fit(tree, small_fit.study)


def test_the_gravest_doubt_sets_the_verdict(doubted):
    found = doubted.diagnostics()
    assert not found["converged"]
    assert found.attrs["verdict"].startswith("The chains converged, but take care")
    assert doubted.doubts == DOUBTS[::-1]
    assert with_doubts(found, DOUBTS[:1])["converged"]


def test_aligning_renumbers_factors_and_leaves_names_alone(doubted):
    faint, copies = swapped(doubted).warnings
    assert faint.startswith("Factor 1 is faint")
    assert copies.startswith("Factor 2 is set by")
    assert "'Factor 2 is low', 'b'. Keep one." in copies
    assert copies in swapped(doubted).diagnostics().attrs["verdict"]


def test_records_are_saved_with_their_words(doubted, tmp_path):
    doubted.save(tmp_path / "fit.nc")
    assert dfa4sil.load(tmp_path / "fit.nc").doubts == doubted.doubts
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert tree["diagnostics"].attrs["warnings"].splitlines() == doubted.warnings


def test_format_1_keeps_its_words():
    with xr.open_datatree(FORMAT_1) as tree:
        stored = tree["diagnostics"].attrs
    found = dfa4sil.load(FORMAT_1).diagnostics().attrs
    assert {key: found[key] for key in stored} == stored


def test_sentences_of_format_1_become_records(tmp_path):
    sentences = ["Factor 2 is faint: so it is. Use fewer.", "Factors 1, 2 are set by a few: 'x'."]
    with netCDF4.Dataset(shutil.copy(FORMAT_1, tmp_path), "a") as file:
        file["diagnostics"].warnings = "\n".join(sentences)
        file["diagnostics"]["engine_converged"][...] = 1
    fit = dfa4sil.load(tmp_path / FORMAT_1.name)
    assert fit.warnings == sentences
    assert [(d.kind, d.factors) for d in fit.doubts] == [("faint", (2,)), ("near_copies", (1, 2))]
    swapped(fit).save(tmp_path / "again.nc")
    assert dfa4sil.load(tmp_path / "again.nc").warnings == [
        "Factor 1 is faint: so it is. Use fewer.",
        "Factors 2, 1 are set by a few: 'x'.",
    ]


@pytest.mark.parametrize("kind", ["single_visits", "from_the_future"])
def test_a_doubt_without_figures_is_worded(kind):
    assert str(Doubt(kind, advice="Mend it.")).endswith(". Mend it.")
