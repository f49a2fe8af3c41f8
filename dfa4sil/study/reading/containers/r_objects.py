"""The data frames, matrices and SummarizedExperiments in R's .rds and .RData files.

A class can keep its meaning in attributes, so a column is read only if we know its class.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import RObject, RObjectType

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.arrays import described_matrix, moments
from dfa4sil.study.reading.containers.book import Book, refusing_damage
from dfa4sil.study.reading.containers.r_parsing import (
    attributes,
    classes,
    members,
    numbers,
    parse,
    slot,
)
from dfa4sil.study.reading.containers.statistical import labelled_codes
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.table import Table, column_name, from_frame, objects
from dfa4sil.study.wording import listing, quote

KIND = "an R data file"
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_FIELDS = {"year": "year", "month": "mon", "day": "mday", "h": "hour", "m": "min", "s": "sec"}
# Classes whose stored values are the values.
_PLAIN = {
    *("numeric", "double", "integer", "logical", "character", "list", "matrix", "array", "table"),
    *("AsIs", "noquote", "glue", "ts", "units", "Duration", "ITime", "yearmon", "yearqtr"),
    *("labelled", "haven_labelled", "haven_labelled_spss", "impute", "avector", "formattable"),
    *("vctrs_vctr", "vctrs_list_of", "pillar_num", "pillar_char", "pillar_vctr", "fs_path"),
}


def open_r(data: bytes, name: str, options: Options) -> Book:
    """Each table is a page: at the top of a workspace, or inside a list, as `name$part`."""
    with refusing_damage(name, KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parsed = parse(data, name)
        except (NotImplementedError, KeyError) as error:
            raise _no_table(name, f"holds an R object that cannot be read here ({error})") from None
        # Bioconductor's tables come last, and so leave the others their positions.
        found = sorted(_tables(parsed.object, ""), key=lambda one: _is_s4(one[1]))
    if not found:
        kind = "".join(f"an object of class {quote(one)}, but " for one in classes(parsed.object))
        raise _no_table(name, f"holds {kind}no data frame and no matrix")
    reader = _Reader(options, options.encoding or parsed.extra.encoding or "utf-8")

    def load(title: str, node: RObject) -> Table:
        with refusing_damage(name, KIND), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = reader.table(node, book.source_of(title))
        return attrs.evolve(table, about=book.about(title))

    pages: dict[str, Callable[[], Any]] = {
        title or name: partial(load, title or name, node) for title, node in found
    }
    parts = [title for title, node in found if _is_s4(node) and title.endswith("colData")]
    book = Book(name, pages, "object", mixed=True, only_if_named=parts)
    return book


def _no_table(name: str, fault: str) -> Dfa4silError:
    return Dfa4silError(
        f"{name} {fault}. In R, save the table alone: saveRDS(as.data.frame(x), 'table.rds')."
    )


def _is_s4(node: RObject) -> bool:
    return node.info.type is RObjectType.S4


def _tables(node: RObject, title: str) -> Iterator[tuple[str, RObject]]:
    """The tables in a workspace, a list or an S4 object."""
    about = attributes(node)
    if "row.names" in about or ("dimnames" in about and len(about["dim"].value) == 2):
        yield title, node
        return
    if {"colData", "assays"} <= set(about) or ("nrows" in about and "Metadata" not in title):
        yield title, node
    for i, (name, part) in enumerate(members(node), 1):
        yield from _tables(part, f"{title}${name or i}".removeprefix("$"))


@attrs.frozen
class _Reader:
    options: Options
    encoding: str

    def table(self, node: RObject, source: str) -> Table:
        if (samples := slot(node, "colData")) is not None and _is_s4(node):
            return self._experiment(node, self._frame(samples, source), source)
        if slot(node, "row.names", "nrows") is not None:
            return self._frame(node, source)
        return from_frame(self._matrix(node, source), source)

    def _plain(self, node: RObject | None) -> Any:
        """The values as they are stored, or None for NULL."""
        if node is None or node.value is None:
            return None
        if node.info.type is RObjectType.STR:
            distinct = {id(item): item for item in node.value}
            spell = partial(convert_char, default_encoding=self.encoding)
            texts = {key: spell(item) for key, item in distinct.items()}
            return objects([texts[id(item)] for item in node.value])
        if node.info.type is RObjectType.VEC:
            return objects([str(self._plain(item)) for item in node.value])
        if np.ma.is_masked(node.value) and node.value.dtype.kind in "ib":
            return pd.Series(pd.array(node.value.data)).mask(node.value.mask).array
        return np.asarray(node.value) if isinstance(node.value, np.ndarray) else None

    def _column(self, node: RObject, rows: int) -> Any:
        """One value a row, or None if we cannot tell them."""
        kinds, about = set(classes(node)), attributes(node)
        if "POSIXlt" in kinds:
            fields = dict(members(node))
            parts = pd.DataFrame({name: numbers(fields[key]) for name, key in _FIELDS.items()})
            return pd.to_datetime(parts.add([1900, 1, 0, 0, 0, 0]), errors="coerce").array
        if node.value is None or len(node.value) != rows or "row.names" in about:
            return None
        if "factor" in kinds:
            levels = self._plain(about["levels"]).tolist()
            labels = objects([None, *levels])[np.nan_to_num(numbers(node)).astype(int)]
            return pd.Categorical(labels, [x for x in levels if x is not None], "ordered" in kinds)
        if kinds & {"Date", "POSIXct"}:
            dates = pd.Series(moments(numbers(node) * (86400 if "Date" in kinds else 1), "1970"))
            # With no zone of its own, R shows the reader's; most programs store local times as UTC.
            zone = self._plain(about["tzone"])[0] if "tzone" in about else ""
            return (dates if zone in ("", "UTC", "GMT") else dates.dt.tz_localize("UTC")).array
        if "difftime" in kinds:
            return moments(numbers(node) * _SECONDS[self._plain(about["units"])[0]])
        if "integer64" in kinds:
            whole = np.ascontiguousarray(node.value, dtype=float).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if not kinds <= _PLAIN:
            return None
        cells = pd.Series(self._plain(node))
        if "na_values" in about:
            cells = cells.mask(cells.isin(self._plain(about["na_values"])))
        if "na_range" in about:
            cells = cells.mask(cells.between(*numbers(about["na_range"])).fillna(False))
        return cells.array

    def _frame(self, node: RObject, source: str) -> Table:
        index = self._plain(slot(node, "row.names", "rownames"))
        # R's own numbers for the rows are stored as NA and their count.
        if index is None or (len(index) == 2 and index.dtype != object and pd.isna(index[0])):
            rows = attributes(node)["nrows"].value[0] if index is None else abs(index[1])
            index = pd.RangeIndex(1, rows + 1)
        parts = members(slot(node, "listData") or node)
        size_limits.check_shape(len(index), len(parts), source, 0)
        columns, unread, labels = {}, {}, {}
        for j, (name, part) in enumerate(parts):
            if (cells := self._column(part, len(index))) is None:
                kind = (classes(part) or ["matrix"])[0]
                unread[column_name(name)] = f"is of the R class {quote(kind)}"
                # Numbers that might have been a biomarker must not pass for text.
                cells = np.full(len(index), np.nan if isinstance(part.value, np.ndarray) else kind)
            elif (coded := slot(part, "labels")) and (words := slot(coded, "names")):
                labels[name] = dict(zip(self._plain(coded), self._plain(words), strict=True))
            columns[j] = cells.astype(object) if cells.dtype.kind == "c" else cells
        frame = pd.DataFrame(columns, index).set_axis([name for name, _ in parts], axis=1)
        doubt = "\n".join(labelled_codes(frame, labels, self.options)) or None
        return attrs.evolve(from_frame(frame, source), unread=unread, doubt=doubt)

    def _matrix(self, node: RObject, source: str) -> pd.DataFrame:
        about = attributes(node)
        if classes(node) == ["dgCMatrix"]:
            from scipy.sparse import csc_array

            size_limits.check_cells(int(np.prod(about["Dim"].value, dtype=float)), source)
            parts = tuple(np.asarray(about[name].value) for name in "xip")
            sparse = csc_array(parts, shape=tuple(about["Dim"].value))
            sparse.check_format()
            cells = sparse.toarray()
        elif len(getattr(about.get("dim"), "value", ())) == 2:
            size_limits.check_cells(len(node.value), source)
            cells = self._column(node, len(node.value)) if "integer64" in classes(node) else None
            cells = pd.Series(self._plain(node) if cells is None else cells)
            plain = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "iuf" else cells
            cells = np.asarray(plain).reshape(about["dim"].value, order="F")
        else:
            raise _no_table(source, f"holds its values in the R class {listing(classes(node))}")
        edges = slot(node, "dimnames", "Dimnames")
        return pd.DataFrame(cells, *(map(self._plain, edges.value) if edges else ()))

    def _experiment(self, node: RObject, samples: Table, source: str) -> Table:
        """One assay, with a row for each sample. R's `assay` gives the first too."""
        listed = slot(node, "assays$data$listData")
        if listed is None or not listed.value:
            raise _no_table(source, f"has no assay that can be read in its {classes(node)[0]}")
        assays = {name or str(i): part for i, (name, part) in enumerate(members(listed), 1)}
        if (layer := self.options.layer or next(iter(assays))) not in assays:
            raise Dfa4silError(
                f"{source} has no assay {quote(layer)}. Set layer= to one of {listing(assays)}."
            )
        values = self._matrix(assays[layer], source).T
        names = slot(node, "NAMES", "rowRanges$partitioning$NAMES", "rowRanges$ranges$NAMES")
        values = values if names is None else values.set_axis(self._plain(names), axis=1)
        about = slot(node, "rowRanges$elementMetadata", "elementMetadata")
        var = None if about is None else self._frame(about, source)
        table = described_matrix(samples, values, var, source)
        if len(assays) > 1 and not self.options.layer:
            doubt = f"Read the assay {quote(layer)}, of {listing(assays)}. layer= chooses another."
            return attrs.evolve(table, doubt="\n".join(filter(None, [table.doubt, doubt])))
        return table
