"""Where the names of a CSV file's columns stand, and where its data starts."""

import itertools
from collections.abc import Sequence

from spidersqn_jax.readers.cells import is_missing, is_number, is_word
from spidersqn_jax.readers.notation import is_value
from spidersqn_jax.readers.records import SEPARATORS, cells, holds_numbers
from spidersqn_jax.readers.table import Layout
from spidersqn_jax.readers.text import Line, quote

LABEL_NAMES = ("label", "labels", "target", "class")
_ASK = "say which with --header or --no-header (header=)"

Row = list[str]


def find(lines: list[Line], separator: str, width: int, layout: Layout) -> tuple[Row | None, int]:
    """The column names, if there are any, and the position of the first row of data."""
    rows = [cells(line, separator) for line in lines]
    named = next((i for i, row in enumerate(rows) if _has_known_names(row, layout)), None)
    above: list[int] = []
    first = start = len(rows)
    for i, row in enumerate(rows):
        if named is not None and i <= named:
            above.append(i)
        elif any(map(is_number, row)):
            # A short row with a number in it is data with a value missing, never a title.
            start = min(start, i)
            if len(row) >= width:
                first = i
                break
        elif sum(map(bool, row)) > 1 or len(row) >= width:
            has_header = any(len(rows[j]) >= width for j in above)
            if _is_data(row, rows[i + 1 :], has_header and len(row) >= width, layout):
                first, start = i, min(start, i)
                break
            above.append(i)
    if layout.header is False:
        return None, start if start < len(rows) else 0
    if full := [i for i in above if len(rows[i]) >= width]:
        # A row of units may stand under the names, with a word over only some columns.
        words = {i: sum(map(is_word, rows[i])) for i in full}
        last = max(reversed(full), key=lambda i: (2 * words[i] > width, words[i] > 0))
        return rows[last if named is None else named], max(full[-1], named or 0) + 1
    if first == len(rows):
        # Nothing tells names from data here; reading the cells will say what is wrong.
        return rows[0], 1
    if layout.header or _has_numbered_names(lines[first], rows[first:], layout):
        return rows[first], first + 1
    if above:
        raise ValueError(
            f"line {lines[above[-1]].number} has {len(rows[above[-1]])} names for {width} "
            "columns; name every column, or if it is a title give --no-header (header=False)"
        )
    return None, start


def behind_hash(comments: Sequence[Line], separator: str, width: int, layout: Layout) -> Row | None:
    """The last of the `comments` that has a name for each column, as `numpy.savetxt` writes it."""
    labels = {*LABEL_NAMES, "y", str(layout.label).casefold()}
    for number, text in reversed(comments):
        line = Line(number, text.strip().lstrip("#").strip())
        spaced = line.text.split()
        for mark in SEPARATORS:
            row = cells(line, mark) if mark in line.text else spaced
            # A sentence can have as many words by chance. Spaces come here as tabs.
            likely = separator == "\t" or (mark == separator and mark in line.text)
            likely |= bool(labels & {cell.casefold() for cell in row})
            if len(row) == width and all(map(is_word, row)) and (likely or width == 1):
                return row
    return None


def _has_known_names(row: Row, layout: Layout) -> bool:
    """Whether it names the column of labels, or most of the training file's features."""
    if layout.header is False:
        return False
    if isinstance(label := layout.label, str) and label in row and len(row) > 1:
        return is_word(label) or (label.isdecimal() and int(label) >= len(row))  # no position
    names = set(layout.feature_names)
    found = names.intersection(row)
    if not any(map(is_word, names)):
        return layout.columns is not None and tuple(row) == layout.columns.names
    return 2 * len(found) > len(names) and any(map(is_word, found))


def _columns(row: Row, below: list[Row]) -> list[tuple[str, tuple[str, ...]]]:
    """Each cell of `row` with those under it."""
    columns = itertools.zip_longest(row, *below, fillvalue="")
    return [(cell, tuple(column)) for cell, *column in columns]


def _is_data(row: Row, below: list[Row], has_header: bool, layout: Layout) -> bool:
    """Whether a row without numbers is data, and not a title, names or units."""
    words = [(cell, column) for cell, column in _columns(row, below) if is_word(cell)]
    if words and all(is_value(cell) and any(map(is_value, column)) for cell, column in words):
        return has_header or not any(holds_numbers(column) for _, column in words)
    over_numbers = any(holds_numbers(column) for _, column in words)
    seen_again = sum(cell in column for cell, column in words)
    if has_header:
        return set(row) != {"-"} and (not over_numbers or seen_again > 0)
    if over_numbers:
        return False
    if layout.columns and not layout.columns.names:
        return True
    gaps = sum(is_missing(cell) for cell in row if cell)
    return seen_again + gaps >= len(words) - seen_again


def _has_numbered_names(line: Line, rows: list[Row], layout: Layout) -> bool:
    """Whether the first of `rows` has numbers in it and is a header, such as `0,1,2,label`."""
    row, *below = rows
    row = [row[0].lstrip("# "), *row[1:]]  # '#1001' may head a column of numbers
    if not (numbers := [cell for cell in row if is_number(cell)]):
        return False
    counting = any(numbers == [str(i + k) for i in range(len(numbers))] for k in (0, 1))
    words = [(x, column) for x, column in _columns(row, below) if is_word(x) and x not in column]
    over_numbers = [
        cell
        for cell, column in words
        if any(map(is_number, column)) and not any(map(is_word, column))
    ]
    if len(over_numbers) > len(numbers) or (over_numbers and counting and len(numbers) > 1):
        return True
    if over_numbers:
        raise ValueError(
            f"line {line.number} has numbers and also {quote(over_numbers[0])}, so it is a header "
            f"or a faulty row; {_ASK}"
        )
    # pandas numbers unnamed columns from 0.
    if counting and numbers[0] == "0" and len(numbers) > 2 and (words or numbers == row):
        raise ValueError(f"line {line.number} could be column numbers or data; {_ASK}")
    return False
