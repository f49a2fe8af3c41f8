"""Which factors come back in another cohort."""

import inspect
import textwrap
import warnings
from numbers import Real
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtri

from dfa4sil import fitting
from dfa4sil.analysis.checks import check_fit
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.interfaces import Array, Integers
from dfa4sil.refits.same_settings import same_arguments
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.naming import factor_columns, numbered
from dfa4sil.results.summaries import probabilities
from dfa4sil.settings import Settings
from dfa4sil.study import Study
from dfa4sil.study.wording import count, fold, listing, quote, warn

_FEWEST_SHARED = 3
_SHUFFLES = 999
_MOST_DRAWS = 200


@attrs.frozen(eq=False, repr=False)
class Replication:
    """The result of `replicate`. Print it for a summary; `result[name]` is a column of `table`.

    Attributes:
        table: One row for each factor of the first fit. `replicated` says whether `congruence`,
            Tucker's, reaches the threshold; `lower` and `upper` bound it. `p` is the chance that
            some factor would match as well if the other cohort's biomarkers were shuffled.
            `space_congruence` is with the best mixture of the other's factors. `shared` is the
            part of the factor's squared loadings that lies on shared biomarkers. `partner` and
            `sign` give its match in `fit`; they are 0 if that has too few factors.
        fit: The other cohort's. With the same k, it has the first fit's numbers and signs.
        loadings: Standardised, with intervals, over (cohort, biomarker, factor), where the
            cohorts are "original" and "replication". Each factor stands beside its partner.
        threshold: The least congruence that counts.
    """

    table: pd.DataFrame
    fit: Fit
    loadings: xr.Dataset
    threshold: float

    def __getitem__(self, column: str) -> pd.Series:
        return self.table[column]

    def __repr__(self) -> str:
        table, found = self.table, self.table.index[self.table["replicated"]]
        opening = (
            f"{len(found)} of {count(len(table), 'factor')} came back"
            f"{f' ({numbered(found)})' if 0 < len(found) < len(table) else ''}, with a congruence "
            f"of {self.threshold:g} or more, in {count(self.fit.study.n_subjects, 'other subject')}"
            f" and on {count(self.loadings.sizes['biomarker'], 'shared biomarker')}."
        )
        shown = table
        if (table["partner"] == table.index).all() and (table["sign"] == 1).all():
            shown = table.drop(columns=["partner", "sign"])
        body = shown.reset_index().to_string(
            index=False, float_format="{:.2f}".format, formatters={"p": "{:.3f}".format}
        )
        notes = []
        if len(thin := table.index[table["shared"] < 0.5]):
            notes.append(
                f"Most of {numbered(thin, 'factor')} lies on biomarkers that the other cohort "
                "lacks, so only a part was tested."
            )
        mixed = ~table["replicated"] & (table["space_congruence"] >= self.threshold)
        if mixed.any():
            notes.append(
                f"The other cohort has {numbered(table.index[mixed], 'factor')} only as a mixture "
                "of its own factors."
            )
        return "\n".join([*textwrap.wrap(opening, 96), body, *textwrap.wrap(" ".join(notes), 96)])


def replicate(
    fit: Fit,
    other_study: Study | Fit,
    *,
    threshold: float = 0.85,
    level: float = 0.95,
    **options: Any,
) -> Replication:
    """Fit another cohort on the biomarkers that it shares, and see which factors come back.

    The other cohort gets the fit's settings, k and seed, but its own start, so that nothing of the
    fit's loadings reaches it. Factors are paired one to one, for the greatest total of Tucker's
    congruence |aᵀb|/(‖a‖·‖b‖) between standardised loadings. Its interval is normal on Fisher's
    scale, with the scatter over the two fits' refits, or over the draws of one that has none.

    Args:
        fit: The fit whose factors are tested.
        other_study: Other subjects, prepared in the same way. Biomarkers are matched by name. A
            Fit of them is taken as it is.
        threshold: The least congruence that counts. 0.85 is commonly read as fair similarity,
            and 0.95 as equality.
        level: The probability within the intervals.
        **options: For `dfa4sil.fit`, in place of the fit's own, such as `n_factors` or `workers`.
    """
    check_fit(fit)
    number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if not number or not 0 < threshold <= 1:
        raise Dfa4silError(f"threshold must be above 0 and at most 1, not {threshold!r}.")
    normal = float(ndtri(probabilities(level)[2]))
    study = other_study.study if isinstance(other_study, Fit) else other_study
    shared = _shared_biomarkers(fit.study, study)
    _warn_of_the_cohorts(fit, study, shared)
    if isinstance(other_study, Fit) and options:
        raise Dfa4silError(
            f"The other cohort is already fitted, so {next(iter(options))}= would have no effect. "
            "Leave it out, or give that fit's `study`."
        )
    other = other_study if isinstance(other_study, Fit) else _refit(fit, study, shared, options)
    partner, sign = _pairs(_estimate(fit, shared), _estimate(other, shared))
    if other.n_factors == fit.n_factors:
        other = other.align_to(other.loadings()["estimate"].to_numpy()[:, partner] * sign)
        partner, sign = np.arange(len(sign)), np.ones(len(sign))
    for doubt in other.warnings if isinstance(other_study, Study) else []:
        warn(f"In the other cohort's fit: {doubt}")
    names = set(other.factor_names) - {""}
    if guided := [a + 1 for a, name in enumerate(fit.factor_names) if name in names]:
        warn(
            f"One prior guides {numbered(guided, 'factor')} in both cohorts, so some agreement is "
            'built in. For a test without it, give prior="soft_spike" or prior="spike_slab".'
        )
    pairing = _Pairing(fit, other, shared, partner, sign)
    return Replication(pairing.table(threshold, normal), other, pairing.loadings(level), threshold)


