"""`minimize_stream`: its arguments, and its run as a job of the host's loop."""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.checkpoints.trees import local_folder
from spidersqn_jax.data import batches as stream_batches
from spidersqn_jax.data import meshes
from spidersqn_jax.data.batches import Batches, Cursor, Piece
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.drivers import host_loop, options, resuming
from spidersqn_jax.drivers import progress as progress_bar
from spidersqn_jax.drivers.adapter import Adapter
from spidersqn_jax.drivers.results import History, Status, StreamResult
from spidersqn_jax.drivers.stream_step import Estimate, Stepper
from spidersqn_jax.methods import online_auto_spider_sqn
from spidersqn_jax.problem.loss import LossFn, bind
from spidersqn_jax.transforms import arguments, backend, complex_params, vectors
from spidersqn_jax.transforms.vectors import Tree

# After so many steps the host waits for the step that many before, which bounds the queue.
# It must stay well under 32 programs, at which collectives on several CPU devices deadlock.
LEAD = 8
# The estimates come from the last batches: this many, or fewer to stay within this many numbers.
TAIL_BATCHES = 64
TAIL_ENTRIES = 2**23


@options.standard_promotion
def minimize_stream(
    loss_fn: LossFn,
    params: Tree,
    batches: Batches,
    *,
    args: Sequence[object] = (),
    callback: host_loop.Callback | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_batches: int | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    state: optax.OptState | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    has_aux: bool = False,
) -> StreamResult:
    """Minimize the expected loss over a stream of batches, reading each once.

    If the loader raises or you press Ctrl-C, the exception goes on its way, with the progress so
    far as its attribute `result`.

    Args:
        loss_fn: As for `minimize`.
        params: The starting point.
        batches: Any iterable of batches, each a pytree of arrays with a leading example axis.
            Or a function from a batch's index to the stream from there on, so that a resumed run
            need not read the batches that it has used.
        args: Further arguments of the loss, as for `minimize`.
        callback: `callback(at)` is called every 8 steps and after the last, with `at.params`,
            `at.passes`, `at.batches`, and `at.value` and `at.grad_norm` on the last 8 batches. A
            true return ends the run with `STOPPED`.
        optimizer: An online method or any Optax optimizer. The default is
            `online_auto_spider_sqn()`.
        max_batches: Stop after this many of the stream's batches, counted from its start.
        key: Seeds a loss that takes a key. The default is `jax.random.key(0)`.
        batch_size: Rows per step; batches of other sizes are cut and joined to fit. The default
            is the largest of the first four.
        progress: Show a bar on standard error. It needs the `cli` extra.
        state: An earlier result's state, to go on from its `params` with new batches.
        checkpoint: A folder in which to save the run, and from which the same call resumes it.
            Pass the same stream, from its start. It needs the `checkpoint` extra.
        has_aux: As for `minimize`.

    Returns:
        A `Result` with the further attributes `batches` and `skipped`. Its `value` and `grad_norm`
        are measured at its `params` on the last 64 batches. A run that used up its batches has
        the status `MAX_PASSES`.

    Examples:
        >>> x, y = sq.datasets.synthetic(5000, 40)
        >>> batches = ((x[i : i + 100], y[i : i + 100]) for i in range(0, 5000, 100))
        >>> result = sq.minimize_stream(sq.losses.nonconvex_logistic, jnp.zeros(40), batches)
        >>> result.batches, result.skipped, bool(result.value < 0.6)
        (50, 0, True)
    """
    if backend.is_tracing():
        raise TypeError("minimize_stream is a Python loop, so call it outside jit and vmap.")
    checkpoint = None if checkpoint is None else local_folder(checkpoint)
    start = options.check_params(params)
    params = meshes.settle(complex_params.to_real(start), None)
    loss, key = bind(loss_fn, args, start, has_aux), options.check_key(key)
    options.check_watchers(callback, progress)
    adapter = Adapter.of(online_auto_spider_sqn() if optimizer is None else optimizer, params)
    if adapter.needs_full_gradient:
        raise ValueError(
            "This optimizer needs the full gradient, which a stream does not have. Leave optimizer "
            "out, or use an online method such as online_spider_sqn."
        )
    if state is not None:
        state = adapter.take(state, params)
    limit = None if max_batches is None else arguments.static_size("max_batches", max_batches)
    size = None if batch_size is None else arguments.static_size("batch_size", batch_size)

    source = stream_batches.Source(batches, limit)
    job = _Job(Stepper(loss, adapter, params, key), adapter, params, state, source, size)
    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            store = resuming.open_stream(checkpoint, adapter, params, loss, key, source.like, size)
            job.resume(stack.enter_context(store))
        shown = functools.partial(host_loop.with_given_params, loss)
        return cast(StreamResult, host_loop.drive(job, callback, progress, store, shown))


