import compileall
from pathlib import Path

import pytest

from benchmarks.tables import tables

_lines = []
_recorded = {}


@pytest.fixture(autouse=True)
def _keep(request, benchmark):
    yield
    if benchmark.stats:
        _recorded[request.node.name] = {"median": benchmark.stats["median"]} | benchmark.extra_info


@pytest.fixture
def figures(request, benchmark):
    """Record figures beside a benchmark's time, and print them at the end."""

    def record(**values):
        benchmark.extra_info.update(values)
        shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in values.items())
        _lines.append(f"{request.node.name}: {', '.join(shown)}")

    return record


@pytest.fixture(scope="session", autouse=True)
def _compiled(small_fit, small_study):
    # As an installer would leave it, even where Python is told to write no bytecode.
    for package in ("dfa4sil", "plugins"):
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    small_fit.predict(small_study.to_dataframe()[:1])


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for line in _lines:
        terminalreporter.write_line(line)
    terminalreporter.section("the tables of docs/performance.md")
    terminalreporter.write_line(tables(_recorded))
