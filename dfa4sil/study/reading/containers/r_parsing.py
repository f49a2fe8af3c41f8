"""R's .rds and .RData files as trees of objects.

rdata's parser is extended to check each vector's length before it is read, and to handle each
distinct string once, which makes a long table ten times as fast.
"""

import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from dfa4sil.study.reading import size_limits

_HEAD = struct.Struct(">ii")
# What rdata's object for a distinct string takes.
_TEXT_BYTES = 600


def parse(data: bytes, name: str) -> RData:
    """The tree of objects, in which every vector is written out."""
    cells = need = 0

    def spend(length: int, texts: int = 0) -> None:
        nonlocal cells, need
        before, cells = need, cells + length
        need += length * size_limits.FILE_CELL_BYTES + texts * _TEXT_BYTES
        if cells > size_limits.MAX_CELLS or need // 10**7 > before // 10**7:
            size_limits.check_cells(cells, name, 0)
            size_limits.check_memory(need + 4 * len(data), name)

    def sequence(expand: Any, state: RObject) -> Any:
        spend(int(state.value[0]))
        return expand(state)

    compact = (b"compact_intseq", b"compact_realseq")
    altrep = dict(DEFAULT_ALTREP_MAP)
    altrep.update({key: partial(sequence, altrep[key]) for key in compact})
    altrep[b"deferred_string"] = _deferred_strings
    workspace = data.startswith(b"RD")
    if not data.startswith(b"X\n", 5 * workspace):
        # R's text format, which is seldom used, takes at least a line for each cell.
        spend(data.count(b"\n"), data.count(b"\n") // 3)
        suffix = ".rda" if workspace else ".rds"
        return parse_data(data, altrep_constructor_dict=altrep, extension=suffix)
    body = data[5 * workspace + 2 :]
    parser = _Parser(memoryview(body), expand_altrep=True, altrep_constructor_dict=altrep)
    parser.body, parser.spend = body, spend
    return parser.parse_all()


def _deferred_strings(state: RObject) -> Any:
    """What `as.character` makes of numbers. rdata would spell NA out."""
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for i in np.flatnonzero(np.isnan(numbers(state.value[0]))).tolist():
        texts[i].value = None
    return info, texts


class _Parser(ParserXDR):
    body: bytes
    spend: Callable[..., None]

    def _parse_array(self, dtype: Any) -> Any:
        length = self.parse_int()
        self.spend(length)
        return self._parse_array_values(dtype, length)

    def _parse_vector_value(self, *references: Any) -> list[RObject]:
        length = self.parse_int()
        self.spend(length)
        items, known, at = [], dict[bytes, RObject](), self.file.tell()
        for i in range(length):
            if i == 1000:
                self.spend(0, length * len(known) // i)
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


def text(node: RObject) -> str:
    """A symbol or a name."""
    while not isinstance(node.value, bytes | None) or node.referenced_object is not None:
        node = node.referenced_object or node.value
    return (node.value or b"").decode("utf-8", "replace")


def numbers(node: RObject) -> Any:
    """A vector as floats, with NaN for NA."""
    return np.ma.filled(np.ma.asarray(node.value, dtype=float), np.nan)


def _pairs(node: RObject | None) -> Iterator[tuple[str, RObject]]:
    while node is not None and node.info.type is RObjectType.LIST:
        yield "" if node.tag is None else text(node.tag), node.value[0]
        node = node.value[1]


def attributes(node: RObject) -> dict[str, RObject]:
    """An object's attributes or slots. A slot that is NULL holds a symbol."""
    empty = (RObjectType.SYM, RObjectType.REF)
    return {name: part for name, part in _pairs(node.attributes) if part.info.type not in empty}


def members(node: RObject) -> list[tuple[str, RObject]]:
    """The parts of a workspace, a list or an S4 object, with their names."""
    about, kind = attributes(node), node.info.type
    if kind is RObjectType.VEC:
        names = map(text, about["names"].value) if "names" in about else [""] * len(node.value)
        return list(zip(names, node.value, strict=True))
    return list(about.items() if kind is RObjectType.S4 else _pairs(node))


def slot(node: RObject, *paths: str) -> RObject | None:
    """The part at the first of these paths, such as "assays$data", that the object has."""
    for path in paths:
        found: RObject | None = node
        for name in path.split("$"):
            found = None if found is None else attributes(found).get(name)
        if found is not None:
            return found
    return None


def classes(node: RObject) -> list[str]:
    """What `oldClass` gives."""
    return [text(name) for name in getattr(slot(node, "class"), "value", ())]
