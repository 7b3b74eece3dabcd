"""A stream's batches, cut anew into pieces of one size.

One size means one compiled program, and an equal weight for every row under any optimizer.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from spidersqn_jax.data import arrays, digests, meshes, sparse
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.data.sparse import Matrix

Batches = Iterable[Batch] | Callable[[int], Iterable[Batch]]

# The size is that of the largest of the first few batches.
PEEKED = 4


class Cursor(NamedTuple):
    """A place in the stream, by what lies before it."""

    batches: int = 0
    rows: int = 0  # of the next batch
    pieces: int = 0
    skipped: int = 0  # batches that `cut` dropped
    digest: int = 0  # of the batches that have been opened, if `cut` was asked for one


class Piece(NamedTuple):
    """The batch of one step, ready for a compiled program."""

    data: Batch
    start: Cursor
    end: Cursor
    whole: bool  # false for the stream's last rows, made up to size with the rows before them


class Source:
    """The user's stream, up to `limit` batches. `like` is the largest of its first few."""

    def __init__(self, batches: Batches, limit: int | None) -> None:
        self.limit, self._batches = limit, batches
        self._can_seek = callable(batches) and not isinstance(batches, Iterable)
        self.like, self._from_start = _peek(self._open(0, None))

    def pieces(self, size: int, at: Cursor, digest: bool) -> Iterator[Piece | Cursor]:
        """See `cut`. They begin at `at` if the stream can, or else at its start."""
        if self._can_seek and at.batches:
            yield from cut(self._open(at.batches, self.like), size, at, self.like, digest)
        else:
            yield from cut(self._from_start, size, Cursor(), self.like, digest)

    def _open(self, start: int, like: Batch) -> Iterator[Batch]:
        batches = self._batches(start) if self._can_seek else self._batches  # type: ignore[operator]
        try:
            stream = iter(batches)  # type: ignore[arg-type]
        except TypeError as error:
            raise TypeError(
                f"batches must be an iterable of batches, such as a generator, but got {batches!r}."
            ) from error
        stop = None if self.limit is None else max(0, self.limit - start)
        return _checked(itertools.islice(stream, stop), start, like)


