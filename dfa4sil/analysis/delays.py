"""`lead_lag`: whether one factor follows another, and by how long."""

from functools import cached_property
from itertools import combinations

import attrs
import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import check_fit, generator
from dfa4sil.analysis.lag_products import Series
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.naming import with_factor_columns
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study.wording import count

# Six clusters have 32 patterns of signs, up to the sign of all: the fewest that can give p < 0.05.
_FEWEST_CLUSTERS = 6
# A bound needs fewer flips than a small p does: enough for so many to lie beyond it.
_FLIPS, _FLIPS_BEYOND = 9999, 25
# As shares of the reach, which is the lag that four in five pairs of visits are within.
_REACH, _WIDTHS = 0.8, np.geomspace(1 / 16, 1, 5)
_DELAYS = np.sinh(np.linspace(-2, 2, 61)) / np.sinh(2)


def lead_lag(fit: Fit, *, level: float = 0.95, seed: int | None = None) -> pd.DataFrame:
    """For each pair of factors, the lag at which they are most related within subjects.

    The cross-covariance of the unshrunken scores, less their mean course, is fitted by a peak of
    free height, width and position, beside a constant and a term for the same visit. So it needs
    no kernel with a delay, and means that peak in turn are no lead. Tests flip the signs of whole
    subjects or clusters, and the interval holds every delay that such a test accepts.

    Args:
        fit: The fitted model, with two or more factors.
        level: The probability within the intervals.
        seed: Fixes the flips. The default is the fit's.

    Returns:
        A row for each pair: `factor`, `other_factor`, and the `delay` in the study's time unit,
        which is positive where `factor` follows `other_factor`; `lower` and `upper`, which are
        infinite where the data set no bound; `p`, for no lead in that direction, and the false
        discovery rate `q`; and the `correlation` near that delay. Then each factor's name and
        stability, if known.
    """
    from scipy.stats import false_discovery_control  # slow to import

    check_fit(fit)
    probabilities(level)
    if fit.n_factors < 2:
        raise Dfa4silError("lead_lag compares two factors, and this fit has one.")
    rng, rows = generator(fit, seed), []
    with one_blas_thread():
        series = Series.of(contents(fit))
        if (clusters := series.clusters.max() + 1) < _FEWEST_CLUSTERS:
            noun = "subject" if contents(fit).clusters is None else "cluster"
            raise Dfa4silError(
                f"lead_lag needs {_FEWEST_CLUSTERS} {noun}s with two or more visits, and this "
                f"study has {count(clusters, noun)} with them."
            )
        if np.ptp(series.lags) <= 1e-9 * series.lags.max():
            raise Dfa4silError(
                f"Every pair of visits is {series.lags[0]:g} apart, and one lag cannot place a "
                "peak. lead_lag needs a third visit, or gaps that differ between subjects."
            )
        reach = float(np.quantile(series.lags, _REACH))
        signs = rng.choice([-1.0, 1.0], (_FLIPS, clusters))
        for a, b in combinations(range(fit.n_factors), 2):
            pair = _Pair(series.knots / reach, *series.products(a, b))
            *delays, p, correlation = pair.delay(signs, level)
            rows.append((a + 1, b + 1, *(reach * one for one in delays), p, correlation))
    names = ["factor", "other_factor", "delay", "lower", "upper", "p", "correlation"]
    table = pd.DataFrame(rows, columns=names)
    table.insert(6, "q", false_discovery_control(table["p"]))
    table = with_factor_columns(fit, table)
    table.attrs["note"] = (
        "A positive delay means that `factor` follows `other_factor`, within subjects and about "
        f"their mean courses. Delays of up to {reach:.3g} either way were searched. A lead is no "
        "proof of a cause."
    )
    return table


@attrs.frozen(eq=False, slots=False)
class _Pair:
    """Least squares for curves over the knots, from each cluster's u and I of `lag_products`."""

    knots: Array
    products: Array
    information: Array

    @cached_property
    def _total(self) -> Array:
        return self.information.sum(axis=0)

    def _beyond(self, curves: Array, others: Array) -> Array:
        """What the (knots, m) curves add to `others`, scaled so that u·curve is a z-score."""
        curves = curves - self._fitted(others, self._total @ curves)
        squares = np.sum(curves * (self._total @ curves), axis=0)
        return curves / np.sqrt(squares + 1e-9 * np.trace(self._total))

    def _fitted(self, curves: Array, products: Array) -> Array:
        gram = curves.T @ self._total @ curves
        return curves @ np.linalg.pinv(gram, 1e-10, hermitian=True) @ (curves.T @ products)

    def _flipped(self, null: Array, signs: Array) -> Array:
        """u as it is, then the `null` curves' fit plus its misses under each row of `signs`."""
        total = self.products.sum(axis=0)
        expected = self.information @ self._fitted(null, total)
        return np.vstack([total, expected.sum(axis=0) + signs @ (self.products - expected)])

    def delay(self, signs: Array, level: float) -> tuple[float, float, float, float, float]:
        """The delay and its bounds, in the unit of the knots, then p and the peak's height."""
        knots, total = self.knots, self.products.sum(axis=0)
        distances = np.sqrt(3) * np.abs(knots[:, None, None] - _DELAYS) / _WIDTHS[:, None]
        peaks = (1 + distances) * np.exp(-distances)
        always = np.stack([np.ones(len(knots)), knots == 0], axis=1)
        added = self._beyond(peaks.reshape(len(knots), -1), always)
        gains = ((total @ added) ** 2).reshape(peaks.shape[1:])
        widths, best, zero = gains.argmax(axis=0), gains.max(axis=0).argmax(), len(_DELAYS) // 2

        def with_peak(place: int) -> Array:
            return np.c_[always, peaks[:, widths[place], place]]

        def p_of(place: int, signs: Array) -> float:
            each = np.abs(self._flipped(with_peak(place), signs) @ added)
            there = each[:, place :: len(_DELAYS)].max(axis=1)
            return _p(each.max(axis=1) ** 2 - there**2)

        some = signs[: round(_FLIPS_BEYOND / (1 - level)) - 1]
        p = np.array([p_of(place, some) for place in range(len(_DELAYS))])
        # No lead is claimed if any symmetric curve would do, whether or not it is one peak.
        even = 1.0 * (np.abs(knots)[:, None] == knots[knots >= 0])
        odd = self._flipped(even, signs) @ self._beyond(peaks.reshape(len(knots), -1), even)
        p[zero] = max(p_of(zero, signs), _p(np.abs(odd).max(axis=1)))
        curve = self._fitted(with_peak(best), total)
        height = np.interp(_DELAYS[best], knots[knots != 0], curve[knots != 0])
        lower, upper = (side * _bound(p[::side], 1 - level) for side in (-1, 1))
        # Nor if a delay in the other direction would, as a trough on the other side may. Those
        # tests had few flips, so their least possible p is no evidence against a smaller one.
        against = p[_DELAYS * _DELAYS[best] < 0].max(initial=0.0) - 1 / (len(some) + 1)
        return _DELAYS[best], lower, upper, max(p[zero], against), float(np.clip(height, -1, 1))


def _p(statistics: Array) -> float:
    """The share that reach the first, which is the observed one."""
    return float(np.mean(statistics >= statistics[0] - 1e-9))


def _bound(p: Array, alpha: float) -> float:
    """The greatest delay that is accepted, between two of those that were tried."""
    last = np.flatnonzero(p > alpha)[-1]
    if last == len(p) - 1:
        return np.inf
    return float(np.interp(-alpha, -p[last : last + 2], _DELAYS[last : last + 2]))
