"""The checks of a finished fit. Each finds figures, and from them any doubts."""

import attrs
import numpy as np
import xarray as xr

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil.model.outcome import Outcome, Refits, RotationCheck
from dfa4sil.model.r_hat import r_hat_and_ess
from dfa4sil.model.specification import Specification
from dfa4sil.results.artefacts import artefacts
from dfa4sil.results.doubts import Doubt
from dfa4sil.results.evidence import evidence, persistence, posterior_mean
from dfa4sil.results.verdict import doubts_of, with_doubts
from dfa4sil.study import stray_times
from dfa4sil.study.censoring import wholly_censored
from dfa4sil.study.clusters import effective_number
from dfa4sil.study.confounding import confounded

WORST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100
# On real cohorts a pilot's score can be 20 log units from what a long run would give.
_CLOSE_RIVAL = 25.0
_LOW_INTRACLASS_CORRELATION = 0.75
_OUTLIER = 50.0
# One over its root, 0.06, is the error in how much of a factor belongs to the others.
_LEAST_EVIDENCE = 300.0
_COLLINEAR = 0.97
_MOSTLY_ZERO = 0.9
# It is 1 if the model holds, and chance seldom doubles a variance.
_MOST_INFLATION = 2.0
# Ten splits of so many clusters have about 6 degrees of freedom, and are given 10.
_FEW_CLUSTERS = 15
_TRY_THE_PRESET = ' preset="robust" allows for this, and tells which factors are stable.'


def intraclass_correlation(shifts: Array, offsets: Integers) -> float:
    """The one-way ICC of the shifts, with subjects as classes of unequal size.

    It is 1 when each subject's visits all move together, which a stationary kernel cannot see.
    """
    sizes, total = np.diff(offsets), len(shifts)
    means = np.add.reduceat(shifts, offsets[:-1]) / sizes
    within = np.sum((shifts - np.repeat(means, sizes)) ** 2)
    if within <= 1e-20 * np.sum(shifts**2):
        return 1.0
    if len(sizes) == 1:
        return 0.0
    within /= total - len(sizes)
    between = sizes @ (means - shifts.mean()) ** 2 / (len(sizes) - 1)
    size = (total - sizes @ sizes / total) / (len(sizes) - 1)
    return float((between - within) / (between + (size - 1) * within))


def diagnose(
    posterior: xr.Dataset, estimate: xr.Dataset, spec: Specification, outcome: Outcome, preset: str
) -> xr.Dataset:
    """The `diagnostics` group of a fit."""
    found = xr.Dataset(coords={dim: posterior[dim] for dim in ("biomarker", "factor")})
    from_chains = outcome.order is None
    prefixes = {"loadings": "", "noise_variance": "noise_", "cross_correlation": "correlation_"}
    for name, prefix in prefixes.items():
        if name in posterior and from_chains:
            draws = posterior[name]
            # The diagonal of a correlation is 1 but for rounding.
            values = draws.to_numpy().round(12) if name == "cross_correlation" else draws.to_numpy()
            for label, value in zip(("r_hat", "ess_bulk"), r_hat_and_ess(values), strict=True):
                found[prefix + label] = draws[0, 0].reset_coords(drop=True).copy(data=value)
    included = estimate["inclusion"].to_numpy() > 0.5
    found["n_biomarkers"] = ("factor", included.sum(axis=0))
    found["engine_converged"] = bool(outcome.stop.converged)
    found["rival_deficit"] = outcome.rotation.deficit
    shifts = spec.times - spec.study.times
    shifts[np.abs(shifts) < 1e-9 * spec.units.span] = 0.0
    if shifts.any():
        found["time_grid_icc"] = intraclass_correlation(shifts, spec.study.offsets)

    found["kernel_misfit"] = outcome.rotation.misfit
    found.attrs["engine"] = reason = outcome.stop.reason

    correlation = estimate["cross_correlation"].to_numpy()
    loadings, noise = (posterior_mean(posterior, name) for name in ("loadings", "noise_variance"))
    way_out = _TRY_THE_PRESET if preset == "paper" else ""
    doubts = [] if outcome.stop.converged else [Doubt("engine", figures={"reason": reason})]
    if from_chains:
        doubts += _chain_doubts(
            found, included, posterior["loadings"].to_numpy(), spec.units.spread
        )
    # What was found at the engine's estimate is in its labels, not the result's.
    order, _ = outcome.roles.match(outcome.reference, loadings / spec.units.spread[:, None])
    doubts += _rotation_doubts(outcome.rotation, order, spec, way_out)
    times, kernel = spec.units.times(spec.times), outcome.hyperparameters.kernel
    lasting = persistence(outcome.covariance, kernel, times, spec.study.offsets)[order]
    doubts += _factor_doubts(included, correlation) or _faint_factors(
        evidence(posterior, correlation, lasting, spec), way_out
    )
    doubts += _inflated(outcome.inflation[order], preset)
    doubts += _strays(outcome.roles, loadings / spec.units.spread[:, None], included)
    doubts += _rare_counts(loadings / spec.units.spread[:, None], spec)
    doubts += artefacts(
        loadings / spec.units.spread[:, None], noise / spec.units.spread**2, included, spec
    ) + _data_doubts(found, spec)
    return with_doubts(found, doubts)


