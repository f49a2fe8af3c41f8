"""The visits that predictions are conditioned on: whole series, or parts of long ones."""

from typing import Self

import attrs
import numpy as np

from dfa4sil.interfaces import Integers
from dfa4sil.model.indexing import ranges, running_total


@attrs.frozen(eq=False)
class Segments:
    """Groups of visits, each of one subject and in the order of time.

    Attributes:
        rows: The visits, group after group.
        sizes: The number in each group.
        subjects: Each group's subject.
    """

    rows: Integers
    sizes: Integers
    subjects: Integers

    @property
    def offsets(self) -> Integers:
        return running_total(self.sizes)

    def take(self, groups: Integers) -> Self:
        sizes = self.sizes[groups]
        return type(self)(
            self.rows[ranges(self.offsets[groups], sizes)], sizes, self.subjects[groups]
        )

    @classmethod
    def whole(cls, offsets: Integers, subjects: Integers) -> Self:
        """Each of these subjects' visits as one group."""
        sizes = np.diff(offsets)[subjects]
        return cls(ranges(offsets[subjects], sizes), sizes, subjects)
