"""Studies with limits, outliers, batches and counts, for tests and for the long study alike."""

import attrs
import numpy as np
import pandas as pd

import dfa4sil
from dfa4sil.results.prediction import predict
from dfa4sil.simulation import Design


def two_factors(p=40, **changes):
    """Three quarters of the biomarkers load on one of two factors, and the rest on none."""
    sizes = np.random.default_rng(0).uniform(0.6, 1.1, p) * (np.arange(p) < 0.75 * p)
    loadings = np.eye(2)[np.arange(p) % 2] * sizes[:, None]
    return Design(**{"loadings": loadings, "n_subjects": 80, "correlation": 0.3} | changes)


def sparse_counts(p=40, **changes):
    """About 70% zeros, at depths that vary sevenfold."""
    return two_factors(
        p,
        likelihood="counts",
        biomarker_means=lambda rng, p: rng.normal(-8.6, 1.2, p),
        depth=lambda rng, n: np.exp(rng.normal(7, 0.5, n)),
        **changes,
    )


def loading_error(fit, truth):
    gaps = fit.align_to(truth).loadings()["estimate"] - truth.loadings
    return float(np.sqrt((gaps**2).mean()))


def with_outliers(study, seed, unit=None):
    """1% of the cells are off by 6 to 12 of `unit`, or of their biomarker's SD; and which."""
    rng, shape = np.random.default_rng(seed), study.values.shape
    wild, unit = rng.random(shape) < 0.01, np.nanstd(study.values, axis=0) if unit is None else unit
    errors = wild * rng.choice([-1, 1], shape) * rng.uniform(6, 12, shape) * unit
    return attrs.evolve(study, values=study.values + errors), wild & ~np.isnan(study.values)


def listed(fit):
    """The cells of `fit.outliers()`, as a mask."""
    study, table = fit.study, fit.outliers()
    visits = pd.MultiIndex.from_arrays(
        [np.array(study.subjects)[study.visit_subjects], study.times]
    )
    rows = visits.get_indexer(pd.MultiIndex.from_frame(table[["subject", "time"]]))
    mask = np.zeros(study.values.shape, dtype=bool)
    mask[rows, pd.Index(study.biomarkers).get_indexer(table["biomarker"])] = True
    return mask


def lowest_censored(study, share=0.4, columns=slice(None, None, 2)):
    limits = np.nanquantile(study.values, share, axis=0)
    return study.censor(lower=dict(zip(study.biomarkers[columns], limits[columns], strict=True)))


def relative_size(fit, reference, columns=slice(None, None, 2)):
    """The least-squares slope of these biomarkers' loadings on the reference's."""
    ours, theirs = (
        f.loadings()["estimate"].to_numpy()[columns] for f in (fit.align_to(reference), reference)
    )
    scale = np.nanstd(reference.study.values, axis=0)[columns, None] ** 2
    return float((ours * theirs / scale).sum() / (theirs**2 / scale).sum())


def relative_length(fit, reference, columns=slice(None, None, 2)):
    """The same for the standard deviation that all factors give a biomarker together."""
    sizes = []
    for one in (fit, reference):
        loadings = one.loadings()["estimate"].to_numpy()[columns]
        loadings = loadings / np.nanstd(reference.study.values, axis=0)[columns, None]
        paths = predict(
            one._draws,
            one._cohort,
            one.study.visit_subjects,
            one.study.times,
            "factors",
            np.array([0.5]),
        )[0]
        sizes.append(np.std(paths @ loadings.T, axis=0).mean())
    return float(sizes[0] / sizes[1])


def with_plates(study, seed, size=1.0):
    """Three plates at random, each shifting every biomarker; and b's and c's effects against a."""
    rng = np.random.default_rng(seed)
    plate, shifts = (
        rng.integers(3, size=study.n_visits),
        rng.normal(0, size, (3, study.n_biomarkers)),
    )
    plates = {"plate": np.array(list("abc"))[plate]}
    shifted = attrs.evolve(study, values=study.values + shifts[plate], visit_covariates=plates)
    return shifted, (shifts[1:] - shifts[0]).T


def late_assays(seed, n=100):
    """The first four biomarkers start half-way through a trend: the study, and all its values."""
    design = two_factors(
        20, n_subjects=n, visits=np.arange(6.0), intercept_sd=0.3, factor_mean=_rising
    )
    whole, _ = dfa4sil.simulate(design, seed=seed)
    values = whole.values.copy()
    values[whole.times < 3, :4] = np.nan
    return attrs.evolve(whole, values=values), whole


def _rising(times, covariates):
    return np.outer(times - 2.5, [0.6, 0.6])


def late_errors(fit, whole):
    """Those assays' mean error at the earlier visits, and their intercepts' SD."""
    early = whole.times < 3
    predicted = fit.predict(whole.to_dataframe()[early])["estimate"].to_numpy()
    sd = np.sqrt(fit.posterior["intercept_variance"].median(["chain", "draw"]).to_numpy())
    return np.mean((predicted - whole.values[early])[:, :4]), sd[:4].mean()


def as_views(study, **blocks):
    return dfa4sil.join({view: study.select(biomarkers=names) for view, names in blocks.items()})


def plate_share(fit):
    """The largest share of a factor's variance over visits that the plates explain."""
    study, asked = fit.study, (fit.study.visit_subjects, fit.study.times)
    factors = pd.DataFrame(predict(fit._draws, fit._cohort, *asked, "factors", np.array([0.5]))[0])
    by_plate = factors.groupby(study.visit_covariates["plate"]).transform("mean")
    return float((by_plate.var() / np.maximum(factors.var(), 0.25)).max())