def once_resampled(found: xr.Dataset, refits: Refits, stable: np.ndarray) -> xr.Dataset:
    """The diagnostics without the guesses at what the refits have now measured.

    An unstable factor is a finding. But one biomarker alone can make a factor that is stable, and
    every half can prefer the same one of two rotations that fit alike.
    """
    doubts = []
    for doubt in doubts_of(found):
        if doubt.kind in ("empty", "nearly_empty", "rival_rotation"):
            if factors := [a for a in doubt.factors if stable[a - 1]]:
                doubts.append(attrs.evolve(doubt, factors=factors))
        elif doubt.kind != "faint":
            doubts.append(doubt)
    settled = refits.values["settled"]
    if refits.errors:
        figures = {"count": len(refits.errors), "error": refits.errors[0]}
        doubts.append(Doubt("refits_failed", (), figures))
    if settled.mean() < 0.75:
        figures = {"count": np.count_nonzero(~settled), "total": settled.size}
        doubts.append(Doubt("refits_unsettled", (), figures, "Give the engine more iterations."))
    return with_doubts(found, doubts)


def never_resampled(found: xr.Dataset, refits: Refits, total: int) -> xr.Dataset:
    """The diagnostics of a fit that was left with too few refits to use."""
    figures = {"count": len(refits.errors), "total": total, "error": refits.errors[0]}
    advice = "Mend that, or use fewer factors, and fit again."
    return with_doubts(found, [*doubts_of(found), Doubt("no_refits", (), figures, advice)])


def with_clusters(found: xr.Dataset, name: str, codes: Integers, resampled: bool) -> xr.Dataset:
    """The diagnostics with what `cluster=` could not do."""
    doubts = doubts_of(found)
    if (worth := effective_number(codes)) < _FEW_CLUSTERS:
        figures = {"name": name, "count": codes.max() + 1, "worth": worth}
        doubts.append(Doubt("few_clusters", (), figures, "For a few sites, adjust= is safer."))
    if not resampled:
        doubts.append(Doubt("clusters_unused", (), {"name": name}, "Give resamples=20."))
    return with_doubts(found, doubts)


def _rotation_doubts(
    check: RotationCheck, order: Integers, spec: Specification, way_out: str
) -> list[Doubt]:
    doubts = []
    if check.deficit < _CLOSE_RIVAL:
        advice = "Try fewer factors, and compare fits from other seeds." + way_out
        factors = _numbers(np.isin(order, check.contested))
        doubts.append(Doubt("rival_rotation", factors, {"difference": check.difference}, advice))
    # The second term allows for the sampling error of a correlation.
    if check.misfit > 0.05 + 1.5 / np.sqrt(spec.study.n_subjects):
        figures = {"kernel": spec.plugins.kernel.name, "misfit": check.misfit}
        advice = 'kernel="lmc" can express any correlation matrix.' + way_out
        doubts.append(Doubt("kernel_misfit", (), figures, advice))
    return doubts


