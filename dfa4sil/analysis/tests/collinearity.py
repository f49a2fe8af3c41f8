"""Terms that the others determine."""

import numpy as np

from dfa4sil.analysis.tests.formula import Design
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.study.wording import quote


def check_rank(design: Design, given: dict[str, Array]) -> None:
    """Refuse a term that earlier ones and the `given` columns determine, and name those."""
    blocks = dict(given)
    for term, places in design.terms.items():
        columns = design.columns[:, places]
        if not _adds(columns, list(blocks.values())):
            for name in list(blocks):
                if not _adds(columns, [x for other, x in blocks.items() if other != name]):
                    del blocks[name]
            cause = f"is collinear with {' and '.join(blocks)}" if blocks else "repeats itself"
            empty = " Some combination of its parts may have no visits." * (
                len(design.parts[term]) > 1
            )
            raise Dfa4silError(
                f"The term {quote(term)} {cause}, so its effect cannot be told apart.{empty} "
                "Leave a term out, or merge levels."
            )
        blocks[quote(term)] = columns


def _adds(columns: Array, others: list[Array]) -> bool:
    """Whether each of the columns adds a dimension to the others and a constant."""
    known = np.hstack([np.ones((len(columns), 1)), *others])
    known = known[:, np.linalg.norm(known, axis=0) > 1e-9]
    known, columns = (x / (np.linalg.norm(x, axis=0) + 1e-300) for x in (known, columns))
    left = columns - known @ np.linalg.lstsq(known, columns, rcond=1e-9)[0]
    return bool(np.linalg.matrix_rank(left, 1e-7) == columns.shape[1])
