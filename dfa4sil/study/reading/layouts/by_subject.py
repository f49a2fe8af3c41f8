"""One row a subject, with the visit in each column's name: bili_0, bili_6, and so on."""

import re
from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.cells.labels import BASELINE, UNIT
from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.table import Table, blanks, match_key, objects
from dfa4sil.study.wording import listing, quote

_NUMBER = r"-?\d+(?:[.,]\d{1,2})?"
# A unit of one letter stands next to its number, or vit_d_0 would be 'vit' on day 0.
_LABEL = (
    rf"(?:{UNIT}|visit|time|tp|fu|v|t)(?:(?<![^a-z][a-z])[ _.])?{_NUMBER}|"
    rf"{_NUMBER}[ _]?(?:{UNIT})?|{BASELINE}|screening|pre|post|follow[ _.-]?up"
)
# A column's position, and the biomarker and the visit that its name holds.
Split = dict[int, tuple[str, str]]


def split_names(table: Table, options: Options) -> Split:
    """The columns that are one of a series, under the way of splitting that finds the most."""
    own = "".join(re.escape(label) + "|" for label in options.visit_times)
    label = f"(?P<label>{own}{_LABEL})"
    stems = [options.time, *options.visit_covariates, *(options.biomarkers or ())]
    stem = "(?P<stem>" + "".join(re.escape(name) + "|" for name in stems) + ".+?)"
    forms = [
        # After a point, a further point is part of the name: IL.6.12 is IL.6 at 12.
        rf"{stem}(?:[ _:(]+|-|\.(?!\d+\.\d)){label}\)?",
        rf"{label}(?:[ _.:]+|-){stem}",
        rf"(?P<stem>.*?[^\d\s_.:(-]){label}",
    ]
    fixed = set(map(match_key, [options.subject, *(options.covariates or ()), *options.ignore]))
    names = {j: name for j, name in enumerate(table.names) if match_key(name) not in fixed}
    best: Split = {}
    for form in forms:
        pattern = re.compile(form, re.IGNORECASE)
        matches = ((j, pattern.fullmatch(name)) for j, name in names.items())
        found = _in_series({j: (m["stem"], m["label"]) for j, m in matches if m})
        if len(found) > len(best):
            best = found
    return best


def _in_series(split: Split) -> Split:
    """Less the columns, such as IL_6, whose number is no visit of any series."""
    lengths = Counter(match_key(stem) for stem, _ in split.values())
    visits = {match_key(label) for stem, label in split.values() if lengths[match_key(stem)] > 1}
    return {j: pair for j, pair in split.items() if match_key(pair[1]) in visits}


def is_evident(split: Split) -> bool:
    """Whether the names can hardly be anything but visits, as OTU_1 and OTU_2 can."""
    stems = Counter(match_key(stem) for stem, _ in split.values())
    labels = Counter(match_key(label) for _, label in split.values())
    if any(label == "0" or not re.fullmatch(_NUMBER, label) for label in labels):
        return True
    series, shared = (sum(n > 1 for n in uses.values()) for uses in (stems, labels))
    return series > 1 and 2 * shared > len(labels)


def has_one_row_a_subject(table: Table, options: Options) -> bool:
    """Whether nearly every identifier stands once."""
    cells = table.columns[table.find(options.subject, "subject")]
    named = cells[~blanks(cells)].tolist()
    return 0 < 4 * len(named) <= 5 * len(set(named))


def unfolded(table: Table, options: Options, report: Report) -> Table:
    """With one row a visit, if the table has no time column and is in this layout."""
    if not table.has(options.subject) or not has_one_row_a_subject(table, options):
        return table
    split = split_names(table, options)
    if not split:
        return table
    stems, labels = (_spellings(part) for part in zip(*split.values(), strict=True))
    example = listing((table.names[j] for j in split), 3)
    if table.has(options.time):
        if is_evident(split) and options.biomarkers is None:
            report.warn(
                f"Read {example} as separate biomarkers at one visit. If their names hold the "
                "visit, give time= a name that is no column's, such as 'visit'."
            )
        return table
    asked = set(map(match_key, [options.time, *(options.biomarkers or ())])) & set(stems)
    if not (asked or options.visit_times or is_evident(split)):
        raise Ambiguity(
            f"There is no column {quote(options.time)} in {table.source}, which has one row a "
            f"subject. If the numbers in {example} are times, name the biomarkers without them in "
            "biomarkers=. If not, correct time=.",
            biomarkers=list(stems.values()),
        )
    timed = match_key(options.time) in stems
    report.facts.append(f"Layout: one row a subject, with the visit in names such as {example}")
    counted = sorted(labels) == sorted(str(i + 1) for i in range(len(labels)))
    if counted and not timed and not options.visit_times:
        report.warn(
            f"Took {listing(labels)} in names such as {example} for times. If they only number "
            "the visits, give each one's time in visit_times=."
        )
    return _one_row_a_visit(table, split, stems, labels, options)


def _spellings(names: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in names:
        found.setdefault(match_key(name), name)
    return found


def _one_row_a_visit(
    table: Table, split: Split, stems: dict[str, str], labels: dict[str, str], options: Options
) -> Table:
    fixed = [j for j in range(len(table.names)) if j not in split]
    size_limits.check_cells(len(table) * len(labels) * (len(stems) + len(fixed)), table.source)
    place: dict[tuple[str, str], int] = {}
    for j, (stem, label) in split.items():
        if (other := place.setdefault((match_key(stem), match_key(label)), j)) != j:
            raise Dfa4silError(
                f"Columns {other + 1} and {j + 1} of {table.source} both hold {quote(stem)} at "
                f"{quote(label)}. Rename or remove one."
            )
    series = np.full((len(stems), len(table), len(labels)), "", dtype=object)
    stem_at, label_at = ({key: i for i, key in enumerate(keys)} for keys in (stems, labels))
    for (stem, label), j in place.items():
        cells = table.columns[j]
        series[stem_at[stem], ~blanks(cells), label_at[label]] = cells[~blanks(cells)]
    columns = list(series.reshape(len(stems), -1))
    attended = ~np.all([missing_cells(cells, options) for cells in columns], axis=0)
    table = table.unmerged(fixed, Report())
    # Ignored columns are among the fixed, so that they are still there to be found.
    names = [*(table.names[j] for j in fixed), *stems.values()]
    columns = [*(np.repeat(table.columns[j], len(labels)) for j in fixed), *columns]
    if match_key(options.time) not in stems:
        times = [label.replace(",", ".") for label in labels.values()]
        numbers = [float(time) if re.fullmatch(_NUMBER, time) else time for time in times]
        names.append(options.time)
        columns.append(np.tile(objects(numbers), len(table)))
    return attrs.evolve(
        table,
        names=names,
        columns=columns,
        rows=np.repeat(table.rows, len(labels)),
        categories={i: table.categories[j] for i, j in enumerate(fixed) if j in table.categories},
        attributes=frozenset(range(len(fixed))),
        merged=(),
        asides=(),
    ).take(attended)
