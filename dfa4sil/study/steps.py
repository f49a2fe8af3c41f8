"""Preparation steps: each is learnt from one study and can then be applied to any."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

Array = NDArray[np.float64]


def _same_arrays(one: Mapping[str, Array], other: Mapping[str, Array]) -> bool:
    return one.keys() == other.keys() and all(
        np.array_equal(one[key], other[key], equal_nan=True) for key in one
    )


@attrs.frozen(repr=False)
class Step:
    """One step, with what it learnt.

    Attributes:
        kind: A transform's name, "regress_out", "censor" or "bin_times".
        label: The step in words, as `Study.steps` shows it.
        biomarkers: The biomarkers that it acts on, in the order of its arrays.
        settings: Plain values that JSON can hold.
        arrays: Coefficients or score tables.
        reach: For "bin_times", how long after its bin's start any merged visit came, and the time
            of the last of all. It describes the study at hand, and is no part of the step.
    """

    kind: str
    label: str
    biomarkers: tuple[str, ...] = ()
    settings: dict[str, Any] = attrs.field(factory=dict, hash=False)
    arrays: dict[str, Any] = attrs.field(
        factory=dict, eq=attrs.cmp_using(eq=_same_arrays), hash=False
    )
    reach: tuple[float, ...] = attrs.field(default=(), eq=False)

    def __repr__(self) -> str:
        return f"Step({self.label})"

    def columns(self, study: "Study") -> tuple[list[int], list[int]]:
        """Where the biomarkers that it acts on stand in `study`, and in its own arrays."""
        learnt = {name: j for j, name in enumerate(self.biomarkers)}
        here = [g for g, name in enumerate(study.biomarkers) if name in learnt]
        return here, [learnt[study.biomarkers[g]] for g in here]
