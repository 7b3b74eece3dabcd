"""Readers of data files. Internal: `datasets.load` is the public way in."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spidersqn_jax.readers import delimited, libsvm, npz, records
from spidersqn_jax.readers.table import Layout, Table
from spidersqn_jax.readers.text import Line, lines_of, read_blocks, split

# The fields of a `Layout` that users set, and the format that each is for.
OPTIONS = dict.fromkeys(("label", "ignore", "header", "decimal", "day_first"), "CSV")
OPTIONS["zero_based"] = "LIBSVM"
# So many characters of a line show its format.
_SHOWN = 10_000
_LIBSVM_ROW = re.compile(r"\s*(\S+\s+)?(qid|-?\d+):[^\s:;]*(\s|$)")


def read(path: Path, layout: Layout, dtype: np.dtype) -> Table:
    """Read a file of any supported format, which is told from its content."""
    if path.exists() and not path.is_file():
        raise ValueError("this is a folder, pipe or device; give the path of a data file")
    with path.open("rb") as file:
        is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
    if is_zip:
        return npz.read(path, layout, dtype)
    head, rest = split(read_blocks(path), 2 * records.SAMPLE_LINES)
    if _is_delimited(path, head, layout):
        return delimited.read(head, rest, layout, dtype)
    return libsvm.read(itertools.chain(head, lines_of(rest)), layout, dtype)


def check_options(layout: Layout, table: Table) -> None:
    """Refuse an option that was given in `layout` and means nothing for the file's format."""
    for option, wanted in OPTIONS.items():
        if getattr(layout, option) is not None and table.format != wanted:
            raise ValueError(
                f"--{option.replace('_', '-')} ({option}=) is for {wanted} files, and this one "
                f"is {table.format}; leave it out"
            )


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError` in the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _is_delimited(path: Path, head: list[Line], layout: Layout) -> bool:
    texts = [text for line in head if (text := line.text[:_SHOWN].partition("#")[0].strip())]
    named_csv = bool({".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes})
    # Times of day look like index:value, but have a header or a separator before them.
    has_header = bool(texts) and re.fullmatch(r"[^\d:]+[\t;|,][^:]*", texts[0])
    rows = (text for text in texts if not re.match(r"\S*[;|]", text))
    is_libsvm = lambda text: _LIBSVM_ROW.match(text) and not (named_csv and "," in text)
    if not has_header and any(map(is_libsvm, rows)):
        return False
    has_columns = re.compile(rf"[{records.SEPARATORS}]|\s[-+.\d]+(\s|$)")
    texts = texts or [line.text[:_SHOWN] for line in head]
    return named_csv or bool(layout.columns) or any(map(has_columns.search, texts))
