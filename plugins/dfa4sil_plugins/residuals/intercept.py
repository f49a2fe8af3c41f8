"""Residuals with conjugate variances: noise, with or without subject-biomarker means."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Parameters, Residual, Residuals, positive

# A vague prior gives absurd draws for a biomarker seen once or twice. Standardised variances
# are about 1, so this bound only acts there.
LARGEST_VARIANCE = 1e4


@attrs.frozen
class Intercept(Residual):
    """The paper's residual: a subject-biomarker mean μ_ig ~ N(μ_g, σ_g²), plus noise N(0, φ_g²).

    Attributes:
        intercept_shape: c₂ in σ_g² ~ Inverse-Gamma(c₂, d₂), for standardised biomarkers.
        intercept_rate: d₂.
        noise_shape: c₃ in φ_g² ~ Inverse-Gamma(c₃, d₃).
        noise_rate: d₃.
    """

    name = "intercept"
    intercept_shape: float = attrs.field(default=0.01, validator=positive)
    intercept_rate: float = attrs.field(default=0.01, validator=positive)
    noise_shape: float = attrs.field(default=0.01, validator=positive)
    noise_rate: float = attrs.field(default=0.01, validator=positive)

    def initial(self, between: Array, within: Array) -> Parameters:
        return {"intercept_variance": between, "noise_variance": within}

    def variances(self, parameters: Parameters) -> tuple[Array, Array]:
        return parameters["intercept_variance"], parameters["noise_variance"]

    def draw(
        self, parameters: Parameters, residuals: Residuals, rng: np.random.Generator
    ) -> Parameters:
        from dfa4sil_plugins.residuals import conjugate  # numba loads on first use

        r = residuals
        if r.uneven:
            return self._draw_uneven(parameters, r, rng)
        drawn = conjugate.draw_variances(
            *self.variances(parameters),
            r.sizes,
            r.subjects,
            r.between,
            r.within,
            float(self.intercept_shape),
            float(self.intercept_rate),
            float(self.noise_shape),
            float(self.noise_rate),
            LARGEST_VARIANCE,
            rng,
        )
        return {"intercept_variance": drawn[0], "noise_variance": drawn[1]}

    def _draw_uneven(
        self, parameters: Parameters, residuals: Residuals, rng: np.random.Generator
    ) -> Parameters:
        """Draw each μ_ig, and then σ² and φ²."""
        (intercept, noise), (sizes, means, within) = (
            self.variances(parameters),
            residuals.by_subject(),
        )
        variance = intercept * noise / (noise + sizes * intercept)
        drawn = variance * sizes * means / noise + np.sqrt(variance) * rng.standard_normal(
            sizes.shape
        )
        between = np.sum(drawn**2 * (sizes > 0), axis=0)
        within = within + np.sum(sizes * (means - drawn) ** 2, axis=0)
        return {
            "intercept_variance": _draw_variance(
                self.intercept_shape, self.intercept_rate, residuals.n_subjects, between, rng
            ),
            "noise_variance": _draw_variance(
                self.noise_shape, self.noise_rate, residuals.n_values, within, rng
            ),
        }

    def log_prior(self, parameters: Parameters, current: Parameters) -> Array:
        intercept, noise = self.variances(parameters)
        density = _inverse_gamma(intercept, self.intercept_shape, self.intercept_rate)
        return density + _inverse_gamma(noise, self.noise_shape, self.noise_rate)


@attrs.frozen
class White(Residual):
    """Noise N(0, φ_g²) alone, with no subject-biomarker means.

    Attributes:
        noise_shape: c₃ in φ_g² ~ Inverse-Gamma(c₃, d₃), for standardised biomarkers.
        noise_rate: d₃.
    """

    name = "white"
    noise_shape: float = attrs.field(default=0.01, validator=positive)
    noise_rate: float = attrs.field(default=0.01, validator=positive)

    def initial(self, between: Array, within: Array) -> Parameters:
        return {"noise_variance": between + within}

    def variances(self, parameters: Parameters) -> tuple[Array, Array]:
        return np.zeros_like(parameters["noise_variance"]), parameters["noise_variance"]

    def draw(
        self, parameters: Parameters, residuals: Residuals, rng: np.random.Generator
    ) -> Parameters:
        if residuals.uneven:
            sizes, means, within = residuals.by_subject()
            squares = within + np.sum(sizes * means**2, axis=0)
        else:
            squares = residuals.within + residuals.sizes[:, 0] @ residuals.between
        noise = _draw_variance(self.noise_shape, self.noise_rate, residuals.n_values, squares, rng)
        return {"noise_variance": noise}

    def log_prior(self, parameters: Parameters, current: Parameters) -> Array:
        return _inverse_gamma(parameters["noise_variance"], self.noise_shape, self.noise_rate)


def _draw_variance(
    shape: float, rate: float, count: Array, squares: Array, rng: np.random.Generator
) -> Array:
    gammas, total = rng.standard_gamma(shape + 0.5 * count), rate + 0.5 * squares
    return total / np.maximum(gammas, total / LARGEST_VARIANCE)


def _inverse_gamma(variance: Array, shape: float, rate: float) -> Array:
    """The log density of the variance's logarithm, less a constant."""
    return -shape * np.log(variance) - rate / variance
