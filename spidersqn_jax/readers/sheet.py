"""The rows of a CSV file, and what is needed to parse them and to name a cell."""

import bisect
import dataclasses
import functools
import io
import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, Self, TypeAlias

from spidersqn_jax.extras import require
from spidersqn_jax.readers import records
from spidersqn_jax.readers.cells import Distinct, distinct
from spidersqn_jax.readers.text import Block, Line, lines_of, quote

# Of pandas, which is optional.
Frame: TypeAlias = Any
Series: TypeAlias = Any

# With these as its only words, a column of numbers is still read at pandas' speed.
_COMMON_GAPS = ["", "NA", "N/A", "n/a", "NaN", "nan", "?", "NULL", "null", "#N/A"]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """No row has over `width` cells.

    Attributes:
        rows: The first rows of data, or all of them.
        rest: The lines that follow those, if each is a row as it stands. They are left in blocks,
            since Python would take longer over them than pandas takes to parse them.
    """

    rows: list[Line]
    names: list[str] | None
    width: int
    separator: str
    rest: Sequence[Block] = ()

    @functools.cached_property
    def count(self) -> int:
        return len(self.rows) + sum(len(block.ends) for block in self.rest)

    def line(self, row: int) -> Line:
        if row < len(self.rows):
            return self.rows[row]
        number = self.rest[0].number + int(row) - len(self.rows)
        block = self.rest[bisect.bisect(self.rest, number, key=lambda x: x.number) - 1]
        return block.line(number - block.number)

    def lines(self) -> Iterator[Line]:
        return itertools.chain(self.rows, lines_of(self.rest))

    def has(self, mark: str) -> bool:
        """Whether any row does."""
        in_rest = any(mark.encode() in block.data for block in self.rest)
        return in_rest or any(mark in row.text for row in self.rows)

    def without(self, rows: Collection[int]) -> Self:
        kept = [line for row, line in enumerate(self.lines()) if row not in rows]
        return dataclasses.replace(self, rows=kept, rest=())

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return quote(self.names[column]) if self.names and self.names[column] else str(column)

    def place(self, row: int, column: int) -> str:
        """A cell as a message names it."""
        return f"line {self.line(row).number}, column {self.title(column)}"

    def cells(self, row: int) -> list[str]:
        found = records.cells(self.line(row), self.separator)
        return found + [""] * (self.width - len(found))

    def frame(self, decimal: str) -> Frame:
        """With a column of numbers wherever pandas finds one."""
        return self._parse(decimal=decimal, keep_default_na=False, na_values=_COMMON_GAPS)

    def spellings(self, frame: Frame, columns: Iterable[int]) -> dict[int, Distinct]:
        """The cells of some `columns`. They are parsed again if the `frame` lacks their text."""
        factorize = require("pandas", "cli").factorize
        found = {i: factorize(frame[i], use_na_sentinel=False) for i in columns}
        if lost := {i for i in found if not all(isinstance(x, str) for x in found[i][1])}:
            texts = self._parse(usecols=lost, dtype=object, na_filter=False)
            found |= {i: factorize(texts[i]) for i in lost}
        trimmed = {i: (distinct(values.tolist()), which) for i, (which, values) in found.items()}
        return {i: Distinct(x.spellings, x.which[which]) for i, (x, which) in trimmed.items()}

    def _parse(self, **options: object) -> Frame:
        pandas = require("pandas", "cli")
        # Given a header as wide as the table, pandas pads the short rows with empty cells.
        header = self.separator.join(map(str, range(self.width)))
        top = "\n".join([header, *(row.text for row in self.rows), ""]).encode()
        with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
            frame = pandas.read_csv(
                _Joined([top, *(block.data for block in self.rest)]),
                sep=self.separator,
                # pandas is a third slower with these two, so they are set only where they matter.
                skipinitialspace=self.has(" "),
                skip_blank_lines=all(row.text.strip() for row in self.rows),
                **options,
            )
        return frame.rename(columns=int)


def is_parsed(series: Series) -> bool:
    """Whether pandas has read it as numbers."""
    return series.dtype.kind in "biuf"


class _Joined:
    """Pieces as one file, with no copy of them all. pandas would decode a binary file of `io`."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = map(io.BytesIO, pieces)
        self._piece = io.BytesIO()

    def read(self, size: int) -> bytes:
        if not (data := self._piece.read(size)):
            self._piece = next(self._pieces, self._piece)
        return data or self._piece.read(size)

    def __iter__(self) -> Iterator[bytes]:
        return itertools.chain(self._piece, itertools.chain.from_iterable(self._pieces))
