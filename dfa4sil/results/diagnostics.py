"""Whether a fit can be trusted, in numbers and in words."""

import numpy as np
import xarray as xr

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.outcome import Outcome
from dfa4sil.model.r_hat import r_hat_and_ess
from dfa4sil.model.specification import Specification
from dfa4sil.study.wording import listing

WORST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100
# On real cohorts a pilot's score can be 20 log units from what a long run would give.
_CLOSE_RIVAL = 25.0
_LOW_INTRACLASS_CORRELATION = 0.75
_OUTLIER = 50.0
# One over its root, 0.05, is the error in how much of a factor belongs to the others.
_LEAST_EVIDENCE = 400.0
# A biomarker's noise, over the median among those that share its factor.
_NOISELESS = 0.05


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
    posterior: xr.Dataset, estimate: xr.Dataset, spec: Specification, outcome: Outcome
) -> xr.Dataset:
    found = xr.Dataset(coords={dim: posterior[dim] for dim in ("biomarker", "factor")})
    prefixes = {"loadings": "", "noise_variance": "noise_", "cross_correlation": "correlation_"}
    for name, prefix in prefixes.items():
        if name in posterior:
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

    failures = [] if outcome.stop.converged else [outcome.stop.reason]
    failures += _chain_doubts(found, included, posterior["loadings"].to_numpy(), spec.units.spread)
    sampled_well = not failures
    if outcome.rotation.deficit < _CLOSE_RIVAL:
        failures.append(
            "The starts disagree: another rotation of the factors fits about as well, with "
            f"cross-correlations that differ by up to {outcome.rotation.difference:.2f}. The data "
            "do not settle what each factor means, though predictions are little affected. Try "
            "fewer factors, and compare fits from other seeds."
        )
    found["kernel_misfit"] = misfit = outcome.rotation.misfit
    # The second term allows for the sampling error of a correlation.
    if misfit > 0.05 + 1.5 / np.sqrt(spec.study.n_subjects):
        failures.append(
            f"The kernel {spec.plugins.kernel.name!r} does not fit the factors: in the sparsest "
            f"rotation a correlation is {misfit:.2f} from the nearest that it can give, so the "
            'reported factors may be mixtures. kernel="lmc" can express any correlation matrix.'
        )
    correlation = estimate["cross_correlation"].to_numpy()
    loadings, noise = _means(posterior)
    failures += _factor_doubts(included, correlation, spec) or _faint_factors(
        loadings, noise, correlation, spec
    )
    doubts = failures + _near_copies(loadings, noise, included, spec) + _data_doubts(found, spec)
    found["converged"] = not failures
    if failures:
        opening = "Do not rely on this fit as it is."
        if sampled_well:
            opening = "The chains converged, but take care in interpreting the factors."
        verdict = " ".join([opening, *doubts])
    else:
        ess = found["ess_bulk"].to_numpy()[included].min()
        verdict = (
            f"The fit converged. {outcome.stop.reason} The largest R-hat of a loading is "
            f"{float(found['r_hat'].max()):.3f}, and every included loading has at least "
            f"{ess:.0f} effective draws. {' '.join(doubts)}"
        )
    found.attrs = {"verdict": verdict.strip(), "engine": outcome.stop.reason}
    found.attrs["warnings"] = "\n".join(" ".join(doubt.split()) for doubt in doubts)
    return found


def _chain_doubts(
    found: xr.Dataset, included: np.ndarray, loadings: Array, spread: Array
) -> list[str]:
    r_hat, ess = found["r_hat"].to_numpy(), found["ess_bulk"].to_numpy()
    # Among very many loadings, a few exceed any bound by chance.
    high = np.count_nonzero(r_hat > WORST_R_HAT)
    if high > r_hat.size // 2000:
        g = np.unravel_index(r_hat.argmax(), r_hat.shape)[0]
        halves = np.vstack([half.mean(axis=1) for half in np.array_split(loadings, 2, axis=1)])
        gap = (np.ptp(halves, axis=0) / spread[:, None])[r_hat > WORST_R_HAT].max()
        return [
            f"The chains disagree: {high} of {r_hat.size} loadings have R-hat above {WORST_R_HAT}, "
            f"up to {r_hat.max():.2f} for {found['biomarker'].item(g)!r}. Their standardised "
            f"values differ between chains by up to {gap:.2g}. Raise `max_sweeps`, use fewer "
            "factors, or drop the near-copies that analysis.redundant_biomarkers lists."
        ]
    if (
        "correlation_r_hat" in found
        and (worst := float(found["correlation_r_hat"].max())) > WORST_R_HAT
    ):
        return [
            f"The chains disagree on a cross-correlation (R-hat {worst:.2f}). Raise `max_sweeps`."
        ]
    if included.any() and (low := np.quantile(ess[included], 0.05)) < FEWEST_EFFECTIVE_DRAWS:
        return [
            f"The chains are too short: some loadings have only {low:.0f} effective draws. Raise "
            "`draws` or `max_sweeps`."
        ]
    return []


