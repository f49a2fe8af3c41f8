"""Rows of one subject at one time: replicates that may be merged, or different things."""

import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.cells.kinds import is_numeric
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.screening.roles import distinct, named_like, parting_role
from dfa4sil.study.reading.screening.units import is_unit_name
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table, match_key
from dfa4sil.study.wording import count, listing, quote

_COUNTS = re.compile(r"(?i)(?:n[ _.]?)?(?:counts?|reads)$|z?otu|asv|ens[a-z]*g\d|[kdpcofgs]__")


@attrs.frozen(eq=False)
class Repeats:
    """The `pairs` of rows, shape (m, 2), that repeat a visit, in the order of the visits."""

    table: Table
    found: Measurements
    owners: Cells
    pairs: Cells
    options: Options

    @property
    def usual(self) -> bool:
        """Whether they are the study's design, and no accident."""
        return 4 * len(self.pairs) >= len(self.table) and len(self.pairs) > 2

    def check(self, subjects: Sequence[str], timeless: bool, report: Report) -> None:
        """Refuse them unless a rule was given, and offer one only for what seem replicates."""
        table, found, options, pairs = self.table, self.found, self.options, self.pairs
        name, role, levels, rows = self._telling()
        gaps = np.abs(found.values[pairs[:, 0]] - found.values[pairs[:, 1]])
        # A protein's value stands again for each of its peptides. A few matches may be chance.
        copies = not (gaps > 0).any() and (gaps == 0).sum() > 10 * bool(name)
        timeless = timeless and self.usual
        if timeless:
            fault, mend = f"{quote(options.time)} never changes within a subject.", "Correct time=."
            settle: dict[str, Any] = {"time": ...}
        elif name and role != "replicate" and not copies:
            fault = f"The column {quote(name)} tells them apart ({listing(levels, 4)})."
            mend, settle = self._keep_apart(name, role, levels[0])
        else:
            fault, (mend, settle) = "", self._merge(copies, role == "replicate")
        if options.repeats is not None:
            report.notes.append(
                f"Merged {count(len(pairs), 'repeated row')} by {options.repeats!r}."
            )
            if timeless:
                report.warn(f"Each subject's rows became one visit. {fault} {mend}")
            elif fault:
                report.warn(f"Merged rows that differ in {quote(name)}. {fault} {mend}")
            if options.repeats == "sum" and np.diff(np.isnan(found.values)[pairs], axis=1).any():
                report.warn("Some sums lack a replicate, whose cell is missing, and are too low.")
            return
        test = found.which is not None and f"has {quote(found.biomarkers[found.which[rows[0]]])}"
        time = as_identifier(table.columns[table.find(options.time, "time")][rows[0]])
        home = found.source if len(set(table.rows[rows].tolist())) == 1 else table
        start = (
            f"Subject {quote(subjects[self.owners[rows[0]]])} {test or 'appears'} twice at time "
            f"{time}, at {home.places(rows)} ({count(len(pairs), 'repeat')} in all)."
        )
        raise Ambiguity(" ".join(filter(None, [start, fault, mend])), **settle)

    def _telling(self) -> tuple[str, str, list[str], list[int]]:
        """The column that parts the most repeats, its role, its levels, and two rows that show it.

        One that is not named for a role must part nearly all, and its levels must recur among the
        subjects, as the names of samples do not. Numbers must be few.
        """
        found, options, (first, second) = self.found, self.options, self.pairs.T
        used = [options.time, options.value_column, *options.biomarker_column, ""]
        # Among many biomarkers, one would part the rows by chance.
        skipped = set(map(match_key, [*used, *found.biomarkers[50:] * (found.which is None)]))
        visit = np.cumsum(first != np.roll(second, 1))
        few = 2 * (1 + np.bincount(visit).max())
        best: tuple[Any, Any] = (), ("", "", [], self.pairs[0].tolist())
        for home in {id(one): one for one in (found.source, self.table)}.values():
            for name, cells in zip(home.names, home.columns, strict=True):
                if (
                    match_key(name) in skipped
                    or (role := parting_role(name, cells)) == "incidental"
                ):
                    continue
                codes, levels = pd.factorize(np.array(spelt(cells), dtype=object))
                parted = np.flatnonzero(codes[first] != codes[second])
                most = 10 * len(set(visit[parted].tolist())) >= 9 * visit[-1]
                coded = not is_numeric(cells, options)
                if role == "time" or not (
                    coded or role == "series" or len(words_of(name)) == bool(role)
                ):
                    tells = self.usual and most and (len(levels) <= few or role == "time")
                else:
                    shared = distinct(codes, self.owners) > len(levels) or not self.owners.any()
                    tells = bool(role) or (most and shared)
                # A batch may differ between periods or specimens too, so replicates come last.
                rank = (
                    role != "replicate",
                    len(parted),
                    bool(role),
                    not is_unit_name(name),
                    -len(levels),
                )
                if tells and len(parted) and rank > best[0]:
                    seen = levels[pd.unique(codes[self.pairs[parted]].ravel())].tolist()
                    best = rank, (name, role, seen, self.pairs[parted[0]].tolist())
        return best[1]

    def _keep_apart(self, name: str, role: str, level: str) -> tuple[str, dict[str, Any]]:
        """The call that is offered never merges two kinds."""
        options, one = self.options, {**self.options.where, name: level}
        long = self.found.which is not None and self.found.source.has(name)
        if role == "time":
            both = [*options.identifying, name]
            mend = f"Give time={name!r} or, if each is a series of its own, subject={both!r}."
            return mend, {"time": ...}
        if self.found.which is None and named_like([name], "biomarker_column") and not role:
            mend = "If each row is one measurement, give biomarker_column= and value_column=."
            return mend, {"biomarker_column": name, "value_column": ...}
        if self.table.has(name) and (role == "series" or not (role or long)):
            option, both, aim = "subject", [*options.identifying, name], "series"
        elif long:
            option, both, aim = "biomarker_column", [name, *options.biomarker_column], "biomarker"
        else:
            return f"Read each in turn with where={one!r}; dfa4sil.join makes views.", {
                "where": one
            }
        mend = f"Let it name the {aim} too, with {option}={both!r}, or keep one with where={one!r}."
        return mend, {option: both}

    def _merge(self, copies: bool, named: bool) -> tuple[str, dict[str, Any]]:
        """Where most rows repeat, a rule is offered only if a column calls them replicates."""
        if copies:
            return "They hold the same values, so keep one with repeats='first'.", {
                "repeats": "first"
            }
        whole = not (np.nan_to_num(self.found.values) % 1).any()
        counts = any(
            map(_COUNTS.match, [self.options.value_column or "", *self.found.biomarkers[:5]])
        )
        unsure = self.usual and (not named or (whole and not counts))
        return (
            "If the subject or the time is mistyped, correct it. If the rows are replicates, merge "
            "them with repeats='mean', 'median', 'first' or 'last', or add counts with 'sum'."
            + " If they are from several blocks, give the title above one in layer=."
            * unsure
        ), {"repeats": ... if unsure else "sum" if whole and counts else "mean"}
