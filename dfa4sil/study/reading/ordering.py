"""From rows in any order to visits in order."""

from collections.abc import Sequence

import attrs
import numpy as np

from dfa4sil.study.censoring import merge_sides
from dfa4sil.study.merging import merge_rows, run_starts
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.repeats import Repeats
from dfa4sil.study.reading.table import Cells, Table


@attrs.frozen(eq=False)
class Visits:
    """The visits, sorted by subject and then by time.

    Attributes:
        owners: Each visit's position among the subjects.
        times: Shape (N,).
        values: Shape (N, p).
        sides: The censoring of those values, or None.
        of_row: The visit that each row of the table went into.
    """

    owners: Cells
    times: Cells
    values: Cells
    sides: Cells | None
    of_row: Cells

    def of_biomarkers(self, mask: Cells) -> "Visits":
        """With these columns alone."""
        if mask.all():
            return self
        sides = None if self.sides is None else self.sides[:, mask]
        return attrs.evolve(self, values=self.values[:, mask], sides=sides)


def collect_visits(
    table: Table,
    subjects: Sequence[str],
    owners: Cells,
    times: Cells,
    found: Measurements,
    options: Options,
    report: Report,
) -> Visits:
    """The visits of the table's rows, with repeats refused or merged."""
    keys = [owners, times] if found.which is None else [owners, times, found.which]
    order = np.lexsort(keys[::-1])
    keys = [key[order] for key in keys]
    starts = run_starts(*keys)
    of_row = (np.cumsum(run_starts(*keys[:2])) - 1)[np.argsort(order)]
    if not starts.all():
        pairs = np.column_stack([order[:-1], order[1:]])[~starts[1:]]
        timeless = of_row.max() + 1 == len(subjects) and np.ptp(times) > 0
        Repeats(table, found, owners, pairs, options).check(subjects, timeless, report)
    rule, sides = options.repeats or "mean", None
    values = merge_rows(found.values[order], starts, rule)
    if found.sides is not None:
        sides = merge_sides(found.sides[order], found.values[order], starts, rule)
    keys = [key[starts] for key in keys]
    if found.which is None:
        return Visits(keys[0], keys[1], values, sides, of_row)
    starts = run_starts(*keys[:2])
    shape = (int(starts.sum()), len(found.biomarkers))
    size_limits.check_cells(
        shape[0] * shape[1],
        f"The study of {shape[0]:,} visits by {shape[1]:,} biomarkers",
        mend="Check biomarker_column=, or choose fewer with biomarkers=.",
    )

    def spread(cells: Cells, blank: float) -> Cells:
        wide = np.full(shape, blank, dtype=cells.dtype)
        wide[np.cumsum(starts) - 1, keys[2]] = cells[:, 0]
        return wide

    sides = None if sides is None else spread(sides, 0)
    return Visits(keys[0][starts], keys[1][starts], spread(values, np.nan), sides, of_row)
