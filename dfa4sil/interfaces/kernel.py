"""The covariance of the factor trajectories."""

from abc import abstractmethod
from typing import ClassVar, Self

import attrs

from dfa4sil.interfaces.plugin import Array, Parameters, Plugin


@attrs.frozen
class Kernel(Plugin):
    """A multi-output Gaussian-process covariance over times scaled to [0, 1].

    Write `initial` and `covariance`. The core scales each factor to unit variance, adds the
    nugget, notices whether the kernel is stationary, differentiates and optimises. Parameters
    are unconstrained reals of order 1 to 10: keep a rate as its logarithm.

    Attributes:
        nugget: Whether each factor also has white noise of its own at each visit (ψ²).
        varies_with_time: Set it to True if the kernel depends on more than the lag only at
            parameters far from its start, where the core does not look.
    """

    kind: ClassVar[str] = "kernel"
    varies_with_time: ClassVar[bool] = False
    nugget: bool = attrs.field(default=True, kw_only=True)

    @abstractmethod
    def initial(self, correlation: Array) -> Parameters:
        """Start values for factors whose lag-0 correlation is about `correlation`, (k, k)."""

    @abstractmethod
    def covariance(self, parameters: Parameters, s: Array, t: Array) -> Array:
        """Cov(y_a(s[m]), y_b(t[m])) at index [m, a, b], shape (len(s), k, k)."""

    def prepare(self, origin: float, span: float) -> Self:
        """A copy whose settings hold what it needs to know of the study's clock.

        A time x in the user's unit reaches `covariance` as (x − origin) / span. Both `fit` and
        `simulate` call this first, and may call it on a kernel that is already prepared.
        """
        return self

    def roughness(self, parameters: Parameters) -> float:
        """What the penalty λ multiplies. The default, zero, leaves the kernel unpenalised."""
        return 0.0

    def gradient(
        self, parameters: Parameters, s: Array, t: Array, weights: Array
    ) -> Parameters | None:
        """The gradient of `(weights * covariance).sum()`, or None for a numerical one."""
        return None

    def alternatives(self, correlation: Array) -> list[Parameters]:
        """Further start values, for a likelihood with several peaks. The best start is kept."""
        return []

    def describe(self, parameters: Parameters, time_span: float) -> Parameters:
        """Quantities for `Fit.kernel()`, of shape (), (k,) or (k, k), free of factors' signs.

        Multiply a scaled time by `time_span` to put it in the user's unit.
        """
        return {}