@attrs.frozen(eq=False)
class _Pairing:
    """Two fits, and each factor's partner in the second. Its sign is 0 where there is none."""

    fit: Fit
    other: Fit
    shared: list[str]
    partner: Integers
    sign: Array

    def _paired(self, theirs: Array) -> Array:
        return theirs[..., self.partner] * self.sign

    def table(self, threshold: float, normal: float) -> pd.DataFrame:
        ours, theirs = _estimate(self.fit, self.shared), _estimate(self.other, self.shared)
        congruence = _congruence(ours, self._paired(theirs))
        draws = _scatter(self.fit, self.shared), self._paired(_scatter(self.other, self.shared))
        n = min(map(len, draws))
        error = normal * _fisher(_congruence(draws[0][:n], draws[1][:n])).std(axis=0, ddof=1)
        whole = (_estimate(self.fit, list(self.fit.study.biomarkers)) ** 2).sum(axis=0)
        return factor_columns(self.fit).assign(
            replicated=congruence >= threshold - 1e-12,
            congruence=congruence,
            lower=np.tanh(_fisher(congruence) - error).clip(0, congruence),
            upper=np.tanh(_fisher(congruence) + error).clip(congruence, 1),
            p=_chance(ours, theirs, congruence),
            space_congruence=_congruence(ours, theirs @ np.linalg.lstsq(theirs, ours)[0]),
            shared=(ours**2).sum(axis=0) / np.maximum(whole, 1e-300),
            partner=(self.partner + 1) * (self.sign != 0),
            sign=self.sign.astype(int),
        )

    def loadings(self, level: float) -> xr.Dataset:
        first, second = (
            fit.loadings(standardized=True, level=level)
            .drop_vars("inclusion")
            .sel(biomarker=self.shared)
            for fit in (self.fit, self.other)
        )
        bounds = self._paired(second.to_dataarray().to_numpy())
        bounds[1:] = np.sort(bounds[1:], axis=0)
        bounds[..., self.sign == 0] = np.nan
        both = xr.concat([first, first.copy(data=dict(zip(first, bounds, strict=True)))], "cohort")
        return both.assign_coords(cohort=["original", "replication"])


def _shared_biomarkers(own: Study, other: object) -> list[str]:
    if not isinstance(other, Study):
        raise Dfa4silError(
            f"replicate takes the other cohort as a Study or a Fit, not a {type(other).__name__}. "
            "Make one with dfa4sil.read_study."
        )
    measured = set(np.compress(~np.isnan(other.values).all(axis=0), other.biomarkers))
    shared = [name for name in own.biomarkers if name in measured]
    spelt = {_letters(name): name for name in measured - set(shared)}
    near = [name for name in own.biomarkers if name not in measured and _letters(name) in spelt]
    hint = ""
    if near:
        hint = (
            f"{count(len(near), 'more name')} would match but for case or punctuation, such as "
            f"{quote(near[0])} and {quote(spelt[_letters(near[0])])}. "
        )
    if len(shared) < _FEWEST_SHARED:
        raise Dfa4silError(
            f"The cohorts share {count(len(shared), 'biomarker')}, and it takes {_FEWEST_SHARED}. "
            f"The fit has {listing(own.biomarkers, 3)}, and the other cohort "
            f"{listing(other.biomarkers, 3)}. {hint}Give them the same names in both tables."
        )
    if near:
        warn(f"{hint}They are left out. If they are the same, spell them alike in both tables.")
    return shared


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, fold(name)))


