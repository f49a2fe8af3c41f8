import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import dfa4sil
from dfa4sil import interfaces
from dfa4sil.interfaces import registry
from dfa4sil.model.factors.covariance import PRIOR_SD
from support import quick_fit, quick_only

DOCS = Path(__file__).parents[1] / "docs"
RELEASES = Path(__file__).parent / "release"


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def editions(guide):
    """The guide's code today and in each release. Code that has not changed is run once.

    The older editions are marked slow.
    """
    found = {"\n".join(blocks(f"{guide}.md")): "today"}
    for frozen in sorted(RELEASES.glob(f"*/{guide}.txt")):
        found.setdefault(frozen.read_text("utf-8"), frozen.parent.name)
    return pytest.mark.parametrize("code", quick_only(found, next(iter(found))), ids=found.values())


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(registry, "_entries", registry.entries())

    def run_code(code):
        names = {"__name__": "tutorial"}
        exec(compile(code, "guide", "exec"), names)
        return names

    return run_code


@editions("write-a-kernel")
def test_write_a_kernel(code, run, capsys):
    fit = (names := run(code))["fit"]
    if "Switch" in code:
        found = names["switched"].cross_correlation(at=[10, 21])["estimate"][:, 0, 1]
        np.testing.assert_allclose(found, [0.8, -0.6], atol=0.1)
    assert fit.kernel()["half_life"].item() == pytest.approx(5, rel=0.3)
    assert fit.cross_correlation()["estimate"][0, 1] == pytest.approx(0.5, abs=0.15)
    assert "fails the check of symmetry" in capsys.readouterr().out


@editions("write-an-engine")
def test_write_an_engine(code, run):
    result = run(code)["result"]
    assert (result["finished"] == 2).all()
    *written, stem = result["mad_mean"].squeeze().to_numpy()
    np.testing.assert_allclose(written, stem, atol=0.04)


@pytest.mark.parametrize("residual", ["intercept", "drift"])
def test_the_exact_em_step_is_short_and_never_goes_downhill(residual, run, small_study):
    imports, source = blocks("write-an-engine.md")[:2]
    assert len(source.splitlines()) < 30
    assert not re.search(r"\b_\w", source)
    engine = run(imports + source)["ExactEM"]()
    first, second = (
        quick_fit(small_study, engine=engine, residual=residual, seed=seed) for seed in (1, 2)
    )
    gains = np.diff(first.trace["objective"])
    assert gains.min() > -1e-6
    assert gains.sum() > 0.1
    assert first.diagnostics()["engine_converged"]
    assert first.trace["objective"].equals(second.trace["objective"])


@editions("write-a-prior")
def test_write_a_prior(code, run):
    names = run(code)
    for fit in ["fit", "quick"] if "components" in code else ["fit"]:
        called = names[fit].loadings()["inclusion"] > 0.5
        # Of 60 calls, up to three go wrong by chance.
        assert np.sum(called.to_numpy() != (names["truth"].loadings != 0).to_numpy()) <= 5


@editions("write-a-likelihood")
def test_write_a_likelihood(code, run):
    names = run(code)
    found = names["fit"].loadings(standardized=True)["estimate"].to_numpy()
    proteins, symptoms = np.split(found, 2)
    np.testing.assert_array_equal(symptoms > 0.5, proteins > 0.5)
    assert (symptoms > 0.5).sum() == 10
    predicted = names["fit"].predict(names["study"].to_dataframe()[:20])["estimate"][:, 10:]
    assert set(np.unique(predicted)) == {0, 1}


@pytest.mark.parametrize(
    ("kind", "most"), [("a-kernel", 30), ("an-engine", 50), ("a-prior", 35), ("a-likelihood", 39)]
)
def test_the_plugins_are_short_and_use_public_names(kind, most):
    source = blocks(f"write-{kind}.md")[0]
    assert len(source.splitlines()) <= most
    assert "gradient" not in source
    assert not re.search(r"\b_\w", source)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("scipy"):
            assert node.module == "dfa4sil.interfaces"
            assert {alias.name for alias in node.names} <= set(interfaces.__all__)


def test_the_reference_is_complete():
    page = (DOCS / "interfaces.md").read_text("utf-8")
    bases = ["Kernel", "Mean", "Prior", "Residual", "Engine", "Alignment", "TimeGrid", "Run"]
    bases += ["Likelihood", "ScaleMixture"]
    for base in bases:
        for name, _ in inspect.getmembers(getattr(interfaces, base), inspect.isfunction):
            assert name.startswith("_") or f"`{name}(" in page, (base, name)
    for name in dfa4sil.plugins().query("package == 'dfa4sil'")["name"]:
        assert f"`{name}`" in page
    assert f"standard deviation {PRIOR_SD:g}," in page
