"""Non-detects that are marked in another column than the values'."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dfa4sil.study.reading.cells.numbers import LIMIT_CELL, UNNUMBERED_LIMIT, parse_number
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table
from dfa4sil.study.wording import count, listing

_BEYOND = r"(?!.*(?:norm|ref))[ _]?.*(?:detect|quanti|curve|standard|calibr|lo[dq]|ql)\w*.*"
_WORDS = {
    "<": re.compile(rf"(?:below|under|less than){_BEYOND}|(?:non|un)[ _-]?detect\w*"),
    ">": re.compile(rf"(?:above|over|greater than){_BEYOND}"),
}
_SIGNS = {**dict.fromkeys(["<", "<=", "≤"], "<"), **dict.fromkeys([">", ">=", "≥"], ">")}
# The concepts of OMOP's operator_concept_id.
_OPERATORS = {"4171756": "<", "4171754": "<", "4172704": ">", "4171755": ">"}
_FLAG = re.compile(
    r"(?:.* )?(?:blq|b[dq]l|bl?lo[dq]|(?:below|under) (?:l?lo[dq]|detect.*))(?: .*)?"
)
_NORMAL = re.compile(r".*(?:\bref|norm|nr(?:lo|hi)|range (?:low|high)|target|goal).*")
TRUE = ("1", "+", "x", "y", "yes", "true")


def with_marks(
    table: Table,
    beside: Mapping[int, Sequence[int]],
    groups: Cells,
    decimal: str,
    options: Options,
    report: Report,
) -> Table:
    """With cells such as <0.5 where columns `beside` one of values say so, if a rule was given.

    `groups` tells the biomarkers apart that share a column.
    """
    untreated, names = 0, dict[str, None]()
    for j, others in beside.items():
        found = {k: _marks(table, j, k, groups) for k in others}
        found = {k: marks for k, marks in found.items() if marks}
        # A mark with a number says more than one without, and the cell's own says most.
        marks = sorted((m for own in found.values() for m in own.items()), key=_has_number)
        cells = table.columns[j].astype(object) if marks else table.columns[j]
        for row, mark in dict(marks).items():
            if LIMIT_CELL.fullmatch(text := str(cells[row])) or UNNUMBERED_LIMIT.fullmatch(text):
                continue
            names |= dict.fromkeys(table.names[k] for k in found if row in found[k])
            if options.detection_limit in ("censor", "missing") or (
                options.detection_limit and _has_number((row, mark))
            ):
                alike = parse_number(mark.lstrip("<>=≤≥ "), decimal) is not None
                cells[row] = mark if alike else mark.translate(str.maketrans(".,", ",."))
            else:
                untreated += 1
        if marks and options.detection_limit:
            table = table.with_column(j, np.where(cells == cells, cells, ""))
    if untreated:
        report.warn(
            f"Took {count(untreated, 'result')} for missing or for measured, though marked in "
            f"{listing(names)} as beyond a limit of detection. detection_limit='censor' keeps them "
            "as bounds.",
            detection_limit="censor",
        )
    elif names:
        report.notes.append(f"Took the marks of non-detects from {listing(names)}.")
    return table


def is_flag(name: str) -> bool:
    """Whether a column's name says that it is true for a non-detect."""
    return bool(_FLAG.fullmatch(" ".join(words_of(name))))


def _has_number(mark: tuple[int, str]) -> bool:
    return mark[1][-1].isdigit()


def _marks(table: Table, j: int, k: int, groups: Cells) -> dict[int, str]:
    """What column k would write in column j, by row."""
    name = " ".join(words_of(table.names[k]))
    flag, coded = is_flag(name), "operator" in name
    if _NORMAL.fullmatch(name) or not (flag or coded or table.columns[k].dtype == object):
        return {}
    codes, texts = pd.factorize(table.columns[k], use_na_sentinel=False)
    said = {}
    for code, cell in enumerate(spelt(texts)):
        text = re.sub(
            r"^(?:less|greater) than(?= [\d.,]+$)", lambda m: "<>"[m[0][0] == "g"], cell.lower()
        )
        sign = _SIGNS.get(text) or (coded and _OPERATORS.get(text))
        sides = [side for side, words in _WORDS.items() if words.fullmatch(text)]
        if (limit := LIMIT_CELL.fullmatch(text)) and _number(limit[2]) is not None:
            said[code] = text
        elif sides or (flag and text in TRUE) or UNNUMBERED_LIMIT.fullmatch(text):
            said[code] = ">LOQ" if ">" in sides or re.search(">|^ulo", text) else "<LOD"
        elif sign:
            said[code] = sign
    if not said:
        return {}
    values, texts = (np.array(spelt(table.columns[i]), dtype=object) for i in (j, k))
    rows = pd.DataFrame({"group": groups, "code": codes, "mark": pd.Series(codes).map(said)})
    rows["value"], rows["own"] = (
        np.array([*map(_number, c)], dtype=float) for c in (values, texts)
    )
    # A limit is on the values' scale unless the column's other numbers are not.
    rescaled = (abs(rows["own"] - rows["value"]) > 0.01 * abs(rows["value"])).groupby(groups).mean()
    marked = rows.dropna(subset="mark")
    numbered = marked["mark"].str[-1].str.isdigit()
    # A bound beside differing values, or far from them, is a reference range or an age group.
    share = marked["value"] / marked["mark"].str.lstrip("<>=≤≥＜＞ ").map(_number).astype(float)
    varied = marked.groupby(["group", "code"])["value"].transform("nunique") > 1
    varied |= (share > 2) | share.between(0, 0.4, "neither")
    if 2 * (numbered & varied).sum() > numbered.sum():
        return {}
    found = {}
    for row, group, mark, value in marked[["group", "mark", "value"]].itertuples():
        side = "<" if mark[0] in "<≤＜" else ">"
        if mark == side and value == value:
            mark += values[row]
        elif mark == side or rescaled[group] > 0.1:
            mark = f"{side}LOD"
        found[row] = mark
    return found


def _number(text: str) -> float | None:
    return parse_number(text.replace(",", "."), ".")
