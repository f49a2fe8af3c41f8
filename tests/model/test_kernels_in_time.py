"""Kernels that depend on the time itself, or that are too fast for a few lags."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dfa4sil
from dfa4sil import Dfa4silError, analysis, plots
from dfa4sil.interfaces import Hyperparameters, Kernel, registry
from dfa4sil.model.factors import covariance as covariance_module
from dfa4sil.runtime.threads import Threads
from dfa4sil.simulation import Design
from dfa4sil.testing import CheckFailed, check_kernel
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.kernels import ConvolutionProcess, Coregionalisation, DelayedConvolution
from support import quick_fit, ragged_chain

LOADINGS = np.kron(np.eye(2), np.ones((5, 1)))
SHORT = {"engine": StEM(iterations=30), "draws": 30, "max_sweeps": 30, "workers": 1}


def mixed(parameters, shape):
    return shape[:, None, None] * (parameters["mixing"] @ parameters["mixing"].T)


@attrs.frozen
class Flare(Kernel):
    """The amplitude is multiplied by a gain between two scaled times."""

    name = "flare"
    first: float = 0.72
    last: float = 0.92

    def initial(self, correlation):
        return {"mixing": np.linalg.cholesky(correlation), "log_gain": np.zeros(())}

    def amplitude(self, parameters, t):
        return np.where((self.first <= t) & (t <= self.last), np.exp(parameters["log_gain"]), 1)

    def covariance(self, parameters, s, t):
        sizes = self.amplitude(parameters, s) * self.amplitude(parameters, t)
        return mixed(parameters, sizes * np.exp(-3 * np.abs(s - t)))

    def describe(self, parameters, time_span):
        return {"gain": np.exp(parameters["log_gain"])}


@attrs.frozen
class Latent(Flare):
    """It flares only far from its start."""

    def amplitude(self, parameters, t):
        return Flare.amplitude(self, {"log_gain": max(abs(parameters["log_gain"]) - 2.2, 0)}, t)


@attrs.frozen
class Widening(Flare):
    """The amplitude is 1 + gain·t, so that the origin of time matters."""

    def amplitude(self, parameters, t):
        return 1 + np.exp(parameters["log_gain"]) * t


@attrs.frozen
class Switch(Kernel):
    """Two factors whose correlation changes on a given day."""

    name = "switch"
    day: float = 14.0
    scaled_day: float = 0.5

    def prepare(self, origin, span):
        return attrs.evolve(self, scaled_day=(self.day - origin) / span)

    def initial(self, correlation):
        return {name: np.linalg.cholesky(correlation) for name in ("before", "after")}

    def covariance(self, parameters, s, t):
        left, right = (
            np.where(
                (x < self.scaled_day)[:, None, None], parameters["before"], parameters["after"]
            )
            for x in (s, t)
        )
        return np.exp(-3 * np.abs(s - t))[:, None, None] * (left @ right.mT)


@attrs.frozen
class Daily(Kernel):
    """A slow process, and a rhythm of 180 cycles whose share is 0 at `rhythm` = 0."""

    name = "daily"

    def initial(self, correlation):
        return {"mixing": np.linalg.cholesky(correlation), "rhythm": np.array(0.7)}

    def covariance(self, parameters, s, t):
        wave = parameters["rhythm"] ** 2 * np.cos(2 * np.pi * 180 * (s - t))
        return mixed(parameters, np.exp(-2 * np.abs(s - t)) * (1 + wave))


def simulated(kernel, parameters, visits, n=250):
    design = Design(kernel=kernel, parameters=parameters, visits=visits, loadings=LOADINGS)
    return dfa4sil.simulate(design.replace(nugget=0.05), n, seed=1)


@pytest.mark.parametrize("window", [(0.72, 0.92), (0.799, 0.801)], ids=["wide", "one day"])
def test_a_flare_between_the_usual_times_is_fitted(window):
    visits = [0, 10, 20, 30, 40, 50]
    study, _ = simulated(Flare(*window), {"log_gain": np.log(3)}, visits)
    fit = quick_fit(study, kernel=Flare(*window), **SHORT)
    assert fit.kernel()["gain"].item() == pytest.approx(3, rel=0.12)


@pytest.mark.parametrize("window", [(0.5101, 0.5103), (1.2, 1.4)], ids=["between", "beyond"])
def test_a_prediction_at_a_new_time_sees_what_no_visit_did(window):
    study, _ = simulated(Flare(*window), {}, [0, 40, 100], n=30)
    fit = quick_fit(study, kernel=Flare(*window), mean="zero")
    inside = 50 * sum(window)
    plain = fit.trajectories([inside], smooth=True)
    fit._draws.kernels[:, 4] += np.log(3)
    tripled = fit.trajectories([inside], smooth=True)
    for name in plain:
        assert_allclose(tripled[name], 3 * plain[name], atol=1e-3)


def test_a_fit_that_strays_to_where_the_kernel_varies_is_refused():
    @attrs.frozen
    class Strays(StEM):
        def step(self, run):
            stop, kernel = StEM.step(self, run), np.array(run.hyperparameters.kernel)
            kernel[4] = 3
            run.adopt(attrs.evolve(run.hyperparameters, kernel=kernel))
            return stop

    study, _ = simulated(Latent(), {}, [0, 40, 80, 100], n=20)
    with pytest.raises(Dfa4silError, match="varies_with_time = True"):
        quick_fit(study, kernel=Latent(), engine=Strays(iterations=2))


def late_visits(rng, n):
    return [np.sort(rng.choice(np.arange(25.0, 61), 5, replace=False)) for _ in range(n)]


@pytest.mark.parametrize("visits", [[25, 30, 40, 50, 60], late_visits], ids=["fixed", "drawn"])
def test_simulate_and_fit_scale_time_alike(visits):
    study, _ = simulated(Widening(), {"log_gain": np.log(5)}, visits, n=400)
    fit = quick_fit(study, kernel=Widening(), **SHORT)
    assert fit.kernel()["gain"].item() == pytest.approx(5, rel=0.3)


@pytest.fixture(scope="module")
def switched():
    """The correlation goes from +0.8 to −0.6 on day 14 of a study of days 10 to 30."""
    roots = [np.linalg.cholesky([[1, r], [r, 1]]) for r in (0.84, -0.63)]
    parameters = dict(zip(("before", "after"), roots, strict=True))
    study, truth = simulated(Switch(), parameters, [10, 12, 13, 15, 20, 30])
    first, later = (truth.factors[truth.factors["time"] == day] for day in (13, 15))
    assert np.corrcoef(first.T)[0, 1] > 0.7 > -0.5 > np.corrcoef(later.T)[0, 1]
    return quick_fit(study, kernel=Switch(), **SHORT).align_to(truth)


def test_a_kernel_places_a_change_on_a_day_and_at_reports_it(switched):
    assert switched.settings["kernel"]["settings"]["scaled_day"] == pytest.approx(0.2)
    found = switched.cross_correlation(at=[13.9, 14.1])
    assert_allclose(found["estimate"][:, 0, 1], [0.8, -0.6], atol=0.08)
    assert "note" not in found.attrs
    across = switched.cross_correlation([0, 10], at=10)["estimate"]
    assert across.dims == ("lag", "factor", "other_factor")
    assert across[0].equals(found["estimate"].isel(time=0, drop=True).assign_coords(lag=0.0))
    assert across[1, 0, 0] == pytest.approx(0.95 * np.exp(-1.5), abs=0.04)
    with pytest.raises(Dfa4silError, match="at must be"):
        switched.cross_correlation(at="day 14")


@pytest.mark.parametrize("engine", [SHORT["engine"], "variational"], ids=["stem", "variational"])
def test_uneven_visits_are_not_taken_for_a_misfit(switched, engine):
    """Half of the visits come before the change, in a fifth of the time."""
    fit = quick_fit(switched.study, kernel=Switch(), engine=engine)
    assert fit.diagnostics()["kernel_misfit"] < 0.1


@pytest.mark.usefixtures("text_only")
def test_a_pooled_correlation_says_so_wherever_it_is_shown(switched, tmp_path):
    moved = np.ptp(switched.cross_correlation(at=[10, 30])["estimate"][:, 0, 1].to_numpy())
    switched.save(tmp_path / "fit.nc")
    without_plugin = dfa4sil.load(tmp_path / "fit.nc")
    for fit in (switched, without_plugin):
        assert f"1 and 2 at lag 0 moves by {moved:.2f}" in fit.cross_correlation().attrs["note"]
        assert "pooled" in repr(fit)
    tables = analysis.tidy_tables(switched, times=[10, 30])
    assert set(tables["cross_correlation"]["time"]) == {"pooled"}
    by_time = tables["cross_correlation_by_time"].query("factor == 1 and other_factor == 2")
    assert_allclose(by_time["estimate"], [0.8, -0.6], atol=0.08)
    assert plots.cross_correlation(switched).axes[0].get_title("left") == "Pooled over time"
    assert plots.cross_correlation(switched, at=10).axes[0].images[0].get_array()[0, 1] > 0.7
    assert "pooled" in plots.correlation_by_lag(switched).axes[0].get_ylabel()
    assert "pooled" in plots.engine_trace(switched).axes[0].get_title("left")
    curve = plots.correlation_by_time(switched).axes[0].lines[0].get_ydata()
    assert np.ptp(curve) == pytest.approx(moved)
    page = switched.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Cross-correlation over time" in page
    assert "Between factors, at one time" not in page


def test_a_saved_kernel_keeps_its_clock(switched, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_entries", registry.entries())
    dfa4sil.register(Switch)
    switched.save(tmp_path / "fit.nc")
    loaded = dfa4sil.load(tmp_path / "fit.nc")
    assert loaded.cross_correlation(at=15).identical(switched.cross_correlation(at=15))


def test_variance_explained_is_that_at_the_visits():
    """The flare covers one visit in four, and none of the times that set the unit variance."""
    flare = Flare(0.39, 0.41)
    study, truth = simulated(flare, {"log_gain": np.log(3)}, [0, 40, 70, 100])
    signal = (truth.factors.to_numpy() @ LOADINGS.T).var(axis=0) / study.values.var(axis=0)
    found = analysis.variance_explained(quick_fit(study, kernel=flare, **SHORT))
    assert float(found["total"]) == pytest.approx(signal.mean(), abs=0.03)


def test_a_stationary_kernel_is_the_same_at_any_time(small_fit):
    pooled = small_fit.cross_correlation([0, 5])
    assert "note" not in pooled.attrs
    assert_allclose(small_fit.cross_correlation([0, 5], at=37)["estimate"], pooled["estimate"])


def gradient_error(kernel, change=None):
    """The error of the gradient in continuous time, over its size, and the chain."""
    chain = ragged_chain(np.random.default_rng(1), sizes=[5] * 80, k=2, kernel=kernel)
    process, at, y = chain.process, chain.hyperparameters, chain.factors
    vector = at.kernel if change is None else change(np.array(at.kernel))
    scatters, threads = process.scatters(chain.moments(y[None]), at.mean), Threads()
    inverses = process.invert(vector, None, threads)
    found = process.gradient(vector, np.ones(2), inverses, scatters, threads)[:-2]

    def height(x):
        return chain.log_likelihood(y[None], Hyperparameters(x, at.mean, np.ones(2)))[0]

    steps = 1e-5 * np.eye(len(vector))
    wanted = np.array([height(vector + e) - height(vector - e) for e in steps]) / 2e-5
    return np.abs(found - wanted).max() / np.abs(wanted).max()


@pytest.mark.parametrize("rhythm", [0.7, 0.02], ids=["strong", "faint"])
def test_the_gradient_of_a_daily_rhythm_is_right(rhythm):
    assert gradient_error(Daily(), lambda v: np.r_[v[:4], rhythm, v[5:]]) < 1e-4


@pytest.mark.parametrize(
    "kernel", [ConvolutionProcess(), DelayedConvolution(), Coregionalisation(shape="matern12")]
)
def test_built_in_kernels_keep_the_shortcut(kernel):
    process = ragged_chain(np.random.default_rng(1), sizes=[5] * 80, kernel=kernel).process
    scale, correlation = np.array([0.5, 1, 2]), 0.5 + 0.5 * np.eye(3)
    for start in (kernel.initial(correlation), *kernel.alternatives(correlation)[:3]):
        vector = process.covariance.pack(start)
        table = process.invert(vector, scale, Threads()).table
        assert process.patterns.knots.follow(process.covariance, vector, table, scale)


def test_check_kernel_catches_a_change_that_the_core_would_miss(monkeypatch):
    with pytest.raises(CheckFailed, match=r"stationarity: .* `varies_with_time = True`"):
        check_kernel(Latent)
    monkeypatch.setattr(covariance_module.Covariance, "_varies", lambda *_: False)
    with pytest.raises(CheckFailed, match="stationarity"):
        check_kernel(Flare)


def test_check_kernel_catches_an_aliased_gradient(monkeypatch):
    monkeypatch.setattr("dfa4sil.model.lag_knots.LagKnots.follow", lambda *_: True)
    with pytest.raises(CheckFailed, match=r"interpolation: .* too narrow"):
        check_kernel(Daily)


def test_check_kernel_catches_a_clock_that_is_applied_twice():
    class Twice(Switch):
        def prepare(self, origin, span):
            return attrs.evolve(self, day=(self.day - origin) / span)

    with pytest.raises(CheckFailed, match="the clock"):
        check_kernel(Twice)


@pytest.mark.parametrize("kernel", [Flare, Daily, Switch])
def test_check_kernel_passes_such_kernels(kernel):
    assert {"stationarity", "interpolation"} < set(check_kernel(kernel))