def _checked(batches: Iterable[Batch], start: int, like: Batch = None) -> Iterator[Batch]:
    """Each batch as arrays of our own. All must have the layout of `like`, or of the first."""
    expected = None if like is None else layout(like)
    for index, raw in enumerate(batches, start):
        own = lambda path, x: _own(x, f"Batch {index}: batch{jax.tree_util.keystr(path)}")
        batch = jax.tree.map_with_path(own, raw, is_leaf=sparse.is_sparse)
        shapes = [x.shape for x in jax.tree.leaves(batch)]
        if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
            raise ValueError(
                f"Batch {index} has arrays of shapes {shapes}, but needs one leading example axis "
                "in all of them. Yield arrays instead of lists, and pass constants in args."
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


def _peek(batches: Iterator[Batch]) -> tuple[Batch, Iterator[Batch]]:
    """The largest of the first batches, and the stream as it was, with any error that it raised."""
    head: list[Batch] = []
    failure: BaseException | None = None
    try:
        for batch in batches:
            head.append(batch)
            if len(head) >= PEEKED and count(batch):
                break
    except (Exception, KeyboardInterrupt) as error:
        failure = error

    def replay() -> Iterator[Batch]:
        yield from head
        if failure:
            raise failure

    if not any(map(count, head)):
        raise failure or ValueError(
            "The stream is empty: batches gave no rows. A generator can be used only once, so "
            "make a new one for each call."
        )
    return max(head, key=count), itertools.chain(replay(), batches)


def cut(
    batches: Iterable[Batch], size: int, at: Cursor, like: Batch, digest: bool = False
) -> Iterator[Piece | Cursor]:
    """Pieces of `size` rows in the stream's order, and lastly the cursor at its end.

    `batches` begins with the batch that `at` points into.
    """
    held: list[Batch] = []
    previous, start, room = None, at, size
    for batch in batches:
        rows = count(batch)
        if digest and not at.rows:
            at = at._replace(digest=digests.digest(_local_part(batch), at.digest) >> 1)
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


def prepare(batch: Batch) -> Batch:
    """`batch` with each sparse matrix padded to one of a few shapes."""

    pad = lambda x: sparse.padded(sparse.as_rows(x)) if sparse.is_sparse(x) else x
    return jax.tree.map(pad, batch)


def made_up(batch: Batch) -> Batch:
    """Two rows in the layout of `batch`: ones where it has integers, else fractions."""

    def rows(x: Matrix) -> Matrix:
        shape = (2, *x.shape[1:])
        wave = 0.5 + 0.25 * np.cos(np.arange(math.prod(shape))).reshape(shape)
        real = jax.dtypes.issubdtype(x.dtype, np.floating)
        values = (wave if real else np.ceil(wave)).astype(x.dtype)
        return type(x)(values) if sparse.is_sparse(x) else values

    return prepare(jax.tree.map(rows, batch))


def checksum(batch: Batch) -> np.ndarray:
    """The sum of the sizes of the finite entries that this process holds first."""
    local = lambda x: x.addressable_data(0) if meshes.spans_processes(x) else x
    entries = (x.data if sparse.is_sparse(x) else local(x) for x in jax.tree.leaves(batch))
    sizes = (np.abs(np.asarray(x, np.float64)) for x in entries)
    return np.array(sum(x[np.isfinite(x)].sum() for x in sizes))


def count(batch: Batch) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def layout(batch: Batch) -> tuple[object, list[tuple[int, ...]]]:
    return jax.tree.structure(batch), [x.shape[1:] for x in jax.tree.leaves(batch)]


def entries_per_row(batch: Batch) -> int:
    return math.ceil(sum(x.size for x in jax.tree.leaves(batch)) / count(batch))


def _local_part(batch: Batch) -> Batch:
    """The NumPy arrays that hold this process's rows of `batch`."""

    def part(x: Matrix) -> list[np.ndarray]:
        if sparse.is_sparse(x):
            return [x.data, x.indices.astype(np.int32), x.indptr.astype(np.int32)]
        if meshes.spans_processes(x):
            return [np.asarray(shard.data) for shard in x.addressable_shards]
        return [np.asarray(x)]

    return jax.tree.map(part, batch)


def _own(x: Matrix, name: str) -> Matrix:
    """A copy, because a loader may refill its buffer while the device still reads it."""
    if isinstance(x, jax.Array):
        return x
    if hasattr(x, "tocsr"):
        x = x.tocsr(copy=True)
        x.data = arrays.checked(x.data, name)
        return x
    if sparse.is_sparse(x):
        raise TypeError("A stream's sparse batches must be SciPy matrices, not BCOO or BCSR.")
    return np.array(arrays.checked(x, name))


def _on_host(x: Matrix) -> Matrix:
    if meshes.spans_processes(x):
        return meshes.from_all_processes(x)
    return np.asarray(x) if isinstance(x, jax.Array) else x


def _finite(batch: Batch) -> bool:
    values = (x.data if sparse.is_sparse(x) else x for x in jax.tree.leaves(batch))
    return all(np.isfinite(x).all() for x in values)


def _slice(batch: Batch, start: int, stop: int) -> Batch:
    return jax.tree.map(lambda x: _on_host(x)[start:stop], batch)


def _join(parts: list[Batch]) -> Batch:
    def join(*pieces: Matrix) -> Matrix:
        if not sparse.is_sparse(pieces[0]):
            return np.concatenate(pieces)
        import scipy.sparse  # whoever made these matrices has it

        return scipy.sparse.vstack(pieces, format="csr")

    return jax.tree.map(join, *parts)


def _placed(batch: Batch, like: Batch) -> Batch:
    """`batch`, on the devices that the stream's own batches come on."""

    def place(x: Matrix, model: Matrix) -> Matrix:
        fits = isinstance(model, jax.Array) and model.committed and x.shape == model.shape
        return jax.device_put(x, model.sharding) if fits else x

    return jax.tree.map(place, batch, like)
