"""Numbers as people type them: decimal commas, thousands, missing values, detection limits."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.table import Cells, Table
from dfa4sil.study.wording import count, listing, quote

# Among text, "None" or "-" may well be a level. "ND" is in neither set: it can mean "not detected".
MISSING_TEXT = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "nat", "null", "#n/a", "<na>", ".", "\\n")
)
MISSING = MISSING_TEXT | {
    *("n.a", "-nan", "#na", "#null!", "none", "missing", "unknown", "not done", "not available"),
    *("not measured", "-", "--", "---", "–", "—", "−", "?", "(null)", "(blank)"),
}
_OTHER = {".": ",", ",": "."}
_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,+-"}
_SIGNS = str.maketrans(
    _FULL_WIDTH | {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
LIMIT_CELL = re.compile(r"(<=?|>=?|[≤≥＜＞])\s*(.+)")
UNNUMBERED_LIMIT = re.compile(
    r"(?i)[<>]\s*[a-z]+|b?l?lo[dq]|bl[dq]|b[dq]l|ulo[dq]|not detected|oor\s*[<>]"
)
NOT_DETECTED = re.compile(r"(?i)n[./]?[dfq]\.?|undetect\w+")
_DOUBTFUL = r"[-+−]?[1-9]\d{0,2}[.,\s]\d{3}"
# *2 alone is an allele.
_DAMAGED = re.compile(
    r"(?:[-+~]|\*(?=\d*[.,]))?[\d.,][\d.,\s]*(?:[%*]+|[^\W\d]{1,5}/\S+|[µμmnpk]?(?:g|mol|M|L|l))?"
)
_MARKED = re.compile(r"^\* ?(?=[\d.,])|(?<=\d) ?[*%]$")
_PLAIN = {".": re.compile(r"[-+0-9.eE\n]*"), ",": re.compile(r"[-+0-9,eE\n]*")}


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(_OTHER[decimal])
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"[-+]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


_NUMBER = {mark: re.compile(_number_pattern(mark), re.ASCII) for mark in _OTHER}


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number as such, not as text."""
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, or None."""
    text = text.translate(_SIGNS)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(f"[{_OTHER[decimal]} ']", "", text).replace(",", "."))


def looks_numeric(cell: Any) -> bool:
    """Whether a cell is a number, a detection limit, or a number with a slip or a unit."""
    if not isinstance(cell, str):
        return is_number(cell)
    text = limit[2] if (limit := LIMIT_CELL.fullmatch(cell)) else cell
    return bool(
        any(parse_number(text, mark) is not None for mark in _OTHER)
        or _DAMAGED.fullmatch(text)
        or text.lower().lstrip("+-") in ("inf", "infinity")
    )


def missing_cells(cells: Cells, options: Options, words: Iterable[str] = MISSING) -> Cells:
    """True where a cell is blank or spells a missing value, the user's own codes included."""
    codes = missing_codes(options)
    if cells.dtype != object:
        # Single precision holds -99.9 as -99.900002, and so does a copy of it in double.
        with np.errstate(over="ignore"):
            if (
                codes
                and cells.dtype.kind == "f"
                and np.array_equal(cells.astype("f4"), cells, True)
            ):
                codes += np.array(codes, "f4").tolist()
        return np.isnan(cells) | np.isin(cells, codes)
    words = {*words, *(word.casefold() for word in options.missing)}
    found = [c.casefold() in words if type(c) is str else c in codes for c in cells.tolist()]
    return np.array(found, dtype=bool)


def missing_codes(options: Options) -> list[float]:
    """The numbers in `missing`."""
    numbers = (parse_number(word, ".") for word in options.missing)
    return [number for number in numbers if number is not None]


def _texts(cells: Cells) -> list[str]:
    return [cell for cell in cells.tolist() if type(cell) is str] if cells.dtype == object else []


def find_decimal(
    table: Table, columns: Iterable[int], options: Options, witnesses: Iterable[int] = ()
) -> str:
    """The decimal mark of `columns`. 1,234 is read only if a cell like 0,5 or 0.5 settles it.

    The `witnesses` are other columns of the same file, asked only if `columns` leave it open.
    """
    if options.decimal:
        return options.decimal
    votes, doubtful = _decimal_evidence(table, columns)
    if doubtful and not votes:
        votes = _decimal_evidence(table, witnesses)[0]
        votes = votes if len(votes) == 1 else Counter()
    if votes:
        # A cell with the rarer mark is then refused in its place.
        return votes.most_common(1)[0][0]
    for mark, (j, text) in doubtful.items():
        # Between commas a point is decimal. Elsewhere 1.500 beside 300 may well be thousands.
        beside = table.delimiter not in (",", None) and any(map(str.isdigit, table.columns[j]))
        if mark == "," or table.delimiter == ";" or beside:
            row = table.columns[j].tolist().index(text)
            raise Dfa4silError(
                f"{quote(text)} in {table.place(row, j)} could have decimals or thousands, and no "
                "other cell settles it. Give the decimal mark: decimal='.' or decimal=','."
            )
    return "."


