"""The doubts about a missed course and about informative visits."""

import attrs
import numpy as np
import pytest

import false_claims as claims
from dfa4sil.results import timing
from dfa4sil.results.contents import contents
from dfa4sil.results.deviations import deviations
from dfa4sil_plugins.likelihoods import Counts
from support import quick_only, quiet_fit

ROBUST = {"preset": "robust", "resamples": 0, "workers": 1, "draws": 20}


@pytest.mark.parametrize("kind", quick_only(["censored", "counts"], "counts"))
def test_values_that_are_often_zero_or_censored_leave_no_false_course(kind):
    table, rng = claims.inert_drug(0, n=80)[0].assign(age=1.0), np.random.default_rng(0)
    names, options = list(table.filter(regex="^b")), {}
    if kind == "counts":
        table[names] = rng.poisson(0.5 * np.exp(table[names]))
        options = {"likelihood": Counts(depth="age")}
    study = claims.as_study(table)
    fit = quiet_fit(study if options else study.censor(lower=0.0), **ROBUST, **options)
    scores = deviations(contents(fit).draws, contents(fit).cohort)[0]
    early = (fit.study.times > 1) & (fit.study.times < 6)
    assert np.abs(scores[early].mean(axis=0) - scores[~early].mean(axis=0)).max() < 0.4
    assert "time_pattern" not in [doubt.kind for doubt in fit.doubts]
    if not options:
        flat = quiet_fit(fit.study, **ROBUST, mean="constant")
        assert "time_pattern" in [doubt.kind for doubt in flat.doubts]


def test_a_cluster_counts_once_and_a_weight_of_zero_not_at_all(monkeypatch):
    """Eight families each have a course of their own, which says nothing of a shared one."""
    study, rng = claims.as_study(claims.families(0, n=240)[0]), np.random.default_rng(0)
    spec = attrs.make_class("Spec", ["study", "times", "weights"])(study, study.times, None)
    families, ramp = np.arange(240) % 8, study.times / 30 - 0.5

    def doubted(slopes, clusters=None, weights=None):
        scores = slopes[study.visit_subjects] * ramp + 0.3 * rng.normal(size=len(ramp))
        monkeypatch.setattr(timing, "deviations", lambda *_: (scores[:, None], None))
        found = timing.timing_doubts(None, attrs.evolve(spec, weights=weights), clusters)
        return "time_pattern" in [doubt.kind for doubt in found]

    slopes = 3 * rng.normal(size=(40, 8))[:, families]
    assert np.mean([doubted(own) for own in slopes]) > 0.3
    assert np.mean([doubted(own, families) for own in slopes]) < 0.1
    assert doubted(4.0 * (families < 4))
    assert not doubted(4.0 * (families < 4), weights=1.0 * (families >= 4))
