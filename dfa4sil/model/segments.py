"""Long series cut into short segments, which are then fitted as if they were subjects.

The product of the segments' likelihoods is a composite likelihood (Varin, Reid and Firth, 2011).
Each is a true marginal of the model, whatever the kernel and the residual, so the estimate is
consistent. Runs of consecutive visits alone would not see slow change. So about a third of the
visits, evenly spread, are first taken out as a coarser series, which is cut in the same way.

Only the coarsest segment tells of the subject's level. The others give their contrasts alone, as
in restricted maximum likelihood, by an intercept of all but infinite variance. Counted once for
each segment, chance likenesses among a few subjects' intercepts would pass for a factor.
"""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.ragged import ranges, running_total
from dfa4sil.study.regression import Mask

LONGEST_WHOLE = 20
SEGMENT_VISITS = 10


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

    @property
    def contrasts_only(self) -> Mask:
        """All but the last group of each subject, which `of` makes the coarsest."""
        return np.r_[self.subjects[1:] == self.subjects[:-1], False]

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

    @classmethod
    def of(
        cls,
        observed: Mask,
        offsets: Integers,
        most: int = SEGMENT_VISITS,
        longest_whole: int = LONGEST_WHOLE,
    ) -> Self:
        """Every visit once, with each series beyond `longest_whole` in groups of up to `most`."""
        sizes, rows = np.diff(offsets), np.arange(offsets[-1])
        counts = segment_counts(sizes, most, longest_whole)
        lengths, first = np.repeat(sizes, counts), running_total(counts)
        for i in np.flatnonzero(counts > 1):
            own = slice(offsets[i], offsets[i + 1])
            # A rare test is of use only beside others of its kind, so its visits go up together.
            rarity = observed[own] @ (1 / np.maximum(observed[own].sum(axis=0), 1))
            parts = list(_cut(np.arange(sizes[i]), rarity.round(9), counts[i]))
            rows[own] = offsets[i] + np.concatenate(parts)
            lengths[first[i] : first[i + 1]] = [len(part) for part in parts]
        return cls(rows, lengths, np.repeat(np.arange(len(sizes)), counts))


def segment_counts(
    sizes: Integers, most: int = SEGMENT_VISITS, longest_whole: int = LONGEST_WHOLE
) -> Integers:
    """The number of segments in series of these sizes."""
    return np.where(sizes > longest_whole, -(-sizes // most), 1)


def _cut(visits: Integers, rarity: Array, count: int) -> Iterator[Integers]:
    if count == 1:
        yield visits
        return
    coarse = max(count // 3, 1)
    taken = len(visits) * coarse // count
    ends = np.arange(taken + 1) * len(visits) // taken
    # From each stretch the rarest visit, and of equals the one nearest the middle.
    stretch = np.repeat(np.arange(taken), np.diff(ends))
    off_centre = np.abs(2 * np.arange(len(visits)) + 1 - ends[stretch] - ends[stretch + 1])
    picks = np.lexsort((off_centre, -rarity[visits], stretch))[ends[:-1]]
    yield from np.array_split(np.delete(visits, picks), count - coarse)
    yield from _cut(visits[picks], rarity, coarse)
