"""Arrays that stay on the host, such as a `numpy.memmap`, read a batch or a chunk at a time."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Protocol

import chex
import jax
import numpy as np
from jax import lax

from spidersqn_jax.data import arrays
from spidersqn_jax.transforms.vectors import Tree


class LazyArray(Protocol):
    """A memory map, or a data set of HDF5, Zarr or the like."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice | np.ndarray, /) -> np.ndarray: ...


def stays_on_host(x: object) -> bool:
    """Whether `x` is a `LazyArray`."""
    if isinstance(x, jax.Array | np.generic):
        return False
    if isinstance(x, np.ndarray):
        return isinstance(x, np.memmap) or stays_on_host(x.base)
    lazy = all(hasattr(x, name) for name in ("shape", "dtype", "__getitem__"))
    # Series and tensors are in memory, and index by label or return their own type.
    return lazy and not hasattr(x, "to_numpy") and not hasattr(x, "__dlpack__")


@dataclasses.dataclass(eq=False)
class Reader:
    """Reads rows in `dtype`, and remembers a failure, which JAX would turn into a runtime error."""

    array: LazyArray
    dtype: np.dtype
    name: str
    failure: BaseException | None = None

    def __call__(self, rows: slice | np.ndarray) -> np.ndarray:
        try:
            return arrays.narrowed(np.asanyarray(self.array[rows]), self.dtype, self.name)
        except BaseException as error:
            self.failure = error
            raise


_lent: dict[int, Reader] = {}
_tickets = itertools.count()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostArray:
    """A host array that a compiled program reads through callbacks.

    The program keeps a `reader` alive. With a `ticket` from `lending` in its place, it keeps
    nothing, and serves any array of this shape.
    """

    ticket: chex.Array | None
    reader: Reader | None = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    def take(self, indices: chex.Array) -> jax.Array:
        """The rows at `indices`."""

        def read(reader: Reader, indices: np.ndarray) -> np.ndarray:
            # HDF5 wants increasing indices, and disks like them.
            unique, inverse = np.unique(indices, return_inverse=True)
            return reader(unique)[inverse]

        return self._read(read, indices, indices.size)

    def slice(self, start: chex.Numeric, size: int) -> jax.Array:
        """`size` rows from `start` on."""
        return self._read(
            lambda read, start: read(slice(int(start), int(start) + size)), start, size
        )

    def _read(
        self, read: Callable[[Reader, np.ndarray], np.ndarray], where: chex.Numeric, size: int
    ) -> jax.Array:
        # The callback may run on a thread for which x64 is off, so wide numbers travel in halves.
        reader, halved = self.reader, self.dtype.itemsize == 8 and self.dtype.kind != "c"
        shape = (size, *self.shape[1:], *([2] if halved else []))
        out = jax.ShapeDtypeStruct(shape, np.uint32 if halved else self.dtype)

        def callback(ticket: np.ndarray, where: np.ndarray) -> np.ndarray:
            rows = read(reader or _lent[int(ticket)], np.asarray(where))
            return np.ascontiguousarray(rows).view(out.dtype).reshape(shape)

        rows = jax.pure_callback(callback, out, self.ticket, where, vmap_method="sequential")
        return lax.bitcast_convert_type(rows, self.dtype) if halved else rows

    def resolve(self) -> Reader:
        """The reader, outside a compiled program."""
        return self.reader or _lent[int(np.asarray(self.ticket))]


def wrap(array: LazyArray, name: str) -> HostArray:
    dtype = arrays.jax_dtype(np.dtype(array.dtype), name)
    return HostArray(None, Reader(array, dtype, name), tuple(array.shape), dtype)


@contextlib.contextmanager
def lending(tree: Tree) -> Iterator[Tree]:
    """`tree` with a ticket for each host array, good until the block ends."""
    tickets = []

    def lend(x: object) -> object:
        if not isinstance(x, HostArray):
            return x
        tickets.append(next(_tickets) % 2**31)
        _lent[tickets[-1]] = x.resolve()
        return dataclasses.replace(x, ticket=np.int32(tickets[-1]), reader=None)

    try:
        yield jax.tree.map(lend, tree, is_leaf=lambda x: isinstance(x, HostArray))
    except Exception as error:
        for failure in filter(None, (_lent[ticket].failure for ticket in tickets)):
            if failure is not error:
                vars(failure).update(vars(error))  # such as the result so far
                raise failure from None
        raise
    finally:
        for ticket in tickets:
            del _lent[ticket]
