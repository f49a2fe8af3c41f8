"""Whether an engine's trace is level."""

import numpy as np

from dfa4sil.interfaces import Array, BaseRun

_BATCHES = 6


def drift_and_error(run: BaseRun, burn_in: int) -> tuple[float, float]:
    """The largest drift of a correlation, and the cross-correlations' mean Monte Carlo error."""
    if run.iteration - burn_in < _BATCHES:
        return np.inf, np.inf
    matrices: Array = np.array(run.trace["cross_correlation"][burn_in:])
    cross = matrices[:, *np.triu_indices(matrices.shape[1], 1)]
    window = np.hstack([cross, run.trace["autocorrelation"][burn_in:]])
    early, late = np.array_split(window, 2)
    # A steady trend moves the halves 3.5 of these apart; wandering about a level, under 2.
    scatter = np.sqrt((early.var(axis=0) + late.var(axis=0)) / 2)
    drift = np.max(np.abs(early.mean(axis=0) - late.mean(axis=0)) - 2 * scatter)
    batches = [b.mean(axis=0) for b in np.array_split(cross if cross.size else window, _BATCHES)]
    return float(drift), float(np.std(batches, axis=0, ddof=1).mean() / np.sqrt(_BATCHES))
