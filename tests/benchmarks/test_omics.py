"""The variational engine beside the default, and the robust preset beside MEFISTO."""

import contextlib
import io
import time

import pytest
from threadpoolctl import threadpool_limits

import omics
from benchmarks.test_peer import mefisto
from support import quiet_fit

pytestmark = [
    pytest.mark.usefixtures("reference_data", "_exact_steps_compiled"),
    pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning", "ignore::RuntimeWarning"),
]


@pytest.fixture(scope="module")
def _exact_steps_compiled(small_study):
    quiet_fit(small_study, preset="robust", resamples=4)
    quiet_fit(small_study, engine="variational")


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


@pytest.mark.parametrize("name", ["breda", "radboud", "ibd"])
def test_variational(benchmark, figures, name):
    train, test = omics.hide_a_visit(omics.table(name), 0)
    arguments = quiet_fit, omics.as_study(train), omics.FACTORS[name]
    fit, ours = benchmark.pedantic(timed, arguments, {"engine": "variational"}, rounds=1)
    default, theirs = timed(*arguments)
    figures(seconds=ours, default_seconds=theirs, ratio=ours / theirs)
    figures(error_ratio=omics.scores(fit, test)[0] / omics.scores(default, test)[0])
    figures(drift_ratio=timed(*arguments, engine="variational", residual="drift")[1] / ours)


def test_fifteen_factors(benchmark, figures):
    study, options = omics.as_study(omics.table("ibd")), {"engine": "variational"}
    fit = benchmark.pedantic(quiet_fit, (study, 15), options, rounds=1)
    figures(iterations=fit.trace.sizes["iteration"])
    assert fit.diagnostics()["engine_converged"]


@pytest.mark.parametrize("name", ["breda", pytest.param("radboud", marks=pytest.mark.large)])
def test_robust(benchmark, figures, name):
    study, k = omics.as_study(omics.table(name)), omics.FACTORS[name]
    fit = benchmark.pedantic(quiet_fit, (study, k), {"preset": "robust"}, rounds=1)
    ours, choosing = benchmark.stats["median"], timed(quiet_fit, study, None, preset="robust")[1]
    with contextlib.redirect_stdout(io.StringIO()), threadpool_limits(1):
        theirs = timed(mefisto, study, k)[1]
    figures(seconds=ours, mefisto_seconds=theirs, ratio=ours / theirs, k_ratio=choosing / ours)
    figures(stable=int(fit.stability()["stable"].sum()))
    assert fit.stability()["stable"].sum() >= 3
    assert not fit.warnings
