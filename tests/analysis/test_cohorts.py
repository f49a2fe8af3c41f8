"""The manual's examples, and its findings on real cohorts, with short fits."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dfa4sil
from dfa4sil import analysis
from dfa4sil.analysis import redundant_biomarkers, subject_summaries, top_biomarkers
from dfa4sil_plugins.engines import StEM
from studies import outcome, unseen_subjects


@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param("choosing", marks=pytest.mark.slow),
        pytest.param("interpreting", marks=pytest.mark.slow),
        "prior-knowledge",
    ],
)
def test_the_examples_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    quick = {"penalty": 0, "folds": 2, "engine": StEM(iterations=10), "draws": 20, "workers": 1}
    monkeypatch.setattr(dfa4sil, "cross_validate", partial(dfa4sil.cross_validate, **quick))
    few = partial(analysis.compare_models, folds=2, workers=1)
    monkeypatch.setattr(analysis, "compare_models", few)
    text, names = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text("utf-8"), {}
    short = {"chains": 1, "draws": 40, "warmup": 10, "max_sweeps": 40, "engine": quick["engine"]}
    monkeypatch.setattr(dfa4sil, "fit", partial(dfa4sil.fit, **short))
    for code in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(code, names)
    assert names["fit"].n_factors == 2


def test_a_factor_separates_death_from_discharge(reference_data, quick_fit):
    study = outcome.tongji(reference_data)
    repeats = set(redundant_biomarkers(study)["biomarker"])
    fit = quick_fit(study.select(biomarkers=[name not in repeats for name in study.biomarkers]))
    table = subject_summaries(fit, draws=20)
    died = (table["outcome"] != "discharged").to_numpy()
    gains = [abs(outcome.auc(table[f"factor{a}_level"], died) - 0.5) for a in (1, 2)]
    assert 0.5 + max(gains) >= 0.85
    top = top_biomarkers(fit, int(np.argmax(gains)) + 1, 5)
    assert "Lactate dehydrogenase" in set(top["biomarker"])


def test_intervals_cover_unseen_patients(quick_fit):
    study, rng = dfa4sil.datasets.pbcseq(), np.random.default_rng(0)
    held_out = (np.arange(study.n_subjects) % 2 == 0) & (np.diff(study.offsets) > 1)
    fit, test = quick_fit(study.select(~held_out).transform("log")), study.select(held_out)
    hidden = rng.integers(test.offsets[:-1], test.offsets[1:])
    counts, covered, _ = unseen_subjects.marks(fit, test, hidden).sum(axis=1)
    assert 0.92 <= covered / counts <= 0.97
