"""Rotated factors of the whole sample and of each half, at every k."""

from typing import Self

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Prior
from dfa4sil.start.consensus.oblique import rotated
from dfa4sil.start.consensus.sample import Sample
from dfa4sil.start.factor_analysis import fit_levels

# As the preset's engine has it, so that no few biomarkers outweigh the rest.
POOLING = 0.75
# The analysis only weighs the rows and fills their gaps, and need not converge.
_ITERATIONS = 6


@attrs.frozen(eq=False)
class Pool:
    """Standardised loadings of factors of unit variance.

    Attributes:
        solutions: For k = 1, 2, …, (1 + halves, p, k). The whole sample's comes first, and then
            the two halves of each split.
        noise_sd: Each biomarker's, over the average's, (p,).
    """

    solutions: list[np.ndarray]
    noise_sd: Array

    @classmethod
    def of(cls, sample: Sample, most: int, prior: Prior) -> Self:
        rows, owners, noise_sd = _whitened(sample, most)
        members = sample.members.reshape(-1, sample.members.shape[2])
        parts = [rows, *(rows[half[owners]] * np.float32(np.sqrt(2)) for half in members)]
        vectors, values = _principal_axes(parts, most)
        p, totals = sample.n_biomarkers, np.array([np.vdot(part, part) for part in parts])
        solutions = []
        for k in range(1, most + 1):
            # As in probabilistic principal components, the noise is what the k axes leave.
            noise = (totals - values[:, :k].sum(axis=1)) / max(p - k, 1)
            sizes = np.sqrt(np.maximum(values[:, :k] - noise[:, None], 1e-6))
            axes = (vectors[:, :, :k] * sizes[:, None] * noise_sd[:, None]).astype(np.float32)
            error = 2 * max(float(noise[0]), 0.01) / sample.n_visits
            solutions.append(rotated(axes, prior, error))
        return cls(solutions, noise_sd)


def _whitened(sample: Sample, k: int) -> tuple[np.ndarray, np.ndarray, Array]:
    """Rows whose principal axes are nearly the factor analysis's, and each row's subject.

    Each level and each biomarker is in units of its noise, and gaps hold their expectation.
    """
    levels = sample.levels()
    loadings, _ = fit_levels(levels, k, np.random.default_rng(0), POOLING, 0, _ITERATIONS)
    rows = np.vstack(
        [v.completed(loadings) * np.sqrt(v.weights / v.noise.mean())[:, None] for v in levels]
    )
    noise = np.average([v.noise for v in levels], 0, [v.weights.sum() for v in levels])
    noise_sd = np.sqrt(noise / noise.mean())
    rows /= np.sqrt(np.vdot(rows, rows) / len(noise) + 1e-300) * noise_sd
    return rows.astype(np.float32), np.concatenate([v.owners for v in levels]), noise_sd


def _principal_axes(parts: list[np.ndarray], k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k leading eigenvectors and eigenvalues of each partᵀpart, by subspace iteration."""

    def iterate(rows: np.ndarray, basis: np.ndarray, steps: int) -> np.ndarray:
        for _ in range(steps):
            basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
        return basis

    p = parts[0].shape[1]
    first = np.random.default_rng(0).standard_normal((p, min(p, 2 * k + 6)), dtype=np.float32)
    first, vectors, values = iterate(parts[0], first, 5), [], []
    for rows in parts:
        basis = iterate(rows, first, 2)
        scores = rows @ basis
        sizes, turn = np.linalg.eigh(scores.T @ scores)
        vectors.append(basis @ turn[:, : -k - 1 : -1])
        values.append(sizes[: -k - 1 : -1])
    return np.array(vectors), np.array(values)
