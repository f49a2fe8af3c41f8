import attrs
import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import testing
from dfa4sil.interfaces import Stop
from dfa4sil_plugins.alignment import SignedPermutation
from dfa4sil_plugins.engines import Bayes, StEM
from dfa4sil_plugins.kernels import ConvolutionProcess, Coregionalisation, Independent
from dfa4sil_plugins.means import Constant, Trend
from dfa4sil_plugins.priors import Guided, SpikeSlab
from dfa4sil_plugins.residuals import Drift, White
from dfa4sil_plugins.time_grids import Exact, ReferenceGrid
from outside_priors import MaskInDraw, MaskInMixture
from support import quick_only

BUILT_IN = dfa4sil.plugins().query("package == 'dfa4sil'")
# Each kind keeps a quicker member in the default run.
LONG = {
    "bayes",
    "mcem",
    "horseshoe",
    "soft_spike",
    "guided",
    "drift",
    "white",
    "counts",
    "student_t",
    "cp_delay",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=[pytest.mark.slow] * (name in LONG))
        for kind, name in BUILT_IN[["kind", "name"]].to_numpy()
    ],
)
def test_every_built_in_passes(kind, name):
    passed = getattr(testing, f"check_{kind}")(name)
    assert passed[-2:] == ["recovery", "saving and loading"]


def test_plugins_that_need_their_own_covariates_or_times():
    arms = pd.DataFrame({"arm": [1, 2, 3]})
    assert testing.check_mean(Trend(by="arm", levels=(1, 2, 3)), covariates=arms)
    grid = ReferenceGrid(points=range(0, 400, 30))
    assert testing.check_time_grid(grid, span=365)
    with pytest.raises(testing.CheckFailed, match="give their `span`"):
        testing.check_time_grid(grid)


MASK = np.repeat([[0.9, 0], [0, 0.9]], 5, axis=0)


@attrs.frozen
class MisplacesItsMask(MaskInDraw):
    def mixture(self, parameters):
        return np.array(self.mask)[:, ::-1], 0.5


@attrs.frozen
class BreaksItsPromise(MaskInDraw):
    symmetric_hyperprior = True


@pytest.mark.slow
def test_priors_that_treat_factors_differently():
    assert "the factors' labels" in testing.check_prior(MaskInMixture(MASK), steps=500)
    guided = Guided(pathways={"one": list("abcd"), "two": list("efgh")}, outside=0)
    assert testing.check_prior(guided, biomarkers=list("abcdefghijkl"), n_factors=3, steps=1000)
    with pytest.raises(testing.CheckFailed, match="treats factors 1 and 2 differently"):
        testing.check_prior(BreaksItsPromise(MASK), steps=200)
    with pytest.raises(testing.CheckFailed, match="`draw` and `mixture` disagree on which"):
        testing.check_prior(MisplacesItsMask(MASK), steps=500)


class Flat(Independent):
    def covariance(self, parameters, s, t):
        return super().covariance(parameters, s, t)[:, 0]


class Boxcar(Independent):
    def covariance(self, parameters, s, t):
        return 1.0 * (super().covariance(parameters, s, t) > 0.5)


class WrongSlope(ConvolutionProcess):
    def gradient(self, parameters, s, t, weights):
        gradient = super().gradient(parameters, s, t, weights)
        return gradient | {"own": 1.01 * gradient["own"]}


class Rescales(Independent):
    def covariance(self, parameters, s, t):
        return super().covariance(parameters, s / s.max(), t / s.max())


class Overwrites(Independent):
    def covariance(self, parameters, s, t):
        s -= t
        return super().covariance(parameters, s, 0 * s)


class LosesAParameter(Coregionalisation):
    def initial(self, correlation):
        return {"link": super().initial(correlation)["link"][:1, :0]}


@attrs.frozen
class HoldsAFunction(Independent):
    shape: object = np.exp


class Undecorated(Independent):
    order: int = 2


class LearnsLate(Constant):
    def design(self, times, covariates):
        return np.c_[np.ones(len(times)), times - times.mean()]


class NoForecast(Constant):
    def design(self, times, covariates):
        return np.where(times > 1, np.nan, times)[:, None]


class NegativePrecision(Constant):
    def precision(self, n_columns):
        return -np.eye(n_columns)


class Rigid(Trend):
    def precision(self, n_columns):
        return 1e6 * np.eye(n_columns)


class IgnoresData(SpikeSlab):
    def draw(self, loadings, parameters, precision, score, rng):
        return super().draw(loadings, parameters, 0 * precision, 0 * score, rng)


class Tempered(SpikeSlab):
    def draw(self, loadings, parameters, precision, score, rng):
        return super().draw(loadings, parameters, 0.8 * precision, 0.8 * score, rng)


