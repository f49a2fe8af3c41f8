"""The final Gibbs chains: dispersed starts, stored draws, and running on until they agree."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np

from dfa4sil.inference.budget import Storage
from dfa4sil.inference.chain import Chain, State
from dfa4sil.inference.checkpoint import Tree, restore, snapshot
from dfa4sil.interfaces import Alignment, Array, Engine
from dfa4sil.model.r_hat import r_hat_and_ess
from dfa4sil.runtime.threads import Threads

TARGET_ESS = 400
_TARGET_R_HAT = 1.025
_MOST_WATCHED = 2000
# How many posterior standard deviations apart the chains start.
_DISPERSION = 3.0


def dispersed(source: Chain, rng: np.random.Generator) -> Chain:
    """A new chain several standard errors from `source`, with the same zeros.

    A wider start would only test whether the sampler can leave a wrong rotation, which is the
    job of the search in `start`.
    """
    state, model, precision = source.state, source.model, source.loading_precision()
    shift = rng.standard_normal(precision.shape) / np.sqrt(np.maximum(precision, 0) + 25)
    stretch = rng.standard_normal(precision.shape[1]) / np.sqrt(2 * len(state.factors) + 25)
    loadings = (state.loadings + _DISPERSION * shift * (state.loadings != 0)) * np.exp(
        _DISPERSION * stretch
    )
    start = State(state.factors, loadings, state.prior, state.residual)
    chain = Chain(model, start, source.hyperparameters, rng)
    chain.measure(source.sites)
    return chain


@attrs.define
class Sampler:
    """Runs the chains side by side, in blocks between which it can be saved.

    Attributes:
        draws: Arrays of shape (chains, draws, ...), in the labels that they were sampled in.
        thin: Sweeps between stored draws. It doubles whenever the chains are doubled.
        done: Sweeps of each chain so far, warm-up included.
    """

    source: Chain
    engine: Engine
    alignment: Alignment
    sample_mean: bool
    warmup: int
    storage: Storage
    most_sweeps: int
    chains: list[Chain] = attrs.Factory(list)
    draws: dict[str, np.ndarray] = attrs.Factory(dict)
    thin: int = 1
    done: int = 0

    def begin(self, rngs: list[np.random.Generator], saved: Tree | None) -> None:
        if saved:
            self.chains = [restore(self.source.model, chain) for chain in saved["chains"]]
            self.draws, self.thin, self.done = saved["draws"], saved["thin"], saved["done"]
            return
        self.chains, self.thin = [dispersed(self.source, rng) for rng in rngs], self.storage.thin
        for name, value in self._values(self.source).items():
            dtype = self.storage.dtype if name not in ("kernel", "mean") else np.float64
            self.draws[name] = np.zeros((len(rngs), self.storage.draws, *np.shape(value)), dtype)

    def snapshot(self) -> Tree:
        chains = [snapshot(chain) for chain in self.chains]
        return {"chains": chains, "draws": self.draws, "thin": self.thin, "done": self.done}

    @property
    def total(self) -> int:
        return self.warmup + self.thin * self.storage.draws

    def _values(self, chain: Chain) -> dict[str, Array]:
        state, values = chain.state, {"loadings": chain.state.loadings}
        values |= {f"prior_{name}": value for name, value in state.prior.items()}
        values |= {f"residual_{name}": value for name, value in state.residual.items()}
        if chain.sites is not None:
            values["effects"] = chain.sites.effects
        if self.engine.samples_hyperparameters:
            values["kernel"] = chain.hyperparameters.kernel
        if self.engine.samples_hyperparameters or self.sample_mean:
            values["mean"] = chain.hyperparameters.mean
        return values

    def _advance(self, index: int, end: int) -> None:
        chain = self.chains[index]
        for sweep in range(self.done, end):
            chain.sweep()
            if self.engine.samples_hyperparameters:
                self.engine.resample(chain, sweep < self.warmup)
            elif self.sample_mean:
                chain.adopt(attrs.evolve(chain.hyperparameters, mean=chain.draw_mean()))
            chain.iteration += 1
            slot, waiting = divmod(sweep + 1 - self.warmup, self.thin)
            if slot > 0 and not waiting:
                for name, value in self._values(chain).items():
                    self.draws[name][index, slot - 1] = value

    def run(
        self, workers: int, block: int, guard: Callable[[], None], pause: Callable[[], None]
    ) -> None:
        """`guard` is called after each sweep, and `pause` after each block of sweeps."""
        abandoned = False

        def on_sweep() -> None:
            if abandoned:
                raise InterruptedError
            guard()

        for chain in self.chains:
            chain.on_sweep, chain.threads = on_sweep, Threads(max(1, workers // len(self.chains)))
        pool = ThreadPoolExecutor(min(workers, len(self.chains)))
        try:
            while self.done < self.total or self._extend():
                end = min(self.done + block, self.total)
                for job in [pool.submit(self._advance, c, end) for c in range(len(self.chains))]:
                    job.result()
                self.done = end
                pause()
        finally:
            abandoned = True
            pool.shutdown()
            for chain in self.chains:
                chain.threads.close()

    def _extend(self) -> bool:
        """Double the chains, keeping every other draw, unless they agree or the budget is spent."""
        n = self.storage.draws
        if 2 * self.thin * n > self.most_sweeps or self._converged():
            return False
        for stored in self.draws.values():
            for chain in stored:
                chain[: n // 2] = chain[1::2].copy()
        self.thin *= 2
        return True

    def _converged(self) -> bool:
        loadings, reference = self.draws["loadings"], self.source.reference
        chains, n, p, k = loadings.shape
        flat = loadings.reshape(-1, p, k)
        order, sign = self.source.model.roles.align(self.alignment, flat, reference)
        rows = np.flatnonzero(self.source.model.prior.included(flat[::20]).any(axis=(0, 2)))
        rows = rows[:: 1 + len(rows) * k // _MOST_WATCHED]
        watched = np.take_along_axis(flat[:, rows], order[:, None], axis=2) * sign[:, None]
        inclusion = self.source.model.prior.included(watched).mean(axis=0)
        watched = watched[:, inclusion > 0.5]
        if "kernel" in self.draws:
            at_lag, upper = self.source.process.covariance.at_lag, np.triu_indices(k, 1)
            correlations = [
                (at_lag(vector, 0.0)[np.ix_(o, o)] * np.outer(s, s))[upper]
                for vector, o, s in zip(
                    np.concatenate(self.draws["kernel"]), order, sign, strict=True
                )
            ]
            watched = np.hstack([watched, correlations])
        if not watched.size:
            return True
        r_hat, ess = r_hat_and_ess(watched.reshape(chains, n, -1))
        enough = min(TARGET_ESS, chains * n / 4)
        return bool(np.quantile(r_hat, 0.999) <= _TARGET_R_HAT and np.quantile(ess, 0.03) >= enough)
