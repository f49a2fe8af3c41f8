"""What a plugin declares, the core follows."""

import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dfa4sil
import measured
from dfa4sil.interfaces import BaseRun, ExactRun, Run, SamplingRun
from dfa4sil.model.loadings.view_prior import check_views, prior_by_view
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil_plugins.likelihoods import Counts
from dfa4sil_plugins.means import Constant, Trend
from dfa4sil_plugins.priors import Guided, SpikeSlab
from support import as_study, quick_fit, ragged_chain, small_table


@attrs.frozen
class Renamed(SpikeSlab):
    name = "renamed"


@attrs.frozen
class Masked(SpikeSlab):
    def mixture(self, parameters):
        return np.tri(8, 2) * parameters["inclusion_rate"], parameters["slab_variance"]


def test_an_empty_subclass_fits_its_parents_model_in_views(small_study):
    names = small_study.biomarkers
    study = measured.as_views(small_study, narrow=names[:3], wide=names[3:])
    own, parent = (quick_fit(study, prior=prior) for prior in (Renamed(), SpikeSlab()))
    assert_array_equal(own.posterior["loadings"], parent.posterior["loadings"])


def test_a_subclass_with_its_own_methods_is_told_that_it_is_not_split():
    prior, views = Masked(), list("aaabbbbb")
    assert prior_by_view(prior, views) is prior
    with pytest.warns(dfa4sil.Dfa4silWarning, match="Masked .* no `for_view`"):
        check_views(prior, views)
    with warnings.catch_warnings(action="error"):
        check_views(prior, [""] * 8)
        check_views(Guided(pathways={"a": ["b0"]}), views)


def test_a_mean_declares_its_covariates_and_groups():
    times = np.linspace(0, 1, 6)
    table = pd.DataFrame({"arm": list("ababab"), "age": 50 + times})
    grouped, numeric = (Trend(by=name).prepare(times, table) for name in table)
    assert (grouped.covariates(), grouped.groups()) == (("arm",), ("arm",))
    assert (numeric.covariates(), numeric.groups()) == (("age",), ())
    assert Constant().covariates() == Constant().groups() == ()


@pytest.mark.parametrize(("depth", "columns"), [(None, ["depth"]), (1000, [])])
def test_a_likelihood_declares_the_columns_to_predict_from(depth, columns):
    table = small_table(n=5)
    table.iloc[:, :8] = table.iloc[:, :8].abs().round()
    assert Measurement.of(as_study(table), Counts(depth=depth), []).covariates == columns


def test_a_run_is_its_three_parts():
    parts = [{n for n in vars(part) if n[0] != "_"} for part in (BaseRun, SamplingRun, ExactRun)]
    whole = {name for name in dir(Run) if name[0] != "_"}
    assert sorted(whole) == sorted(name for part in parts for name in part)
    assert whole <= set(dir(ragged_chain(np.random.default_rng(0))))
