"""Decompression and decoding: the one place where a file's bytes become lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

_ARCHIVES: dict[bytes, ModuleType] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]": bz2, rb"\xfd7zXZ": lzma}
# Spreadsheets and word processors type these for a space, a minus sign, or nothing.
_TYPOGRAPHY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None}
)


class Line(NamedTuple):
    """A line without its ending, and its position in the file, from 1."""

    number: int
    text: str


def read_lines(path: Path) -> Iterator[Line]:
    """Yield a file's lines. Compression and encoding are told from the content."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((kind.open for magic, kind in _ARCHIVES.items() if re.match(magic, start)), open)
    number = 0
    try:
        with opener(path, "rb") as stream:
            encoding = _encoding(stream.read(64))
            stream.seek(0)
            with io.TextIOWrapper(stream, encoding, errors="surrogateescape") as lines:
                for number, text in enumerate(lines, 1):
                    if "\0" in text:
                        raise ValueError(
                            f"line {number} holds binary data; the formats read are LIBSVM text "
                            "and CSV (plain, .gz, .bz2 or .xz) and .npz"
                        )
                    # DOS programs end a file with Ctrl-Z.
                    text = (text if text.isascii() else _respell(text)).rstrip("\n\x1a")
                    yield Line(number, text)
    except (EOFError, OSError, UnicodeError, lzma.LZMAError, zlib.error) as error:
        where = f"after line {number}" if number else "before its first line could be read"
        raise ValueError(
            f"the file is cut off or damaged {where} ({error}); download or save it again"
        ) from error


def quote(value: object) -> str:
    """A value from a file as it appears in a message: quoted, short and on one line."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"


def _respell(text: str) -> str:
    """Read a line that is not UTF-8 as Windows-1252, and undo typographic characters."""
    raw = text.encode("utf-8", "surrogateescape")
    try:
        text = raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "backslashreplace")
    return text.translate(_TYPOGRAPHY)
