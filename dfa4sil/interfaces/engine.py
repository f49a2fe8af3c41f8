"""How the kernel and the mean are estimated."""

from abc import abstractmethod
from typing import ClassVar

import attrs

from dfa4sil.interfaces.plugin import Array, Plugin
from dfa4sil.interfaces.prior import Prior
from dfa4sil.interfaces.residual import Residual
from dfa4sil.interfaces.run import Run


@attrs.frozen
class Stop:
    """An engine's last word: whether it converged, and why it stopped, as a sentence."""

    converged: bool
    reason: str


@attrs.frozen
class Engine(Plugin):
    """An estimator, such as a loop over "draw" and "maximise". Write one iteration; the core loops.

    Attributes:
        samples_hyperparameters: Set it to True to have `resample` called in the final chains.
        deterministic: Set it to True if `step` draws nothing. The start then draws nothing
            either, so that the estimate does not depend on the seed.
        scalable: Set it to True if the engine takes only the exact steps, and so is
            `deterministic` with `final_draws`. Long series are then approximated, unless the fit
            is `exact`, and a large study's M-step leans on a sample of its subjects.
    """

    kind: ClassVar[str] = "engine"
    samples_hyperparameters: ClassVar[bool] = False
    deterministic: ClassVar[bool] = False
    scalable: ClassVar[bool] = False

    @abstractmethod
    def step(self, run: Run) -> Stop | None:
        """One iteration. After the last, adopt the estimate and return a `Stop`."""

    def resample(self, run: Run, tuning: bool) -> None:
        """Adopt a new draw of the hyperparameters, after each sweep of each final chain.

        `tuning` is True during warm-up, when step sizes may adapt. `run.memory` starts empty.
        """

    def final_draws(self, run: Run, n: int) -> Array | None:
        """n independent draws of the loadings, (n, p, k), in the labels of `run.loadings`.

        An engine that defines this needs no Gibbs chains. All else stays at its last value. If it
        is `deterministic` too, it takes weights on the subjects.
        """
        return None

    def check(self, prior: Prior, residual: Residual) -> None:
        """Before any work, raise `Dfa4silError` if these lack something that the engine needs."""

    @property
    def noise_pooling(self) -> float:
        """The `pooling` with which it will improve the residual, so that its start can match."""
        return 0.0