def _chain_doubts(
    found: xr.Dataset, included: np.ndarray, loadings: Array, spread: Array
) -> list[Doubt]:
    r_hat, ess = found["r_hat"].to_numpy(), found["ess_bulk"].to_numpy()
    # Among very many loadings, a few exceed any bound by chance.
    high = np.count_nonzero(r_hat > WORST_R_HAT)
    if high > r_hat.size // 2000:
        g = np.unravel_index(r_hat.argmax(), r_hat.shape)[0]
        halves = np.vstack([half.mean(axis=1) for half in np.array_split(loadings, 2, axis=1)])
        gap = (np.ptp(halves, axis=0) / spread[:, None])[r_hat > WORST_R_HAT].max()
        figures = {"count": high, "total": r_hat.size, "bound": WORST_R_HAT, "gap": gap}
        figures |= {"r_hat": r_hat.max(), "biomarker": found["biomarker"].item(g)}
        advice = (
            "Raise `max_sweeps`, use fewer factors, or drop the near-copies that "
            "analysis.redundant_biomarkers lists."
        )
        return [Doubt("chains_disagree", (), figures, advice)]
    if (
        "correlation_r_hat" in found
        and (worst := float(found["correlation_r_hat"].max())) > WORST_R_HAT
    ):
        return [Doubt("correlations_disagree", (), {"r_hat": worst}, "Raise `max_sweeps`.")]
    if included.any() and (low := np.quantile(ess[included], 0.05)) < FEWEST_EFFECTIVE_DRAWS:
        return [Doubt("short_chains", (), {"ess": low}, "Raise `draws` or `max_sweeps`.")]
    return []


def _factor_doubts(included: np.ndarray, correlation: Array) -> list[Doubt]:
    doubts, counts = [], included.sum(axis=0)
    mend = "Use fewer factors." if len(counts) > 1 else "The biomarkers may share no signal."
    if (counts == 0).any():
        doubts.append(Doubt("empty", _numbers(counts == 0), advice=mend))
    if (thin := (counts > 0) & (counts < 3)).any() and included.shape[0] > 2:
        doubts.append(Doubt("nearly_empty", _numbers(thin), advice=mend))
    for a, b in np.argwhere(np.abs(np.triu(correlation, 1)) > _COLLINEAR):
        figures = {"correlation": abs(correlation[a, b]), "bound": _COLLINEAR}
        doubts.append(Doubt("collinear", (a + 1, b + 1), figures, mend))
    return doubts


def _faint_factors(evidence: Array, way_out: str) -> list[Doubt]:
    """A wrong rotation that all starts agree on nearly always has a faint factor."""
    faint = evidence < _LEAST_EVIDENCE
    if len(faint) == 1 or not faint.any():
        return []
    figures = {"evidence": evidence.min(), "bound": _LEAST_EVIDENCE}
    advice = "Use fewer factors, or more subjects." + way_out
    return [Doubt("faint", _numbers(faint), figures, advice)]


def _inflated(inflation: Array, preset: str) -> list[Doubt]:
    if not (which := inflation > _MOST_INFLATION).any():
        return []
    advice = "Fit each assay alone, or keep the fuller visits with study.drop_sparse_visits."
    if preset == "paper":
        advice += ' preset="robust" guards against this where a third of the visits are complete.'
    return [Doubt("inflated", _numbers(which), {"times": np.sqrt(inflation.max())}, advice)]


