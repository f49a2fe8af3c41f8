import json

import pytest

import dfa4sil
from dfa4sil.analysis.outcomes.model import VERSION
from events import quietly
from saved_fit import SAVED
from saved_models import answers


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("kind", ["survival", "predictor"])
def test_a_model_that_a_release_saved_answers_as_it_did(kind, version):
    path = SAVED / f"{kind}-version-{version}.nc"
    model, record = dfa4sil.load(path), json.loads(path.with_suffix(".json").read_text())
    assert (model.kind, model.notes) == (kind, record["notes"])
    with quietly():
        for found, expected in zip(answers(model), record["answers"], strict=True):
            assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-6)
