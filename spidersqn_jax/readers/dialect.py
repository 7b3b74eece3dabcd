"""The form of a CSV file: its separator, title, header and decimal mark."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterable

import numpy as np

from spidersqn_jax.readers import header, notation, records
from spidersqn_jax.readers.cells import is_number, is_word
from spidersqn_jax.readers.limits import MAX_COLUMNS
from spidersqn_jax.readers.notation import Evidence
from spidersqn_jax.readers.records import SAMPLE_LINES, SEPARATORS, cells, trimmed, usual_width
from spidersqn_jax.readers.sheet import Sheet
from spidersqn_jax.readers.table import Layout
from spidersqn_jax.readers.text import Block, Line, lines_of, quote

# So many rows and columns show the decimal mark with which pandas tries them all.
SAMPLE_ROWS, SAMPLE_COLUMNS = 20, 100


def inspect(head: list[Line], rest: Iterable[Block], layout: Layout) -> Sheet:
    """Work out the form of a file, and refuse one that could be read in two ways."""
    if wide := next(
        (x for x in head if max(map(x.text.count, " " + SEPARATORS)) >= MAX_COLUMNS), None
    ):
        raise ValueError(
            f"line {wide.number} has more columns than the limit of {MAX_COLUMNS:,}; save the "
            "data as LIBSVM or .npz"
        )
    if not (blocks := _without_blank_end(list(rest))):
        return _inspect(head, layout)
    with contextlib.suppress(ValueError):  # all the lines will tell whether it is a fault
        sheet = _inspect(head, layout)
        if _has_only_rows(blocks, sheet, head):
            return dataclasses.replace(sheet, rest=blocks)
    return _inspect([*head, *lines_of(blocks)], layout)


def evidence(sheet: Sheet, layout: Layout) -> Evidence:
    """Of the way in which it writes numbers and dates."""
    rows = (sheet.cells(row)[:SAMPLE_COLUMNS] for row in range(min(sheet.count, SAMPLE_ROWS)))
    shown = notation.commonest(map(notation.mark_of, zip(*rows, strict=True)))
    decimal, notations = layout.decimal, layout.columns.notations if layout.columns else {}
    if layout.columns and not notations:
        decimal = decimal or _decimal(sheet)
    trained = frozenset(x.mark for x in notations.values()) & {".", ","}
    return Evidence(sheet.separator, decimal, layout.day_first, shown, trained)


def _without_blank_end(blocks: list[Block]) -> list[Block]:
    if not blocks:
        return []
    *others, last = blocks
    data = last.data.rstrip(b"\n")
    return [*others, Block.of(last.number, data + b"\n")] if data else others


def _has_only_rows(blocks: list[Block], sheet: Sheet, head: list[Line]) -> bool:
    """Whether each line has as many separators and quotes as the last of the `head`, a full row."""
    last, mark = head[-1], sheet.separator
    is_full = sheet.rows[-1] == trimmed(last, mark) and len(cells(last, mark)) == sheet.width > 1
    if not is_full or last.text.count('"') % 2 or any(map(records.is_marked, sheet.rows)):
        return False
    above = [x.text.encode() for x in head if x.number < sheet.rows[0].number and x.text][-3:]
    # A comment, an empty row, or the header again; and the bytes with which those may start.
    odd = re.compile(b"|".join([rb'\s*#|[\s,;|"]*$', *(re.escape(x) + b"$" for x in above)]))
    suspect = np.isin(np.arange(256), list(b' \t#,;|"' + b"".join(x[:1] for x in above)))

    def is_regular(block: Block) -> bool:
        codes, starts = np.frombuffer(block.data, np.uint8), np.r_[0, block.ends[:-1] + 1]
        for sign in (mark, '"'):
            if (count := last.text.count(sign)) or sign.encode() in block.data:
                # The sums by line are quick in one byte, and the total shows one that overflowed.
                flags = codes == ord(sign)
                by_line = np.add.reduceat(flags.view(np.uint8), starts, dtype=np.uint8)
                if (by_line != count % 256).any() or np.count_nonzero(flags) != count * len(starts):
                    return False
        spans = np.c_[starts, block.ends][suspect[codes[starts]]].tolist()
        return not any(odd.match(block.data, *span) for span in spans)

    return all(map(is_regular, blocks))


def _inspect(lines: Iterable[Line], layout: Layout) -> Sheet:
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
    return Sheet(rows, names, width, separator)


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


def _decimal(sheet: Sheet) -> str:
    """For a model that has no notations, and so was trained with one mark for the whole file.

    That is a comma if the numbers have one that cannot be a thousands separator, else a point.
    """
    rows, separator = sheet.rows, sheet.separator
    if separator == ",":  # there a quoted '1,2' may be a list, and the other numbers tell
        numbers = [x for row in rows[:20] for x in cells(row, ",")[:100] if is_number(x)]
        if sum("." in x for x in numbers) > sum("," in x for x in numbers):
            return "."
    doubtful, sign = None, '"' if separator == "," else ","
    for row in sheet.lines() if sheet.has(sign) else ():
        if sign not in row.text:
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
