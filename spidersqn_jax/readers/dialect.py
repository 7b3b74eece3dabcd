"""The form of a CSV file: its separator, title, header and decimal mark."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spidersqn_jax.readers.labels import is_missing, to_number
from spidersqn_jax.readers.table import Layout
from spidersqn_jax.readers.text import Line, quote

# The comma is last because a file with another separator may also have decimal commas.
SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
# Excel's '#N/A' and '#DIV/0!', and a column named '#', do not start a comment.
_NO_DATA = re.compile(r'\s*#(?!N/A|[A-Z/0]+[!?]|[,;\t|])|"?sep=.?"?\s*$|[\s,;|"]*$')
_OPEN_QUOTE = re.compile(r'(^|[\t;|,])\s*"([^"]|"")*$')
_ASK_HEADER = "say which with --header or --no-header (header=)"


class Sheet(NamedTuple):
    """The rows of data, and what is needed to parse them. No row has over `width` cells."""

    rows: list[Line]
    names: list[str] | None
    width: int
    separator: str
    decimal: str


def inspect(lines: Iterable[Line], layout: Layout) -> Sheet:
    """Work out the form of a file, and refuse one that could be read in two ways."""
    rows = list(_records(lines))
    if not rows:
        raise ValueError("the file has no rows of data")
    separator = next((mark for mark in SEPARATORS if _usual_width(rows, mark) > 1), None)
    if separator is None:
        separator = "\t"
        rows = [Line(number, "\t".join(text.split())) for number, text in rows]
    rows = [Line(number, text.rstrip(separator + " ")) for number, text in rows]
    width = _usual_width(rows, separator)
    names, start = _header(rows[:_SAMPLE_LINES], separator, width, layout)
    rows, width = rows[start:], max(width, len(names or ()))
    if not rows:
        raise ValueError("the file has no rows of numbers")
    if width < 2:
        raise ValueError(
            f"line {rows[0].number} has one column; a label and at least one feature are needed"
        )
    for row in rows:
        if row.text.count(separator) >= width and (count := len(cells(row, separator))) > width:
            raise ValueError(
                f"line {row.number} has {count} cells where {width} are expected; look for a "
                f"stray {separator!r} in it, or for missing values in the other rows"
            )
    return Sheet(rows, names, width, separator, layout.decimal or _decimal(rows, separator))


def cells(line: Line, separator: str) -> list[str]:
    """The cells of a line, unquoted and trimmed."""
    try:
        row = next(csv.reader([line.text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {line.number} is not CSV ({error})") from error
    return [cell.strip() for cell in row]


def _records(lines: Iterable[Line]) -> Iterator[Line]:
    """Drop comments and empty rows, and join the lines of a quoted cell that spans several."""
    remaining = iter(lines)
    for number, text in remaining:
        if _NO_DATA.match(text):
            continue
        if text.count('"') % 2 and _OPEN_QUOTE.search(text):
            for line in itertools.islice(remaining, _SAMPLE_LINES):
                text += " " + line.text
                if line.text.count('"') % 2:
                    break
            else:
                raise ValueError(f"line {number} opens a quotation mark that is never closed")
        yield Line(number, text)


def _usual_width(rows: list[Line], separator: str) -> int:
    # Backwards, so that a tie goes to the data and not to a title.
    return statistics.mode(len(cells(row, separator)) for row in rows[:_SAMPLE_LINES][::-1])


def _is_number(cell: str) -> bool:
    return to_number(cell.replace(",", ".")) is not None


def _header(
    lines: list[Line], separator: str, width: int, layout: Layout
) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the position of the first row of data."""
    rows = [cells(line, separator) for line in lines]
    numeric = [any(map(_is_number, row)) for row in rows]
    first = next((i for i, row in enumerate(rows) if numeric[i] and len(row) >= width), None)
    if first is None:
        # Nothing tells names from data here; reading the cells will say what is wrong.
        return (None, 0) if layout.header is False else (rows[0], 1)
    # A short row with a number in it is data with a value missing, never a title.
    start = numeric.index(True)
    if layout.header is False:
        return None, start
    above = [i for i in range(first) if not numeric[i] and sum(map(bool, rows[i])) > 1]
    if full := [i for i in above if len(rows[i]) >= width]:
        named = [i for i in full if layout.label in rows[i]]
        return rows[(named or full)[-1]], full[-1] + 1
    if layout.header or _has_numbered_names(lines[first], rows[first:], layout):
        return rows[first], first + 1
    if above:
        raise ValueError(
            f"line {lines[above[-1]].number} has {len(rows[above[-1]])} names for {width} "
            "columns; name every column, or if it is a title give --no-header (header=False)"
        )
    return None, start


def _has_numbered_names(line: Line, rows: list[list[str]], layout: Layout) -> bool:
    """Whether the first of `rows`, which has numbers in it, is a header such as `0,1,2,label`."""
    row, *below = rows
    numbers = [cell for cell in row if _is_number(cell)]
    counting = any(numbers == [str(i + k) for i in range(len(numbers))] for k in (0, 1))
    columns = list(itertools.zip_longest(*below, fillvalue=""))
    words = [
        (cell, column)
        for cell, column in zip(row, columns, strict=False)
        if not (_is_number(cell) or is_missing(cell) or cell in column)
    ]
    if any(cell == layout.label for cell, _ in words):
        return True
    over_numbers = [cell for cell, column in words if all(map(_is_number, column))]
    if len(over_numbers) > len(numbers) or (over_numbers and counting and len(numbers) > 1):
        return True
    if over_numbers:
        raise ValueError(
            f"line {line.number} has numbers and also {quote(over_numbers[0])}, so it is a header "
            f"or a faulty row; {_ASK_HEADER}"
        )
    # pandas numbers unnamed columns from 0.
    if counting and numbers[0] == "0" and len(numbers) > 2 and (words or numbers == row):
        raise ValueError(f"line {line.number} could be column numbers or data; {_ASK_HEADER}")
    return False


def _decimal(rows: list[Line], separator: str) -> str:
    """A comma if the numbers have one that cannot be a thousands separator, else a point."""
    doubtful = None
    for row in rows:
        if ('"' if separator == "," else ",") not in row.text:
            continue
        for cell in cells(row, separator):
            if "," in cell and _is_number(cell):
                # Semicolons are what spreadsheets write where the comma is the decimal mark.
                if separator == ";" or not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
                    return ","
                doubtful = doubtful or (row.number, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: the comma in {quote(doubtful[1])} could mark decimals or "
            "thousands; give --decimal , (decimal=','), or save it without thousands separators"
        )
    return "."
