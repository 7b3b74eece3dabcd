"""Dense or sparse storage of features."""

import numpy as np
from numpy.typing import DTypeLike

from spidersqn_jax.extras import require
from spidersqn_jax.readers.limits import check_dense_size
from spidersqn_jax.readers.table import Matrix

BIG_BYTES = 256 * 2**20
# Below this share of nonzero entries, a fit is faster on sparse features.
SPARSE_DENSITY = 0.08


def prefers_sparse(shape: tuple[int, int], nonzeros: int, dtype: DTypeLike) -> bool:
    """Whether a dense array would be both big and mostly zeros."""
    entries = shape[0] * shape[1]
    return entries * np.dtype(dtype).itemsize > BIG_BYTES and 2 * nonzeros < entries


def count_nonzeros(features: Matrix) -> int:
    """The number of entries that are not zero."""
    values = features if isinstance(features, np.ndarray) else features.data
    return int(np.count_nonzero(values))


def is_mostly_zeros(features: Matrix) -> bool:
    """Whether a fit should keep them sparse."""
    return count_nonzeros(features) < SPARSE_DENSITY * features.shape[0] * features.shape[1]


def csr(values: np.ndarray, indices: np.ndarray, starts: np.ndarray, width: int) -> Matrix:
    """A CSR array, with 32-bit indices if they fit."""
    index = np.int32 if len(values) < 2**31 else np.int64
    parts = (values, indices.astype(index, copy=False), starts.astype(index, copy=False))
    return require("scipy.sparse", "cli").csr_array(parts, shape=(len(starts) - 1, width))


def store(features: Matrix, sparse: bool) -> Matrix:
    """`features` as a CSR array or as a NumPy array."""
    if sparse:
        return require("scipy.sparse", "cli").csr_array(features)
    if isinstance(features, np.ndarray):
        return features
    check_dense_size(features.shape[0] * features.shape[1] * features.dtype.itemsize)
    return features.toarray()


def take_columns(features: Matrix, columns: np.ndarray) -> Matrix:
    """Some `columns`, in rising order. SciPy's own indexing takes memory for all that there are."""
    if len(columns) == features.shape[1]:
        return features
    if isinstance(features, np.ndarray):
        return features[:, columns]
    positions = np.searchsorted(columns, features.indices)
    kept = np.r_[columns, -1][positions] == features.indices
    starts = np.r_[0, np.cumsum(kept)][features.indptr]
    return csr(features.data[kept], positions[kept], starts, len(columns))


def with_width(features: Matrix, width: int) -> Matrix:
    """`features` cut to `width` columns, or padded to it with zeros."""
    rows, present = features.shape
    if width == present:
        return features
    if width < present:
        return features[:, :width]
    if isinstance(features, np.ndarray):
        check_dense_size(rows * width * features.dtype.itemsize)
        return np.pad(features, ((0, 0), (0, width - present)))
    return csr(features.data, features.indices, features.indptr, width)
