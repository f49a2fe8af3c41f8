import attrs
import numpy as np
import pytest

from dfa4sil.interfaces import ScaleMixture
from dfa4sil.testing import CheckFailed, check_likelihood
from dfa4sil_plugins.likelihoods import Counts, StudentT


@attrs.frozen
class Contaminated(ScaleMixture):
    name = "contaminated"

    def mixture(self):
        return np.array([1.0, 50.0]), np.log([0.98, 0.02])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["gaussian", "student_t", "counts", Contaminated])
def test_right_ones_pass(likelihood):
    assert "saving and loading" in check_likelihood(likelihood)


@pytest.mark.parametrize(
    ("base", "method", "wrong", "stage"),
    [
        (Counts, "simulate", lambda _, z, rng: 1.0 * rng.poisson(1.2 * np.exp(z)), "mean slope"),
        (Counts, "log_density", lambda _, x, z: x * z - np.exp(z), "add up to"),
        (Counts, "guess", lambda _, x: np.nan_to_num(x), "NaN for NaN"),
        (Counts, "peak", lambda _, x, mean, variance: (mean, variance), "define `peak`"),
        (Counts, "quantiles", lambda _, p, mean, v: np.outer(p, mean + 1), "the quantiles"),
        (StudentT, "mixture", lambda _: StudentT(9).mixture(), "`mixture` and `log_density`"),
        (StudentT, "draw_scales", lambda _, s, rng: (5 + s) / rng.chisquare(5, len(s)), "drawn λ"),
    ],
)
def test_wrong_ones_fail(base, method, wrong, stage):
    with pytest.raises(CheckFailed, match=stage):
        check_likelihood(type("Wrong", (base,), {method: wrong}))
