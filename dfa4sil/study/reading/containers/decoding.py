"""From a file to text: the one place that deals with encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.code_pages import likeliest_code_page
from dfa4sil.study.wording import listing, warn

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKERS: dict[str, tuple[bytes, Any]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (b"\xfd7zXZ\x00", lzma.open),
}
_SAMPLE = 200_000


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file, with no byte-order mark and every line end a line feed.

    UTF-8, UTF-16 and UTF-32 are recognised, and gzip is unpacked. A legacy code page cannot be
    known from the bytes, so unless `encoding` names it the likeliest is taken, with a warning.
    """
    text, _, doubt = decode(read_bytes(path), name_of(path), encoding)
    if doubt:
        warn(doubt)
    return text


def name_of(source: Any) -> str:
    """What messages call a path or an open file."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return Path(name).name if isinstance(name, str | os.PathLike) else "the file"


def read_bytes(source: Any) -> bytes | str:
    """The content of a path or an open file, unpacked if it is packed. Text stays text."""
    name = name_of(source)
    try:
        if hasattr(source, "read"):
            data = _read_within_limit(source, name)
        else:
            path = Path(source).expanduser()
            size_limits.check_bytes(path.stat().st_size, name)
            with path.open("rb") as stream:
                data = _read_within_limit(stream, name)
    except FileNotFoundError as error:
        raise Dfa4silError(f"There is no file {source}. Check the name and the folder.") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Dfa4silError(f"Cannot read {source}: {cause}. Give a readable file.") from error
    return unpacked(data, name)


def unpacked(data: bytes | str, name: str) -> bytes | str:
    """The content of a gzip, bzip2 or xz stream. Anything else stays as it is."""
    for kind, (magic, opener) in _PACKERS.items():
        if isinstance(data, bytes) and re.match(magic, data):
            try:
                return _read_within_limit(opener(io.BytesIO(data)), f"{name}, unpacked,")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise Dfa4silError(
                    f"{name} is a damaged {kind} file ({error}). Copy it anew."
                ) from error
    return data


def _read_within_limit(stream: Any, name: str) -> bytes | str:
    chunks, size = [], 0
    while chunk := stream.read(1 << 22):
        size += len(chunk)
        size_limits.check_bytes(size, name)
        chunks.append(chunk)
    return chunks[0][:0].join(chunks) if chunks else b""


def decode(
    data: bytes | str, name: str, encoding: str | None, expected: Collection[str] = ()
) -> tuple[str, str, str | None]:
    """The text, the name of its encoding, and a sentence of doubt if that was a guess.

    Names that are `expected` in the text guide the guess.
    """
    doubt = None
    if isinstance(data, str):
        text, encoding = data, "decoded"
    else:
        marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
        known = marked or encoding or _unmarked_unicode(data, name)
        encoding = known or likeliest_code_page(data, expected)
        text = _decode_as(data, name, encoding)
        if not known:
            words = dict.fromkeys(re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[:_SAMPLE]))
            shown = f", which gives {listing(words, 4)}" if words else ""
            doubt = (
                f"{name} is not UTF-8 and was read as {encoding}{shown}. If names look wrong, give "
                "the code page with encoding= (such as 'cp1250', 'cp1251', 'gbk', 'shift_jis')."
            )
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise Dfa4silError(
            f"{name} is in no format that can be read, and is not text: line {line} holds a zero "
            "byte. Export the table as CSV, xlsx or Parquet."
        )
    text = unicodedata.normalize("NFC", text)
    text = re.sub("\r+\n|\r", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a"), encoding, doubt


def _decode_as(data: bytes, name: str, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Dfa4silError(
            f"Line {line} of {name} is not valid {encoding}. Give the right encoding=, or save "
            "the file again as UTF-8."
        ) from error
    except (LookupError, TypeError, ValueError) as error:
        raise Dfa4silError(
            f"encoding={encoding!r} is not known. Use a name such as 'utf-8', 'cp1252' or 'gbk'."
        ) from error


def _unmarked_unicode(data: bytes, name: str) -> str | None:
    """UTF-16 by its zero bytes, UTF-8 by its validity, or None."""
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > max(len(data[:4000]) // 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "utf-8"
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd") - data.count("\ufffd".encode())
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    # Mostly sound UTF-8 is damaged UTF-8, which decoding then reports with its line.
    return "utf-8" if sound > 2 * broken or not broken else None
