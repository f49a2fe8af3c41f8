"""A mechanism that generates studies."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Array, Kernel, Likelihood, ScaleMixture, at_least, positive
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.specification import prepared_kernel
from dfa4sil.runtime.arguments import check_signature
from dfa4sil.simulation.events import Events
from dfa4sil.simulation.factor_draws import Clock, FactorProcess
from dfa4sil.simulation.parts import RandomVisits, SparseLoadings, numbers
from dfa4sil.study import Study

_DEFAULT_BIOMARKERS, _DEFAULT_FACTORS = 30, 2


@attrs.frozen(kw_only=True, eq=False)
class Design:
    """x_ijg = μ_ig + Σ_c β_gc·z_ic + Σ_a l_ga·y_ija + e_ijg, with y a Gaussian process.

    Where an attribute takes numbers for biomarkers or factors, one number serves for all.

    Attributes:
        name: The label in a comparison.
        n_subjects: The default n.
        n_biomarkers: p. The default is that of fixed `loadings`, or else 30.
        n_factors: k. The default is that of fixed `loadings`, or else 2.
        visits: The times of every subject; or `RandomVisits`; or any function
            `(rng, n_subjects)` that returns a list with each subject's times.
        time_span: A kernel plugin sees the time since the first of `visits`, divided by this.
            The default is their span, as in `fit`, so that parameters mean the same in both.
        kernel: A kernel's name or instance; or a function `(s, t)` of times in the study's unit
            that returns Cov(y_a(s[m]), y_b(t[m])), (m, k, k). Variances are rescaled to 1.
        parameters: A plugin's parameters. Those left out keep its start values.
        correlation: The lag-0 cross-correlations, (k, k), or one value for every pair. The
            parameters left out are tuned to give them, with a warning if the kernel cannot.
        nugget: The share of each factor's variance that is white noise.
        loadings: A (p, k) array; a DataFrame indexed by biomarker; `SparseLoadings`; or any
            function `(rng, p, k)`, called anew for each data set.
        biomarker_means: μ_g, or a function `(rng, p)` that returns them.
        intercept_sd: σ_g in μ_ig ~ N(μ_g, σ_g²).
        noise_sd: φ_g, the standard deviation of e.
        likelihood: Under "student_t", φ_g is the scale of e. Under "counts", or another with a
            latent value, x_ijg plus the log of the depth is that value.
        depth: For such a likelihood, one depth for all visits, or a function `(rng, n_visits)`
            that returns them. The study then has the covariate "depth".
        missing: The probability that a cell is missing, completely at random.
        covariates: A function `(rng, n_subjects)` that returns a DataFrame, one row a subject.
        effects: β, for each numeric covariate that acts directly on the biomarkers.
        factor_mean: A function `(times, covariates)`, each with m rows, that returns (m, k).
        process_sd: The factors' standard deviation around `factor_mean`. Lower it to keep the
            whole variance at 1.
        truth_times: Times at which the truth also holds every subject's trajectory.
        events: `Events` whose hazards follow the factors, and which end the visits.
        observe: A function `(rng, study, truth)` that changes what is observed, for heavy tails,
            limits or drop-out. It returns a Study, which may lack subjects, visits or biomarkers;
            or new values, (visits, p), where a row of NaN drops its visit. The truth is then cut
            to what remains.
    """

    name: str = "custom"
    n_subjects: int = attrs.field(default=50, validator=at_least(1))
    n_biomarkers: int | None = attrs.field(default=None, validator=at_least(1))
    n_factors: int | None = attrs.field(default=None, validator=at_least(1))
    visits: ArrayLike | Callable[[np.random.Generator, int], Any] = attrs.Factory(RandomVisits)
    time_span: float | None = attrs.field(default=None, validator=positive)
    kernel: str | Kernel | Callable[[Array, Array], Array] = "cp"
    parameters: Mapping[str, ArrayLike] = attrs.Factory(dict)
    correlation: ArrayLike | None = None
    nugget: ArrayLike = 0.0
    loadings: ArrayLike | pd.DataFrame | Callable[..., ArrayLike] = attrs.Factory(SparseLoadings)
    biomarker_means: ArrayLike | Callable[[np.random.Generator, int], ArrayLike] = 0.0
    intercept_sd: ArrayLike = 0.5
    noise_sd: ArrayLike = 0.5
    likelihood: str | Likelihood = "gaussian"
    depth: float | Callable[[np.random.Generator, int], ArrayLike] | None = None
    missing: ArrayLike = 0.0
    covariates: Callable[[np.random.Generator, int], pd.DataFrame] | None = None
    effects: Mapping[str, ArrayLike] = attrs.Factory(dict)
    factor_mean: Callable[[Array, pd.DataFrame], ArrayLike] | None = None
    process_sd: ArrayLike = 1.0
    truth_times: ArrayLike | None = None
    events: Events | None = None
    observe: Callable[[np.random.Generator, Study, Any], Study | ArrayLike] | None = None
    _process: FactorProcess | None = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise Dfa4silError(f"Design(name=) must be text, not {self.name!r}.")
        p, k = self.shape
        for name in ("covariates", "factor_mean", "observe"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise Dfa4silError(f"Design({name}=) takes a function; see help(Design).")
        if self.events is not None:
            if not isinstance(self.events, Events):
                raise Dfa4silError("Design(events=) takes simulation.Events; see help(Events).")
            self.events._associations(k)
        if self.observe is not None:
            check_signature("Design(observe=)", self.observe, "rng", "study", "truth")
        for name in ("parameters", "effects"):
            if not isinstance(getattr(self, name), Mapping):
                raise Dfa4silError(f"Design({name}=) takes a dict from names to numbers.")
        if not callable(self.biomarker_means):
            numbers("Design(biomarker_means=)", self.biomarker_means, (p,))
        numbers("Design(intercept_sd=)", self.intercept_sd, (p,), 0)
        numbers("Design(noise_sd=)", self.noise_sd, (p,), 0)
        if isinstance(self._likelihood, ScaleMixture) and self.depth is not None:
            raise Dfa4silError('Design(depth=) is for counts. Give likelihood="counts" as well.')
        numbers("Design(missing=)", self.missing, (p,), 0, 0.99)
        numbers("Design(process_sd=)", self.process_sd, (k,), 0)
        for name, effect in self.effects.items():
            numbers(f"Design(effects=) of {name!r}", effect, (p,))
        for name in ("visits", "truth_times"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                distinct_times(f"Design({name}=)", getattr(self, name))
        # Made now, so that a slip shows early, unless it must wait for the span of the visits.
        waits = callable(self.visits) and not isinstance(self.visits, RandomVisits)
        process = None if waits and self.time_span is None else self._make_process(self._clock())
        object.__setattr__(self, "_process", process)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed. A new kernel drops the old one's parameters."""
        if unknown := set(changes) - {field.name for field in attrs.fields(type(self))}:
            raise Dfa4silError(f"A Design has no attribute {min(unknown)!r}; see help(Design).")
        if "kernel" in changes:
            changes.setdefault("parameters", {})
        return attrs.evolve(self, **changes)

    @property
    def shape(self) -> tuple[int, int]:
        """(p, k)."""
        if callable(self.loadings):
            return self.n_biomarkers or _DEFAULT_BIOMARKERS, self.n_factors or _DEFAULT_FACTORS
        shape = numbers("Design(loadings=)", self.loadings).shape
        if len(shape) != 2 or 0 in shape:
            raise Dfa4silError(f"Design(loadings=) must be (biomarkers, factors), not {shape}.")
        if (asked := (self.n_biomarkers or shape[0], self.n_factors or shape[1])) != shape:
            raise Dfa4silError(
                f"Design(loadings=) has shape {shape}, but n_biomarkers and n_factors say "
                f"{asked}. Leave those out, or give other loadings."
            )
        return shape[0], shape[1]

    @property
    def _likelihood(self) -> Likelihood:
        if isinstance(self.likelihood, Mapping):
            raise Dfa4silError("A Design has one likelihood. Make views in Design(observe=).")
        return resolve(Likelihood, self.likelihood)  # type: ignore[type-abstract]

    def _clock(self, drawn: Array | None = None) -> Clock:
        """As `fit` will scale time. Only a function of your own needs the `drawn` times."""
        if isinstance(self.visits, RandomVisits):
            return Clock(0.0, self.time_span or self.visits.span)
        times = drawn if callable(self.visits) else np.asarray(self.visits, dtype=np.float64)
        times = np.zeros(1) if times is None else times
        return Clock(float(times.min()), self.time_span or float(np.ptp(times)) or 1.0)

    def _process_for(self, drawn: Array) -> FactorProcess:
        """The factors' process for a study with these visit times."""
        if self._process is not None and self._clock(drawn) == self._clock():
            return self._process
        return self._make_process(self._clock(drawn))

    def _make_process(self, clock: Clock) -> FactorProcess:
        k, chosen = self.shape[1], self.kernel
        nugget = numbers("Design(nugget=)", self.nugget, (k,), 0, 1)
        if callable(chosen) and not isinstance(chosen, type | Kernel):
            if self.parameters or self.correlation is not None:
                raise Dfa4silError(
                    "Design(kernel=) is a function, so `parameters` and `correlation` would have "
                    "no effect. Leave them out."
                )
            return FactorProcess(chosen, nugget, clock)
        kernel = prepared_kernel(resolve(Kernel, chosen), *clock)  # type: ignore[type-abstract]
        aim = 0.0 if self.correlation is None else self.correlation
        correlation = numbers("Design(correlation=)", aim, (k, k), -1, 1).copy()
        np.fill_diagonal(correlation, 1.0)
        if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] <= 0:
            raise Dfa4silError("Design(correlation=) must be symmetric and positive definite.")
        parameters = dict(kernel.initial(correlation))
        for name, value in self.parameters.items():
            if name not in parameters:
                raise Dfa4silError(
                    f"The kernel {kernel.name!r} has no parameter {name!r}. It has: "
                    f"{', '.join(parameters)}."
                )
            label = f"The kernel parameter {name!r}"
            parameters[name] = numbers(label, value, np.shape(parameters[name])).copy()
        if self.correlation is None:
            return FactorProcess.of(kernel, parameters, nugget, clock)
        free = [name for name in parameters if name not in self.parameters]
        process = FactorProcess.tuned(kernel, parameters, nugget, clock, free, correlation)
        if (miss := np.abs(process.correlation - correlation).max()) > 0.01:
            warnings.warn(
                f"With this nugget and these parameters, the kernel {kernel.name!r} misses "
                f"Design(correlation=) by up to {miss:.2f}; `truth.cross_correlation` has what is "
                "simulated. Use a kernel with more shared processes, or a covariance function.",
                Dfa4silWarning,
                stacklevel=4,
            )
        return process


def distinct_times(label: str, times: Any) -> Array:
    """The times in order, which must be one or more and all different."""
    values = numbers(label, times)
    if values.ndim != 1 or not len(values) or len(ordered := np.unique(values)) < len(values):
        raise Dfa4silError(f"{label} must be a list of distinct times, not {times!r:.80}.")
    return ordered
