"""Which of the columns of numbers to keep as biomarkers."""

import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.merging import run_starts
from dfa4sil.study.reading.layouts.marks import TRUE
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.ordering import Visits
from dfa4sil.study.reading.screening.bookkeeping import find_bookkeeping
from dfa4sil.study.reading.screening.roles import DECOY
from dfa4sil.study.reading.table import Cells
from dfa4sil.study.wording import count, listing, quote

_CODES = (-99, -999, -9999, -99999)


def screen_biomarkers(
    annotation: pd.DataFrame, visits: Visits, options: Options, report: Report
) -> Cells:
    """True for the biomarkers to keep. Those that look wrong are reported.

    Named biomarkers are always kept, as are a lone subject's: such a table is usually the history
    of new subjects, where a value seen once still counts.
    """
    names = list(annotation.index)

    def named(mask: Cells) -> str:
        return listing(name for name, hit in zip(names, mask, strict=True) if hit)

    values, owners = visits.values, visits.owners
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    empty, constant = np.isnan(low), low == high
    if visits.sides is not None:
        constant &= ~visits.sides.any(axis=0)
    keep = ~(empty | constant) | (options.biomarkers is not None) | (owners[-1] == 0)
    if not keep.any() or empty.all():
        raise Dfa4silError(
            f"Every biomarker is empty or constant ({listing(names)}). Check the table; to keep "
            "constant ones, name them in biomarkers=."
        )
    for mask, kind in ((empty, "empty column"), (constant, "constant column")):
        if (mask & ~keep).any():
            report.warn(f"Dropped {count(int(mask.sum()), kind)}: {named(mask)}.")
        elif mask.any():
            report.notes.append(f"Kept {count(int(mask.sum()), kind)}: {named(mask)}.")
    if options.biomarkers is None:
        for column in filter(DECOY.fullmatch, annotation.columns):
            marked = annotation[column].astype(str).str.lower().isin(TRUE).to_numpy()
            if (marked & keep).any() and (keep & ~marked).any():
                report.warn(
                    f"Left out {named(marked & keep)}, marked in {quote(column)}. biomarkers= "
                    "models any of them."
                )
                keep &= ~marked
        keep &= ~find_bookkeeping(names, visits, keep, report)
    coded = keep & np.isin(low, _CODES) & ~((values < 0) & (values > low)).any(axis=0)
    if coded.any():
        code = low[coded][0]
        report.warn(
            f"Kept {code:g} as a value in {named(coded)}. If it marks a missing value, give "
            f"missing=[{code:g}]."
        )
    first = np.flatnonzero(run_starts(owners))
    seen = ~np.isnan(values)
    changes = np.fmin.reduceat(values, first) < np.fmax.reduceat(values, first)
    repeated = (np.add.reduceat(seen, first, dtype=int) > 1).sum(axis=0)
    fixed = keep & (low < high) & (repeated >= 5) & ~changes.any(axis=0)
    if fixed.any() and options.biomarkers is None:
        report.warn(
            f"Took {named(fixed)} for biomarkers, though they never change within a subject. "
            "Name any that are not in covariates= or ignore=."
        )
    if hollow := int((~seen[:, keep].any(axis=1)).sum()):
        report.notes.append(
            f"Kept {count(hollow, 'visit')} with no value; drop_sparse_visits() removes them."
        )
    return keep