class Thresholds(SpikeSlab):
    """Right under strong data, and with none."""

    def draw(self, loadings, parameters, precision, score, rng):
        loadings, new = super().draw(loadings, parameters, precision, score, rng)
        weak = np.abs(score) < 1.5 * np.sqrt(np.einsum("gaa->ga", precision))
        return np.where(weak, 0.0, loadings), new


class WrongMixture(SpikeSlab):
    def mixture(self, parameters):
        return parameters["inclusion_rate"], 2 * parameters["slab_variance"]

    def draw(self, *arguments):
        return SpikeSlab().draw(*arguments)


class WrongSlab(SpikeSlab):
    def slab(self):
        return "slab_variance", self.slab_shape, 2 * self.slab_rate


class Maximises(White):
    def draw(self, parameters, residuals, rng):
        squares = residuals.within + residuals.sizes[:, 0] @ residuals.between
        return {"noise_variance": squares / residuals.n_values}


class Inflated(White):
    def draw(self, parameters, residuals, rng):
        return {"noise_variance": 1.15 * super().draw(parameters, residuals, rng)["noise_variance"]}


class GrowsWithLag(Drift):
    def serial(self, parameters, lags):
        return lags[:, None] * parameters["drift_variance"]


class NeverAdopts(StEM):
    def step(self, run):
        run.maximise(run.moments(run.draw_factors()))
        return Stop(True, "Done.")


class NeverStops(StEM):
    def step(self, run):
        return None


class OwnRandomness(StEM):
    def step(self, run):
        run.adopt(attrs.evolve(run.hyperparameters, mean=np.random.default_rng().random((1, 2))))
        return super().step(run)


class TooChoosy(Bayes):
    """Counts the posterior twice."""

    def _trajectory(self, run, stride):
        proposal, acceptance = super()._trajectory(run, stride)
        moments = run.moments(run.factors[None])
        new, old = (
            run.log_posterior(x, moments)[0] for x in (proposal, run.hyperparameters.kernel)
        )
        return proposal, acceptance * min(1.0, np.exp(new - old))


class InverseOrder(SignedPermutation):
    def align(self, loadings, reference):
        order, sign = super().align(loadings, reference)
        return np.argsort(order, axis=1), sign


class NoSigns(SignedPermutation):
    def align(self, loadings, reference):
        order, sign = super().align(loadings, reference)
        return order, np.abs(sign)


class Backwards(Exact):
    def assign(self, times, offsets):
        return times.max() - times


class GridOfItsOwn(ReferenceGrid):
    def prepare(self, times):
        return self

    def assign(self, times, offsets):
        return ReferenceGrid().assign(times, offsets)


BROKEN = {
    Flat: "shapes: .* has shape \\(7, 1\\), and must have \\(7, 1, 1\\)",
    Boxcar: "positive definiteness: .* eigenvalue -",
    WrongSlope: "the gradient: `gradient` gives .* for own",
    Rescales: "shapes: .* not on the other times",
    Overwrites: "`covariance` changed one of its arguments",
    LosesAParameter: "start values: KeyError: 'log_precision'",
    HoldsAFunction: "settings: its setting 'shape' is lost",
    Undecorated: "not decorated with @attrs.frozen",
    LearnsLate: "prediction: .* in `prepare`",
    NoForecast: "outside the study, is not finite",
    NegativePrecision: "negative eigenvalue",
    Rigid: "recovery: in a simulation",
    IgnoresData: "strong data",
    Tempered: r"strong data: .* is 1\.[12]",
    Thresholds: "the stationary distribution: `draw` does not leave",
    WrongMixture: "`draw` and `mixture` disagree",
    WrongSlab: "not Inverse-Gamma",
    Maximises: "too narrow",
    Inflated: "biased",
    GrowsWithLag: "positive definiteness",
    NeverAdopts: "the estimate: .* Does it `adopt`",
    NeverStops: "returned no Stop",
    OwnRandomness: "resuming: .* `run.rng`",
    TooChoosy: "the stationary distribution: .* not from its posterior",
    InverseOrder: "draws that switch: .* wrong order",
    NoSigns: "draws that switch: .* wrong signs",
    Backwards: "before an earlier one",
    GridOfItsOwn: "new subjects",
}


@pytest.mark.parametrize("plugin", quick_only(BROKEN, *BROKEN.keys() - {TooChoosy}))
def test_a_broken_plugin_is_told_its_fault(plugin):
    with pytest.raises(testing.CheckFailed, match=BROKEN[plugin]) as caught:
        getattr(testing, f"check_{plugin.kind}")(plugin)
    assert str(caught.value).startswith(f"The {plugin.kind} {plugin.name!r} fails")


def test_a_plugin_of_another_kind_is_refused():
    with pytest.raises(dfa4sil.Dfa4silError, match="instance of Kernel"):
        testing.check_kernel(Constant())
