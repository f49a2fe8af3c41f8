"""The files of SAS, SPSS and Stata, with their dates and value labels."""

import io
from typing import Any

import attrs
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.book import refusing_damage, require
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.table import Aside, Table, from_frame, match_key, objects
from dfa4sil.study.wording import quote, tidy

KINDS = {
    "xport": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "sav": "an SPSS file",
    "dta": "a Stata file",
}
_MEMBER = b"HEADER RECORD*******MEMB"


def read_statistical(data: bytes, name: str, format: str, options: Options) -> Table:
    """The table, of which the header is read first to check the size."""
    kind = KINDS[format]
    library = require("pyreadstat", "readstat", name, kind)
    if format == "xport" and data.count(_MEMBER) > 1:
        raise Dfa4silError(f"{name} holds several SAS data sets. Export each to a file of its own.")
    read, doubt = getattr(library, f"read_{format}"), None
    with refusing_damage(name, kind):
        try:
            frame, meta = _within_limits(read, data, name, options.encoding)
        except (UnicodeDecodeError, library.ReadstatError):
            # Transport files and Stata's older ones do not record their code page.
            if options.encoding:
                raise
            frame, meta = _within_limits(read, data, name, "cp1252")
            doubt = (
                f"{name} is not UTF-8 and was read as cp1252. If names look wrong, give encoding=."
            )
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    doubts = [doubt, *_apply_labels(frame, meta.variable_value_labels, options)]
    labels = [tidy(meta.column_names_to_labels.get(column) or "") for column in frame.columns]
    return attrs.evolve(
        from_frame(frame, name),
        about=f"File: {name}: {kind.partition(' ')[2]}",
        asides=[Aside("label", objects(labels), "labels")],
        doubt="\n".join(filter(None, doubts)) or None,
    )


def _within_limits(read: Any, data: bytes, name: str, encoding: str | None) -> tuple[Any, Any]:
    meta = read(io.BytesIO(data), metadataonly=True, encoding=encoding)[1]
    rows = meta.number_rows
    if rows is None or rows < 0:
        # A transport file does not count its rows, but all have one length.
        rows = len(data) // max(sum(meta.variable_storage_width.values()), 1)
    size_limits.check_shape(rows, meta.number_columns, name, size_limits.FILE_CELL_BYTES)
    most = size_limits.MAX_CELLS // max(meta.number_columns, 1) + 1
    # The library allocates for the limit, so that is only given where the count is a guess.
    frame, meta = read(io.BytesIO(data), encoding=encoding, row_limit=most * (rows > most // 50))
    size_limits.check_shape(len(frame), frame.shape[1], name)
    return frame, meta


def _apply_labels(
    frame: pd.DataFrame, value_labels: dict[str, dict[Any, str]], options: Options
) -> list[str]:
    """Turn wholly labelled columns into categories, in place, and tell of codes in the others."""
    doubts, modelled = [], set(map(match_key, options.biomarkers or ()))
    for name, labels in value_labels.items():
        used = set(frame[name].dropna()) - {""} if name in frame else set()
        if match_key(name) == match_key(options.subject) or not used:
            continue
        coded = [code for code in labels if code in used]
        if len(coded) == len(used) and match_key(name) not in modelled:
            kind = pd.CategoricalDtype(list(dict.fromkeys(labels.values())))
            frame[name] = frame[name].map(labels).astype(kind)
        elif len(coded) < len(used) and coded and as_identifier(coded[0]) not in options.missing:
            code = as_identifier(coded[0])
            # missing= holds for every column, and in another the code may be a true value.
            plain = [n for n in frame if coded[0] not in value_labels.get(n, ())]
            elsewhere = frame[plain].isin([coded[0]]).any(axis=None)
            mend = "blank it there before reading" if elsewhere else f"give missing=[{code}]"
            doubts.append(
                f"Kept {code} as a value in {quote(name)}, where the file labels it "
                f"{quote(labels[coded[0]])}. If it marks a missing value, {mend}."
            )
    return doubts
