"""LIBSVM text, on scikit-learn's reader.

That reader takes numeric labels and sorted indices only, and its errors name no line. So it gets
the file in chunks, without the labels, and a chunk that it refuses is gone through line by line.
"""

import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.readers import cells, limits, storage
from spidersqn_jax.readers.labels import LabelTexts
from spidersqn_jax.readers.table import Layout, Matrix, Table
from spidersqn_jax.readers.text import Line, quote

_CHUNK_LINES = 2048


def read(lines: Iterable[Line], layout: Layout, dtype: np.dtype) -> Table:
    """Read rows of the form `label [qid:N] index:value ...`."""
    first_index = 1 if layout.zero_based is False else 0
    rows = _rows(lines, layout.new_rows)
    texts, numbers, chunks = [], [], []
    while chunk := list(itertools.islice(rows, _CHUNK_LINES)):
        texts += [label for label, _ in chunk]
        numbers += [line.number for _, line in chunk]
        chunks.append(_read_chunk([line for _, line in chunk], first_index, dtype))
    if not chunks:
        raise ValueError("the file has no rows of data")
    indices = np.concatenate([chunk.indices for chunk in chunks])
    if not len(indices) and not layout.new_rows:
        raise ValueError("no row has a feature; expected lines such as '1 3:0.5 7:1', or CSV")
    zero_based = bool((indices == 0).any()) if layout.zero_based is None else layout.zero_based
    if not zero_based:
        indices -= 1
    starts = np.cumsum(np.concatenate([[0], *(np.diff(chunk.indptr) for chunk in chunks)]))
    values = np.concatenate([chunk.data for chunk in chunks])
    features = storage.csr(values, indices, starts, int(indices.max(initial=0)) + 1)
    features.eliminate_zeros()
    return Table(
        features,
        LabelTexts.of(texts, lambda row: f"line {numbers[row]}") if any(texts) else None,
        "LIBSVM",
        dataclasses.replace(layout, zero_based=zero_based),
    )


def _rows(lines: Iterable[Line], unlabelled: bool) -> Iterator[tuple[str, Line]]:
    """Yield each row's label and the rest of its line, without comments."""
    for number, text in lines:
        if not (fields := text.partition("#")[0].split(None, 1)):
            continue
        if unlabelled and ":" in fields[0]:
            fields = ["", " ".join(fields)]
        label = fields[0]
        if ":" in label:
            raise ValueError(f"line {number} starts with {quote(label)}; put the label first")
        if "," in label:
            raise ValueError(
                f"line {number}: the label {quote(label)} has a comma; "
                "give each row one label, and write decimals with a point"
            )
        yield label, Line(number, "".join(fields[1:]))


def _read_chunk(lines: list[Line], first_index: int, dtype: np.dtype) -> Matrix:
    try:
        chunk = _parse((line.text for line in lines), dtype)
        in_range = (first_index <= chunk.indices) & (chunk.indices <= limits.MAX_FEATURES)
        if in_range.all() and np.isfinite(chunk.data).all():
            return chunk
    except (ValueError, OverflowError):
        pass
    return _parse((_check_and_sort(line, first_index, dtype) for line in lines), dtype)


def _parse(texts: Iterable[str], dtype: np.dtype) -> Matrix:
    file = io.BytesIO("".join(f"0 {text}\n" for text in texts).encode())
    load = require("sklearn.datasets", "cli").load_svmlight_file
    chunk, _ = load(file, dtype=dtype.type, zero_based=True)
    return storage.csr(chunk.data, chunk.indices, chunk.indptr, chunk.shape[1])


def _check_and_sort(line: Line, first_index: int, dtype: np.dtype) -> str:
    """The line's pairs in order of index, or an error that says what is wrong with them."""
    largest = float(np.finfo(dtype).max)
    pairs: dict[int, float] = {}
    for field in line.text.split():
        if field.startswith("qid:"):
            continue
        digits, colon, text = field.partition(":")
        value = cells.to_number(text)
        if not colon or not re.fullmatch(r"[-+]?[0-9]{1,100}", digits):
            cause = "is not of the form index:value, such as 3:0.5"
        elif (index := int(digits)) > limits.MAX_FEATURES:
            cause = f"is over the limit of {limits.MAX_FEATURES:,} features; renumber them"
        elif index < 0:
            cause = "has a negative index; number the features from 0 or 1"
        elif index < first_index:
            cause = (
                "has index 0, but indices are taken to start at 1; number training and test "
                "files alike, and if they start at 0 give --zero-based (zero_based=True)"
            )
        elif index in pairs:
            cause = f"repeats index {index}; keep one value for it"
        elif cells.is_missing(text):
            cause = "has a missing value; fill it in or remove the pair"
        elif value is None:
            cause = "has a value that is not a number, such as 0.5 or 1e-3"
        elif abs(value) > largest:
            cause = f"is too large for {dtype}; rescale the feature"
        else:
            pairs[index] = value
            continue
        raise ValueError(f"line {line.number}: {quote(field)} {cause}")
    return " ".join(f"{index}:{pairs[index]!r}" for index in sorted(pairs))
