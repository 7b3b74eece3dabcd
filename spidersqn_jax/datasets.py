"""Data for the linear models of `losses`: files, and the paper's synthetic set."""

import numbers
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from spidersqn_jax import readers
from spidersqn_jax.readers import labels, limits, storage
from spidersqn_jax.readers.table import Layout, Matrix

__all__ = ["load", "synthetic"]


def load(
    path: str | os.PathLike[str],
    *,
    positive: float | str | None = None,
    n_features: int | None = None,
    sparse: bool | None = None,
    dtype: DTypeLike = np.float32,
    label: str | int | None = None,
    ignore: Sequence[str | int] = (),
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    zero_based: bool | None = None,
    split: Literal["train", "test"] = "train",
    day_first: bool | None = None,
) -> tuple[Matrix, np.ndarray]:
    r"""Read features and labels from a LIBSVM, CSV, TSV or .npz file.

    Format, compression (.gz, .bz2, .xz) and encoding are told from the content. Text files need
    the `cli` extra. Two label values become -1 and +1, with +1 for the greater number or for the
    word that is later in the alphabet. Other numeric labels are kept as they are. In CSV, an amount
    such as `$1,200` is a number, a date is its days since 1970, and a row of totals is left out.

    Args:
        path: The file.
        positive: The label that becomes +1; all others become -1.
        n_features: The number of columns to return: later ones are dropped, and absent ones are
            zero. Gives a test file the width of its training file.
        sparse: Whether to return a SciPy CSR array or a NumPy array. By default it is CSR only if
            a dense array would take over 256 MiB and be mostly zeros.
        dtype: `float32` or `float64`, for both features and labels.
        label: CSV: the column of labels, by name or by position from 0. By default the one named
            `label`, `target` or `class`, else the only column of words, else the last. If
            another column could be meant, a warning names both.
        ignore: CSV: columns to leave out, such as an identifier.
        header: CSV: whether a row of column names comes first. Detected by default.
        decimal: CSV: the decimal mark. Detected by default.
        zero_based: LIBSVM: whether indices start at 0. By default they do if index 0 occurs.
        split: .npz: which arrays to take if it holds both training and test data.
        day_first: CSV: whether 01/02/2024 is in February. By default the other dates must show it.

    Returns:
        Features of shape `(rows, n_features)` and labels of shape `(rows,)`.

    Raises:
        ValueError: The file is broken or ambiguous. The message names the line and the cause.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "mail.txt")
        ...     _ = path.write_text("spam 1:0.5 3:2\nham 2:1\n")
        ...     features, labels = sq.datasets.load(path)
        >>> features.tolist(), labels.tolist()
        ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], [1.0, -1.0])
    """
    dtype = _float_dtype(dtype)
    if n_features is not None:
        _check_count("n_features", n_features, limits.MAX_FEATURES)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    if split not in ("train", "test"):
        raise ValueError(f"split must be 'train' or 'test', got {split!r}.")
    path = Path(path).expanduser()
    ignored = (ignore,) if isinstance(ignore, str | int) else tuple(ignore)
    layout = Layout(
        label=label,
        ignore=ignored or None,
        header=header,
        decimal=decimal,
        zero_based=zero_based,
        day_first=day_first,
        split=split,
    )
    with readers.naming(path):
        table = readers.read(path, layout, dtype)
        readers.check_options(layout, table)
        for warning in table.warnings:
            warnings.warn(f"{path}: {warning}", stacklevel=2)
        assert table.labels
        targets = _targets(table.labels, positive, dtype)
        for warning in table.labels.doubts():
            warnings.warn(f"{path}: {warning}", stacklevel=2)
        features = storage.with_width(table.features, n_features or table.features.shape[1])
        if sparse is None:
            sparse = storage.prefers_sparse(features.shape, storage.count_nonzeros(features), dtype)
        return storage.store(features, sparse), targets


def synthetic(
    rows: int,
    features: int,
    *,
    density: float = 0.05,
    seed: int = 0,
    sparse: bool | None = None,
    dtype: DTypeLike = np.float32,
) -> tuple[Matrix, np.ndarray]:
    """Generate the paper's separable classification problem, at any size.

    Each row `a` has its nonzeros in random columns, uniform on (0, 1]. Its label is `sign(u.a)`
    for one `u` uniform on [-1, 1]. The paper's set is `synthetic(100_000, 5_000)`.

    Args:
        rows: The number of examples.
        features: The number of columns.
        density: The share of each row that is nonzero, rounded to at least one entry.
        seed: Fixes the data, whatever `sparse` and `dtype` are. Fewer rows give the first rows of
            a larger set.
        sparse: As in `load`. Only sparse features need SciPy.
        dtype: `float32` or `float64`.

    Returns:
        Features of shape `(rows, features)`, and labels that are -1 or +1.

    Example:
        >>> features, labels = sq.datasets.synthetic(1000, 200)
        >>> features.shape, int((features[0] != 0).sum()), sorted(set(labels.tolist()))
        ((1000, 200), 10, [-1.0, 1.0])
    """
    dtype = _float_dtype(dtype)
    _check_count("rows", rows, 2**31 - 1)
    _check_count("features", features, limits.MAX_FEATURES)
    if not 0 < density <= 1:
        raise ValueError(f"density must be above 0 and at most 1, got {density!r}.")
    rows, features = int(rows), int(features)
    per_row = max(1, round(density * features))
    if sparse is None:
        sparse = storage.prefers_sparse((rows, features), rows * per_row, dtype)
    if not sparse:
        limits.check_dense_size(rows * features * dtype.itemsize)

    rng = np.random.default_rng(seed)
    truth = rng.uniform(-1, 1, features)
    columns = np.empty((rows, per_row), np.int32)
    values = np.empty((rows, per_row), dtype)
    signs = np.empty(rows, dtype)
    for row in range(rows):
        columns[row] = np.sort(rng.choice(features, per_row, replace=False, shuffle=False))
        values[row] = 1 - rng.random(per_row, np.float32)
        signs[row] = 1 if truth[columns[row]] @ values[row] >= 0 else -1
    if sparse:
        starts = np.arange(rows + 1) * per_row
        return storage.csr(values.ravel(), columns.ravel(), starts, features), signs
    dense = np.zeros((rows, features), dtype)
    np.put_along_axis(dense, columns, values, axis=1)
    return dense, signs


def _targets(texts: labels.LabelTexts, positive: float | str | None, dtype: np.dtype) -> np.ndarray:
    many = texts.spelled and len(texts.spelled.spellings) > 2 and positive is None
    values = texts.amounts if many and np.isfinite(texts.amounts).all() else labels.parse(texts)
    if classes := labels.choose_classes(values, positive):
        return classes.targets(values).astype(dtype)
    if values.dtype.kind == "U":
        found = labels.distinct(values)
        raise ValueError(
            f"two label values are needed, and there are {len(found)} ({labels.show_all(found)}); "
            "pick one against the rest with --positive LABEL (positive=)"
        )
    labels.check_size(texts, values, dtype)
    return values.astype(dtype)


def _float_dtype(dtype: DTypeLike) -> np.dtype:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}.")
    return np.dtype(dtype)


def _check_count(name: str, value: int, limit: int) -> None:
    if not isinstance(value, numbers.Integral) or not 1 <= value <= limit:
        raise ValueError(f"{name} must be an integer from 1 to {limit:,}, got {value!r}.")
