"""`minimize_stream`: its arguments, and the host's loop over the batches."""

import collections
import contextlib
import dataclasses
import itertools
import math
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.drivers import objective, options, stream_batches, stream_identity, stream_step
from spidersqn_jax.drivers import progress as progress_bar
from spidersqn_jax.drivers.checkpoints import Checkpoints
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.stream_batches import Cursor, Piece
from spidersqn_jax.methods import online_auto_spider_sqn
from spidersqn_jax.transforms import arguments, vectors
from spidersqn_jax.transforms.auto.online import OnlineAutoState
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.inspection import eval_params, find
from spidersqn_jax.transforms.vectors import Tree

Batches = Iterable[Tree] | Callable[[int], Iterable[Tree]]

# At every so many steps the host waits for the step that many before, which bounds the queue.
# It must stay well under 32 programs, at which collectives on several CPU devices deadlock.
LEAD = 8
# The estimates come from the last batches: this many, or fewer to stay within this many numbers.
TAIL_BATCHES = 64
TAIL_ENTRIES = 2**23


class StreamResult(Result):
    """A `Result` whose `value` and `grad_norm` are estimates, from the stream's last batches.

    Attributes:
        batches: How many of the stream's batches were used or skipped, earlier sittings included.
        skipped: How many of them were not finite.
    """

    batches: int | None = None
    skipped: int | None = None


