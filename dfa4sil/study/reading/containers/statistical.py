"""The files of SAS, SPSS and Stata, with their dates and value labels."""

import codecs
import io
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.arrays import moments
from dfa4sil.study.reading.containers.book import refusing_damage, require
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.table import Aside, Table, from_frame, match_key, objects
from dfa4sil.study.wording import count, listing, quote, tidy

KINDS = {
    "xport": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "sav": "an SPSS file",
    "dta": "a Stata file",
}
_COLUMNS_AT_ONCE = 100
_MEMBER = b"HEADER RECORD*******MEMB"
# Each program's epoch, and its families of display formats with the seconds in their unit.
# pyreadstat knows a few spellings of each, and wraps durations at 24 hours.
_CLOCKS: dict[str, tuple[str, list[tuple[str, str, float]]]] = {
    "dta": ("1960", [(r"%-?tc.*", "moment", 0.001), (r"%-?t?d.*", "date", 86400)]),
    "sav": (
        "1582-10-14",
        [
            (r"(?:datetime|ymdhms)[\d.]*", "moment", 1),
            (r"(?:[aejs]?date|[mq]o?yr|wkyr)[\d.]*", "date", 1),
            (r"[dm]?time[\d.]*", "duration", 1),
        ],
    ),
    "sas": (
        "1960",
        [
            (
                r"(?:datetime|dateampm|mdyampm|(?:[be]|is)8601d[ntxz]|nldatm[a-z]*|dt(?:date|monyy))[\d.]*",
                "moment",
                1,
            ),
            (
                r"(?:date|(?:ddmmyy|mmddyy|yymmdd|mmyy|yymm|yyq)[bcdnps]?|monyy|yymon|julian|"
                r"w(?:eek|ord)dat[ex]|nldate[a-z]*|eurdf(?:dd|de)|(?:[be]|is)8601da)[\d.]*",
                "date",
                86400,
            ),
            (r"(?:time|timeampm|tod|hhmm|mmss|(?:[be]|is)8601tm)[\d.]*", "duration", 1),
        ],
    ),
}


def read_statistical(data: bytes, name: str, format: str, options: Options) -> Table:
    """The table, of which the header is read first to check the size."""
    kind = KINDS[format]
    library = require("pyreadstat", "readstat", name, kind)
    if format == "xport" and data.count(_MEMBER) > 1:
        raise Dfa4silError(f"{name} holds several SAS data sets. Export each to a file of its own.")
    read, doubts = getattr(library, f"read_{format}"), []
    with refusing_damage(name, kind):
        try:
            frame, meta = _within_limits(read, data, name, options.encoding)
        except (UnicodeDecodeError, library.ReadstatError):
            # Transport files and Stata's older ones do not record their code page. iconv knows
            # few of Python's names for one.
            page = codecs.lookup(options.encoding or "cp1252").name.replace("_", "-")
            frame, meta = _within_limits(read, data, name, page)
            doubt = f"{name} is not UTF-8 and was read as {page}. If names look wrong, give "
            doubts += [f"{doubt}encoding=."] * (not options.encoding)
    if format == "xport":
        _check_whole(data, name, len(frame), sum(meta.variable_storage_width.values()))
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    shown = {column: meta.original_variable_types.get(column) or "" for column in frame}
    _apply_formats(frame, shown, format, options)
    _apply_labels(frame, meta.variable_value_labels, options)
    doubts += labelled_codes(frame, meta.variable_value_labels, options)
    labels = [tidy(meta.column_names_to_labels.get(column) or "") for column in frame.columns]
    return attrs.evolve(
        from_frame(frame, name),
        about=f"File: {name}: {kind.partition(' ')[2]}",
        asides=[Aside("label", objects(labels), "labels")],
        # Stata's weeks, months, quarters and years are times in that unit, and no biomarkers.
        attributes=frozenset(j for j, f in enumerate(shown.values()) if re.match("%-?t[wmqhy]", f)),
        doubt="\n".join(doubts) or None,
    )