def _decimal_evidence(
    table: Table, columns: Iterable[int]
) -> tuple[Counter[str], dict[str, tuple[int, str]]]:
    votes: Counter[str] = Counter()
    doubtful: dict[str, tuple[int, str]] = {}
    for j in columns:
        marked = (text for text in _texts(table.columns[j]) if "." in text or "," in text)
        found = 0
        for text in marked:
            bare = _MARKED.sub("", limit[2] if (limit := LIMIT_CELL.fullmatch(text)) else text)
            marks = [mark for mark in _OTHER if parse_number(bare, mark) is not None]
            if len(marks) == 2:
                doubtful.setdefault("," if "," in text else ".", (j, text))
            elif marks:
                votes[marks[0]] += 1
                found += 1
                if found == 5:
                    break
        if votes.total() > 500:
            break
    return votes, doubtful


@attrs.frozen
class NumberReader:
    """Reads columns of one table as floats, and counts what it had to interpret.

    Under "censor", `censored` gathers the row, column and side of each cell such as <0.5, which
    reads as its limit, or as NaN if it gives none. `per_cent` has the cells such as 20 %.
    """

    table: Table
    options: Options
    decimal: str
    tally: Counter[str] = attrs.field(factory=Counter)
    doubts: list[str] = attrs.field(factory=list)
    censored: list[tuple[int, int, int]] = attrs.field(factory=list)
    per_cent: list[tuple[int, int]] = attrs.field(factory=list)

    def read(self, j: int, limits: bool = True, mend: str = "") -> NDArray[np.float64]:
        """Column j, with NaN for missing. Any cell that is no finite number is refused."""
        self.table.check_readable(j)
        values = self.read_plain(j)
        if values is None:
            values = self._read_each(j, limits, mend)
        if np.isinf(values).any():
            row = int(np.argmax(np.isinf(values)))
            raise Dfa4silError(
                f"The value in {self.table.place(row, j)} is infinite. Correct it, or leave the "
                "cell empty."
            )
        if self.options.missing:
            values[missing_cells(values, self.options)] = np.nan
        return values

    def read_plain(self, j: int) -> NDArray[np.float64] | None:
        """Column j at speed if it has only plain numbers and usual gaps, else None."""
        cells = self.table.columns[j]
        if cells.dtype != object:
            return cells.astype(float)
        items = cells.tolist()
        if not set(map(type, items)) <= {str, float, int}:
            return None
        seen = ~missing_cells(cells, self.options)
        filled = cells[seen]
        if not _PLAIN[self.decimal].fullmatch("\n".join(_texts(filled))):
            return None
        if self.decimal == ",":
            filled = np.array([str(cell).replace(",", ".") for cell in filled], dtype=object)
        values = np.full(len(cells), np.nan)
        try:
            values[seen] = filled.astype(float)
        except (ValueError, OverflowError):
            return None
        return values

    def _read_each(self, j: int, limits: bool, mend: str) -> NDArray[np.float64]:
        cells = self.table.columns[j]
        values = np.full(len(cells), np.nan)
        grouped, bad = [], []
        for row in np.flatnonzero(~missing_cells(cells, self.options)).tolist():
            cell = cells[row]
            value = None
            if is_number(cell):
                value = float(cell) if abs(cell) < 1e308 else math.inf
            elif isinstance(cell, str):
                if limits and (cell[0] == "*" or cell[-1] in "*%"):
                    cell = self._unmarked(cell, row, j)
                value = parse_number(cell, self.decimal)
                if value is not None and re.search(rf"[{_OTHER[self.decimal]}\s'’]", cell):
                    grouped.append(row)
                elif value is None and limits and self.options.detection_limit:
                    value = self._substitute(cell, row, j)
            if value is None:
                bad.append(row)
            else:
                values[row] = value
        if bad:
            raise self._refusal(j, bad, limits, mend)
        if grouped:
            self._check_grouped(j, values, grouped)
        return values

    def _unmarked(self, text: str, row: int, j: int) -> str:
        if text.endswith("%"):
            self.per_cent.append((row, j))
        else:
            self.tally["starred"] += 1
        return _MARKED.sub("", text, count=1)

    def _substitute(self, text: str, row: int, j: int) -> float | None:
        rule = self.options.detection_limit
        match = LIMIT_CELL.fullmatch(text)
        limit = parse_number(match[2], self.decimal) if match else None
        if rule == "censor" and NOT_DETECTED.fullmatch(text):
            self.doubts.append(
                f"Took {quote(text)} for not detected. If it means not done, give "
                f"missing={[*self.options.missing, text]}."
            )
            text = "<LOD"
        if rule == "censor" and (limit is not None or UNNUMBERED_LIMIT.fullmatch(text)):
            self.censored.append((row, j, 1 if re.search("(?i)[>≥＞]|^ulo", text) else -1))
            return math.nan if limit is None else limit
        if rule == "missing" and (limit is not None or UNNUMBERED_LIMIT.fullmatch(text)):
            self.tally["limit"] += 1
            return math.nan
        if match is None or limit is None:
            return None
        divisor = {"half": 2, "sqrt2": math.sqrt(2)}.get(rule or "", 1)
        below = match[1][0] in "<≤＜"
        if below and divisor > 1 and limit <= 0:
            return None
        self.tally["limit"] += 1
        return limit / divisor if below else limit

    def _check_grouped(self, j: int, values: NDArray[np.float64], rows: list[int]) -> None:
        """1,234 among values like 1.231 is more likely a slip than a thousand times the rest."""
        self.tally["grouped"] += len(rows)
        cells = self.table.columns[j]
        doubtful = [row for row in rows if re.fullmatch(_DOUBTFUL, cells[row])]
        rest = np.delete(values, doubtful)
        rest = np.abs(rest[~np.isnan(rest)])
        if self.options.decimal or not doubtful or not (rest % 1).any():
            return
        row = doubtful[0]
        reading = f"{quote(cells[row])} in {self.table.place(row, j)} reads as {values[row]:g}"
        mend = f"Correct its decimal mark, or confirm the thousands with decimal={self.decimal!r}."
        if np.abs(values[doubtful]).min() > 30 * rest.max():
            raise Dfa4silError(f"{reading}, far above the rest of its column. {mend}")
        if len(doubtful) == len(rows):
            self.doubts.append(f"{reading}, in a column of decimals. {mend}")

    def _refusal(self, j: int, rows: list[int], limits: bool, mend: str) -> Dfa4silError:
        cells = self.table.columns[j]
        text = str(cells[rows[0]])
        start = f"{quote(text)} in {self.table.place(rows[0], j)}"
        others = list(dict.fromkeys(str(cells[row]) for row in rows[1:]))
        more = (
            f" ({count(len(rows) - 1, 'more cell')} there: {listing(others, 3)})" if others else ""
        )
        if limits and (LIMIT_CELL.fullmatch(text) or UNNUMBERED_LIMIT.fullmatch(text)):
            if self.options.detection_limit:
                return Dfa4silError(
                    f"{start} gives no positive limit to work from{more}. Write the limit, as in "
                    "<0.5, or use detection_limit='censor'."
                )
            return Ambiguity(
                f"{start} is a detection limit, not a number{more}. detection_limit='censor' keeps "
                "it as a bound; 'half', 'sqrt2', 'limit' and 'missing' replace it.",
                detection_limit="censor",
            )
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            return Dfa4silError(f"{start} is infinite{more}. Correct it, or leave the cell empty.")
        if parse_number(text, _OTHER[self.decimal]) is not None:
            return Dfa4silError(
                f"{start} does not fit the decimal mark {self.decimal!r} taken for this table"
                f"{more}. Use one mark throughout; decimal= sets which."
            )
        if text.startswith("="):
            return Dfa4silError(
                f"{start} is not a number{more}. Save the workbook from a spreadsheet program, "
                "which computes its formulas."
            )
        # A cell with digits holds a value, which missing= would throw away.
        if re.search(r"\d", text) and not text.startswith("#"):
            return Dfa4silError(f"{start} is not a number{more}. Correct it.{mend}")
        if limits and NOT_DETECTED.fullmatch(text):
            mend = f" If it means not detected, give detection_limit='censor' instead.{mend}"
        return Dfa4silError(
            f"{start} is not a number{more}. Correct it or, if it stands for a value that was not "
            f"measured, give missing={[*self.options.missing, text[:70]]}.{mend}"
        )

    def summarise(self, report: Report) -> None:
        """Report what was interpreted in the columns read so far."""
        if self.decimal == ",":
            report.facts.append(f"Numbers: decimal commas in {self.table.source}")
        if self.tally["grouped"]:
            grouped = count(self.tally["grouped"], "cell")
            report.notes.append(f"Read thousands separators in {grouped}.")
        if self.per_cent:
            report.notes.append(f"Read {count(len(self.per_cent), 'cell')} such as 20 % as 20.")
        if self.tally["starred"]:
            report.warn(
                f"Read {count(self.tally['starred'], 'starred number')}, such as *0.6, without the "
                "star, which often marks a value beyond the standard curve."
            )
        for doubt in list(dict.fromkeys(self.doubts))[:3]:
            report.warn(doubt)
        if self.tally["limit"]:
            report.notes.append(
                f"Replaced {count(self.tally['limit'], 'value')} beyond a detection limit by the "
                f"rule {self.options.detection_limit!r}."
            )