def minimize_stream(
    loss_fn: objective.LossFn,
    params: Tree,
    batches: Batches,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_batches: int | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    state: optax.OptState | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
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
        optimizer: An online method or any Optax optimizer. The default is
            `online_auto_spider_sqn()`.
        max_batches: Stop after this many of the stream's batches, counted from its start.
        key: Seeds a loss that takes a key. The default is `jax.random.key(0)`.
        batch_size: Rows per step; batches of other sizes are cut and joined to fit. The default
            is the largest of the first four.
        progress: Show a bar on standard error. It needs the `cli` extra.
        state: An earlier result's state, to go on from its `params` with new batches.
        checkpoint: A folder in which to save the run, and from which the same call resumes it.
            Pass the stream from its start. It needs the `checkpoint` extra.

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
    objective.takes_key(loss_fn)
    arguments.check_params(params)
    plan = stream_step.Plan(
        options.hashable(loss_fn),
        options.check_optimizer(online_auto_spider_sqn() if optimizer is None else optimizer),
    )
    if state is not None:
        options.check_state(state, plan.optimizer, params)
    limit = None if max_batches is None else arguments.static_size("max_batches", max_batches)
    size = None if batch_size is None else arguments.static_size("batch_size", batch_size)
    key, params = options.check_key(key), vectors.cast_like(params, params)
    run = stream_step.start(plan, params, state)
    _check_run(run)
    if progress:
        progress_bar.tqdm()

    like, stream = stream_batches.peek(_open(batches, 0, limit))
    job = _Job(plan, key, params, like, size or stream_batches.count(like), run)
    with contextlib.ExitStack() as stack:
        if progress:
            stack.callback(progress_bar.close)
            job.total = limit or math.inf
        rewind = Cursor()
        if checkpoint is not None:
            identity = stream_identity.identity(plan, params, like, key) | {"batch_size": size}
            job.store = stack.enter_context(Checkpoints(checkpoint, identity))
            rewind = job.restore()
        if callable(batches) and not isinstance(batches, Iterable) and rewind.batches:
            stream = _open(batches, rewind.batches, limit, like)
        else:
            stream = itertools.islice(stream, rewind.batches, None)
        try:
            job.consume(stream_batches.cut(stream, job.size, rewind, like))
            return job.result()
        except (Exception, KeyboardInterrupt) as error:
            job.rescue(error)
            raise


@dataclasses.dataclass
class _Job:
    """What the host holds of a run."""

    plan: stream_step.Plan
    key: jax.Array
    origin: Tree
    like: Tree  # one of the first batches
    size: int
    run: stream_step.Run
    done: Cursor = dataclasses.field(default_factory=Cursor)
    saved: int = 0  # steps in the last checkpoint
    tail: collections.deque[Piece] = dataclasses.field(default_factory=collections.deque)
    store: Checkpoints | None = None
    total: float | None = None  # of the progress bar

    def consume(self, pieces: Iterator[Piece | Cursor]) -> None:
        """Take a step on each piece that the run has not had yet."""
        entries = self.size * max(1, stream_batches.entries_per_row(self.like))
        self.tail = collections.deque(maxlen=max(1, min(TAIL_BATCHES, TAIL_ENTRIES // entries)))
        earlier = row = None
        for piece in pieces:
            if isinstance(piece, Cursor):
                self._end(piece)
            elif piece.end.pieces <= self.done.pieces:
                self.tail.append(piece)
            else:
                if not piece.whole:  # a longer stream would have filled it with other rows
                    self._save()
                with _uninterrupted():
                    self.run, row = stream_step.step(self.plan, self.run, piece.data, self.key)
                    self.done = piece.end
                    self.tail.append(piece)
                if self.done.pieces % LEAD == 0:
                    self._report(jax.block_until_ready(earlier))
                    earlier = row
                if self.done.pieces % self._save_period == 0 and self.store and self.store.due():
                    self._save()
        self._report(row)

    def result(self) -> StreamResult:
        run, batches = self.run, [piece.data for piece in self.tail]
        measure = lambda point: stream_step.estimate(self.plan, point, batches, self.key)
        points = [eval_params(run.state, run.params)]
        if isinstance(run.state, OnlineAutoState):  # its last step has not been judged yet
            points.append(vectors.cast_like(run.state.anchor, run.params))
        params, best = max(
            ((point, measure(point)) for point in points),
            key=lambda pair: (float(pair[1].batches), -float(pair[1].value)),
        )
        value, grad_norm, start = best.value, vectors.norm(best.grad), measure(self.origin)
        if not best.batches or not jnp.isfinite(grad_norm):
            status, value, grad_norm = Status.NON_FINITE, value * jnp.nan, grad_norm * jnp.nan
        elif start.batches and value - start.value > abs(start.value):
            status = Status.STALLED
        else:
            status = Status.MAX_PASSES
        total = max(1, int(run.steps))
        passes = vectors.scalar(1 + int(run.second_looks) / total, params)
        steps, averaged, *means = np.array(run.history).T
        history = History(*(x[averaged > 0] for x in (steps / total * float(passes), *means)))
        result = StreamResult(params, value, grad_norm, passes, status, history, run.state)
        result.batches, result.skipped = self.done.batches, self.done.skipped + int(run.skipped)
        return result

    def rescue(self, error: Any) -> None:
        """Attach the progress so far to `error`, and save it."""
        if not self.tail or self.tail[-1].end.pieces < self.done.pieces:
            return
        try:
            error.result = self.result()
            error.add_note(
                f"The result after {self.done.batches} batches is this exception's attribute "
                "`result`; at a prompt, sys.last_value.result."
            )
            if jax.process_count() == 1:  # the others may not have come here
                self._save()
        except Exception as second:  # the first error is the one to raise
            error.add_note(f"Keeping the progress so far failed too: {second!r}")

    def restore(self) -> Cursor:
        """Take up the last checkpoint, if any, and return the place from which to read again."""
        assert self.store is not None
        ours = self._snapshot()
        saved = self.store.restore(ours)
        if saved is None:
            return Cursor()
        if not np.isclose(saved["checksum"], ours["checksum"]) and jax.process_count() == 1:
            warnings.warn(
                "The stream begins with other rows than the one in the checkpoint. The run goes "
                f"on from batch {saved['used'].batches} of this one.",
                stacklevel=3,
            )
        self.run, self.size = saved["run"], int(saved["batch_size"])
        self.done = Cursor(*map(int, saved["used"]))
        self.saved = self.done.pieces
        return Cursor(*map(int, saved["rewind"]))

    @property
    def _save_period(self) -> int:
        """Steps between two questions to the store, which several processes answer together."""
        return 1 if jax.process_count() == 1 else LEAD

    def _snapshot(self) -> Tree:
        # No data is stored. A resumed run reads the tail again, in case the stream ends soon.
        rewind = self.tail[0].start if self.tail else self.done
        counts = {"used": self.done, "rewind": rewind, "batch_size": self.size}
        checksum = stream_identity.checksum(self.like)
        return jax.tree.map(np.int64, counts) | {"run": self.run, "checksum": checksum}

    def _save(self) -> None:
        if self.store and self.done.pieces > self.saved and self.tail[-1].whole:
            self.store.save(self._snapshot())
            self.saved = self.done.pieces

    def _end(self, end: Cursor) -> None:
        if end.batches < self.done.batches:
            self.tail.clear()
            raise ValueError(
                f"The checkpoint has used {self.done.batches} batches, but the stream or "
                "max_batches ends before that. Pass the stream from its start: the batches that "
                "were used are skipped. Nothing in the checkpoint was changed."
            )
        self._save()
        self.done = end

    def _report(self, row: jax.Array | None) -> None:
        if self.total is not None and row is not None:
            value, grad_norm = np.asarray(row)[2:]
            progress_bar.report(self.done.batches, self.total, value, grad_norm, "batches")


def _open(batches: Any, start: int, limit: int | None, like: Tree = None) -> Iterator[Tree]:
    if callable(batches) and not isinstance(batches, Iterable):
        batches = batches(start)
    try:
        stream = iter(batches)
    except TypeError as error:
        raise TypeError(
            f"batches must be an iterable of batches, such as a generator, but got {batches!r}."
        ) from error
    stop = None if limit is None else max(0, limit - start)
    return stream_batches.checked(itertools.islice(stream, stop), start, like)


def _check_run(run: stream_step.Run) -> None:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(run)):
        raise TypeError("minimize_stream is a Python loop, so call it outside jit and vmap.")
    if find(run.state, EstimatorState):
        raise ValueError(
            "This optimizer needs the full gradient, which a stream does not have. Leave optimizer "
            "out, or use an online method such as online_spider_sqn."
        )


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, which during a step would lose the buffers that the step took over."""
    if threading.current_thread() is not threading.main_thread() or not callable(
        handler := signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    caught: list[Any] = []
    signal.signal(signal.SIGINT, lambda *args: caught.append(args))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
