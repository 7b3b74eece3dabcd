"""The form of a CSV file: its separator, title, header and decimal mark."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from spidersqn_jax.readers import header, records
from spidersqn_jax.readers.cells import is_number, is_word
from spidersqn_jax.readers.records import SAMPLE_LINES, cells, trimmed, usual_width
from spidersqn_jax.readers.table import Layout
from spidersqn_jax.readers.text import Line, quote


class Sheet(NamedTuple):
    """The rows of data, and what is needed to parse them. No row has over `width` cells."""

    rows: list[Line]
    names: list[str] | None
    width: int
    separator: str
    decimal: str

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return quote(self.names[column]) if self.names and self.names[column] else str(column)

    def place(self, row: int, column: int) -> str:
        """A cell as a message names it."""
        return f"line {self.rows[row].number}, column {self.title(column)}"

    def text(self, row: int, column: int) -> str:
        """What a cell holds."""
        return (cells(self.rows[row], self.separator) + [""] * self.width)[column]


def inspect(lines: Iterable[Line], layout: Layout) -> Sheet:
    """Work out the form of a file, and refuse one that could be read in two ways."""
    every = list(records.join(lines))
    filled = [line for line in every if not records.is_empty(line)]
    if not filled:
        raise ValueError("the file has no rows of data")
    comments = list(itertools.takewhile(records.is_marked, filled))
    separator, filled = _separated(filled, layout)
    rows = records.without_comments(filled, records.sample(filled), separator)
    if not rows:
        raise ValueError("the file has no rows of data")
    room = usual_width(rows, separator)
    rows = [trimmed(row, separator) for row in rows]
    width = usual_width(rows, separator)
    names, start = header.find(rows[:SAMPLE_LINES], separator, width, layout)
    above, rows = rows[:start], rows[start:]
    if names and any(map(is_word, names)):
        _refuse_repeats(above[-1], rows)
    if names is None:
        width = _width_with_gaps(rows, separator, width, room, layout)
        if rows and layout.header is not False:
            comments = [line for line in comments if line.number < rows[0].number]
            names = header.behind_hash(comments, separator, width, layout)
    elif records.is_marked(Line(0, names[0])) and filled[0].text.lstrip().startswith("#"):
        names[0] = names[0].lstrip("# ")
    width = max(width, len(names or ()))
    if layout.new_rows:
        top = above[-1].number if above else 0
        rows = sorted(rows + _empty_rows(every, top, filled[-1].number, width, layout.raw))
    _check_widths(rows, separator, width, layout)
    return Sheet(rows, names, width, separator, layout.decimal or _decimal(rows, separator))


def _separated(lines: list[Line], layout: Layout) -> tuple[str, list[Line]]:
    """The separator, and the `lines`, with tabs for the spaces if those are all that there is."""
    examples = records.sample(lines)
    if cells(examples[0], "\t") == layout.feature_names and len(layout.feature_names) == 1:
        return "\t", lines  # one column, whose cells may have spaces and commas
    if separator := records.find_separator(examples):
        return separator, lines
    return "\t", [Line(number, re.sub(r"(?<!^#)\s+", "\t", text.strip())) for number, text in lines]


def _width_with_gaps(
    rows: list[Line], separator: str, width: int, room: int, layout: Layout
) -> int:
    """Without a header: whether the usual empty cells at the end, up to `room`, are gaps."""
    if layout.columns and width < layout.columns.width <= room:
        return layout.columns.width
    if room == width or not layout.raw:
        return width
    return min(room, max((len(cells(row, separator)) for row in rows), default=width))


def _empty_rows(lines: list[Line], top: int, last: int, width: int, raw: bool) -> list[Line]:
    """Rows under line `top` that are all gaps. After the `last` full one, only `raw` ones count."""

    def is_row(line: Line) -> bool:
        if line.text.strip(" "):
            return raw or line.number < last
        return width == 1 and line.number < last  # a single column has no separator to show

    empty = (line for line in lines if line.number > top and records.is_empty(line))
    return [Line(line.number, "") for line in empty if is_row(line)]


def _refuse_repeats(names: Line, rows: list[Line]) -> None:
    if again := next((row for row in rows if row.text == names.text), None):
        raise ValueError(
            f"line {again.number} repeats the header; remove it, or if line {names.number} is "
            "data give --no-header (header=False)"
        )


def _check_widths(rows: list[Line], separator: str, width: int, layout: Layout) -> None:
    if not rows:
        raise ValueError("the file has no rows of data")
    if width < 2 and not layout.new_rows:
        raise ValueError(
            f"line {rows[0].number} has one column; a label and at least one feature are needed"
        )
    for row in rows:
        if row.text.count(separator) >= width and (count := len(cells(row, separator))) > width:
            raise ValueError(
                f"line {row.number} has {count} cells where {width} are expected; look for a "
                f"stray {separator!r} in it, or for missing values in the other rows"
            )


def _decimal(rows: list[Line], separator: str) -> str:
    """A comma if the numbers have one that cannot be a thousands separator, else a point."""
    if separator == ",":  # there a quoted '1,2' may be a list, and the other numbers tell
        numbers = [x for row in rows[:20] for x in cells(row, ",")[:100] if is_number(x)]
        if sum("." in x for x in numbers) > sum("," in x for x in numbers):
            return "."
    doubtful = None
    for row in rows:
        if ('"' if separator == "," else ",") not in row.text:
            continue
        for cell in cells(row, separator):
            if "," in cell and is_number(cell):
                # Semicolons are what spreadsheets write where the comma is the decimal mark.
                if separator == ";" or not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
                    return ","
                doubtful = doubtful or (row.number, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: the comma in {quote(doubtful[1])} could mark decimals or "
            "thousands; give --decimal , (decimal=','), or for thousands --decimal . and --prepare"
        )
    return "."
