"""The report's methods paragraph, written from a fit's own settings."""

from typing import Any

import numpy as np

from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.naming import is_unstable, numbered
from dfa4sil.results.text import from_chains
from dfa4sil.study import Study
from dfa4sil.study.wording import as_names, count

_NAMES = {
    "kernel": {
        "cp": "a convolution-process kernel",
        "cp_delay": "a convolution-process kernel with delays",
        "independent": "a kernel that keeps the factors independent",
        "lmc": "a linear model of coregionalisation",
    },
    "mean": {"constant": "a constant mean", "zero": "a mean of zero", "trend": "a spline mean"},
    "prior": {
        "spike_slab": "a spike-and-slab prior",
        "horseshoe": "a horseshoe prior",
        "soft_spike": "a spike-and-slab prior whose spike had a learnt width",
        "guided": "a spike-and-slab prior that was guided by prior knowledge",
    },
    "residual": {
        "intercept": "a random intercept for each subject and independent noise",
        "drift": "a random intercept and an Ornstein–Uhlenbeck drift for each subject, and noise",
    },
    "engine": {
        "stem": "stochastic EM",
        "mcem": "ascent-based Monte Carlo EM",
        "variational": "variational EM",
    },
    "alignment": {
        "rsp": "were aligned by signed permutation",
        "exhaustive": "were aligned by a search of all signed permutations",
        "none": "were not aligned",
    },
}
_TRANSFORMS = {
    "log": "were log-transformed",
    "log1p": "were transformed by log(1 + x)",
    "normal_scores": "were replaced by their normal scores",
    "clr": "were replaced by their centred log-ratios",
    "censor": "were censored at their limits of detection",
}


def _preparation(study: Study) -> list[str]:
    sentences = []
    for step in study.preparation:
        which = "The biomarkers"
        if not set(study.biomarkers) <= set(step.biomarkers):
            which = f"{len(set(step.biomarkers) & set(study.biomarkers)):,} of the biomarkers"
        if step.kind == "bin_times":
            rule, width = step.settings["rule"], step.settings["width"]
            sentences.append(f"Visits within bins of width {width:g} were merged ({rule} value).")
        elif step.kind == "regress_out":
            names = ", ".join(term["name"] for term in step.settings["terms"])
            sentences.append(f"{which} were adjusted for {names} by least squares.")
        else:
            done = _TRANSFORMS.get(step.kind, "were " + step.label)
            if "added" in step.settings:
                done += f", after adding {step.settings['added']:g}"
            elif "zero" in step.arrays:
                done += ", with half the least positive value in place of zeros"
            sentences.append(f"{which} {done}.")
    return sentences


def measurements(fit: Fit) -> list[str]:
    """Views, likelihoods but the Gaussian, limits and adjustment, from the settings alone."""
    study, settings, sentences = fit.study, fit.settings, []
    if len(study.views) > 1:
        views = ", ".join(f"{view} ({len(names):,})" for view, names in study.views.items())
        sentences.append(f"The biomarkers came from {len(study.views)} assays: {views}.")
    chosen = settings.get("likelihood", {"name": "gaussian"})
    for view, one in (
        chosen["settings"]["views"] if chosen["name"] == ByView.name else {"": chosen}
    ).items():
        which = f"The {view} values" if view else "The values"
        if one["name"] == "student_t":
            nu = one["settings"]["degrees_of_freedom"]
            sentences.append(f"{which} had Student-t noise on {nu:g} degrees of freedom.")
        elif one["name"] == "bernoulli":
            sentences.append(f"{which} were binary, with a probit link.")
        elif one["name"] == "counts":
            depth = one["settings"]["depth"] or "each visit's total"
            sentences.append(f"{which} were Poisson log-normal counts, with {depth} as the depth.")
        elif one["name"] != "gaussian":
            sentences.append(f"{which} had the likelihood '{one['name']}' ({one['package']}).")
    if study.is_censored:
        limits = count(int(np.count_nonzero(study.censored)), "value")
        sentences.append(f"{limits} beyond a limit of detection entered as censored.")
    adjust = settings.get("adjust") or []
    for view, names in (
        adjust.items() if isinstance(adjust, dict) else [("", adjust)] * bool(adjust)
    ):
        on = f"each {view} biomarker" if view else "each biomarker"
        sentences.append(f"The effects of {', '.join(names)} on {on} were estimated in the model.")
    return sentences


