"""What a fit says of the measurements themselves: covariates' effects, and discounted cells."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc

from dfa4sil.errors import Dfa4silError
from dfa4sil.model.cliques import WIDTHS
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results.draws import Draws
from dfa4sil.results.prediction import own_visits
from dfa4sil.results.resampled import widened
from dfa4sil.results.summaries import interval_dataset, summarise
from dfa4sil.runtime.threads import one_blas_thread

_DRAWS = 5
# The chance that a study whose outliers fall at random has any visit listed.
_FALSE_ALARM = 0.05


def effects(draws: Draws, refits: Draws | None, standardized: bool, level: float) -> xr.Dataset:
    adjustment = draws.measurement.adjustment
    if not adjustment.terms or draws.effects is None:
        raise Dfa4silError(
            "This fit adjusted for no covariate. Name some, as in fit(study, k, adjust=['plate'])."
        )
    labels = adjustment.labels()
    bounds = summarise(draws.effects[:, 1:], level)
    if refits is not None and refits.effects is not None:
        bounds = widened(bounds, refits.effects[:, 1:], level)
    bounds /= labels["unit"].to_numpy(float)[:, None]
    bounds = np.where(
        adjustment.applies, bounds * (1 if standardized else draws.units.spread), np.nan
    )
    coords = {
        "biomarker": np.array(draws.study.biomarkers, dtype=object),
        "term": labels["term"].to_numpy(object),
    }
    return interval_dataset(bounds.transpose(0, 2, 1), coords, level).assign_coords(
        {name: ("term", labels[name].to_numpy(object)) for name in ("covariate", "reference")}
    )


def _noise(draws: Draws, cohort: Cohort) -> np.ndarray:
    """Each cell's weight, its noise, and that in noise SDs, (3, visits, p), over a few draws."""
    study, chosen = cohort.study, draws.spaced(_DRAWS)
    out = np.zeros((3, *study.values.shape))
    for _, rows, conditioner in own_visits(
        draws, cohort, WIDTHS[-1] if draws.approximate else None
    ):
        with one_blas_thread():
            for index in chosen:
                sites, slopes = conditioner.settle(draws.draw(index))
                variance = conditioner.weighting.noise
                noise = variance * sites.scales * slopes.value
                out[:, rows] += [1 / sites.scales, noise, noise / np.sqrt(variance)]
    return out / len(chosen)


def outliers(draws: Draws, cohort: Cohort, by_visit: bool, below: float) -> pd.DataFrame:
    study, judged = cohort.study, np.zeros(cohort.study.values.shape, dtype=bool)
    for part in draws.measurement.parts:
        judged[:, part.columns] = part.heavy & ~np.isnan(study.values[:, part.columns])
    if not judged.any():
        raise Dfa4silError('This fit discounts no value. Fit with likelihood="student_t".')
    weights, noise, distance = _noise(draws, cohort)
    listed, subjects = judged & (weights < below), np.array(study.subjects, dtype=object)
    if by_visit:
        n, found = judged.sum(axis=1), listed.sum(axis=1)
        chance = bdtrc(np.maximum(found - 1, 0), np.maximum(n, 1), found.sum() / n.sum())
        rows = np.flatnonzero((found > 1) & (chance < _FALSE_ALARM / np.count_nonzero(n)))
        columns = {"values": n[rows], "discounted": found[rows]}
        columns["weight"] = (weights * judged).sum(axis=1)[rows] / n[rows]
    else:
        rows, g = at = np.nonzero(listed)
        columns = {
            "biomarker": np.array(study.biomarkers, dtype=object)[g],
            "value": study.values[at],
        }
        columns["expected"] = study.values[at] - noise[at] * draws.units.spread[g]
        columns |= {"distance": distance[at], "weight": weights[at]}
    table = pd.DataFrame(
        {"subject": subjects[study.visit_subjects[rows]], "time": study.times[rows]} | columns
    )
    return table.sort_values("weight", kind="stable", ignore_index=True)
