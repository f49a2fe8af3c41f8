"""What is left of a biomarker once the factors are taken out."""

from abc import abstractmethod
from typing import ClassVar, Protocol

import attrs
import numpy as np

from dfa4sil.interfaces.plugin import Array, Parameters, Plugin


class Residuals(Protocol):
    """The current x − Ly, summarised over groups of subjects with c values of a biomarker.

    Attributes:
        sizes: The distinct positive values of c, (C, 1).
        subjects: The number of subjects in each group, (C, p).
        between: Each group's sum of squared subject means, (C, p).
        within: The sum of squares about the subject means, (p,).
        n_subjects: The number of subjects with a value, (p,).
        n_values: The number of values, (p,).
        uneven: Whether each cell's noise is φ²/w, for a weight w, as under a heavy tail.
            `between` and `within` then raise an error, and `by_subject` takes their place.
    """

    sizes: Array
    subjects: Array
    n_subjects: Array
    n_values: Array
    uneven: bool

    @property
    def between(self) -> Array: ...

    @property
    def within(self) -> Array: ...

    def by_subject(self) -> tuple[Array, Array, Array]:
        """Σw and the weighted mean, each (n, p), and the weighted squares about those, (p,)."""

    def log_likelihood(self, parameters: Parameters) -> Array:
        """Each biomarker's Gaussian log-likelihood under these parameters, (p,)."""


@attrs.frozen
class Residual(Plugin):
    """A covariance for each standardised biomarker's residuals within a subject.

    Cov(r(s), r(t)) = intercept + serial(|s − t|), plus noise at the same visit. Every parameter
    has shape (p,).

    Attributes:
        signed: For `log_prior`, the parameters that `trend` is linear in. All others are positive.
    """

    kind: ClassVar[str] = "residual"
    signed: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def initial(self, between: Array, within: Array) -> Parameters:
        """Start values, from rough variances between and within subjects, each (p,)."""

    @abstractmethod
    def variances(self, parameters: Parameters) -> tuple[Array, Array]:
        """The intercept variance σ² and the noise variance φ², each (p,)."""

    @abstractmethod
    def draw(
        self, parameters: Parameters, residuals: Residuals, rng: np.random.Generator
    ) -> Parameters:
        """One Markov step for the parameters. Return new arrays."""

    def serial(self, parameters: Parameters, lags: Array) -> Array | None:
        """A further covariance at these scaled lags ≥ 0, (len(lags), p), or None for none."""
        return None

    def trend(self, parameters: Parameters, times: Array) -> Array | None:
        """Each biomarker's own mean at these scaled times, (len(times), p), or None for zero.

        `Residuals.log_likelihood` takes it out; the sums of squares there do not.
        """
        return None

    def log_prior(self, parameters: Parameters, current: Parameters) -> Array | None:
        """Each biomarker's log prior density, (p,), which deterministic engines need.

        It is the density of the `signed` parameters and of the logarithms of the others. Whatever
        the biomarkers share, such as a typical rate, is to be learnt from `current`.
        """
        return None