def _resampling(fit: Fit) -> list[str]:
    """What the intervals include, and which factors were stable."""
    if (refits := contents(fit).refits) is None:
        known = "cross_correlation" not in contents(fit).posterior
        return ["The intervals take the estimated kernel as known."] * known
    factors, unstable = np.arange(1, fit.n_factors + 1), is_unstable(fit)
    cluster = fit.settings.get("cluster")
    kept = f" that kept each {cluster} whole" if cluster else ""
    found = "All factors were stable." if fit.n_factors > 1 else "The factor was stable."
    if unstable.all():
        found = "No factor was stable."
    elif unstable.any():
        found = f"This left {numbered(factors[~unstable], 'factor')} as stable."
    return [
        f"The model was refitted to {refits.count} random halves of the subjects, in "
        f"complementary pairs{kept}. The intervals of loadings, cross-correlations, variance "
        "explained and group differences include the scatter of these refits. Each factor's "
        f"stability was judged by Tucker's congruence between the halves. {found}"
    ]


def methods(fit: Fit) -> str:
    study, settings, sizes = fit.study, fit.settings, contents(fit).posterior.sizes
    version = contents(fit).tree.attrs["dfa4sil_version"]
    diagnostics = fit.diagnostics()

    def named(kind: str, otherwise: str = "the {kind} '{name}' ({package})") -> str:
        plugin: dict[str, Any] = settings[kind]
        known = _NAMES.get(kind, {}) if plugin["package"] == "dfa4sil" else {}
        return known.get(plugin["name"]) or otherwise.format(kind=kind, **plugin)

    by = " and ".join(as_names(settings["mean"]["settings"].get("by") or []))
    penalty = "no roughness penalty"
    if settings["penalty"]:
        penalty = f"a roughness penalty of λ = {settings['penalty']:.3g}"
    if fit.cross_validation is not None:
        penalty += " (chosen by cross-validation over subjects)"
    estimation = f"The kernel was estimated by {named('engine')}"
    if "cross_correlation" in contents(fit).posterior:
        estimation = f"The kernel was sampled with the other unknowns, by {named('engine')}"
    sentences = [
        f"We analysed {count(study.n_biomarkers, 'biomarker')} measured at "
        f"{count(study.n_visits, 'visit')} of {count(study.n_subjects, 'subject')}.",
        *_preparation(study),
        f"A dynamic factor model with {count(fit.n_factors, 'factor')} was fitted with dfa4sil "
        f"{version}. The loadings had {named('prior')}. The factors "
        f"followed a Gaussian process of unit variance, with {named('kernel')} and "
        f"{named('mean')}{f' by {by}' if by else ''}. What they left of each biomarker was "
        f"modelled by {named('residual')}. Missing values were left out of the likelihood.",
        *measurements(fit),
    ]
    if "note" in fit.cross_correlation().attrs:
        sentences.append(
            "The kernel changed with time: the factors' variance was 1 on average, and "
            "correlations were pooled over the study unless a time is given."
        )
    if settings["time_grid"]["name"] != "exact":
        sentences.append(f"Visits were moved to the time grid '{settings['time_grid']['name']}'.")
    if "choice_of_k" in contents(fit).tree.children:
        sentences.append(
            "The number of factors was chosen from the data, by how well factors found in half of "
            "the subjects predicted, and recurred in, the other half."
        )
    if "consensus" in settings:
        sentences.append(
            "The loadings were held near a consensus of rotated factor analyses of those halves, "
            f"with 1 to {settings['consensus']['deepest']} factors."
        )
    if named_factors := [f"{a + 1} ({name})" for a, name in enumerate(fit.factor_names) if name]:
        sentences.append(f"The prior defined these factors: {', '.join(named_factors)}.")
    if from_chains(fit):
        aligned = named("alignment", "were aligned by '{name}' ({package})")
        sampling = (
            f"From each of {count(sizes['chain'], 'Gibbs chain')}, {count(sizes['draw'], 'draw')} "
            f"were kept (seed {settings['seed']}); their factors {aligned}. The largest R-hat of "
            f"a loading was {float(diagnostics['r_hat'].max()):.3f}"
        )
    else:
        sampling = (
            f"We took {count(sizes['chain'] * sizes['draw'], 'independent draw')} from its "
            f"approximation to the posterior (seed {settings['seed']})"
        )
    sentences.append(
        f"{estimation}, with {penalty}. {sampling}"
        f"{'' if diagnostics['converged'] else ', and the fit did not pass all of its checks'}. "
        "Estimates are posterior medians with central 95% intervals."
    )
    return " ".join([*sentences, *_resampling(fit)])


def tests(fit: Fit, formula: str | None) -> str:
    """How the report's associations were tested."""
    cluster = fit.settings.get("cluster")
    model = f"the terms {formula}" if formula else "each grouping and its interaction with time"
    return (
        f"Factors and biomarkers were regressed on {model}, by generalised least squares under the "
        "fitted covariance. Standard errors were sandwich estimates over "
        f"{f'the clusters of {cluster}' if cluster else 'subjects'}. Sizes of differences come "
        "from the model without interactions. Each term had an F test, and its p-values were "
        "adjusted over the factors, and over the biomarkers, by Benjamini and Hochberg's method."
    )