def _within_limits(read: Any, data: bytes, name: str, encoding: str | None) -> tuple[Any, Any]:
    read = partial(read, encoding=encoding, disable_datetime_conversion=True)
    meta = read(io.BytesIO(data), metadataonly=True)[1]
    rows = meta.number_rows
    if rows is None or rows < 0:
        # A transport file does not count its rows, but all have one length.
        rows = len(data) // max(sum(meta.variable_storage_width.values()), 1)
    names, counted = meta.column_names, rows == meta.number_rows
    # With no count, the library allocates 100,000 rows, so it is given few columns at a time.
    step = len(names) if counted else _COLUMNS_AT_ONCE
    size_limits.check_shape(
        rows, len(names), name, len(data) + 200_000 * min(step, len(names)) * (not counted)
    )
    most = size_limits.MAX_CELLS // max(len(names), 1) + 1
    read = partial(read, row_limit=most * (rows > most // 50))
    batches = [names[j : j + step] for j in range(0, len(names), step or 1)]
    parts = [read(io.BytesIO(data), usecols=None if counted else batch) for batch in batches]
    frame, meta = pd.concat([part for part, _ in parts], axis=1), parts[0][1] if counted else meta
    size_limits.check_shape(len(frame), frame.shape[1], name)
    return frame, meta


def _check_whole(data: bytes, name: str, rows: int, width: int) -> None:
    """A transport file ends with a whole row, and blanks that fill its last 80 bytes."""
    start = data.find(b"HEADER RECORD*******OBS") + 80
    end, counted = start + rows * width, data[start - 32 : start - 17].strip()
    if (
        data[end:].strip(b" \0\r\n\x1a")
        or len(data) < end + -end % 80
        or (counted.isdigit() and int(counted) * width > len(data) - start)
    ):
        raise Dfa4silError(f"{name} is cut short after {count(rows, 'row')}. Copy it anew.")


def _apply_formats(
    frame: pd.DataFrame, shown: dict[str, str], format: str, options: Options
) -> None:
    """Turn the numbers that are shown as dates or durations into those, in place."""
    epoch, families = _CLOCKS.get(format, _CLOCKS["sas"])
    timing = {match_key(options.time), match_key(options.origin)}
    for name, style in shown.items():
        family = next((one for one in families if re.fullmatch(one[0], style, re.I)), None)
        if family is None or pd.api.types.infer_dtype(frame[name]) == "string":
            continue
        _, kind, unit = family
        seconds = frame[name].to_numpy(float, na_value=np.nan) * unit
        cells = moments(seconds, None if kind == "duration" else epoch)
        within_a_day = not ((seconds < 0) | (seconds >= 86400)).any()
        if kind == "duration" and within_a_day and match_key(name) not in timing:
            frame[name] = pd.Series(moments(seconds, epoch), frame.index).dt.time
        else:
            frame[name] = cells.astype("datetime64[D]").astype(object) if kind == "date" else cells


def _apply_labels(
    frame: pd.DataFrame, value_labels: dict[str, dict[Any, str]], options: Options
) -> None:
    """Turn wholly labelled columns into categories, in place."""
    kept = set(map(match_key, [options.subject, *(options.biomarkers or ())]))
    for name, labels in value_labels.items():
        used = set(frame[name].dropna()) - {""} if name in frame else set()
        if used and used <= set(labels) and match_key(name) not in kept:
            kind = pd.CategoricalDtype(list(dict.fromkeys(labels.values())))
            frame[name] = frame[name].map(labels).astype(kind)


def labelled_codes(
    frame: pd.DataFrame, value_labels: dict[str, dict[Any, str]], options: Options
) -> Iterator[str]:
    """A doubt for each column in which a few labelled codes stand among the measurements."""
    for name, labels in value_labels.items():
        if list(frame).count(name) != 1 or match_key(name) == match_key(options.subject):
            continue
        used = set(frame[name].dropna()) - {""}
        given = [*options.missing, *options.missing_in.get(match_key(name), ())]
        coded = [code for code in labels if code in used]
        left = {code: _as_typed(code) for code in coded if str(_as_typed(code)) not in given}
        if left and len(coded) < len(used):
            # In another column the code may be a true value.
            others = (frame[n].isin([*left.keys() - value_labels.get(n, ())]) for n in frame)
            codes = [*left.values()]
            asked = {name: codes} if any(hits.any(axis=None) for hits in others) else codes
            yield (
                f"Kept {', '.join(map(str, codes))} among the values of {quote(name)}, which the "
                f"file labels {listing(labels[code] for code in left)}. If that means missing, "
                f"give missing={asked}."
            )


def _as_typed(code: Any) -> Any:
    return code if isinstance(code, str) else int(code) if code % 1 == 0 else float(code)
