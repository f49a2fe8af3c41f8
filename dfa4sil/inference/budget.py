"""The limits on a fit's size, the length of its chains, and how its draws are stored."""

import math

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.model.posterior import most_visits
from dfa4sil.study import Study

MOST_FACTORS = 50
MOST_VISITS_TIMES_FACTORS = 5000
_DOUBLE_PRECISION_BYTES = 128e6
_MOST_STORED_BYTES = 1e9
_FEWEST_STORED_DRAWS = 100
# A few seconds of one core for each chain, in the units of `sweep_cost`.
_CHAIN_BUDGET = 2.5e9
_MOST_DOUBLINGS = 5


@attrs.frozen
class Storage:
    """How many draws of each chain are kept, how many sweeps apart, and in what precision."""

    draws: int
    thin: int
    dtype: type[np.floating]
    size: float

    @classmethod
    def plan(cls, numbers: int, chains: int, draws: int) -> "Storage":
        """`numbers` is the size of one draw."""
        if 8 * numbers * chains * draws <= _DOUBLE_PRECISION_BYTES:
            return cls(draws, 1, np.float64, 8.0 * numbers * chains * draws)
        thin = math.ceil(4 * numbers * chains * draws / _MOST_STORED_BYTES)
        thin = max(1, min(thin, draws // _FEWEST_STORED_DRAWS))
        return cls(draws // thin, thin, np.float32, 4.0 * numbers * chains * (draws // thin))


def check_size(study: Study, k: int, cut: bool = False) -> None:
    """If long series may be `cut`, their visits have no limit."""
    p, sizes = study.n_biomarkers, np.diff(study.offsets)
    most = min(p - 1, study.n_visits - 2, MOST_FACTORS)
    if most < 1:
        raise Dfa4silError(
            f"A factor needs at least 2 biomarkers and 3 visits; the study has {p} and "
            f"{study.n_visits}."
        )
    if not 1 <= k <= most:
        raise Dfa4silError(
            f"n_factors={k} is out of range. With {p} biomarkers and {study.n_visits} visits it "
            f"must be from 1 to {most}" + (", the limit." if most == MOST_FACTORS else ".")
        )
    if sizes.max() > (allowed := most_visits(k)) and not cut:
        raise Dfa4silError(
            f"Subject {study.subjects[sizes.argmax()]!r} has {sizes.max()} visits; the limit with "
            f"{k} factors is {allowed}. Merge close visits with study.bin_times(width), or "
            'let engine="variational" cut long series.'
        )


def sweep_cost(study: Study, k: int, serial: bool) -> float:
    """Roughly the nanoseconds of a sweep. It is arithmetic, so a fit never depends on a clock."""
    q, p = np.diff(study.offsets).astype(float), study.n_biomarkers
    cost = 1e5 + study.n_visits * p * (1 + k / 4) + 60 * p * k
    gaps = np.logical_or.reduceat(np.isnan(study.values), study.offsets[:-1]).sum()
    cost += gaps * (40 + 1.5 * k * k) + np.sum(0.05 * (q * k) ** 3 + 4 * (q * k) ** 2)
    return float(cost + serial * (p + 30) * np.sum(0.2 * q**3 + (5 + k * k / 20) * q**2))


def most_sweeps(study: Study, k: int, serial: bool, draws: int) -> int:
    """How far chains that have not converged are extended, by default."""
    doublings = math.floor(math.log2(_CHAIN_BUDGET / (sweep_cost(study, k, serial) * draws)))
    return draws * 2 ** int(np.clip(doublings, 1, _MOST_DOUBLINGS))
