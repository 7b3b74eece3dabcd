"""The lines of a CSV file as rows of cells: quotes, comments and the separator."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence

from spidersqn_jax.readers.cells import amount, is_missing, is_number
from spidersqn_jax.readers.text import Line

# The comma is last because a file with another separator may also have decimal commas.
SEPARATORS = "\t;|,"
SAMPLE_LINES = 200
# Excel's '#N/A' and '#DIV/0!', and a column named '#', do not start a comment.
_MARKED = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|[,;\t|])")
_PROSE = re.compile(r"\s*#([ #]|$)")
_EMPTY = re.compile(r'[\s,;|"]*$')
_HINT = re.compile(r'"?sep=.?"?\s*$')
_OPEN_QUOTE = re.compile(r'(^|[\t;|,])\s*"([^"]|"")*$')


def is_marked(line: Line) -> bool:
    """Whether it starts as a comment does."""
    return bool(_MARKED.match(line.text))


def is_prose(line: Line) -> bool:
    """Whether it starts as a comment does, and not as a value such as '#1001'."""
    return bool(_PROSE.match(line.text))


def is_empty(line: Line) -> bool:
    """Whether it holds nothing but separators."""
    return bool(_EMPTY.match(line.text))


def join(lines: Iterable[Line]) -> Iterator[Line]:
    """Join the lines of a quoted cell that spans several."""
    remaining = iter(lines)
    for number, text in remaining:
        if _HINT.match(text):
            continue
        is_open = text.count('"') % 2 and _OPEN_QUOTE.search(text)
        if is_open and not (_PROSE.match(text) or _EMPTY.match(text)):
            for line in itertools.islice(remaining, SAMPLE_LINES):
                text += " " + line.text
                if line.text.count('"') % 2:
                    break
            else:
                raise ValueError(f"line {number} opens a quotation mark that is never closed")
        yield Line(number, text)


def cells(line: Line, separator: str) -> list[str]:
    """The cells of a line, unquoted and trimmed."""
    if '"' not in line.text:
        return [cell.strip() for cell in line.text.split(separator)]
    # Under the wrong separator, all of a wide row is one cell.
    limit = csv.field_size_limit(max(csv.field_size_limit(), len(line.text)))
    try:
        row = next(csv.reader([line.text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {line.number} is not CSV ({error})") from error
    finally:
        csv.field_size_limit(limit)
    return [cell.strip() for cell in row]


def trimmed(line: Line, separator: str) -> Line:
    """Without the empty cells at its end."""
    return Line(line.number, line.text.rstrip(separator + " "))


def usual_width(lines: Sequence[Line], separator: str) -> int:
    """The commonest number of cells."""
    # Backwards, so that a tie goes to the data and not to a title.
    return statistics.mode(len(cells(line, separator)) for line in lines[:SAMPLE_LINES][::-1])


def sample(lines: Sequence[Line]) -> list[Line]:
    """Lines that show the table's form: those that cannot be comments, if they hold any data."""
    plain = list(itertools.islice((x for x in lines if not is_marked(x)), SAMPLE_LINES))
    if len(plain) > 2 or any(re.search(r"(^|[\s;|,])[-+.]?\d", line.text) for line in plain):
        return plain
    return list(lines[-SAMPLE_LINES:])


def find_separator(lines: Sequence[Line]) -> str | None:
    """Of the marks that split most `lines`, the one that gives numbers, or else even rows."""
    widths = {mark: usual_width(lines, mark) for mark in SEPARATORS}

    def merit(mark: str) -> tuple[int, int]:
        rows = [row for line in lines[:20] if len(row := cells(line, mark)) == widths[mark]]
        numbers = sum(amount(cell) is not None for row in rows for cell in row[:100])
        return numbers, 0 if numbers else len(rows)

    return max((mark for mark in SEPARATORS if widths[mark] > 1), key=merit, default=None)


def holds_numbers(column: Iterable[str]) -> bool:
    """Whether most of the cells that are not gaps are numbers."""
    return sum(1 if is_number(cell) else -1 for cell in column if not is_missing(cell)) > 0


def without_comments(lines: Sequence[Line], examples: list[Line], separator: str) -> list[Line]:
    """A line that starts with '#' is data if it has the shape of the `examples`."""
    if not any(map(is_marked, lines)):
        return list(lines)
    width = usual_width([trimmed(line, separator) for line in examples], separator)
    table = [cells(line, separator) for line in examples]
    columns = itertools.zip_longest(*table[len(table) > 1 :], fillvalue="")
    numeric = [i for i, column in enumerate(columns) if i and holds_numbers(column)]
    widths = range(width, max(map(len, table)) + 1)

    def is_data(line: Line) -> bool:
        row = cells(line, separator)
        if len(row) not in widths:
            return False
        if filled := [row[i] for i in numeric if i < len(row) and not is_missing(row[i])]:
            return any(map(is_number, filled))
        return not is_prose(line)

    kept = [line for line in lines if not is_marked(line) or is_data(line)]
    # What stands above a row of names is no data, whatever its shape.
    plain = (line for line in kept[:SAMPLE_LINES] if not is_marked(line))
    full = (line for line in plain if len(cells(trimmed(line, separator), separator)) >= width)
    top = next(full, None)
    if numeric and top and all(map(_is_name, cells(top, separator))):
        return [line for line in kept if line.number > top.number or not is_marked(line)]
    return kept


def _is_name(cell: str) -> bool:
    return not is_number(cell) and (cell == "" or not is_missing(cell))
