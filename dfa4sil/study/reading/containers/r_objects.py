"""The data frames and matrices in R's .rds and .RData files.

rdata parses and converts them. Its two classes are extended here to check each vector's length
before it is read, and to handle each distinct string once, which makes a long table ten times
as fast.
"""

import struct
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd
from rdata.conversion import DEFAULT_CLASS_MAP, SimpleConverter, dataframe_constructor
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.book import Book, refusing_damage
from dfa4sil.study.reading.table import Table, from_frame, objects

KIND = "an R data file"
_HEAD = struct.Struct(">ii")
_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def open_r(data: bytes, name: str, encoding: str | None) -> Book:
    """Each table is a page: at the top of a workspace, or inside a list, as `name$part`."""
    with refusing_damage(name, KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parsed = _parse(data, name)
        except (NotImplementedError, KeyError) as error:
            raise _no_table(name, f"holds an R object that cannot be read here ({error})") from None
        found = dict(_tables(parsed.object, ""))
    if not found:
        raise _no_table(name, "holds no data frame and no matrix")
    converter = _Converter(_CLASSES, default_encoding=encoding or parsed.extra.encoding or "utf-8")

    def load(title: str, node: RObject) -> Table:
        with refusing_damage(name, KIND), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = _as_frame(converter.convert(node))
        return attrs.evolve(from_frame(frame, book.source_of(title)), about=book.about(title))

    pages: dict[str, Callable[[], Any]] = {
        title or name: partial(load, title or name, node) for title, node in found.items()
    }
    book = Book(name, pages, "object", mixed=True)
    return book


def _no_table(name: str, fault: str) -> Dfa4silError:
    return Dfa4silError(
        f"{name} {fault}. In R, save the table alone: saveRDS(as.data.frame(x), 'table.rds')."
    )


def _parse(data: bytes, name: str) -> RData:
    cells = 0

    def spend(length: int) -> None:
        nonlocal cells
        before, cells = cells, cells + length
        if cells // 1_000_000 > before // 1_000_000:
            size_limits.check_cells(cells, name)

    def sequence(expand: Any, state: RObject) -> Any:
        spend(int(state.value[0]))
        return expand(state)

    compact = (b"compact_intseq", b"compact_realseq")
    altrep = dict(DEFAULT_ALTREP_MAP)
    altrep.update({key: partial(sequence, altrep[key]) for key in compact})
    workspace = data.startswith(b"RD")
    if not data.startswith(b"X\n", 5 * workspace):
        # R's text format, which is seldom used, takes at least a line for each cell.
        spend(data.count(b"\n"))
        suffix = ".rda" if workspace else ".rds"
        return parse_data(data, altrep_constructor_dict=altrep, extension=suffix)
    body = data[5 * workspace + 2 :]
    parser = _Parser(memoryview(body), expand_altrep=True, altrep_constructor_dict=altrep)
    parser.body, parser.spend = body, spend
    return parser.parse_all()


class _Parser(ParserXDR):
    body: bytes
    spend: Callable[[int], None]

    def _parse_array(self, dtype: Any) -> Any:
        length = self.parse_int()
        self.spend(length)
        return self._parse_array_values(dtype, length)

    def _parse_vector_value(self, *references: Any) -> list[RObject]:
        length = self.parse_int()
        self.spend(length)
        items, known, at = [], dict[bytes, RObject](), self.file.tell()
        for _ in range(length):
            flags, size = _HEAD.unpack(self.body[at : at + 8].ljust(8))
            is_string = flags & 0xFFF == RObjectType.CHAR.value
            spelling = self.body[at : at + 8 + max(size, 0)] if is_string else b""
            if (item := known.get(spelling)) is None:
                self.file.seek(at)
                item, at = self.parse_R_object(*references), self.file.tell()
                if is_string:
                    known[spelling] = item
            else:
                at += len(spelling)
            items.append(item)
        self.file.seek(at)
        return items


class _Converter(SimpleConverter):
    def _convert_next(self, data: Any) -> Any:
        if not isinstance(data, RObject) or data.info.type is not RObjectType.STR:
            return super()._convert_next(data)
        distinct = {id(item): item for item in data.value}
        texts = {key: SimpleConverter._convert_next(self, item) for key, item in distinct.items()}
        cells = objects([texts[id(item)] for item in data.value])
        about = _attributes(data)
        if len(getattr(about.get("dim"), "value", ())) != 2:
            return cells
        rows, columns = self._convert_next(about["dimnames"]) if "dimnames" in about else [None] * 2
        return pd.DataFrame(cells.reshape(about["dim"].value, order="F"), rows, columns)


def _text(node: RObject) -> str:
    while not isinstance(node.value, bytes | None) or node.referenced_object is not None:
        node = node.referenced_object or node.value
    return (node.value or b"").decode("utf-8", "replace")


def _pairs(node: RObject | None) -> Iterator[tuple[str, RObject]]:
    while node is not None and node.info.type is RObjectType.LIST:
        yield "" if node.tag is None else _text(node.tag), node.value[0]
        node = node.value[1]


def _attributes(node: RObject) -> dict[str, RObject]:
    return dict(_pairs(node.attributes))


def _tables(node: RObject, title: str) -> Iterator[tuple[str, RObject]]:
    """The data frames and labelled matrices in a workspace, a list or an S4 object."""
    about, kind = _attributes(node), node.info.type
    if "row.names" in about or ("dimnames" in about and len(about["dim"].value) == 2):
        yield title, node
        return
    parts = list(about.items() if kind is RObjectType.S4 else _pairs(node))
    if kind is RObjectType.VEC:
        names = map(_text, about["names"].value) if "names" in about else [""] * len(node.value)
        parts = list(zip(names, node.value, strict=True))
    for i, (name, part) in enumerate(parts, 1):
        yield from _tables(part, f"{title}${name or i}".removeprefix("$"))


def _as_frame(value: Any) -> pd.DataFrame:
    frame = value if isinstance(value, pd.DataFrame) else value.to_pandas()
    return frame.rename_axis(index=None, columns=None)


def _numbers(value: Any) -> Any:
    return np.ma.filled(np.ma.asarray(getattr(value, "values", value), dtype=float), np.nan)


def _frame(value: Any, about: Mapping[str, Any]) -> pd.DataFrame:
    if len(value) != len(about["names"]):
        raise ValueError("two of its columns have one name")
    columns = {name: _column(cells) for name, cells in value.items()}
    return dataframe_constructor(columns, about)


def _column(cells: Any) -> Any:
    """A plain vector, from one with names or from the one-column matrix that `scale` gives."""
    if isinstance(cells, list):
        return pd.array([str(cell) for cell in cells], dtype="string")
    cells = cells.values if hasattr(cells, "coords") else cells
    if isinstance(cells, np.ndarray) and cells.dtype == object:
        return pd.array(cells, dtype="string")
    return cells[:, 0] if cells.shape[1:] == (1,) else cells


def _factor(value: Any, about: Mapping[str, Any]) -> pd.Categorical:
    levels = [level for level in about["levels"] if level is not None]
    codes = np.nan_to_num(_numbers(value)).astype(int)
    labels = objects([None, *about["levels"]])[codes]
    return pd.Categorical(labels, levels, ordered="ordered" in about["class"])


def _moments(value: Any, about: Mapping[str, Any]) -> Any:
    moments = pd.to_datetime(_numbers(value), unit="s").round("us")
    zone = next(iter(about.get("tzone", ())), "")
    # With no zone of its own, R shows the reader's; UTC is how most programs store local times.
    return (moments if zone in ("", "UTC", "GMT") else moments.tz_localize("UTC")).array


def _calendar_moments(value: Any, about: Mapping[str, Any]) -> Any:
    """What `strptime` gives: the fields of a clock, with years from 1900 and months from 0."""
    fields = {"year": "year", "month": "mon", "day": "mday", "h": "hour", "m": "min", "s": "sec"}
    parts = pd.DataFrame({name: _numbers(value[field]) for name, field in fields.items()})
    return pd.to_datetime(parts.add([1900, 1, 0, 0, 0, 0]), errors="coerce").array


def _long_integers(value: Any, about: Mapping[str, Any]) -> Any:
    whole = np.ascontiguousarray(value, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


_CLASSES: dict[Any, Any] = {
    **DEFAULT_CLASS_MAP,
    "data.frame": _frame,
    "factor": _factor,
    "ordered": _factor,
    "Date": lambda value, _: pd.to_datetime(_numbers(value), unit="D").array,
    "POSIXct": _moments,
    "POSIXlt": _calendar_moments,
    "difftime": lambda value, about: (
        pd.to_timedelta(_numbers(value) * _DAYS[about["units"][0]], unit="D").array
    ),
    "integer64": _long_integers,
}
