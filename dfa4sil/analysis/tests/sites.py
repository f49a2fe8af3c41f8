"""Site approximations for each biomarker's own regression, by expectation propagation.

The fit's own sites would not do. They were found given the other biomarkers and without the
covariates, and would make a value that is far below a limit count as if it were missing.
"""

import numpy as np

from dfa4sil.analysis.tests.responses import Biomarkers
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.observation.sites import Sites, Slopes, propagated, reach, reweighted

_STEPS = 10


def settle_sites(responses: Biomarkers, visits: Integers, design: Array, prior: Array) -> None:
    """Give the responses the sites of a regression on the design, whose prior has this root."""
    cells, seen = responses.cells, ~np.isnan(responses.cells.values)
    sites = Sites.initial(cells)
    for step in range(_STEPS):
        responses.use(sites)
        # A visit that is left out stays as if on its own.
        precision = seen / (1 + responses.noise)
        value = precision * sites.values
        for which in responses.pieces(design.size):
            value[visits, which], precision[visits, which] = _slopes(
                responses, which, visits, design, prior
            )
        # A missing cell has no precision, and no site to move.
        slopes = Slopes(value, value**2 - precision, precision)
        sites = reweighted(sites, cells, slopes, responses.plain_noise, reach(step))
        sites = propagated(sites, cells, slopes)
    responses.use(sites)


def _slopes(
    responses: Biomarkers, which: slice, visits: Integers, design: Array, prior: Array
) -> tuple[Array, Array]:
    """V⁻¹(y − Xβ) and the diagonal of V⁻¹, each (visits, responses)."""
    roots = list(responses.roots(visits, which))
    values, columns = responses.whitened(visits, which, design, roots)
    information = columns.mT @ columns + prior.T @ prior
    residuals = values[..., None] - columns @ np.linalg.solve(
        information, columns.mT @ values[..., None]
    )
    value, precision = np.empty((2, *values.shape))
    for places, root in roots:
        value[:, places] = (root.mT @ residuals[:, places])[..., 0]
        precision[:, places] = (root**2).sum(axis=-2)
    return value.T, precision.T * ~np.isnan(responses.values[visits, which])
