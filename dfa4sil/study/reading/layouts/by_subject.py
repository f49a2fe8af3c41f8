"""One row a subject, with the visit in each column's name: bili_0, bili_6, and so on."""

import re
from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.cells.labels import BASELINE, UNIT, with_labels_as_times
from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.grid import Grid
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.table import Table, blanks, match_key, objects
from dfa4sil.study.wording import listing, quote

_NUMBER = r"-?\d+(?:[.,]\d{1,2})?"
# A unit of one letter stands next to its number, or vit_d_0 would be 'vit' on day 0.
_LABEL = (
    rf"(?:{UNIT}|visit|time|tp|fu|v|t)(?:(?<![^a-z][a-z])[ _.])?{_NUMBER}|"
    rf"{_NUMBER}[ _]?(?:{UNIT})?|{BASELINE}|screening|pre|post|follow[ _.-]?up"
)
VALUE = "value"
# A column's position, and the biomarker and the visit that its name holds.
Split = dict[int, tuple[str, str]]


def split_names(table: Table, options: Options) -> Split:
    """The columns that are one of a series, under the way of splitting that finds the most."""
    own = "".join(re.escape(label) + "|" for label in options.visit_times)
    label = f"(?P<label>{own}(?:{_LABEL})(?:_arm_\\d+)?)"
    stems = [options.time, *options.visit_covariates, *(options.biomarkers or ())]
    stem = "(?P<stem>" + "".join(re.escape(name) + "|" for name in stems) + ".+?)"
    forms = [
        # After a point, a further point is part of the name: IL.6.12 is IL.6 at 12.
        rf"{stem}(?:[ _:(]+|-|\.(?!\d+\.\d)){label}\)?",
        rf"{label}(?:[ _.:]+|-){stem}",
        rf"(?P<stem>.*?[^\d\s_.:(-]){label}",
    ]
    fixed = set(
        map(match_key, [*options.identifying, *(options.covariates or ()), *options.ignore])
    )
    names = {j: name for j, name in enumerate(table.names) if match_key(name) not in fixed}
    # Columns that are called by the visit alone hold one biomarker, or that which each row names.
    bare = {j: (VALUE, name) for j, name in names.items() if re.fullmatch(label, name, re.I)}
    best: Split = {}
    for form in forms:
        pattern = re.compile(rf"{form}(?P<unit> [(\[][^()]*[/%][^()]*[)\]])?", re.IGNORECASE)
        matches = ((j, pattern.fullmatch(name)) for j, name in names.items() if j not in bare)
        split = {j: (m["stem"] + (m["unit"] or ""), m["label"]) for j, m in matches if m}
        if len(found := _in_series(split)) > len(best):
            best = found
    return _in_series(bare) if len(bare) > len(best) else best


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
    """Whether nearly every identifier stands once, or once for each series and biomarker."""
    cells = table.columns[table.find(options.subject, "subject")]
    parting = [*options.series, *options.biomarker_column]
    tests = [table.columns[j] for j in table.find_any(parting, "")]
    named = list(zip(*(column[~blanks(cells)].tolist() for column in [cells, *tests]), strict=True))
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
    if not (asked or options.visit_times or options.biomarker_column or is_evident(split)):
        if len(set(split.values())) < len(split):
            return table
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
    lengths = Counter(match_key(stem) for stem, _ in split.values())
    if lone := [j for j, (stem, _) in split.items() if lengths[match_key(stem)] == 1]:
        report.warn(
            f"Took {listing(table.names[j] for j in lone)} for biomarkers seen at one visit, such "
            f"as {quote(split[lone[0]][0])} at {quote(split[lone[0]][1])}. Name any that are not "
            "in covariates= or ignore=."
        )
    if not timed:
        _check_labels(table, split, options)
    return _one_row_a_visit(table, split, stems, labels, options)


def _check_labels(table: Table, split: Split, options: Options) -> None:
    """Refuse labels that hold no time here, where their place is the column that they head."""
    labels = objects([label.replace(",", ".") for _, label in split.values()])
    header = Table(table.source, [""], [labels], np.array(list(split)) + 1, "the name of column")
    with_labels_as_times(attrs.evolve(header, column_word=""), 0, options, Report())


def under_two_rows(grid: Grid, top: int, options: Options, report: Report) -> Table | None:
    """The table, if one header row has the biomarkers and another their visits.

    A name that spans several columns may stand over the first alone. pandas writes the subject's
    name on a third row.
    """
    key = [match_key(cell) for cell in grid.cells[top]].index(match_key(options.subject))
    alone = (grid.cells[top, key + 1 :] == "").all()
    for upper in [top - 2] if alone else [top, top - 1]:
        if not 0 <= upper < len(grid) - 2 or (upper == top and grid.cells[top + 1, key] != ""):
            continue
        above, below = (spelt(grid.cells[i]) for i in (upper, upper + 1))
        names, pairs, spanning = spelt(grid.cells[top]), dict[int, tuple[str, str]](), ""
        for j in range(key + 1, len(names)):
            spanning = above[j] or spanning
            if spanning and below[j]:
                pairs[j] = spanning, below[j]
        for visit in (1, 0):
            timed = {j: pair for j, pair in pairs.items() if _is_label(pair[visit], options)}
            labels = [pair[visit] for pair in timed.values()]
            # Any other column has a name of its own, and so is no part of a series.
            if all(above[j] for j in pairs if j not in timed) and 1 < len({*labels}) < len(labels):
                for j, pair in timed.items():
                    names[j] = f"{pair[1 - visit]}_{pair[visit]}"
                header = objects([a or b or c for a, b, c in zip(names, below, above, strict=True)])
                return grid.results(header, sorted({upper, upper + 1, top}), options, report)
    return None


def _is_label(text: str, options: Options) -> bool:
    own = map(match_key, options.visit_times)
    return bool(re.fullmatch(_LABEL, text, re.IGNORECASE)) or match_key(text) in own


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
        table.keep(fixed),
        names=names,
        columns=columns,
        rows=np.repeat(table.rows, len(labels)),
        attributes=frozenset(range(len(fixed))),
    ).take(attended)
