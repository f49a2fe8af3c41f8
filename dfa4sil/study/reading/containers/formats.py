"""Telling a file's format by its content, and opening it."""

import io
import re
import zipfile
from collections.abc import Collection
from functools import partial
from pathlib import PurePosixPath

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers import columnar, workbook
from dfa4sil.study.reading.containers.book import Book, refusing_damage, require
from dfa4sil.study.reading.containers.decoding import unpacked
from dfa4sil.study.reading.containers.delimited import read_delimited
from dfa4sil.study.reading.containers.statistical import read_statistical
from dfa4sil.study.reading.options import Options

_STATISTICAL = {
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"\$FL[23]": "sav",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
}
_R = rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n"
_BIOM = "a BIOM table. Convert it first: biom convert -i table.biom -o table.tsv --to-tsv"
_QIIME = (
    "a QIIME 2 artefact. Export it first: qiime tools export --input-path table.qza --output-path "
    "out, and then biom convert -i out/feature-table.biom -o table.tsv --to-tsv"
)
_UNPACK = "archive. Unpack it, and give the table"
_FOREIGN = {
    rb"\s*\{.{0,2000}Biological Observation Matrix": _BIOM,
    rb"\x89HDF.*?biom-format": _BIOM,
    rb"\x89HDF|CDF[\x01\x02\x05]": "HDF5 or NetCDF, whose name must end in .nc, .h5ad or .h5mu",
    rb"FEA1": "a Feather file of version 1. Load it with pandas.read_feather, and give that",
    rb"%PDF": "a PDF document. Ask for the table as CSV or xlsx",
    rb"SQLite format 3\x00": "an SQLite database. Load the table with pandas.read_sql",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. Export the table with writetable",
    rb"\x80[\x02-\x05][\x95c}\]]": "a pickle. If you trust it, load it with pandas.read_pickle",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Export it with the XPORT engine, or as CSV",
    rb"\x28\xb5\x2f\xfd": f"a Zstandard {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7z {_UNPACK}",
    rb"Rar!\x1a": f"a RAR {_UNPACK}",
    rb".{257}ustar[\x00 ]": f"a tar {_UNPACK}",
    rb"\s*[\[{]\s*[\[{]?\s*\"[^\"]*\"\s*:": "JSON. Load it with pandas.read_json, and give that",
}
_FOREIGN_MEMBERS = {
    "xl/workbook.bin": "a binary (xlsb) workbook. Save it as xlsx",
    "word/document.xml": "a Word document. Copy the table into a spreadsheet",
    "Index/Document.iwa": "a Numbers document. Export it as xlsx or CSV",
}
_NO_TABLE = re.compile(r"(?i).*(?:\.(?:pdf|docx?|png|jpe?g|html?|md|json|xml|r|py|zip)|/)")
_MOST_MEMBERS = 200


def open_file(
    data: bytes | str, name: str, wanted: Collection[str], options: Options, packed: bool = False
) -> Book:
    """The pages of a file. One that was itself `packed` in an archive may be no archive."""
    load = partial(read_delimited, data, name, wanted, options)
    if isinstance(data, str):
        return Book(name, {name: load})
    head = data[:200_000]
    if head.startswith(b"PK\x03\x04"):
        return _open_zip(data, name, wanted, options, packed)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return workbook.open_xls(data, name)
    if re.match(_R, head):
        require("rdata", "r", name, "an R data file")
        from dfa4sil.study.reading.containers.r_objects import open_r

        return open_r(data, name, options)
    if head.startswith(b"PAR1\x15") or (head.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return Book(name, {name: partial(columnar.read_parquet, data, name)})
    if head.startswith(b"ARROW1\x00"):
        return Book(name, {name: partial(columnar.read_feather, data, name)})
    for magic, format in _STATISTICAL.items():
        if re.match(magic, head):
            return Book(name, {name: partial(read_statistical, data, name, format, options)})
    if name.lower().endswith(".biom") and head.startswith((b"\x89HDF", b"{")):
        raise Dfa4silError(f"{name} is {_BIOM}.")
    for magic, kind in _FOREIGN.items():
        if re.match(magic, head, re.DOTALL):
            raise Dfa4silError(f"{name} is {kind}.")
    return Book(name, {name: load})


def _open_zip(
    data: bytes, name: str, wanted: Collection[str], options: Options, packed: bool
) -> Book:
    with refusing_damage(name, "a zip archive or a workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts, members = archive.infolist(), archive.namelist()
        size_limits.check_bytes(sum(part.file_size for part in parts), f"{name}, unpacked,")
        size_limits.check_memory(2 * sum(part.file_size for part in parts), name)
        if any(part.flag_bits & 1 for part in parts):
            raise Dfa4silError(f"{name} has a password. Unpack it, and give the table.")
        # zipfile stops at the size that a part declares, and then checks its sum.
        if archive.testzip():
            raise zipfile.BadZipFile("a checksum is wrong")
    if any(re.fullmatch(r"[0-9a-f-]{36}/metadata\.yaml", member) for member in members):
        raise Dfa4silError(f"{name} is {_QIIME}.")
    for member, kind in _FOREIGN_MEMBERS.items():
        if member in members:
            raise Dfa4silError(f"{name} is {kind}.")
    if "xl/workbook.xml" in members or "[Content_Types].xml" in members:
        return workbook.open_xlsx(data, archive, name)
    if "content.xml" in members:
        return workbook.open_ods(data, archive, name)
    tables = [
        member
        for member in members
        if not _NO_TABLE.fullmatch(member) and not PurePosixPath(member).name.startswith(".")
    ]
    if packed or not 0 < len(tables) <= _MOST_MEMBERS:
        raise Dfa4silError(
            f"{name} is a zip archive of {len(members):,} files, among which the table cannot be "
            "told. Unpack it, and give the table."
        )
    books, size = {}, 0
    for member in tables:
        content = unpacked(archive.read(member), member)
        size_limits.check_bytes(size := size + len(content), f"{name}, unpacked,")
        books[member] = open_file(content, f"{member} in {name}", wanted, options, packed=True)
    if len(books) == 1 and books[tables[0]].noun:
        return books[tables[0]]
    pages = {
        f"{member}/{title}" if len(book.pages) > 1 else member: load
        for member, book in books.items()
        for title, load in book.pages.items()
    }
    return Book(name, pages, "file", mixed=True)
