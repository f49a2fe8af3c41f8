"""Checks on arguments that the analyses share."""

import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.results import Fit
from dfa4sil.runtime.arguments import check_count, is_whole
from dfa4sil.study import Study
from dfa4sil.study.wording import listing, quote, suggest


def check_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise Dfa4silError(
            f"This takes a Fit, not a {type(fit).__name__}. Make one with dfa4sil.fit or "
            "dfa4sil.load."
        )


def check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise Dfa4silError(
            f"This takes a Study, not a {type(study).__name__}. Make one with dfa4sil.read_study."
        )


def check_factor(fit: Fit, factor: object) -> int:
    check_fit(fit)
    if not is_whole(factor) or factor not in range(1, fit.n_factors + 1):
        raise Dfa4silError(
            f"factor={factor!r} is not in this fit, whose factors are numbered from 1 to "
            f"{fit.n_factors}."
        )
    return check_count("factor", factor, 1)


def covariate(study: Study, name: object) -> pd.Series:
    table = study.covariates
    known = list(table.columns)
    if not isinstance(name, str) or name not in known:
        held = f"The covariates are {listing(known)}." if known else "The study has none."
        raise Dfa4silError(
            f"There is no covariate {quote(name)}.{suggest(str(name), known)} {held} Name it in "
            "covariates=[...] when you read the table."
        )
    return table[name]


def generator(fit: Fit, seed: int | None) -> np.random.Generator:
    """Seeded as the fit was, unless there is a `seed`."""
    return np.random.default_rng(
        fit.settings["seed"] if seed is None else check_count("seed", seed, 0)
    )