class _Job:
    """A `host_loop.Job`."""

    def __init__(
        self,
        stepper: Stepper,
        adapter: Adapter,
        params: optax.Params,
        state: optax.OptState | None,
        source: stream_batches.Source,
        size: int | None,
    ) -> None:
        self.stepper, self.adapter, self.origin, self.source = stepper, adapter, params, source
        self.run = meshes.settle(stepper.start(state), meshes.home((params, source.like)))
        self.done, self.saved, self.checked = Cursor(), 0, 0  # the last two count steps
        self.row: jax.Array | None = None  # the newest of the history
        self.earlier_row: jax.Array | None = None
        self.shown_row: jax.Array | None = None  # which the device has finished
        self.same_start = True
        self.store: Checkpoints | None = None
        self._read(size or stream_batches.count(source.like), Cursor())

    def _read(self, size: int, at: Cursor) -> None:
        entries = size * max(1, stream_batches.entries_per_row(self.source.like))
        length = max(1, min(TAIL_BATCHES, TAIL_ENTRIES // entries))
        self.size, self.tail = size, collections.deque[Piece](maxlen=length)
        self.pieces = self.source.pieces(size, at, digest=self.store is not None)

    def resume(self, store: Checkpoints) -> None:
        """Take up the last checkpoint, if there is one."""
        self.store, ours = store, self._snapshot()
        saved = store.restore(ours, self.origin) or ours
        self.run, self.done = saved["run"], Cursor(*map(int, saved["used"]))
        self.saved = self.checked = self.done.pieces
        rewind = Cursor(*map(int, saved["rewind"]))
        digested = self.done.digest and not rewind.batches  # format 1 has no digest
        self.same_start = bool(digested or np.isclose(saved["checksum"], ours["checksum"]))
        self._read(int(saved["batch_size"]), rewind)

    @property
    def shared(self) -> bool:
        return meshes.spans_processes(self.run.steps)

    def advance(self) -> bool:
        for piece in self.pieces:
            if isinstance(piece, Cursor):
                self._end(piece)
            elif piece.end.pieces <= self.done.pieces:
                self._replay(piece)
            else:
                if not piece.whole and self.store:  # a longer stream would fill it with other rows
                    self.save(self.store)
                with host_loop.uninterrupted():
                    self.run, self.row = self.stepper.step(self.run, piece.data)
                    self.done = piece.end
                    self.tail.append(piece)
                if self.done.pieces % LEAD == 0:
                    self.shown_row = jax.block_until_ready(self.earlier_row)
                    self.earlier_row = self.row
                    return True
        self.shown_row = self.row
        return False

    def report(self) -> None:
        if self.shown_row is not None:
            value, grad_norm = np.asarray(self.shown_row)[2:]
            total = self.source.limit or math.inf
            progress_bar.report(self.done.batches, total, value, grad_norm, "batches")

    def new_check(self) -> host_loop.Check | None:
        if self.checked == self.done.pieces:
            return None
        self.checked = self.done.pieces
        params, best = self._best([piece.data for piece in self.tail][-LEAD:])
        value, grad_norm = map(float, self._value_and_norm(best))
        return host_loop.Check(params, value, grad_norm, float(self._passes()), self.done.batches)

    def save(self, store: Checkpoints) -> None:
        if self.done.pieces > self.saved and self.tail[-1].whole:
            store.save(self._snapshot())
            self.saved = self.done.pieces

    def result(self, stopped: bool) -> StreamResult | None:
        if not self.tail or self.tail[-1].end.pieces < self.done.pieces:
            return None
        run, batches = self.run, [piece.data for piece in self.tail]
        params, best = self._best(batches)
        (value, grad_norm), start = (
            self._value_and_norm(best),
            self.stepper.estimate(self.origin, batches),
        )
        if jnp.isnan(value):
            status = Status.NON_FINITE
        elif start.batches and value - start.value > abs(start.value):
            status = Status.STALLED
        else:
            status = Status.STOPPED if stopped else Status.MAX_PASSES
        passes, total = self._passes(), max(1, int(run.steps))
        steps, averaged, *means = np.array(run.history).T
        history = History(*(x[averaged > 0] for x in (steps / total * float(passes), *means)))
        result = StreamResult(params, value, grad_norm, passes, status, history, run.state)
        skipped = self.done.skipped + int(run.skipped)
        return result._replace(batches=self.done.batches, skipped=skipped)

    def _best(self, batches: list[Batch]) -> tuple[optax.Params, Estimate]:
        """The point to report, in a buffer that no step will take over."""
        points = self.adapter.candidates(self.run.params, self.run.state)
        params, best = max(
            ((point, self.stepper.estimate(point, batches)) for point in points),
            key=lambda pair: (float(pair[1].batches), -float(pair[1].value)),
        )
        return jax.tree.map(jnp.copy, params), best

    def _value_and_norm(self, estimate: Estimate) -> tuple[jax.Array, jax.Array]:
        grad_norm = vectors.norm(estimate.grad)
        factor = 1 if estimate.batches and jnp.isfinite(grad_norm) else jnp.nan
        return factor * estimate.value, factor * grad_norm

    def _passes(self) -> jax.Array:
        looks = int(self.run.second_looks) / max(1, int(self.run.steps))
        return vectors.scalar(1 + looks, self.origin)

    def _snapshot(self) -> Tree:
        # No data is stored. A resumed run reads the tail again, in case the stream ends soon.
        rewind = self.tail[0].start if self.tail else self.done
        counts = {"used": self.done, "rewind": rewind, "batch_size": self.size}
        checksum = stream_batches.checksum(self.source.like)
        return jax.tree.map(np.int64, counts) | {"run": self.run, "checksum": checksum}

    def _replay(self, piece: Piece) -> None:
        """Take note of a piece that the checkpoint has used."""
        self.tail.append(piece)
        if piece.end.pieces < self.done.pieces:
            return
        same = self.same_start and self.done.digest in (0, piece.end.digest)
        # The checkpoint knows the rows of the first process, and the others must not go on alone.
        if not (meshes.from_all_processes(np.array([same]))[0] if self.shared else same):
            raise ValueError(
                "The stream begins with other rows than those that the checkpoint has used. Seed "
                "the loader, so that it gives the same batches each time. Or name a new folder, "
                "and go on from the params and state of this exception's result. Nothing in the "
                "checkpoint was changed."
            )

    def _end(self, end: Cursor) -> None:
        if end.batches < self.done.batches or end.pieces < self.done.pieces:
            self.tail.clear()
            raise ValueError(
                f"The checkpoint has used {self.done.batches} batches, but the stream or "
                "max_batches ends before that. Pass the stream from its start: the batches that "
                "were used are skipped. Nothing in the checkpoint was changed."
            )
        if self.store:
            self.save(self.store)
        self.done = end
