"""Arrays that stay on the host, such as a `numpy.memmap`, read a batch or a chunk at a time."""

import dataclasses
from typing import Any

import jax
import numpy as np


def stays_on_host(x: Any) -> bool:
    """Whether `x` is a memory map, or a lazy array such as an HDF5 or Zarr data set."""
    if isinstance(x, jax.Array | np.generic):
        return False
    if isinstance(x, np.ndarray):
        return isinstance(x, np.memmap) or stays_on_host(x.base)
    lazy = all(hasattr(x, name) for name in ("shape", "dtype", "__getitem__"))
    # Series and tensors are in memory, and index by label or return their own type.
    return lazy and not hasattr(x, "to_numpy") and not hasattr(x, "__dlpack__")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class HostArray:
    """A host array that a compiled program reads through callbacks."""

    array: Any

    def __hash__(self) -> int:
        return id(self.array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostArray) and other.array is self.array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    def take(self, indices: jax.Array) -> jax.Array:
        """The rows at `indices`."""

        def read(indices: Any) -> np.ndarray:
            # HDF5 wants increasing indices, and disks like them.
            unique, inverse = np.unique(np.asarray(indices), return_inverse=True)
            return np.asarray(self.array[unique])[inverse]

        return self._read(read, indices, len(indices))

    def slice(self, start: jax.Array, size: int) -> jax.Array:
        """`size` rows from `start` on."""
        return self._read(lambda start: self.array[int(start) : int(start) + size], start, size)

    def _read(self, read: Any, where: jax.Array, size: int) -> jax.Array:
        dtype = jax.dtypes.canonicalize_dtype(np.dtype(self.array.dtype).newbyteorder("="))
        return jax.pure_callback(
            lambda where: np.asarray(read(np.asarray(where)), dtype),
            jax.ShapeDtypeStruct((size, *self.shape[1:]), dtype),
            where,
            vmap_method="sequential",
        )
