import gc
import os
from pathlib import Path

import numpy as np
import pytest

# With numba and pandas loaded, each search for cycles walks millions of objects.
gc.set_threshold(50_000, 20, 20)


def pytest_addoption(parser):
    parser.addoption(
        "--reseed",
        type=int,
        help="give every seed in this process other random numbers, to find tests that need luck",
    )


def pytest_configure(config):
    if (shift := config.getoption("--reseed")) is None:
        return
    plain, patch = np.random.default_rng, pytest.MonkeyPatch()

    def shifted(seed=None):
        if isinstance(seed, int | np.integer | list | tuple):
            seed = np.random.SeedSequence(seed)
        if isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(seed.entropy, spawn_key=(shift, *seed.spawn_key))
        return plain(seed)

    patch.setattr(np.random, "default_rng", shifted)
    config.add_cleanup(patch.undo)


def pytest_runtest_setup(item):
    if item.config.getoption("--reseed") is not None and item.get_closest_marker("processes"):
        pytest.skip("--reseed does not reach other processes")


@pytest.fixture
def text_only(monkeypatch):
    """For a test of a report's words: its figures are made, but not laid out and saved."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("DFA4SIL_REFERENCE_DATA")
    if not folder:
        pytest.skip("DFA4SIL_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def small_study():
    from support import as_study, small_table

    return as_study(small_table())


@pytest.fixture(scope="session")
def small_fit(small_study):
    from support import quick_fit

    return quick_fit(small_study)