def _warn_of_the_cohorts(fit: Fit, other: Study, shared: list[str]) -> None:
    own, theirs = (study.select(biomarkers=shared) for study in (fit.study, other))
    if [step.kind for step in own.preparation] != [step.kind for step in theirs.preparation]:
        warn(
            f"The fitted study was prepared by {list(own.steps)} and the other by "
            f"{list(theirs.steps)}; its values are used as they are. Factors can differ for that "
            "alone, so prepare both in the same way."
        )
    # Identifiers such as 1, 2, 3 recur in any two cohorts, so the values must agree as well.
    if twice := sorted({subject for subject, _ in _visits(own) & _visits(theirs)}):
        warn(
            f"Both cohorts have {count(len(twice), 'subject')} ({listing(twice, 3)}), so their "
            "agreement is not independent evidence. Leave those out of one, with study.select."
        )


def _visits(study: Study) -> set[tuple[str, bytes]]:
    full = np.flatnonzero((~np.isnan(study.values)).sum(axis=1) >= _FEWEST_SHARED)
    return {(study.subjects[study.visit_subjects[j]], study.values[j].tobytes()) for j in full}


def _refit(fit: Fit, study: Study, shared: list[str], options: dict[str, Any]) -> Fit:
    taken = list(inspect.signature(fitting.fit).parameters)[1:]
    if unknown := [name for name in options if name not in taken]:
        raise Dfa4silError(f"{unknown[0]}= is not an argument of dfa4sil.fit, nor of this call.")
    settings = same_arguments(fit, options)
    if "cluster" not in options and settings.get("cluster") not in study.covariates_by_visit:
        settings["cluster"] = None
    if "n_factors" not in options and fit.n_factors >= len(shared):
        raise Dfa4silError(
            f"The cohorts share {len(shared)} biomarkers, too few for {fit.n_factors} factors. "
            "Give a smaller n_factors=, or fit the other cohort yourself and give that Fit."
        )
    try:
        # Its doubts are raised once its factors have their final numbers.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Dfa4silWarning)
            study, saved = (
                study.select(biomarkers=shared),
                Checkpoint(settings.pop("checkpoint", None)),
            )
            settings["seed"] = saved.seed(settings["seed"])
            return fitting.fit_with(study, Settings.of(study, **settings), saved)
    except Dfa4silError as error:
        error.add_note("This arose in fitting the other cohort, with the first fit's settings.")
        raise


def _estimate(fit: Fit, shared: list[str]) -> Array:
    return fit.loadings(standardized=True)["estimate"].sel(biomarker=shared).to_numpy()


def _scatter(fit: Fit, shared: list[str]) -> Array:
    """Standardised loadings that vary as much as the estimate is in doubt, (draws, shared, k)."""
    draws = contents(fit).refits or contents(fit).draws
    rows = pd.Index(fit.study.biomarkers).get_indexer(shared)
    return draws.loadings[draws.spaced(_MOST_DRAWS)][:, rows] / draws.units.spread[rows, None]


def _unit(loadings: Array) -> Array:
    return loadings / np.maximum(np.linalg.norm(loadings, axis=-2, keepdims=True), 1e-30)


def _congruence(ours: Array, theirs: Array) -> Array:
    return np.minimum((_unit(ours) * _unit(theirs)).sum(axis=-2), 1.0)


def _fisher(congruence: Array) -> Array:
    return np.arctanh(congruence.clip(-1 + 1e-12, 1 - 1e-12))


def _pairs(ours: Array, theirs: Array) -> tuple[Integers, Array]:
    """Each factor's partner and its sign. The sign is 0 where partners have run out."""
    cosines = _unit(ours).T @ _unit(theirs)
    rows, columns = linear_sum_assignment(np.abs(cosines), maximize=True)
    partner, sign = np.zeros(len(cosines), dtype=np.int64), np.zeros(len(cosines))
    partner[rows], sign[rows] = columns, np.where(cosines[rows, columns] < 0, -1.0, 1.0)
    return partner, sign


def _chance(ours: Array, theirs: Array, congruence: Array) -> Array:
    """Loadings that are all positive are congruent by chance, so that is measured too."""
    rng, ours, theirs = np.random.default_rng(0), _unit(ours), _unit(theirs)
    best = [np.abs(ours.T @ rng.permutation(theirs)).max(axis=1) for _ in range(_SHUFFLES)]
    return (1 + (np.array(best) >= congruence - 1e-9).sum(axis=0)) / (1 + _SHUFFLES)
