"""The factors at every k, each with the congruence to expect of it in a new cohort."""

from typing import Any

import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.specification import Specification
from dfa4sil.refits.halves import FEWEST_SUBJECTS, check_clusters
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.stability import expected_congruence
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.start.consensus.pool import Pool
from dfa4sil.start.consensus.sample import Sample
from dfa4sil.start.consensus.search import criterion
from dfa4sil.study import Study

# How far the path goes beyond the k of interest.
SPARE = 2


def check_splitting(study: Study, clusters: Integers | None, task: str, advice: str) -> None:
    if study.n_subjects < FEWEST_SUBJECTS:
        raise Dfa4silError(
            f"{task} compares halves of the study, and needs {FEWEST_SUBJECTS} subjects; it has "
            f"{study.n_subjects}. {advice}."
        )
    check_clusters(clusters, task, advice)


def path_of(sample: Sample, pool: Pool) -> tuple[Array, list[Array]]:
    """The standardised loadings at k = 1, 2, … side by side, and each k's congruences."""
    loadings = sample.for_study(np.hstack([one[0] for one in pool.solutions]))
    return loadings, [
        expected_congruence(one[0], one[1:].reshape(-1, 2, *one.shape[1:]))
        for one in pool.solutions
    ]


def path_variables(loadings: Array, congruence: list[Array]) -> dict[str, Any]:
    sizes = np.arange(1, len(congruence) + 1)
    return {
        "path_n_factors": ("path_factor", np.repeat(sizes, sizes)),
        "path_congruence": ("path_factor", np.concatenate(congruence).astype(np.float64)),
        "path_loadings": (("biomarker", "path_factor"), loadings.astype(np.float32)),
    }


def factor_path(fit: Fit) -> xr.Dataset:
    """What the choice of k saw or, where k was given, the same from the fit's study."""
    tree = contents(fit).tree
    if "choice_of_k" in tree.children and "path_loadings" in tree["choice_of_k"]:
        return tree["choice_of_k"].to_dataset()
    settings, study = same_settings(fit), fit.study
    clusters = settings.clusters_of(study)
    check_splitting(
        study, clusters, "Comparing numbers of factors", "It cannot be done for this fit"
    )
    spec = Specification.of(study, settings.plugins, settings.weights_of(study))
    with one_blas_thread():
        sample = Sample.of(spec, clusters)
        pool = Pool.of(sample, min(fit.n_factors + SPARE, sample.most_factors), criterion(spec))
        return xr.Dataset(path_variables(*path_of(sample, pool)))
