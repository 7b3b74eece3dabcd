"""Readers of data files. Internal: `datasets.load` is the public way in."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spidersqn_jax.readers import delimited, dialect, libsvm, npz
from spidersqn_jax.readers.table import Layout, Table
from spidersqn_jax.readers.text import Line, read_lines

_LIBSVM_ROW = re.compile(r"\s*(\S+\s+)?(qid|-?\d+):[^\s:;]*(\s|$)")


def read(path: Path, layout: Layout, dtype: np.dtype) -> Table:
    """Read a file of any supported format, which is told from its content."""
    if path.exists() and not path.is_file():
        raise ValueError("this is a folder, pipe or device; give the path of a data file")
    with path.open("rb") as file:
        is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
    if is_zip:
        return npz.read(path, layout, dtype)
    lines = read_lines(path)
    head = list(itertools.islice(lines, 200))
    reader = delimited if _is_delimited(path, head) else libsvm
    return reader.read(itertools.chain(head, lines), layout, dtype)


def check_options(layout: Layout, table: Table) -> None:
    """Refuse an option that was given in `layout` and means nothing for the file's format."""
    formats = dict.fromkeys(("label", "ignore", "header", "decimal"), "CSV")
    formats["zero_based"] = "LIBSVM"
    for option, wanted in formats.items():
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


def _is_delimited(path: Path, head: list[Line]) -> bool:
    texts = [text for line in head if (text := line.text.partition("#")[0].strip())]
    named_csv = bool({".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes})
    if any(_LIBSVM_ROW.match(text) and not (named_csv and "," in text) for text in texts):
        return False
    has_columns = re.compile(rf"[{dialect.SEPARATORS}]|\s[-+.\d]+(\s|$)")
    return named_csv or any(has_columns.search(text) for text in texts)
