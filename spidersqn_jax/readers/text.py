"""Decompression and decoding: the one place where a file's bytes become lines."""

import bz2
import codecs
import gzip
import itertools
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from spidersqn_jax.readers import limits

_ARCHIVES: dict[bytes, ModuleType] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]": bz2, rb"\xfd7zXZ": lzma}
# Spreadsheets and word processors type these for a space, a minus sign, or nothing.
_TYPOGRAPHY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None}
)


# A file is read in pieces of so many bytes, which stay in the cache.
PIECE = 2**18
_BLANK = re.compile(rb"\s*")


class Line(NamedTuple):
    """A line without its ending, and its position in the file, from 1."""

    number: int
    text: str


class Block(NamedTuple):
    """Whole lines in UTF-8, the position of the first, and where the line feed of each stands."""

    number: int
    data: bytes
    ends: np.ndarray

    @classmethod
    def of(cls, number: int, data: bytes) -> Self:
        return cls(number, data, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")))

    def line(self, index: int) -> Line:
        start = self.ends[index - 1] + 1 if index else 0
        return Line(self.number + index, self.data[start : self.ends[index]].decode())


def read_blocks(path: Path) -> Iterator[Block]:
    """Yield a file's text. Compression and encoding are told from the content."""
    number, unfinished, blank = 1, bytearray(), 0
    try:
        for piece in _pieces(path):
            # Any other line is shorter than a piece.
            if len(unfinished) + (piece.find(b"\n") + 1 or len(piece)) > limits.MAX_LINE_BYTES:
                raise ValueError(
                    f"line {number} is longer than the limit of {limits.MAX_LINE_BYTES // 2**20} "
                    "MiB; give each row a line of its own, or save the arrays as .npz"
                )
            if (null := piece.find(b"\0")) >= 0:
                number += piece.count(b"\n", 0, null)
                raise ValueError(
                    f"line {number} holds binary data; the formats read are LIBSVM text "
                    "and CSV (plain, .gz, .bz2 or .xz) and .npz"
                )
            blank = blank + piece.count(b"\n") if _BLANK.fullmatch(piece) else 0
            if blank > limits.MAX_BLANK_LINES:
                raise ValueError(
                    f"by line {number} it has more blank lines in a row than the limit of "
                    f"{limits.MAX_BLANK_LINES:,}; remove them"
                )
            if end := piece.rfind(b"\n") + 1:
                block = Block.of(number, _tidy(b"".join([unfinished, memoryview(piece)[:end]])))
                number, unfinished = number + len(block.ends), bytearray()
                yield block
            unfinished += piece[end:]
    except (EOFError, OSError, UnicodeError, lzma.LZMAError, zlib.error) as error:
        where = f" after line {number - 1}" if number > 1 else ""
        raise ValueError(
            f"the file is cut off or damaged{where} ({error}); download or save it again"
        ) from error
    if unfinished:
        yield Block.of(number, _tidy(bytes(unfinished + b"\n")))


def lines_of(blocks: Iterable[Block]) -> Iterator[Line]:
    for number, data, _ in blocks:
        yield from map(Line._make, enumerate(data.decode().split("\n")[:-1], number))


def split(blocks: Iterator[Block], count: int) -> tuple[list[Line], Iterator[Block]]:
    """The first `count` lines, and the rest."""
    head: list[Line] = []
    for block in blocks:
        wanted = count - len(head)
        head += map(block.line, range(min(wanted, len(block.ends))))
        if len(block.ends) > wanted:
            rest = Block.of(count + 1, block.data[block.ends[wanted - 1] + 1 if wanted else 0 :])
            return head, itertools.chain([rest], blocks)
    return head, blocks


def quote(value: object) -> str:
    """A value from a file as it appears in a message: quoted, short and on one line."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _pieces(path: Path) -> Iterator[bytes]:
    """With a line feed for every line ending, and in UTF-8 if it was UTF-16 or UTF-32."""
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(0)
        kind = next((x for magic, x in _ARCHIVES.items() if re.match(magic, start)), None)
        with kind.open(file) if kind else file as stream:
            encoding, after_return = _encoding(stream.read(64)), False
            stream.seek(0)
            pieces: Iterator[bytes] = iter(lambda: stream.read(PIECE), b"")
            if encoding != "utf-8":
                texts = codecs.iterdecode(pieces, encoding, "surrogateescape")
                pieces = (text.encode("utf-8", "surrogateescape") for text in texts)
            for piece in pieces:
                piece = piece.removeprefix(b"\n") if after_return else piece
                after_return = piece.endswith(b"\r")
                piece = _with_line_feeds(piece) if b"\r" in piece else piece
                if kind and stream.tell() > limits.MAX_PACKING * file.tell():
                    _check_size(path, kind)
                    kind = None
                yield piece


def _with_line_feeds(piece: bytes) -> bytes:
    """A search for one byte is several times quicker than that for two."""
    codes = np.frombuffer(piece, np.uint8)
    if ((codes[:-1] == ord("\r")) > (codes[1:] == ord("\n"))).any():
        return piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return piece.replace(b"\r", b"") + b"\n" * piece.endswith(b"\r")


def _check_size(path: Path, kind: ModuleType) -> None:
    """Of a tightly packed archive. To count its bytes is far quicker than to parse them."""
    with kind.open(path) as stream:
        while stream.read(PIECE):
            limits.check_unpacked_size(stream.tell(), path.stat().st_size)


def _tidy(data: bytes) -> bytes:
    if data.isascii() and b"\x1a" not in data:
        return data
    # DOS programs end a file with Ctrl-Z.
    lines = ((x if x.isascii() else _respell(x)).rstrip(b"\x1a") for x in data.split(b"\n"))
    return b"\n".join(lines)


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


def _respell(line: bytes) -> bytes:
    """Read a line that is not UTF-8 as Windows-1252, and undo typographic characters."""
    try:
        text = line.decode("utf-8")
    except UnicodeDecodeError:
        text = line.decode("cp1252", "backslashreplace")
    return text.translate(_TYPOGRAPHY).encode()
