import attrs
import numpy as np
import pytest

from dfa4sil.interfaces import Prior
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil_plugins.alignment import SignedPermutation
from dfa4sil_plugins.priors import Horseshoe, SpikeSlab
from outside_priors import MaskInDraw, MaskInMixture
from support import ragged_chain

# Factors 1 and 3 are alike, and factor 2 is confined to the last three biomarkers.
MASK = np.array([[0.5, 0, 0.5]] * 3 + [[0.5, 1, 0.5]] * 3)


@attrs.frozen
class Shrinking(Prior):
    """Later factors have smaller variances, which only its hyperprior says."""

    name = "shrinking"
    decay: float = 0.2

    def initial(self, loadings):
        return {"variance": np.ones(loadings.shape[1])}

    def mixture(self, parameters):
        return 1.0, parameters["variance"]

    def draw(self, loadings, parameters, precision, score, rng):
        new = self.draw_from_mixture(loadings, parameters, precision, score, rng)
        rate = 20 * self.decay ** np.arange(new.shape[1]) + (new**2).sum(axis=0) / 2
        return new, {"variance": rate / rng.standard_gamma(20 + len(new) / 2, len(rate))}


@pytest.mark.parametrize("prior", [SpikeSlab(), Horseshoe(), Shrinking(1.0)], ids=repr)
def test_an_exchangeable_prior_is_found_to_be_so(prior):
    assert FactorRoles.of(prior, 20, 3, trust=False).exchangeable


@pytest.mark.parametrize("kind", [MaskInMixture, MaskInDraw])
def test_a_mask_is_found_wherever_it_is_kept(kind):
    roles = FactorRoles.of(kind(MASK), 6, 3)
    assert roles.classes.tolist() == [0, 1, 0]
    assert (roles.weight[:3, 1] == 0).all()
    assert (roles.favour[3:, 1] > 0.5).all()
    loadings = np.array([[0, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0], [1, 0, 1], [-1, 0, 0.0]])
    assert roles.order(loadings).tolist() == [1, 0, 2]


def test_a_difference_in_the_hyperprior_alone_is_found():
    roles = FactorRoles.of(Shrinking(), 12, 3)
    assert roles.classes.tolist() == [0, 1, 2]
    assert roles.order(np.full((12, 3), [0.1, 1.0, 0.4])).tolist() == [1, 2, 0]


def test_only_factors_that_are_alike_change_places():
    roles, rng = FactorRoles.of(MaskInMixture(MASK), 6, 3), np.random.default_rng(0)
    reference = np.linalg.qr(rng.standard_normal((6, 3)))[0]
    draws = np.array([reference[:, [2, 1, 0]] * [1, -1, 1], reference[:, [1, 0, 2]], reference])
    order, sign = roles.align(SignedPermutation(), draws, reference)
    assert order.tolist() == [[2, 1, 0], [0, 1, 2], [0, 1, 2]]
    assert sign[0].tolist() == [1, -1, 1]
    assert [roles.match(draw, reference)[0].tolist() for draw in draws] == order.tolist()


def test_a_chain_never_relabels_its_way_out_of_a_mask():
    chain = ragged_chain(np.random.default_rng(0), p=6, prior=MaskInMixture(MASK))
    chain.reference = 1e6 * np.outer(MASK[:, 1] == 0, [0, 1, 0])
    for _ in range(30):
        chain.draw_factors()
        assert not chain.state.loadings[:3, 1].any()
