"""The built-in plugins. They use only the names that an outside package could."""

from dfa4sil.interfaces import Plugin, hookimpl
from dfa4sil_plugins import (
    alignment,
    engines,
    kernels,
    likelihoods,
    means,
    priors,
    residuals,
    time_grids,
)


@hookimpl
def dfa4sil_plugins() -> list[type[Plugin]]:
    kinds = (alignment, engines, kernels, likelihoods, means, priors, residuals, time_grids)
    return [getattr(kind, name) for kind in kinds for name in kind.__all__]