def _factor_doubts(included: np.ndarray, correlation: Array, spec: Specification) -> list[str]:
    doubts, counts = [], included.sum(axis=0)
    mend = "Use fewer factors." if len(counts) > 1 else "The biomarkers may share no signal."
    if (counts == 0).any():
        doubts.append(f"{_factors(counts == 0)} empty: no biomarker loads clearly there. {mend}")
    if (thin := (counts > 0) & (counts < 3)).any() and included.shape[0] > 2:
        doubts.append(
            f"{_factors(thin)} nearly empty: with only one or two biomarkers, a factor is hard to "
            f"tell from their own noise. {mend}"
        )
    if np.abs(np.triu(correlation, 1)).max() > 0.97:
        doubts.append(f"Two factors correlate above 0.97, so they are nearly one. {mend}")
    return doubts


def _means(posterior: xr.Dataset) -> list[Array]:
    """Of the loadings and the noise. xarray's own mean would copy the draws to skip NaN."""
    names = ("loadings", "noise_variance")
    return [posterior[name].to_numpy().mean(axis=(0, 1), dtype=np.float64) for name in names]


def _faint_factors(
    loadings: Array, noise: Array, correlation: Array, spec: Specification
) -> list[str]:
    """A wrong rotation that all starts agree on nearly always has a faint factor."""
    counts = np.count_nonzero(~np.isnan(spec.study.values), axis=0)
    signal = counts @ (loadings**2 / noise[:, None])
    faint = signal < _LEAST_EVIDENCE * np.diag(np.linalg.inv(correlation))
    if len(faint) == 1 or not faint.any():
        return []
    return [
        f"{_factors(faint)} faint: these data say little there that the other factors do not, so "
        "the loadings and cross-correlations may be those of a wrong rotation. Use fewer factors, "
        "or more subjects."
    ]


def _near_copies(
    loadings: Array, noise: Array, included: np.ndarray, spec: Specification
) -> list[str]:
    """Tests computed from one another leave no noise, and so outweigh all the others."""
    noise, home = noise / spec.units.spread**2, np.abs(loadings).argmax(axis=1)
    taken, names = np.zeros(loadings.shape[1], dtype=bool), []
    for a in np.flatnonzero(included.any(axis=0)):
        members = included[:, a]
        exact = members & (home == a) & (noise < _NOISELESS * np.median(noise[members]))
        if exact.sum() > 1:
            taken[a] = True
            names += [spec.study.biomarkers[g] for g in np.flatnonzero(exact)]
    if not names:
        return []
    return [
        f"{_factors(taken)} set by a few biomarkers that nearly repeat one another, and hardly by "
        f"the rest: {listing(names)}. Keep one of each such group; analysis.redundant_biomarkers "
        "lists them."
    ]


def _factors(which: np.ndarray) -> str:
    numbers = ", ".join(str(a + 1) for a in np.flatnonzero(which))
    return f"Factor {numbers} is" if which.sum() == 1 else f"Factors {numbers} are"


def _data_doubts(found: xr.Dataset, spec: Specification) -> list[str]:
    study, doubts = spec.study, []
    if study.n_visits == study.n_subjects:
        doubts.append(
            "No subject has two visits, so the data say nothing on change over time, nor on how "
            "a biomarker's own variance splits into subject mean and noise. Only the loadings and "
            "the lag-0 cross-correlations are estimated."
        )
    if "time_grid_icc" in found and found["time_grid_icc"] < _LOW_INTRACLASS_CORRELATION:
        doubts.append(
            "The time grid distorts the gaps between visits: the intraclass correlation of the "
            f"shifts is {float(found['time_grid_icc']):.2f}, below {_LOW_INTRACLASS_CORRELATION}. "
            'Use a finer grid, or time_grid="exact".'
        )
    if wild := _wild_biomarkers(study.values):
        names = ", ".join(repr(study.biomarkers[g]) for g in wild[:5])
        doubts.append(
            f"Gross outliers in {len(wild)} biomarker(s), such as {names}, can take over a "
            'factor. Check those values, or use study.transform("log") or "normal_scores".'
        )
    return doubts


def _wild_biomarkers(values: Array) -> list[int]:
    """Columns with a value many times the width of their middle 80% beyond it."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    places = (np.array([0, 0.1, 0.9, 1])[:, None] * np.maximum(counts - 1, 0)).round().astype(int)
    least, low, high, most = np.take_along_axis(ordered, places, axis=0)
    wild = (np.maximum(most - high, low - least) > _OUTLIER * (high - low)) & (high > low)
    return np.flatnonzero(wild).tolist()
