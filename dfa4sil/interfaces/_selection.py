"""The compiled draw of loadings that are each N(0, variance) with some probability, or else 0."""

import numpy as np

from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Matrices, Matrix


@leaf
def sweep(matrix: Matrix, a: int, direction: float) -> None:
    """Goodnight's sweep operator: take variable a into the regression (1) or out (−1)."""
    inverse = 1.0 / matrix[a, a]
    for r in range(len(matrix)):
        if r != a:
            x = matrix[r, a] * inverse
            for c in range(len(matrix)):
                matrix[r, c] -= x * matrix[a, c]
            matrix[r, a] = direction * x
    for c in range(len(matrix)):
        matrix[a, c] = matrix[c, a]
    matrix[a, a] = -inverse


@compiled
def draw_loadings(
    current: Matrix,
    precision: Matrices,
    score: Matrix,
    weight: Matrix,
    variance: Matrix,
    uniforms: Matrix,
    normals: Matrix,
) -> Matrix:
    """Draw each Z_ga in turn with the whole row of A integrated out, and then that row.

    The odds of Z_ga = 1 are the prior odds times
    exp(c²/2d)/√(d·variance), where d and c are the precision and score left for factor a once
    the row's other factors are regressed out.
    """
    p, k = current.shape
    out, matrix = np.zeros((p, k)), np.zeros((k + 1, k + 1))
    inside = np.empty(k, dtype=np.bool_)
    for g in range(p):
        for a in range(k):
            for b in range(k):
                matrix[a, b] = precision[g, a, b]
            matrix[a, a] += 1.0 / variance[g, a]
            matrix[a, k] = matrix[k, a] = score[g, a]
        for a in range(k):
            inside[a] = current[g, a] != 0.0
            if inside[a]:
                sweep(matrix, a, 1.0)
        for a in range(k):
            d = -1.0 / matrix[a, a] if inside[a] else matrix[a, a]
            gain = 0.5 * matrix[a, k] ** 2 / abs(matrix[a, a])
            against = (1.0 - weight[g, a]) * np.sqrt(d * variance[g, a]) * np.exp(-gain)
            if (uniforms[g, a] * (weight[g, a] + against) < weight[g, a]) != inside[a]:
                sweep(matrix, a, -1.0 if inside[a] else 1.0)
                inside[a] = not inside[a]
        # The swept block is minus the covariance, and the last column the mean. Draw one loading,
        # condition the rest on it, and go on.
        for a in range(k):
            if inside[a]:
                shock = np.sqrt(max(-matrix[a, a], 0.0)) * normals[g, a]
                out[g, a] = matrix[a, k] + shock
                for r in range(a + 1, k):
                    if inside[r]:
                        x = matrix[r, a] / matrix[a, a]
                        matrix[r, k] += x * shock
                        for c in range(a + 1, k):
                            matrix[r, c] -= x * matrix[a, c]
    return out
