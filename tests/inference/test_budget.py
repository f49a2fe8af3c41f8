import subprocess
import sys

import numpy as np
import pytest

from dfa4sil import Dfa4silError, Study
from dfa4sil.inference import budget, cost
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.refits import long_fits, route
from dfa4sil.runtime.progress import Progress
from dfa4sil.settings import Settings
from dfa4sil.stages import Plan
from support import quick_fit


def test_large_draws_are_single_precision_and_then_thinned():
    plans = [budget.Storage.plan(numbers, 4, 500) for numbers in (1000, 50_000, 300_000)]
    assert [(plan.dtype, plan.draws, plan.thin) for plan in plans] == [
        (np.float64, 500, 1),
        (np.float32, 500, 1),
        (np.float32, 166, 3),
    ]


def test_single_precision_draws_answer_alike(small_study, small_fit, monkeypatch):
    monkeypatch.setattr(budget, "_DOUBLE_PRECISION_BYTES", 0)
    single, at = quick_fit(small_study), small_study.to_dataframe()[:5]
    assert single.posterior["loadings"].dtype == np.float32
    np.testing.assert_allclose(
        single.predict(at)["upper"], small_fit.predict(at)["upper"], rtol=1e-5
    )


def test_too_many_factors():
    values = np.random.default_rng(0).standard_normal((100, 60))
    study = Study(
        subjects=range(50),
        biomarkers=range(60),
        offsets=range(0, 101, 2),
        times=range(100),
        values=values,
    )
    with pytest.raises(Dfa4silError, match="from 1 to 50, the limit"):
        quick_fit(study, 51)


CAPPED = """
import resource, sys
import numpy as np
import psutil
import dfa4sil
fit = dfa4sil.fit
n, q, k = map(int, sys.argv[1:])
study = dfa4sil.Study(
    subjects=range(n), biomarkers=range(12), offsets=np.arange(n + 1) * q, times=np.arange(n * q),
    values=np.random.default_rng(0).standard_normal((n * q, 12)),
)
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
try:
    fit(study, k)
except dfa4sil.Dfa4silError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.parametrize(
    ("size", "message"),
    [
        ((2, 1001, 2), "1001 visits; the limit with 2 factors is 1000. Merge close visits"),
        ((2, 501, 10), "the limit with 10 factors is 500"),
        ((300, 400, 10), "GB of memory"),
    ],
)
def test_limits_are_refused_under_a_cap_on_memory_and_time(size, message):
    command = [sys.executable, "-c", CAPPED, *map(str, size)]
    assert message in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def plan_of(n, q, p, **options):
    values = np.random.default_rng(0).standard_normal((n * q, p))
    study = Study(
        subjects=range(n),
        biomarkers=range(p),
        offsets=np.arange(n + 1) * q,
        times=np.arange(n * q),
        values=values,
    )
    return Plan.of(study, Settings.of(study, seed=1, n_factors=4, workers=1, **options))


def test_cliques_lift_the_limit_on_visits_and_make_the_cost_linear():
    short, long = (plan_of(200, q, 12, engine="variational").cost for q in (200, 2000))
    assert long.seconds(0) == pytest.approx(10 * short.seconds(0), rel=0.05)
    with pytest.raises(Dfa4silError, match="2000 visits; the limit"):
        plan_of(2, 2000, 12, engine="variational", exact=True)


def test_only_as_many_workers_start_as_fit(small_study, monkeypatch):
    asked = []
    monkeypatch.setattr(cost, "memory_available", lambda: 4e9)
    monkeypatch.setattr(route, "run_tasks", lambda *_, workers, **__: asked.append(workers) or [])
    settings = Settings.of(small_study, seed=1, workers=16)
    for each in (1e9, 5e9):
        route.Runner(settings, Checkpoint(None), Progress(False), each).run("", print, {})
    assert asked == [3, 1]


@pytest.mark.parametrize(
    ("size", "options", "advice"),
    [
        ((30, 5, 30), {"preset": "robust"}, None),
        ((40, 150, 30), {}, 'engine="variational"'),
        ((40, 150, 30), {"preset": "robust", "exact": True}, "exact=False"),
    ],
)
def test_a_long_fit_is_announced(size, options, advice, monkeypatch):
    said = []
    monkeypatch.setattr(long_fits, "notify", said.append)
    long_fits.announce_if_long(plan_of(*size, **options))
    assert [advice in text for text in said] == ([True] if advice else [])
