"""Compiled algebra on small matrices, where LAPACK's overhead would outweigh its arithmetic.

A subject's factors are flattened visit by visit: entry j·k + a is factor a at visit j. Its pairs
of visits j ≥ j' are numbered j(j + 1)/2 + j'. Matrices sit in the corner of a larger scratch.
"""

import numpy as np

from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import IndexRows, Indices, Matrix, Vector


@leaf
def cholesky(matrix: Matrix, d: int) -> float:
    """Factor the lower triangle in place. Return log det, or NaN if it is not positive definite."""
    log_det, product = 0.0, 1.0
    for j in range(d):
        pivot = matrix[j, j]
        for m in range(j):
            pivot -= matrix[j, m] * matrix[j, m]
        if not 0.0 < pivot < np.inf:
            return np.nan
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det += np.log(product)
            product = 1.0
        matrix[j, j] = np.sqrt(pivot)
        inverse = 1.0 / matrix[j, j]
        # Four rows at a time: independent sums keep the processor busy.
        for block in range((d - j - 1) // 4):
            i = max(j + 1 + 4 * block, 0)  # so the compiler knows that it is not negative
            s0, s1, s2, s3 = matrix[i, j], matrix[i + 1, j], matrix[i + 2, j], matrix[i + 3, j]
            for m in range(j):
                x = matrix[j, m]
                s0 -= matrix[i, m] * x
                s1 -= matrix[i + 1, m] * x
                s2 -= matrix[i + 2, m] * x
                s3 -= matrix[i + 3, m] * x
            matrix[i, j], matrix[i + 1, j] = s0 * inverse, s1 * inverse
            matrix[i + 2, j], matrix[i + 3, j] = s2 * inverse, s3 * inverse
        for i in range(max(d - (d - j - 1) % 4, 0), d):
            s0 = matrix[i, j]
            for m in range(j):
                s0 -= matrix[i, m] * matrix[j, m]
            matrix[i, j] = s0 * inverse
    return log_det + np.log(product)


@leaf
def solve_lower(factor: Matrix, x: Vector, d: int) -> None:
    """x ← L⁻¹x."""
    for i in range(d):
        total = x[i]
        for m in range(i):
            total -= factor[i, m] * x[m]
        x[i] = total * (1.0 / factor[i, i])


@leaf
def solve_upper(factor: Matrix, x: Vector, d: int) -> None:
    """x ← L⁻ᵀx."""
    for i in range(d - 1, -1, -1):
        value = x[i] * (1.0 / factor[i, i])
        x[i] = value
        for m in range(i):
            x[m] -= factor[i, m] * value


@leaf
def longest(offsets: Indices) -> int:
    """The largest step of a running total. NumPy's reductions are slow to compile."""
    most = 0
    for i in range(len(offsets) - 1):
        most = max(most, offsets[i + 1] - offsets[i])
    return most


@leaf
def largest(sizes: Indices) -> int:
    most = 0
    for i in range(len(sizes)):
        most = max(most, sizes[i])
    return most


@leaf
def fill(x: Vector, value: float) -> None:
    """x[:] = value, which takes longer to compile."""
    for m in range(len(x)):
        x[m] = value


@leaf
def _four_products(row: Vector, flat: Vector, c: int, d: int, start: int, end: int) -> tuple:
    """Σ row[m]·x[m] from `start` to `end`, for the rows x from c of a flat (d + 3, d) matrix."""
    s0 = s1 = s2 = s3 = 0.0
    x0, x1, x2, x3 = flat[c * d :], flat[(c + 1) * d :], flat[(c + 2) * d :], flat[(c + 3) * d :]
    for m in range(np.uint64(start), np.uint64(end)):
        s0 += row[m] * x0[m]
        s1 += row[m] * x1[m]
        s2 += row[m] * x2[m]
        s3 += row[m] * x3[m]
    return s0, s1, s2, s3


@leaf
def invert(factor: Matrix, scratch: Vector, out: Matrix) -> None:
    """out ← (LLᵀ)⁻¹, with a flat `scratch` for three rows more than it has.

    Row c of the scratch becomes column c of L⁻¹. BLAS would multiply all of its zeros too.
    """
    d = len(out)
    fill(scratch[: (d + 3) * d], 0.0)
    for c in range(0, d, 4):
        for i in range(c, d):
            sums, inverse = _four_products(factor[i], scratch, c, d, c, i), 1.0 / factor[i, i]
            for j in range(4):
                scratch[(c + j) * d + i] = ((i == c + j) - sums[j]) * inverse
    for c in range(0, d, 4):
        for i in range(c, d):
            sums = _four_products(scratch[i * d :], scratch, c, d, i, d)
            for j in range(min(4, i + 1 - c)):
                out[i, c + j] = out[c + j, i] = sums[j]


@compiled
def square(flat: Vector, start: int, d: int) -> Matrix:
    """The (d, d) matrix that begins at `flat[start]`, as a view."""
    return flat[start : start + d * d].reshape(d, d)


@leaf
def add_row_products(
    out: Vector, sign: float, a: Matrix, left: Indices, b: Matrix, right: Indices, n: int
) -> None:
    """out += sign·Σ_m a[left[m]]·b[right[m]], entry by entry, for m < n."""
    # Four at a time, since storing a sum takes as long as adding to it.
    for m in range(0, n - 3, 4):
        a0, a1, a2, a3 = left[m], left[m + 1], left[m + 2], left[m + 3]
        b0, b1, b2, b3 = right[m], right[m + 1], right[m + 2], right[m + 3]
        for g in range(len(out)):
            out[g] += sign * (
                a[a0, g] * b[b0, g]
                + a[a1, g] * b[b1, g]
                + a[a2, g] * b[b2, g]
                + a[a3, g] * b[b3, g]
            )
    for m in range(n - n % 4, n):
        a0, b0 = left[m], right[m]
        for g in range(len(out)):
            out[g] += sign * a[a0, g] * b[b0, g]


@compiled
def pair_numbers(q: int) -> IndexRows:
    """The number of the pair of visits j and j', in either order, (q, q)."""
    numbers = np.empty((q, q), dtype=np.int64)
    for j in range(q):
        for other in range(j + 1):
            numbers[j, other] = numbers[other, j] = j * (j + 1) // 2 + other
    return numbers
