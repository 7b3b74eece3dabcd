"""A stream's batches, cut anew into pieces of one size.

One size means one compiled program, and an equal weight for every row under any optimizer.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from spidersqn_jax import sparse
from spidersqn_jax.transforms.vectors import Tree

# The size is that of the largest of the first few batches.
PEEKED = 4


class Cursor(NamedTuple):
    """A place in the stream, by what lies before it."""

    batches: int = 0
    rows: int = 0  # of the next batch
    pieces: int = 0
    skipped: int = 0  # batches that `cut` dropped


class Piece(NamedTuple):
    """The batch of one step, ready for a compiled program."""

    data: Tree
    start: Cursor
    end: Cursor
    whole: bool  # false for the stream's last rows, made up to size with the rows before them


def checked(batches: Iterable[Tree], start: int, like: Tree = None) -> Iterator[Tree]:
    """Each batch as arrays of our own. All must have the layout of `like`, or of the first."""
    expected = None if like is None else layout(like)
    for index, raw in enumerate(batches, start):
        batch = jax.tree.map(_own, raw, is_leaf=sparse.is_sparse)
        shapes = [x.shape for x in jax.tree.leaves(batch)]
        if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
            raise ValueError(
                f"Batch {index} has arrays of shapes {shapes}, but needs one leading example axis "
                "in all of them. Yield arrays instead of lists, and close over constants."
            )
        if not count(batch):
            yield batch
            continue
        expected = expected or layout(batch)
        if layout(batch) != expected:
            raise ValueError(
                f"Batch {index} has the tree and row shapes {layout(batch)}, but earlier ones had "
                f"{expected}. Only the number of rows may vary, so pad any other axis. For a whole "
                "data set such as (features, labels), call minimize."
            )
        yield batch


def peek(batches: Iterator[Tree]) -> tuple[Tree, Iterator[Tree]]:
    """The largest of the first batches, and the stream as it was, with any error that it raised."""
    head: list[Tree] = []
    failure: BaseException | None = None
    try:
        for batch in batches:
            head.append(batch)
            if len(head) >= PEEKED and count(batch):
                break
    except (Exception, KeyboardInterrupt) as error:
        failure = error

    def replay() -> Iterator[Tree]:
        yield from head
        if failure:
            raise failure

    if not any(map(count, head)):
        raise failure or ValueError(
            "The stream is empty: batches gave no rows. A generator can be used only once, so "
            "make a new one for each call."
        )
    return max(head, key=count), itertools.chain(replay(), batches)


def cut(batches: Iterable[Tree], size: int, at: Cursor, like: Tree) -> Iterator[Piece | Cursor]:
    """Pieces of `size` rows in the stream's order, and lastly the cursor at its end.

    `batches` begins with the batch that `at` points into.
    """
    held: list[Tree] = []
    previous, start, room = None, at, size
    for batch in batches:
        rows = count(batch)
        if rows == size == room and not at.rows:
            at = at._replace(batches=at.batches + 1, pieces=at.pieces + 1)
            yield Piece(prepare(batch), start, at, True)
            previous, start = batch, at
            continue
        batch = jax.tree.map(_on_host, batch)
        if not _finite(batch):  # it would spoil its neighbours' rows too
            at, rows = at._replace(skipped=at.skipped + 1), 0
        while at.rows < rows:
            stop = min(rows, at.rows + room)
            held.append(_slice(batch, at.rows, stop))
            room, at = room - (stop - at.rows), at._replace(rows=stop)
            if not room:
                at = at._replace(pieces=at.pieces + 1)
                end = at._replace(batches=at.batches + 1, rows=0) if stop == rows else at
                previous = _join(held)
                yield Piece(prepare(_placed(previous, like)), start, end, True)
                held, start, room = [], end, size
        at = at._replace(batches=at.batches + 1, rows=0)
    if held:
        filler = [] if previous is None else [_slice(previous, size - room, size)]
        at = at._replace(pieces=at.pieces + 1)
        yield Piece(prepare(_placed(_join(filler + held), like)), start, at, False)
    yield at


def prepare(batch: Tree) -> Tree:
    """`batch` with each sparse matrix padded to one of a few shapes."""

    def pad(x: Any) -> Any:
        if not sparse.is_sparse(x):
            return x
        rows = sparse.as_rows(x)
        extra = 2 ** (len(rows.values) - 1).bit_length() - len(rows.values)
        values, columns = (np.pad(a, (0, extra)) for a in (rows.values, rows.columns))
        return dataclasses.replace(rows, values=values, columns=columns)

    return jax.tree.map(pad, batch)


def count(batch: Tree) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def layout(batch: Tree) -> tuple[Any, list[tuple[int, ...]]]:
    return jax.tree.structure(batch), [x.shape[1:] for x in jax.tree.leaves(batch)]


def entries_per_row(batch: Tree) -> int:
    return math.ceil(sum(x.size for x in jax.tree.leaves(batch)) / count(batch))


def _own(x: Any) -> Any:
    """A copy, because a loader may refill its buffer while the device still reads it."""
    if isinstance(x, jax.Array):
        return x
    if hasattr(x, "tocsr"):
        return x.tocsr(copy=True)
    if sparse.is_sparse(x):
        raise TypeError("A stream's sparse batches must be SciPy matrices, not BCOO or BCSR.")
    x = np.asarray(x)
    if x.dtype.kind in "OSUMm":
        raise TypeError(f"A batch holds an array of dtype {x.dtype}. Encode it as numbers.")
    return np.array(x, jax.dtypes.canonicalize_dtype(x.dtype.newbyteorder("=")))


def _on_host(x: Any) -> Any:
    return np.asarray(x) if isinstance(x, jax.Array) else x


def _finite(batch: Tree) -> bool:
    values = (x.data if sparse.is_sparse(x) else x for x in jax.tree.leaves(batch))
    return all(np.isfinite(x).all() for x in values)


def _slice(batch: Tree, start: int, stop: int) -> Tree:
    return jax.tree.map(lambda x: _on_host(x)[start:stop], batch)


def _join(parts: list[Tree]) -> Tree:
    def join(*arrays: Any) -> Any:
        if not sparse.is_sparse(arrays[0]):
            return np.concatenate(arrays)
        import scipy.sparse  # whoever made these matrices has it

        return scipy.sparse.vstack(arrays, format="csr")

    return jax.tree.map(join, *parts)


def _placed(batch: Tree, like: Tree) -> Tree:
    """`batch`, on the devices that the stream's own batches come on."""

    def place(x: Any, model: Any) -> Any:
        fits = isinstance(model, jax.Array) and model.committed and x.shape == model.shape
        return jax.device_put(x, model.sharding) if fits else x

    return jax.tree.map(place, batch, like)
