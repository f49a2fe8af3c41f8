"""Generalised least squares for several responses at once, with sandwich errors for small samples.

Everything is whitened, so an estimate is aᵀy for some weights a, and its variance is Σ|a_c|² over
the clusters c if the fit's covariance is right. In case it is not, the variance is taken from the
residuals r, as Σ(a_cᵀr_c)²/(1 − h_c). The leverage h_c is the share of a_c that lies in the span
of the design, which makes the sum unbiased, as in Bell and McCaffrey's (2002) CR2. Its degrees of
freedom are Satterthwaite's; for several estimates together, as in Pustejovsky and Tipton (2018).
"""

from typing import Self

import attrs
import numpy as np
from scipy.special import betaincinv, expit, fdtrc, polygamma

from dfa4sil.analysis.tests.responses import equal_sizes
from dfa4sil.interfaces import Array, Integers

# The standard deviation of the logarithm of the factor by which a wrong model's variance errs.
_WRONG_BY = 0.5
# A variance that is too small by this share makes a test at 5% one at 6%.
_MOST_MOVE = 0.08


@attrs.frozen(eq=False)
class Estimates:
    """Some linear estimates for each response.

    Attributes:
        value: (responses, estimates).
        errors: Independent parts of their error, whose squares sum to the variance,
            (responses, parts, estimates).
        freedom: The degrees of freedom of that sum, (responses, estimates).
        expected: Such parts if the fit's covariance is right but for its scale.
    """

    value: Array
    errors: Array
    freedom: Array
    expected: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The responses of all."""
        return cls(
            *map(
                np.concatenate, zip(*(attrs.astuple(x, recurse=False) for x in parts), strict=True)
            )
        )

    @property
    def se(self) -> Array:
        """NaN where less than one degree of freedom is left, as for a group of one."""
        return np.where(self.freedom > 0.99, np.sqrt((self.errors**2).sum(axis=1)), np.nan)

    def with_mixing(self, mixing: Array) -> Self:
        """For factors: with the error of loadings that mix them by one of `mixing`, (draws, k, k).

        What is mixed in is the other factors' true effect. Their estimates overstate that by their
        own noise, which is taken off, or else tests would be conservative where nothing goes on.
        """
        leaks = np.einsum("dab,be->ade", mixing, self.value) / np.sqrt(len(mixing))
        squares = np.einsum("dab,dac->abc", mixing, mixing) / len(mixing)
        noise = np.einsum("abc,ebc->ae", squares, self.errors.transpose(2, 0, 1) @ self.errors.T)
        seen, own = (leaks**2).sum(axis=1), (self.errors**2).sum(axis=1)
        real = np.maximum(seen - noise, 0.0)
        leaks *= np.sqrt(real / np.maximum(seen, 1e-300))[:, None]
        share = real / np.maximum(own + real, 1e-300)
        freedom = 1 / (
            (1 - share) ** 2 / np.maximum(self.freedom, 0.99) + 2 * share**2 / len(mixing)
        )
        freedom = np.where(self.freedom > 0.99, freedom, self.freedom)
        return attrs.evolve(
            self, errors=np.concatenate([self.errors, leaks], axis=1), freedom=freedom
        )

    def moderated(self, most: Array, jointly: bool) -> Self:
        """For biomarkers: with each variance drawn towards what the others suggest (Smyth, 2004).

        A sandwich is noisy, but its ratio to the expected variance is much alike in all biomarkers.
        The spread of the ratios beyond chance says how alike, as a prior's degrees of freedom.
        Those count only as far as the biomarkers are independent, and give at most `most` in all.
        """
        own, expected = ((x**2).sum(axis=1) + 1e-300 for x in (self.errors, self.expected))
        ratios, freedom, r = own / expected, self.freedom, 1
        if jointly:
            r, inverse = (
                own.shape[1],
                np.linalg.pinv(self.expected.mT @ self.expected, hermitian=True),
            )
            ratios = ((self.errors @ inverse) * self.errors).sum(axis=(1, 2))[:, None] / r + 1e-300
        prior, usual = np.zeros((2, *ratios.shape))
        for j, known in enumerate((freedom[:, : ratios.shape[1]] > 2).T):
            if known.sum() > 2:
                ratio, df = ratios[known, j], freedom[known, j]
                excess = np.log(ratio).var(ddof=1) - polygamma(1, r * df / 2).mean()
                others = df.mean() * max(_independent(self.errors[known, :, j]) - 1, 1e-9)
                prior[known, j] = 1 / (max(excess, 0.0) / 2 + 1 / others)
                usual[:, j] = _usual_ratio(np.average(ratio, weights=df), 2 / others)
        share = prior / (prior + freedom + 1e-300)
        parts = (
            self.errors * np.sqrt(1 - share)[:, None],
            self.expected * np.sqrt(share * usual)[:, None],
        )
        # A joint test has these degrees of freedom for each of its estimates.
        total = np.maximum(np.minimum(freedom + prior, most / r), freedom)
        return attrs.evolve(self, errors=np.concatenate(parts, axis=1), freedom=total)

    def joint_test(self) -> tuple[Array, Array, Array]:
        """That all the estimates are 0: F, its denominator's degrees of freedom, and p.

        Inverting a sandwich wastes a small sample. So the Wald statistic uses the expected
        covariance, and the sandwich corrects its mean and variance (Rao and Scott, 1984), the
        latter with Huynh and Feldt's allowance for its own noise.
        """
        r, freedom = self.value.shape[1], np.maximum(self.freedom[:, 0], 1.0)
        inverse = np.linalg.pinv(self.expected.mT @ self.expected, hermitian=True)
        ratio = inverse @ self.errors.mT @ self.errors
        trace = np.trace(ratio, axis1=1, axis2=2) + 1e-150
        seen = trace**2 / (np.sum(ratio * ratio.mT, axis=(1, 2)) + 1e-300)
        rank = np.clip(((freedom + 1) * seen - 2) / np.maximum(freedom - seen, 1e-9), 1, r)
        wald = np.einsum("ra,rab,rb->r", self.value, inverse, self.value)
        p, left = fdtrc(rank, rank * freedom, wald / trace), rank * freedom
        # The F that has this p on the term's own r degrees of freedom.
        x = betaincinv(left / 2, r / 2, np.maximum(p, 1e-300))
        return left * (1 - x) / (r * np.maximum(x, 1e-300)), left, p


def _usual_ratio(seen: float, noise: float) -> float:
    """From a mean of ratios whose logarithm has the variance `noise`.

    Beforehand, the expected variance is as likely to be right as not, so a ratio within chance of
    1 moves towards it. A small study cannot tell a wrong model, so the move is limited, as by
    Efron and Morris (1971).
    """
    kept, log = _WRONG_BY**2 / (_WRONG_BY**2 + noise), np.log(seen)
    wrong = expit((kept * log**2 / noise + np.log1p(-kept)) / 2)
    return seen * np.exp(np.clip((wrong * kept - 1) * log, -_MOST_MOVE, _MOST_MOVE))


def _independent(errors: Array) -> float:
    """How many independent variances these (responses, parts) errors are worth."""
    units = errors / (np.linalg.norm(errors, axis=1, keepdims=True) + 1e-300)
    gram = units @ units.T if len(units) < units.shape[1] else units.T @ units
    return len(units) ** 2 / (np.sum(gram**2) + 1e-300)


class Regression:
    """Whitened (responses, visits) values on a whitened (responses, visits, m) design X.

    Args:
        prior: R, (..., rows, m), where the coefficients have the prior precision RᵀR. It counts as
            further visits, with the value 0.
        clusters: Each visit's, numbered from 0.
        weights: Each visit's sampling weight. The values and the design are kept times its root.

    Attributes:
        basis: Orthonormal columns that span the design, but for the prior's rows.
        left, scale: The residuals' degrees of freedom and standard deviation, (responses,).
    """

    def __init__(
        self,
        values: Array,
        design: Array,
        prior: Array,
        clusters: Integers,
        weights: Array | None = None,
    ) -> None:
        self.roots = np.ones(len(clusters)) if weights is None else np.sqrt(weights)
        if weights is not None:
            values, design = values * self.roots, design * self.roots[:, None]
        self.values, self.design, self.prior, self.clusters = values, design, prior, clusters
        self.information = design.mT @ design + prior.mT @ prior
        self._root = np.linalg.inv(np.linalg.cholesky(self.information)).mT
        self.basis = design @ self._root
        self.residuals = values - (self.basis @ (self.basis.mT @ values[..., None]))[..., 0]
        self.left = design.any(axis=2).sum(axis=1) - (self.basis**2).sum(axis=(1, 2))
        self.scale = np.sqrt((self.residuals**2).sum(axis=1) / np.maximum(self.left, 1.0))

    def estimate(
        self,
        contrasts: Array,
        direct: Array | None = None,
        usual: Array | float = 0.0,
        jointly: bool = False,
    ) -> Estimates:
        """cᵀβ for each column c of (..., m, estimates), plus dᵀr for each of `direct`.

        `usual` is what each cluster's part of dᵀr is expected to be. With `jointly`, the degrees
        of freedom are those of the estimates' whole covariance.
        """
        if direct is not None:
            direct = direct * self.roots[:, None]
            contrasts = contrasts - self.design.mT @ direct
        turned = self._root.mT @ contrasts
        weights = self.basis @ turned + (0.0 if direct is None else direct)
        unseen = self.prior @ self._root @ turned
        shape = len(weights), self.clusters.max() + 1, weights.shape[-1]
        errors, sizes, absorbed = np.zeros((3, *shape))
        overlap = np.zeros(shape[:2])
        if jointly:
            scale = np.linalg.inv(np.linalg.cholesky(turned.mT @ turned)).mT
        for which, rows in equal_sizes(self.clusters):
            own = weights[:, rows]
            errors[:, which] = (self.residuals[:, rows][:, :, None] @ own)[:, :, 0]
            own = own * self.roots[rows][..., None]
            own = own @ scale[:, None] if jointly else own
            sizes[:, which] = (own**2).sum(axis=2)
            absorbed[:, which] = ((self.basis[:, rows].mT @ own) ** 2).sum(axis=2)
            if jointly:
                overlap[:, which] = ((own.mT @ own) ** 2).sum(axis=(2, 3))
        spread = 2 * sizes**2
        if jointly:
            r, sizes, absorbed = (
                shape[2],
                *(x.sum(axis=2, keepdims=True) for x in (sizes, absorbed)),
            )
            spread = 2 * r * (sizes**2 + overlap[..., None]) / (r + 1)
        kept = np.maximum(1 - absorbed / np.maximum(sizes, 1e-300), 1e-12)
        freedom = 2 * (sizes.sum(axis=1) + 1e-150) ** 2 / ((spread / kept).sum(axis=1) + 1e-290)
        # An estimate that only the prior settles, as for a biomarker that one group lacks.
        freedom = freedom * ((unseen**2).sum(axis=1) < 0.99 * (turned**2).sum(axis=1))
        value = (self.values[:, None] @ weights)[:, 0]
        errors = np.concatenate([(errors - usual) / np.sqrt(kept), unseen], axis=1)
        expected = turned * self.scale[:, None, None]
        return Estimates(value, errors, np.broadcast_to(freedom, value.shape), expected)
