"""Geweke's test of the whole sweep, and of the moves alone, each shown able to fail."""

import importlib.util
import inspect
import sys

import pytest

from dfa4sil.inference.gibbs import moves
from dfa4sil_plugins.priors import SpikeSlab
from geweke import BOUND, RATE, RESIDUALS, SHAPE, Joint
from support import quick_only


@pytest.mark.parametrize("residual", quick_only(RESIDUALS, "intercept"))
def test_sweep_keeps_the_joint_distribution(residual):
    assert Joint(RESIDUALS[residual]).largest_z(16_000) < BOUND


def test_fails_when_the_mean_is_left_out_as_in_the_paper():
    joint = Joint(RESIDUALS["intercept"])
    joint.chain.factor_prior.score.fill(0)
    assert joint.largest_z(2000) > BOUND


@pytest.mark.slow
def test_sweep_is_right_for_a_prior_that_does_not_name_its_slab(monkeypatch):
    monkeypatch.setattr(SpikeSlab, "slab", lambda self: None)
    assert Joint(RESIDUALS["white"]).largest_z(8000) < BOUND


def test_fails_when_the_rescaling_has_a_wrong_jacobian(monkeypatch):
    monkeypatch.setattr(SpikeSlab, "slab", lambda self: ("slab_variance", SHAPE + 1, RATE / 2))
    assert Joint(RESIDUALS["intercept"]).largest_z(6000) > BOUND


def test_fails_when_the_variances_count_a_subject_too_many():
    joint = Joint(RESIDUALS["intercept"])
    joint.ragged.count_groups[2][-1] += 1
    assert joint.largest_z(2000) > BOUND


# The shear's cross terms: in the factors' prior, and in the biomarkers' slopes after a shear.
IN_PRIOR = "slope -= gram[a, c] * column[c]"
IN_SLOPES = "slopes[m, c] -= precision[g, c, a] * (new + shift - loadings[g, a])"
FAULTS = {
    "prior, left out": (IN_PRIOR, IN_PRIOR + " * (c == b)"),
    "prior, wrong sign": (IN_PRIOR, IN_PRIOR + " * (1 if c == b else -1)"),
    "slopes, left out": (IN_SLOPES, IN_SLOPES + " * 0"),
    "slopes, without the shift": (IN_SLOPES, IN_SLOPES.replace(" + shift", "")),
}


def largest_z_of_moves():
    # Large means make the first two factors nearly collinear, so that their cross terms matter.
    return Joint(RESIDUALS["white"], level=(5, 5, 0)).largest_z_of_moves(16_000)


@pytest.mark.slow
def test_moves_keep_the_joint_distribution():
    assert largest_z_of_moves() < BOUND


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_fails_when_a_cross_term_of_the_shear_is_wrong(fault, tmp_path, monkeypatch):
    source, (right, wrong) = inspect.getsource(moves), FAULTS[fault]
    assert source.count(right) == 1
    (tmp_path / "faulty_moves.py").write_text(source.replace(right, wrong), encoding="utf-8")
    spec = importlib.util.spec_from_file_location("faulty_moves", tmp_path / "faulty_moves.py")
    faulty = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "faulty_moves", faulty)
    spec.loader.exec_module(faulty)
    monkeypatch.setattr("dfa4sil.inference.gibbs.sweep.move_factors", faulty.move_factors)
    assert largest_z_of_moves() > BOUND
