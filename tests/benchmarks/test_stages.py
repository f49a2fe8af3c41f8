"""Each stage of a fit on its own, on one core."""

import timeit

import numpy as np
import pytest

from dfa4sil.inference.driver import engine_step
from dfa4sil.inference.journal import Journal
from dfa4sil.model.r_hat import r_hat_and_ess
from dfa4sil.model.specification import Plugins, Specification
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.start.starting import start_chain
from dfa4sil_plugins.alignment import SignedPermutation
from dfa4sil_plugins.engines import StEM
from reference import DGP4LCF, read
from support import quiet_fit

DEFAULTS = {"kernel": "cp", "mean": "constant", "prior": "spike_slab", "residual": "intercept"}
DEFAULTS |= {"engine": "stem", "alignment": "rsp", "time_grid": "exact"}


@pytest.fixture(
    scope="module", params=[(DGP4LCF, 4), ("tongji/train.csv", 8)], ids=["dgp4lcf", "tongji"]
)
def case(request, reference_data):
    table, k = request.param
    study, test = read(reference_data, table)
    fit = quiet_fit(study, k, max_sweeps=500)
    with one_blas_thread():
        yield Specification.of(study, Plugins.resolve(**DEFAULTS)).model(k, 0.0), fit, test


def start(model):
    return start_chain(
        model, StEM(), None, np.random.default_rng(1), lambda chain: None, Journal()
    )[0]


@pytest.fixture(scope="module")
def chain(case):
    chain = start(case[0])
    for _ in range(30):
        engine_step(StEM(), chain)
    return chain


def best(function):
    return min(timeit.repeat(function, number=5, repeat=20)) / 5


def floor(chain):
    """A sweep's multiplications at the speed of a large matrix product, plus its random numbers."""
    ragged, k, rng = chain.process.ragged, chain.process.k, np.random.default_rng(0)
    (visits, p), d = ragged.values.shape, ragged.sizes * k
    factored = d[chain.model.groups.leaders]
    multiplications = (
        3 * visits * p * k + 4 * visits * p + np.sum(factored**3) / 6 + 2 * np.sum(d**2)
    )
    multiplications += (
        (p * (len(ragged.distinct_sizes) + 2) + visits + 2 * len(ragged.gaps)) * k * k
    )
    groups = np.count_nonzero(ragged.count_groups[2])
    matrix, shapes = rng.random((400, 400)), np.full(groups + 2 * p, 5.0)
    arithmetic = multiplications * best(lambda: matrix @ matrix) / 400**3
    normals = best(lambda: rng.standard_normal(visits * k + p * k + groups))
    return arithmetic + normals + best(lambda: (rng.random(p * k), rng.standard_gamma(shapes)))


def test_start(benchmark, case):
    assert benchmark.pedantic(start, (case[0],), rounds=3).state.loadings.any()


def test_sweep(benchmark, figures, chain):
    drawn = []

    def sweeps():
        for _ in range(100):
            chain.sweep()
            drawn.append(chain.state.loadings)

    benchmark.pedantic(sweeps, rounds=20)
    seconds, drawn = benchmark.stats["median"] / 100, np.array(drawn)
    ess = np.median(r_hat_and_ess(drawn[None])[1][(drawn != 0).mean(axis=0) > 0.5])
    figures(ms=1e3 * seconds, sweeps_a_second=1 / seconds, times_the_floor=seconds / floor(chain))
    figures(median_effective_draws_a_second=ess / len(drawn) / seconds)


def test_mstep(benchmark, chain):
    def draw():
        return (chain.moments(chain.draw_factors(thin=3)),), {}

    tolerance = 0.05 * len(chain.hyperparameters.kernel)
    benchmark.pedantic(
        lambda m: chain.adopt(chain.maximise(m, tolerance=tolerance)), setup=draw, rounds=40
    )


def test_alignment(benchmark, case):
    draws = np.vstack(case[1].posterior["loadings"].to_numpy())
    benchmark(SignedPermutation().align, draws, draws[0])


def test_diagnostics(benchmark, case):
    benchmark(r_hat_and_ess, case[1].posterior["loadings"].to_numpy())


def test_prediction(benchmark, case):
    benchmark.pedantic(case[1].predict, (case[2],), rounds=3)


def test_saving(benchmark, case, tmp_path):
    benchmark.pedantic(case[1].save, (tmp_path / "fit.nc",), rounds=3)
