import numpy as np
import pytest

from dfa4sil.analysis.outcomes.shrinkage import shrink


def learn(x, y, blocks, **options):
    return shrink(x, blocks, lambda eta, _: (y - eta, np.ones(len(y))), **options).values


@pytest.mark.parametrize("n", [8, 60])
def test_with_fixed_priors_it_is_the_exact_posterior_in_either_dimension(n):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(n), rng.normal(size=(n, 11)), 1e-4 * rng.normal(size=n)]
    y, blocks = rng.normal(size=n), np.r_[np.zeros(12, int), 1]
    found = learn(x, y, blocks)[:, :12]
    precision = x[:, :12].T @ x[:, :12] + np.diag(1 / np.r_[100, np.full(11, 4.0)])
    error = np.sqrt(np.diag(np.linalg.inv(precision)))
    assert np.abs((found[0] - np.linalg.solve(precision, y @ x[:, :12])) / error).max() < 0.5
    assert np.mean(found[1:].std(axis=0) / error) == pytest.approx(1, abs=0.15)


def test_it_finds_a_few_columns_among_many_and_loses_little_when_all_matter():
    rng, blocks, errors = np.random.default_rng(0), np.r_[0, np.ones(200, int)], {}
    truths = {"few": np.r_[0, 2, 1.5, 1, np.zeros(197)], "all": np.r_[0, rng.normal(0, 0.2, 200)]}
    for name, truth in [*truths.items()] * 3:
        x = np.c_[np.ones(80), rng.normal(size=(80, 200))]
        y = x @ truth + rng.normal(size=80)
        found = [learn(x, y, blocks, sparse=sparse)[0] for sparse in (True, False)]
        errors[name] = errors.get(name, 0) + np.sum((np.array(found) - truth) ** 2, axis=1)
    assert errors["few"][0] < 0.3 * errors["few"][1]
    assert errors["all"][0] < 1.15 * errors["all"][1]
