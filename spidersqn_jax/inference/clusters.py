"""Groups of rows that need not be independent, such as those of one person."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

# With fewer clusters than these, their errors are too small, and vary much from sample to sample.
FEW = 30

JUST_ONE = (
    "clusters needs at least two different labels, among the rows that have any weight. Leave it "
    "out if the rows are independent."
)


class Clusters(NamedTuple):
    codes: jax.Array  # for each row, the place of its cluster
    used: jax.Array  # for each place, whether a row has it


def define(labels: ArrayLike, rows: int) -> Clusters:
    """Traced labels with a gap leave no place used."""
    if np.shape(labels) != (rows,):
        raise ValueError(
            f"clusters needs one label for each of the {rows:,} rows, but has the shape "
            f"{np.shape(labels)}."
        )
    if isinstance(labels, jax.core.Tracer):
        codes = jnp.unique(labels, return_inverse=True, size=rows)[1].astype(jnp.int32)
        used = jnp.arange(rows, dtype=jnp.int32) <= codes.max()
        return Clusters(codes, used & (labels == labels).all())
    if (gaps := _gaps(labels)).any():
        raise ValueError(
            f"clusters has no label for {gaps.sum():,} of the rows, first for row {gaps.argmax()}. "
            "Drop those rows, or give each a label of its own."
        )
    codes = _codes(np.asarray(jax.device_get(labels)))
    if not codes.any():
        raise ValueError(JUST_ONE)
    return Clusters(codes, np.ones(codes.max() + 1, bool))  # type: ignore[arg-type]


def _gaps(labels: ArrayLike) -> np.ndarray:
    if hasattr(labels, "isna"):
        return np.asarray(labels.isna())
    if isinstance(labels, np.ma.MaskedArray) and np.ma.is_masked(labels):
        return np.ma.getmaskarray(labels)
    # NumPy would turn a NaN in a list of words into a word.
    array = np.asarray(jax.device_get(labels), object if isinstance(labels, list | tuple) else None)
    if array.dtype != object:
        return array != array
    # The comparison of pandas' NA with itself gives no boolean.
    return np.array([x is None or str(x == x) != "True" for x in array])


def _codes(labels: np.ndarray) -> jax.Array:
    if labels.dtype == object:  # which may not be sortable
        places: dict[object, int] = {}
        labels = np.array([places.setdefault(x, len(places)) for x in labels])
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)  # type: ignore[return-value]
