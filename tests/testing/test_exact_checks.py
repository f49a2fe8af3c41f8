"""The checks of the optional methods that deterministic engines use, each shown able to fail."""

import attrs
import numpy as np
import pytest

from dfa4sil import testing
from dfa4sil.interfaces import Engine, Prior, Stop
from dfa4sil_plugins.engines import Variational
from dfa4sil_plugins.priors import SpikeSlab
from dfa4sil_plugins.residuals import Drift, White


@attrs.frozen
class Quick(Engine):
    """Four steps of EM for the start's large loadings, and normal draws around them."""

    name = "quick"
    deterministic = True

    def step(self, run):
        present = run.memory.setdefault("present", np.abs(run.loadings) > 0.1)
        found = run.expect()
        run.update(loadings=present * found.score / np.einsum("gaa->ga", found.precision))
        run.improve_residual()
        run.adopt(run.maximise(found.moments, tolerance=0.01))
        return Stop(True, "Done.") if run.iteration == 3 else None

    def noise(self, run, n):
        return run.rng.standard_normal((n, *run.loadings.shape))

    def final_draws(self, run, n):
        errors = np.einsum("gaa->ga", run.expect().precision) ** -0.5
        return run.loadings + run.memory["present"] * errors * self.noise(run, n)


@pytest.mark.parametrize(
    "engine", [Quick, Variational(rotate=True, pooling=0.5)], ids=["own", "robust"]
)
def test_sound_engines_meet_every_stage(engine):
    assert {"determinism", "weights", "the final draws"} < set(testing.check_engine(engine))


class Samples(Quick):
    def step(self, run):
        run.draw_factors()
        return super().step(run)


class IgnoresWeights(Quick):
    def step(self, run):
        stop, y = super().step(run), run.expect().factors
        run.update(loadings=run.memory["present"] * (run.data.values.T @ y) / (y * y).sum(axis=0))
        return stop


class Swapped(Quick):
    def final_draws(self, run, n):
        return super().final_draws(run, n)[:, :, ::-1]


class Certain(Quick):
    def noise(self, run, n):
        return 0 * super().noise(run, n)


class Sorted(Quick):
    def noise(self, run, n):
        return np.sort(super().noise(run, n), axis=0)


class Unseeded(Quick):
    def noise(self, run, n):
        return np.random.default_rng().standard_normal((n, *run.loadings.shape))


class Unnormalised(SpikeSlab):
    def components(self, parameters):
        weights, variances = super().components(parameters)
        return 2 * weights, variances


class WeightsExchanged(SpikeSlab):
    def components(self, parameters):
        weights, variances = super().components(parameters)
        return weights[..., ::-1], variances


class ForgetsItsDensity(SpikeSlab):
    def learn(self, parameters, loadings):
        return super().learn(parameters, loadings)[0], 0.0


class Overshoots(SpikeSlab):
    def learn(self, parameters, loadings):
        new, density = super().learn(parameters, loadings)
        return new | {"slab_variance": 1.5 * new["slab_variance"]}, density


class DenseWithoutLearning(SpikeSlab):
    dense, learn = True, Prior.learn


class NoJacobian(White):
    def log_prior(self, parameters, current):
        return super().log_prior(parameters, current) - np.log(parameters["noise_variance"])


class Summed(White):
    def log_prior(self, parameters, current):
        return super().log_prior(parameters, current).sum()


class Unsigned(Drift):
    signed = ("level",)


BROKEN = {
    Samples: "determinism: .* two seeds",
    IgnoresWeights: "weights: .* `run.data.weights`",
    Swapped: "the final draws: .* order, signs and scale",
    Certain: "the final draws: .* times the standard deviation",
    Sorted: "the final draws: .* must be independent",
    Unseeded: "the final draws: .* `run.rng`",
    Unnormalised: "the components: .* sum to 1",
    WeightsExchanged: "`draw` and `components` disagree",
    ForgetsItsDensity: "learning: `learn` lowered",
    Overshoots: "learning: `learn` lowered",
    DenseWithoutLearning: "learning: `learn` must return",
    NoJacobian: r"slope in 'noise_variance' averages -[01]\.[09]",
    Summed: r"`log_prior` has shape \(\)",
    Unsigned: "'slope' is not positive, or moves the `trend`",
}


@pytest.mark.parametrize("plugin", BROKEN)
def test_a_broken_method_is_told_its_fault(plugin):
    steps = {"steps": 400} if plugin.kind == "prior" else {}
    with pytest.raises(testing.CheckFailed, match=BROKEN[plugin]):
        getattr(testing, f"check_{plugin.kind}")(plugin, **steps)


def test_a_plugin_that_only_draws_is_not_held_to_them():
    class OwnDraw(White):
        def draw(self, parameters, residuals, rng):
            return White(noise_shape=3).draw(parameters, residuals, rng)

    assert "the prior density" not in testing.check_residual(OwnDraw)
