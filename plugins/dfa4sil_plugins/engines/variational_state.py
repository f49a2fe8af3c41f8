"""What the variational engine carries from one iteration to the next."""

from enum import IntEnum
from typing import Any, Self

import attrs
import numpy as np

from dfa4sil.interfaces import Approximation, Array


class Stage(IntEnum):
    """The search moves all the parameters. The refinement holds the loadings."""

    SEARCH = 1
    REFINEMENT = 2


@attrs.define(eq=False)
class State:
    """The prior sees the factors y·T, where y are the run's.

    Attributes:
        loadings: The approximate posterior of the loadings of y·T.
        rotation: T, (k, k). It takes up any rotation, and each change of scale that the M-step
            makes, so that neither can lower the ELBO.
        plain_kernel: The last M-step's kernel, before momentum was added.
        weights: Each visit's.
        momentum_steps: Those since the momentum last started afresh.
        pooling: The share that is in force.
        prior_density: The log density of the prior's own parameters.
        loadings_moved: Half the squared length of their last step, in standard errors.
        elbo, gain: The last iteration's, for the test of convergence.
    """

    loadings: Approximation
    rotation: Array
    plain_kernel: Array
    weights: Array
    stage: Stage = Stage.SEARCH
    momentum_steps: int = 0
    pooling: float = 0.0
    prior_density: float = 0.0
    loadings_moved: float = np.inf
    elbo: float = -np.inf
    gain: float = np.inf

    @property
    def covariance(self) -> Array | None:
        """That of each biomarker's loadings of y, (p, k, k), until the refinement holds them.

        Their uncertainty is a penalty on the size of the factors. With thousands of biomarkers,
        it would hand a faint factor's trend to the biomarkers' own, which bear no such penalty.
        """
        if self.stage is Stage.REFINEMENT:
            return None
        return (self.rotation * self.loadings.variance[:, None, :]) @ self.rotation.T

    def save(self, memory: dict[str, Array]) -> None:
        """As arrays, which a checkpoint can hold."""
        fields = attrs.asdict(self)
        fields |= fields.pop("loadings")
        memory |= {name: np.asarray(value) for name, value in fields.items()}

    @classmethod
    def load(cls, memory: dict[str, Array]) -> Self:
        fields: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in memory.items()}
        loadings = Approximation(*map(fields.pop, attrs.fields_dict(Approximation)))
        fields["stage"] = Stage(fields["stage"])
        return cls(loadings, **fields)
