"""`python tests/saved_fit.py` writes the small fit that stands for today's format in tests/data."""

import json
from pathlib import Path

import attrs
import numpy as np

import dfa4sil
from dfa4sil.results.file import FORMAT_VERSION
from support import as_study, quiet_fit, small_table

SAVED = Path(__file__).parent / "data"


def estimates(fit):
    at = fit.study.to_dataframe()[:4]
    return [
        *(fit.loadings(), fit.cross_correlation([0, 7])),
        *(fit.trajectories([0, 30]), fit.predict(at)),
    ]


def first_numbers(fit):
    return [answer["estimate"].to_numpy().ravel()[:8].tolist() for answer in estimates(fit)]


def sample():
    """It should hold whatever the format can."""
    table = small_table(n=12, p=6, visits=(3, 6))
    views = {
        "a": table.drop(columns=["b4", "b5"]),
        "b": table.drop(columns=["b0", "b1", "b2", "b3"]),
    }
    study = dfa4sil.join({name: as_study(part) for name, part in views.items()}).transform("log")
    study = study.censor(lower={"b0": float(np.nanquantile(study.values[:, 0], 0.2))})
    study = attrs.evolve(study, covariates=study.covariates.assign(family=np.arange(12) // 2))
    options = {"adjust": ["arm"], "cluster": "family", "weights": 1 + np.arange(12) % 3 / 4}
    return quiet_fit(study, None, preset="robust", draws=8, resamples=4, workers=1, **options)


if __name__ == "__main__":
    fit, path = sample(), SAVED / f"fit-format-{FORMAT_VERSION}.nc"
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(first_numbers(fit)) + "\n")
