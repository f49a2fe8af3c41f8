"""The compiled Gibbs step for the variances of the subject-biomarker means and of the noise."""

import numpy as np

from dfa4sil.interfaces import Array, compiled


@compiled
def draw_variances(
    intercept: Array,
    noise: Array,
    sizes: Array,
    subjects: Array,
    between: Array,
    within: Array,
    intercept_shape: float,
    intercept_rate: float,
    noise_shape: float,
    noise_rate: float,
    largest: float,
    rng: np.random.Generator,
) -> Array:
    """Draw the sums of squares of the μ_ig, never the μ_ig, and then σ² and φ², (2, p).

    Among subjects with c values, μ = shrink·r̄ + sd·z. Only z's component along r̄ and the
    squared length of the rest matter: one normal and one chi-squared draw.
    """
    out = np.empty((2, len(noise)))
    for g in range(len(noise)):
        means, errors, n_subjects, n_values = 0.0, within[g], 0.0, 0.0
        for group in range(len(sizes)):
            c, n = sizes[group, 0], subjects[group, g]
            if n == 0:
                continue
            variance = intercept[g] * noise[g] / (noise[g] + c * intercept[g])
            length = np.sqrt(between[group, g])
            along = variance * c / noise[g] * length + np.sqrt(variance) * rng.standard_normal()
            across = 2 * variance * rng.standard_gamma(0.5 * (n - 1))
            means += along**2 + across
            errors += c * ((length - along) ** 2 + across)
            n_subjects, n_values = n_subjects + n, n_values + n * c
        gamma = rng.standard_gamma(intercept_shape + 0.5 * n_subjects)
        out[0, g] = min((intercept_rate + 0.5 * means) / gamma, largest)
        gamma = rng.standard_gamma(noise_shape + 0.5 * n_values)
        out[1, g] = min((noise_rate + 0.5 * errors) / gamma, largest)
    return out
