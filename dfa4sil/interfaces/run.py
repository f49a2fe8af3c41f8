"""A run, as an engine sees it: a base, a part that samples, and a part that is exact."""

from collections.abc import Callable
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dfa4sil.interfaces.plugin import Array, Integers, Parameters
from dfa4sil.interfaces.prior import Prior


@attrs.frozen(eq=False)
class Hyperparameters:
    """A value of the factors' Gaussian process.

    Attributes:
        kernel: The kernel's parameters, flattened, then the logits of the nuggets: Θ, (P,).
        mean: The mean's coefficients C, (m, k).
        scale: The factors' standard deviations, (k,). `Run.adopt` moves them into the loadings.
    """

    kernel: Array
    mean: Array
    scale: Array


@attrs.frozen(eq=False)
class Data:
    """The study, as the model sees it.

    Attributes:
        values: Standardised, and NaN where missing, (visits, p).
        times: Scaled to [0, 1], (visits,).
        offsets: Subject i has the rows `offsets[i]:offsets[i + 1]`.
        weights: How much each subject counts, (n,).
    """

    values: Array
    times: Array
    offsets: Integers
    weights: Array


@attrs.frozen(eq=False)
class Expectation:
    """The factors' exact Gaussian posterior, with the subject-biomarker means integrated out.

    Attributes:
        factors: Its mean, (visits, k).
        covariances: Its covariance at each visit, (visits, k, k).
        moments: The expected sufficient statistics, for `Run.maximise`.
        precision, score: The expected log-likelihood of biomarker g's loadings l is
            `score[g] @ l − l @ precision[g] @ l / 2`, with (p, k, k) and (p, k).
        log_likelihood: log p(values), with the factors integrated out. With uncertain loadings it
            is the variational bound, before their divergence from the prior is taken off.
    """

    factors: Array
    covariances: Array
    moments: Array
    precision: Array
    score: Array
    log_likelihood: float


class BaseRun(Protocol):
    """What every engine needs: the current point, the M-step, and its own records.

    Attributes:
        rng: The only source of randomness that an engine may use.
        iteration: The number of finished calls of the method being called.
        memory: Arrays and numbers that the engine keeps between calls. Checkpoints save it.
        trace: What was recorded, one entry an iteration. The core adds `cross_correlation`
            (k, k), `autocorrelation` (k,) at the median gap between visits, and `sweeps`.
    """

    rng: np.random.Generator
    iteration: int
    memory: dict[str, Array]
    trace: dict[str, list[Array]]

    @property
    def n_subjects(self) -> int:
        """The size of the study."""

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The value that the chain runs under."""

    @property
    def factors(self) -> Array:
        """The chain's current factors, (visits, k)."""

    @property
    def data(self) -> Data:
        """The values, times and weights."""

    @property
    def loadings(self) -> Array:
        """The current loadings of the standardised biomarkers, (p, k)."""

    @property
    def variances(self) -> tuple[Array, Array]:
        """The current intercept variance σ² and noise variance φ², each (p,)."""

    @property
    def prior(self) -> Prior:
        """The prior on the loadings."""

    @property
    def prior_parameters(self) -> Parameters:
        """Its current parameters."""

    def maximise(self, moments: Array, *, tolerance: float = 0.1) -> Hyperparameters:
        """The M-step: maximise the penalised log-likelihood to within `tolerance`."""

    def adopt(self, hyperparameters: Hyperparameters) -> None:
        """Go on under these. The factors are divided by `scale`, and the loadings multiplied.

        So draws and moments from before the call are on the old scale.
        """

    def information(self) -> Array:
        """The expected curvature of `log_posterior` at the current value, (P, P)."""

    def record(self, **values: ArrayLike) -> None:
        """Add to the trace. Give the same names and shapes at every iteration."""


class SamplingRun(BaseRun, Protocol):
    """For engines that draw the factors."""

    def draw_factors(self, n: int = 1, *, thin: int = 1, burn_in: int = 0) -> Array:
        """Run `burn_in + n * thin` Gibbs sweeps, and return (n, visits, k) with fixed labels."""

    def moments(self, draws: Array) -> Array:
        """The draws' mean sufficient statistics: a flat array, which may be averaged."""

    def log_likelihood(self, draws: Array, hyperparameters: Hyperparameters) -> Array:
        """The objective of `maximise` for each draw, (n,)."""

    def log_posterior(
        self, kernel: Array, moments: Array, *, lift: float = 0.0
    ) -> tuple[float, Array]:
        """That objective and its gradient in `kernel`, at unit scale and the current mean.

        `lift` multiplies the prior by |R + I/10|^−lift, where R is the lag-0 correlation.
        """

    def draw_mean(self) -> Array:
        """A draw of the mean's coefficients given the current factors and kernel, (m, k)."""


class ExactRun(BaseRun, Protocol):
    """For engines that take the factors' exact moments, and draw nothing."""

    def expect(self, covariance: Array | None = None) -> Expectation:
        """The exact E-step. `covariance`, (p, k, k), is that of uncertain `loadings`."""

    def update(self, *, loadings: Array | None = None, prior: Parameters | None = None) -> None:
        """Replace the loadings, or the prior's parameters."""

    def improve_residual(self, covariance: Array | None = None, *, pooling: float = 0.0) -> None:
        """A step for the residual's parameters, given the last `expect` and the current loadings.

        It never lowers their expected log posterior. With `pooling`, that share of each
        biomarker's evidence is the average biomarker's, and its own trend stays as it is.
        """

    def marginal_likelihood(self, kernel: Array) -> tuple[float, Array]:
        """log p(values) and its gradient in `kernel`, with all else as it is now."""

    def log_prior(self, *, pooling: float = 0.0) -> float:
        """That of the current kernel, mean and residual, less a constant, and with the penalty."""

    def transform(self, turn: Array) -> Array:
        """Go over to the factors `y @ turn`, for a (k, k) rotation matrix, keeping the fit.

        The kernel and the mean are fitted to the new factors and adopted. It returns their `scale`.
        """

    def rehearse(self, work: Callable[["ExactRun"], object]) -> None:
        """In a large study, call `work` on a run of a sample of subjects; else do nothing.

        That run begins at the present parameters, and this one goes on from where it ends.
        """

    def set_blind_visits_aside(self, wanted: bool) -> None:
        """Make `expect` all but ignore the visits that lack most of some factor's biomarkers.

        Each call adds those of the current `loadings`, and False brings all back.
        """


class Run(SamplingRun, ExactRun, Protocol):
    """What an engine is given. Most use only one of its two parts."""
