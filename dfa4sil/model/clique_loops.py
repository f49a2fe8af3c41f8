"""Compiled loops for `cliques`: their choice, and the factors' posterior along their chain."""

import numpy as np

from dfa4sil.model.linalg import cholesky, invert, square
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Counts, Indices, Mask, Matrix, Vector

# In log age: the stretch that a biomarker's latest value stands for, beyond its own.
_LATEST = 1.5


@leaf
def _add_losses(
    members: Indices, size: int, counts: Counts, g: int, weight: float, losses: Vector
) -> None:
    """Add to each member with a value of g the gap in log age that dropping it would leave.

    An age is counted in g's own values, from their running `counts`.
    """
    now = counts[members[size - 1] + 1, g]
    last, age, younger = -1, -_LATEST, 0.0
    for m in range(size - 1, -1, -1):
        if counts[members[m] + 1, g] > counts[members[m], g]:
            older = np.log(now - counts[members[m], g])
            if last >= 0:
                losses[last] += weight * (older - younger)
            last, age, younger = m, older, age
    if last >= 0:
        losses[last] += weight * (np.log(now + 1) - younger)


@compiled
def choose_cliques(
    observed: Mask, offsets: Indices, cliques: Indices, given: int, rows: Indices, ends: Indices
) -> None:
    """Fill `rows` and `ends`, for series that are to have these numbers of cliques.

    A separator keeps the latest visit, and others at ever longer ages, which carry slow change
    and the random intercept. Each biomarker with values yet to come has a say, by its own values,
    so that a rare test is carried on until it is run again.
    """
    p, group = observed.shape[1], 0
    for i in range(len(cliques)):
        q, size, done = offsets[i + 1] - offsets[i], 0, 0
        members, losses = np.empty(q, dtype=np.int64), np.empty(q)
        # The last column is for the factors, which every visit has.
        counts, values = np.zeros((q * (cliques[i] > 1) + 1, p + 1), dtype=np.int32), 0
        for j in range(len(counts) - 1):
            for g in range(p):
                counts[j + 1, g] = counts[j, g] + observed[offsets[i] + j, g]
                values += observed[offsets[i] + j, g]
            counts[j + 1, p] = j + 1
        for step in range(2 * cliques[i] - 1):
            while step % 2 and size > given:
                for m in range(size):
                    losses[m] = 0.0
                _add_losses(members, size, counts, p, 1 + 0.5 * values / q, losses)
                for g in range(p):
                    if counts[q, g] > counts[done, g]:
                        _add_losses(members, size, counts, g, 1.0, losses)
                least, size = 0, size - 1
                for m in range(size):
                    least = m if losses[m] < losses[least] - 1e-9 else least
                for m in range(least, size):
                    members[m] = members[m + 1]
            while not step % 2 and done < given + (q - given) * (step // 2 + 1) // cliques[i]:
                members[size], size, done = done, size + 1, done + 1
            for m in range(size):
                rows[ends[group] + m] = offsets[i] + members[m]
            ends[group + 1], group = ends[group] + size, group + 1


@compiled
def _parts(members: Indices, following: Indices, k: int) -> tuple[Indices, Indices]:
    """The rows of a clique's matrix that the `following` separator drops, and that it keeps."""
    dropped = np.empty((len(members) - len(following)) * k, dtype=np.int64)
    kept, found = np.empty(len(following) * k, dtype=np.int64), 0
    for m in range(len(members)):
        stays = found < len(following) and members[m] == following[found]
        for a in range(k):
            if stays:
                kept[found * k + a] = m * k + a
            else:
                dropped[(m - found) * k + a] = m * k + a
        found += stays
    return dropped, kept


@compiled
def _get(matrix: Matrix, rows: Indices, columns: Indices) -> Matrix:
    part = np.empty((len(rows), len(columns)))
    for r in range(len(rows)):
        row = matrix[rows[r]]
        for c in range(len(columns)):
            part[r, c] = row[np.uint64(columns[c])]
    return part


@leaf
def _put(matrix: Matrix, rows: Indices, columns: Indices, part: Matrix, sign: float) -> None:
    for r in range(len(rows)):
        row = matrix[rows[r]]
        for c in range(len(columns)):
            row[np.uint64(columns[c])] = sign * part[r, c]


@compiled
def chain_posteriors(
    inverses: Vector,
    starts: Indices,
    rows: Indices,
    offsets: Indices,
    first: Indices,
    blocks: Matrix,
    own_offsets: Indices,
    mean: Matrix,
) -> tuple[Vector, Vector]:
    """Each group's V, flat at `own_offsets`, and each subject's log det Λ. `mean`: b in, ŷ out.

    `inverses` has each group's Σ⁻¹ at its `starts`, and `blocks` the data's precision by pair.
    Going forward, a clique integrates out the visits D that the next separator S drops. With A
    its part of Λ, y_D given y_S has the covariance W = A_DD⁻¹ and the mean W b_D − G y_S, where
    G = W A_DS. Going back, those make V_DS = −G V_SS and V_DD = W + G V_SS Gᵀ.
    """
    k, y, pair = mean.shape[1], mean.reshape(mean.size), 0
    covariances, log_dets = np.empty(own_offsets[-1]), np.zeros(len(first) - 1)
    for i in range(len(first) - 1):
        count = (first[i + 1] - first[i] + 1) // 2
        passed = np.empty((0, 0))
        for step in range(2 * count):
            group = first[i] + 2 * min(step, 2 * count - 1 - step)
            members = rows[offsets[group] : offsets[group + 1]]
            following = rows[offsets[group + 1] : offsets[min(group + 2, first[i + 1])]]
            (dropped, kept), d = _parts(members, following, k), len(members) * k
            own, place = square(covariances, own_offsets[group], d), np.empty(d, dtype=np.int64)
            for r in range(d):
                place[r] = members[r // k] * k + r % k
            given = (offsets[group] - offsets[group - 1]) * k if group > first[i] else 0
            if step < count:
                prior = square(inverses, starts[group], d)
                twice = square(inverses, starts[group - (given > 0)], given)
                pair = _assemble(prior, twice, passed, blocks, pair, k, own)
                factor, link = _get(own, dropped, dropped), _get(own, dropped, kept)
                log_dets[i] += cholesky(factor, len(factor))
                spread = np.empty(factor.shape)
                invert(factor, np.empty(factor.size + 3 * len(factor)), spread)
                gain, score = np.dot(spread, link), np.empty(len(dropped))
                passed = _get(own, kept, kept)
                _add(passed, np.dot(link.T, gain), -1.0)
                for r in range(len(dropped)):
                    score[r], y[place[dropped[r]]] = y[place[dropped[r]]], 0.0
                for r in range(len(dropped)):
                    for c in range(len(dropped)):
                        y[place[dropped[c]]] += spread[r, c] * score[r]
                    for c in range(len(kept)):
                        y[place[kept[c]]] -= gain[r, c] * score[r]
                _put(own, dropped, dropped, spread, 1.0)
                _put(own, dropped, kept, gain, -1.0)
                continue
            # `passed` is now V_SS, and `own` has W and −G.
            gain, spread = _get(own, dropped, kept), _get(own, dropped, dropped)
            for r in range(len(dropped)):
                for c in range(len(kept)):
                    y[place[dropped[r]]] += gain[r, c] * y[place[kept[c]]]
            cross = np.dot(gain, passed)
            _add(spread, np.dot(cross, gain.T), 1.0)
            _put(own, dropped, dropped, spread, 1.0)
            _put(own, dropped, kept, cross, 1.0)
            _put(own, kept, kept, passed, 1.0)
            for c in range(len(kept)):
                for r in range(len(dropped)):
                    own[kept[c], dropped[r]] = cross[r, c]
            passed = square(covariances, own_offsets[group - (given > 0)], given)
            for r in range(given):
                for c in range(given):
                    passed[r, c] = own[r, c]
    return covariances, log_dets


@leaf
def _add(matrix: Matrix, other: Matrix, sign: float) -> None:
    for r in range(len(matrix)):
        for c in range(len(matrix)):
            matrix[r, c] += sign * other[r, c]


@leaf
def _assemble(
    prior: Matrix, twice: Matrix, passed: Matrix, blocks: Matrix, pair: int, k: int, out: Matrix
) -> int:
    """out ← a clique's A, whose first rows are its separator's. Return the next clique's `pair`."""
    for r in range(len(out)):
        for c in range(len(out)):
            out[r, c] = prior[r, c]
    for r in range(len(passed)):
        for c in range(len(passed)):
            out[r, c] += passed[r, c] - twice[r, c]
    for j in range(len(passed) // k, len(out) // k):
        for other in range(j + 1):
            for a in range(k):
                for b in range(k):
                    out[j * k + a, np.uint64(other * k + b)] += blocks[pair, np.uint64(a * k + b)]
                for b in range(k * (other < j)):
                    out[other * k + a, np.uint64(j * k + b)] += blocks[pair, np.uint64(b * k + a)]
            pair += 1
    return pair