def _strays(roles: FactorRoles, loadings: Array, included: np.ndarray) -> list[Doubt]:
    """Data can overrule a soft prior, and the factor is then not what its name says."""
    squares, favour = loadings**2 * included, roles.favour
    shares = (squares * (favour > 0.1)).sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
    advice = (
        "Add free factors to take up the rest, or rule it out, as Guided(outside=0) does for "
        "pathways."
    )
    stray = favour.any(axis=0) & included.any(axis=0) & (shares < 0.5)
    return [Doubt("stray", [a], {"share": shares[a - 1]}, advice) for a in _numbers(stray)]


def _rare_counts(loadings: Array, spec: Specification) -> list[Doubt]:
    values, rare = spec.study.values, np.zeros(len(loadings), dtype=bool)
    for part in spec.measurement.parts:
        if part.linked:
            own = values[:, part.columns]
            rare[part.columns] = (own == 0).sum(0) > _MOSTLY_ZERO * np.isfinite(own).sum(0)
    if not (taken := 2 * (rare @ loadings**2) > (loadings**2).sum(axis=0)).any():
        return []
    advice = "Leave them out with study.drop_rare_biomarkers(0.1, ignore_zeros=True)."
    figures = {"zeros": _MOSTLY_ZERO, "count": rare.sum()}
    return [Doubt("rare_counts", _numbers(taken), figures, advice)]


def _numbers(which: np.ndarray) -> Integers:
    return np.flatnonzero(which) + 1


def _data_doubts(found: xr.Dataset, spec: Specification) -> list[Doubt]:
    study, doubts = spec.study, []
    if study.n_visits == study.n_subjects:
        doubts.append(Doubt("single_visits"))
    if strays := stray_times.find(study):
        doubts.append(Doubt("stray_times", (), {"visits": strays}, stray_times.ADVICE))
    if "time_grid_icc" in found and found["time_grid_icc"] < _LOW_INTRACLASS_CORRELATION:
        figures = {"icc": float(found["time_grid_icc"]), "bound": _LOW_INTRACLASS_CORRELATION}
        doubts.append(Doubt("time_grid", (), figures, 'Use a finer grid, or time_grid="exact".'))
    doubts += _measurement_doubts(spec)
    if wild := [study.biomarkers[g] for g in _wild_biomarkers(spec.measurement.tamed(study))]:
        advice = (
            'Check those values, or use study.transform("log") or "normal_scores", or '
            'likelihood="student_t".'
        )
        doubts.append(Doubt("outliers", (), {"count": len(wild), "biomarkers": wild[:5]}, advice))
    return doubts


def _measurement_doubts(spec: Specification) -> list[Doubt]:
    study, doubts = spec.study, []
    if (terms := spec.measurement.adjustment.terms) and (pairs := confounded(study, terms)):
        advice = "Compare the fits with and without it; only the design can part the two."
        doubts.append(Doubt("confounded", (), {"pairs": "; ".join(pairs)}, advice))
    if names := wholly_censored(study):
        advice = "Check the limit's unit, or leave them out with study.drop_rare_biomarkers."
        doubts.append(Doubt("wholly_censored", (), {"biomarkers": names}, advice))
    continuous = spec.measurement.continuous(study)
    for view in study.views or [""]:
        columns = np.array(study.biomarker_views) == view if view else slice(None)
        values = study.values[:, columns][continuous[:, columns]]
        if values.size and (values >= 0).all() and (values == np.floor(values)).all():
            choice = repr({view: "counts"} if view else "counts").replace("'", '"')
            advice = f'If they are counts, use likelihood={choice}, or study.transform("clr").'
            where = f" of the view {view!r}" if view else ""
            doubts.append(Doubt("whole_numbers", (), {"where": where}, advice))
    return doubts


def _wild_biomarkers(values: Array) -> list[int]:
    """Columns with a value many times the width of their middle 80% beyond it."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    places = (np.array([0, 0.1, 0.9, 1])[:, None] * np.maximum(counts - 1, 0)).round().astype(int)
    least, low, high, most = np.take_along_axis(ordered, places, axis=0)
    wild = (np.maximum(most - high, low - least) > _OUTLIER * (high - low)) & (high > low)
    return np.flatnonzero(wild).tolist()
