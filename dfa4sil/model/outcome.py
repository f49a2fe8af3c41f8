"""What inference hands to the results, as plain data."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Hyperparameters, Integers, Stop
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.loadings.factor_roles import FactorRoles


@attrs.frozen
class RotationCheck:
    """What speaks against the chosen rotation.

    Attributes:
        deficit: How much lower the best other rotation scores, in log units.
        difference: The largest difference between the two in a cross-correlation.
        misfit: The largest gap between a correlation of the chosen factors and the kernel's best.
            A chain closes such a gap by shearing the factors, and then looks converged.
        zeros: False if a dense prior found the small loadings not to be zeros.
        contested: The factors, from 0, that the best other rotation does not have.
    """

    deficit: float = np.inf
    difference: float = 0.0
    misfit: float = 0.0
    zeros: bool = True
    contested: list[int] = attrs.Factory(list)


@attrs.frozen(eq=False)
class Outcome:
    """A finished run.

    Attributes:
        draws: Arrays of shape (chains, draws, ...), in the labels that they were sampled in.
        reference: The loadings whose labels and signs the result keeps.
        hyperparameters: The engine's estimate.
        trace: What the engine recorded, one entry an iteration.
        sweeps: Gibbs sweeps in all.
        thin: Sweeps between stored draws.
        seconds: The time that each stage took in this process.
        roles: Which factors the prior tells apart.
        inflation: As in `blind_visits`, at the engine's estimate.
        order: For draws that an engine supplied, which need no alignment, the factors' order.
    """

    draws: dict[str, np.ndarray]
    reference: Array
    hyperparameters: Hyperparameters
    covariance: Covariance
    trace: dict[str, list[Array]]
    stop: Stop
    rotation: RotationCheck
    sweeps: int
    thin: int
    seconds: dict[str, float]
    roles: FactorRoles
    inflation: Array
    order: Integers | None = None


@attrs.frozen(eq=False)
class Refits:
    """Point estimates from halves of the subjects.

    Attributes:
        members: Who is in each half, (splits, 2, n).
        values: Arrays of shape (splits, 2, ...), each refit in labels of its own.
        errors: Why any other refits failed. Their splits are left out, and if that leaves too
            few, so are all.
    """

    members: np.ndarray
    values: dict[str, np.ndarray]
    errors: list[str]
