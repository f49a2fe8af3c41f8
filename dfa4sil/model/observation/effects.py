"""Each biomarker's centre and covariates' effects β_g: x_g = Dβ_g + Yl_g + residual."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dfa4sil.interfaces import Array
from dfa4sil.model.blocks import Block
from dfa4sil.model.factors.factor_process import Inverses, Process


def first_effects(design: Array, sd: Array, values: Array, course: Array) -> Array:
    """Ridge regression of (visits, p) values with gaps, so that the start sees no batch, (m, p).

    What the design of the factors' mean, `course`, can explain is left to the factors.
    """
    seen, (m, p) = ~np.isnan(values), sd.shape
    if m == 1:
        return np.zeros((m, p))
    design = design.copy()
    design[:, 1:] -= course @ np.linalg.lstsq(course, design[:, 1:], rcond=1e-6)[0]
    precision = np.array([(seen.T * column) @ design for column in design.T]).transpose(1, 0, 2)
    return _solve(precision, np.nan_to_num(values).T @ design, sd)


def _solve(precision: Array, score: Array, sd: Array, normals: Array | None = None) -> Array:
    """Under the prior N(0, sd²), the posterior's mean (m, p), or a draw for each (p, m) normals."""
    scaled = sd.T[:, :, None] * precision * sd.T[:, None, :] + np.eye(len(sd))
    right = (sd.T * score)[:, :, None]
    if normals is not None:
        right = right + np.linalg.cholesky(scaled) @ normals.reshape(*score.shape, -1)
    solved = (np.linalg.solve(scaled, right) * sd.T[:, :, None]).T
    return np.ascontiguousarray(solved[0] if normals is None or normals.ndim == 2 else solved)


class Effects:
    """The equations of β, which is (m, p). Its first row moves the centres.

    Attributes:
        design: D, (visits, m): ones, and then centred covariates.
        sd: The prior standard deviation of β. Where it is 0, β stays 0.
        shared: The rows of β that every biomarker has.
    """

    def __init__(self, process: Process, design: Array, sd: Array) -> None:
        self.process, self.design, self.sd = process, design, sd
        self.shared = np.flatnonzero((sd > 0).all(axis=1))
        self._weights = process.visit_weights[:, None]
        self._prior_precision = np.divide(1.0, sd**2, out=np.zeros(sd.shape), where=sd > 0)
        self._kept: tuple[Inverses, Array] | None = None

    @property
    def adjusts(self) -> bool:
        return len(self.sd) > 1

    @cached_property
    def _products(self) -> tuple[sparse.csc_array, Array]:
        """d_j d_j'ᵀ by pair of visits, (m², pairs), where D = d·back.

        d is D less each column's median, so that fifty plates cost a visit no more than two.
        """
        m, (later, earlier) = len(self.sd), self.process.ragged.pairs
        back = np.eye(m)
        back[0, 1:] = np.median(self.design[:, 1:], axis=0)
        d = self.design - np.r_[0.0, back[0, 1:]]
        places = np.argsort(d == 0, axis=1, kind="stable")[:, : (d != 0).sum(axis=1).max()]
        entries = np.take_along_axis(d, places, axis=1)
        left = entries[later] * self._weights[later] * (1.0 + (later != earlier))[:, None]
        values = left[:, :, None] * entries[earlier][:, None, :]
        rows = places[later][:, :, None] * m + places[earlier][:, None, :]
        pairs = np.broadcast_to(np.arange(len(later))[:, None, None], rows.shape)
        used = values != 0
        return sparse.csc_array(
            (values[used], (rows[used], pairs[used])), (m * m, len(later))
        ), back

    def gram(self, by_pair: Array | sparse.csr_array, block: Block | None = None) -> Array:
        """Σ_i D_iᵀ M_i D_i for each column of symmetric matrices by pair, (columns, m, m)."""
        (products, back), m = self._products, len(self.sd)
        if block is not None and by_pair.shape[0] < products.shape[1]:
            products = products[:, block.pairs]
        sums = products @ by_pair
        half = (
            back.T @ (sums.toarray() if sparse.issparse(sums) else sums).T.reshape(-1, m, m) @ back
        )
        return 0.5 * (half + half.mT)

    def score(self, weighted: Array, visits: slice = slice(None)) -> Array:
        """From P·r, (visits, p), the log-likelihood's gradient in β, (p, m)."""
        return weighted.T @ (self.design[visits] * self._weights[visits])

    def step(
        self, effects: Array, precision: Array, score: Array, normals: Array | None = None
    ) -> Array:
        """The best β, or draws of it, given the log-likelihood's curvature and gradient there."""
        return _solve(
            precision, score + np.einsum("gab,bg->ga", precision, effects), self.sd, normals
        )

    def log_prior(self, effects: Array) -> float:
        return -0.5 * float(np.vdot(effects**2, self._prior_precision))

    def _prior_of_shift(self, loadings: Array) -> Array:
        blocks = np.einsum("cg,ga,gb->cab", self._prior_precision[self.shared], loadings, loadings)
        size = len(blocks) * self.process.k
        return np.einsum("cd,cab->cadb", np.eye(len(blocks)), blocks).reshape(size, size)

    def shift_equations(
        self, effects: Array, centred: Array, loadings: Array, inverses: Inverses
    ) -> tuple[Array, Array]:
        """The precision and score of A, flattened, in the move Y + DA, β − ALᵀ on `shared`.

        The data cannot tell that move from none, so steps for Y and β in turn would only creep
        along it. `centred` is Y less its mean.
        """
        design = self.design[:, self.shared]
        if (kept := self._kept) is None or kept[0] is not inverses:
            kept = self._kept = inverses, self.process.design_precision(inverses, design)
        score = (effects * self._prior_precision)[self.shared] @ loadings
        score -= (design * self._weights).T @ self.process.solve(inverses, centred)
        return kept[1] + self._prior_of_shift(loadings), score.ravel()

    def shifted(self, effects: Array, shift: Array, loadings: Array) -> Array:
        """β after that move. Both may have a first axis of draws."""
        effects = effects.copy()
        effects[..., self.shared, :] -= shift @ loadings.T
        return effects

    def joint_precision(self, loadings: Array, inverses: Inverses) -> Array:
        """That of A and then Δ, where the coefficients of the factors' mean also move, by Δ."""
        process, size = self.process, len(self.shared) * self.process.k
        precision = process.design_precision(
            inverses, np.c_[self.design[:, self.shared], -process.design]
        )
        precision[:size, :size] += self._prior_of_shift(loadings)
        precision[size:, size:] += np.kron(process.mean_precision, np.eye(process.k))
        return precision

    def joint_score(
        self, effects: Array, factors: Array, mean: Array, loadings: Array, inverses: Inverses
    ) -> Array:
        """That of A and Δ. A treatment that is given during a peak trades against the mean too."""
        process = self.process
        pull = process.solve(inverses, factors - process.design @ mean) * self._weights
        own = (effects * self._prior_precision)[self.shared] @ loadings
        own -= self.design[:, self.shared].T @ pull
        return np.append(own, process.design.T @ pull - process.mean_precision @ mean)

    def shift_covariance(self, loadings: Array, inverses: Inverses) -> Array:
        """That of A, if the coefficients of the factors' mean may follow it."""
        size = len(self.shared) * self.process.k
        return np.linalg.inv(self.joint_precision(loadings, inverses))[:size, :size].astype(float)
