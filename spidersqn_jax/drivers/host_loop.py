"""The one loop in Python, for all drivers: progress, the callback, checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Protocol, TypeVar

import jax
import numpy as np
import optax

from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import progress as progress_bar
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.transforms import backend
from spidersqn_jax.transforms.vectors import Tree

Outcome = TypeVar("Outcome", covariant=True)


@dataclasses.dataclass(frozen=True)
class Check:
    """What a callback is shown. `batches` counts those of a stream."""

    params: optax.Params
    value: float
    grad_norm: float
    passes: float
    batches: int | None = None


Callback = Callable[[Check], object]


class Job(Protocol[Outcome]):
    """A run, as the host holds it."""

    @property
    def shared(self) -> bool:
        """Whether several processes run it together."""

    def advance(self) -> bool:
        """Go on for a moment, and no further than a check. False at the end."""

    def report(self) -> None:
        """Move the progress bar."""

    def new_check(self) -> Check | None:
        """The check that the last advance made, if any."""

    def save(self, store: Checkpoints) -> None:
        """Save what is new."""

    def result(self, stopped: bool) -> Outcome | None:
        """The result so far, if there is one yet."""


def drive(
    job: Job[Outcome],
    callback: Callback | None,
    progress: bool,
    store: Checkpoints | None,
    shown: Callable[[Tree], Tree],
) -> Outcome:
    """Run `job` to its end. An exception goes on its way with the result so far attached.

    A check or a result passes through `shown` on its way to the user.
    """
    try:
        going, stopped = True, False
        while going and not stopped:
            going = job.advance()
            if progress:
                job.report()
            if callback is not None and (at := job.new_check()):
                stopped = _agreed(job, bool(callback(shown(at)))) and going
            if store and (stopped or not going or store.due()):
                _save(job, store)
        result = job.result(stopped)
        assert result is not None
        return shown(result)
    except (Exception, KeyboardInterrupt) as error:
        _rescue(job, store, error, shown)
        raise
    finally:
        if progress:
            progress_bar.close()


def with_given_params(loss: Loss, outcome: Tree) -> Tree:
    """A check or a result, with its params as the `loss` takes them."""
    if not (loss.frozen or loss.complex_leaves):
        return outcome
    params = backend.to_device(loss.as_given(outcome.params, loss.arrays))
    if isinstance(outcome, Check):
        return dataclasses.replace(outcome, params=params)
    return outcome._replace(params=params)


def _save(job: Job, store: Checkpoints) -> None:
    with jax.transfer_guard("allow"):  # to ask for a checkpoint is to ask for its transfers
        job.save(store)


def _agreed(job: Job, stop: bool) -> bool:
    """Whether any process wants to stop. One that stopped alone would leave the rest waiting."""
    return bool(meshes.from_all_processes(np.array([stop])).any()) if job.shared else stop


def _rescue(
    job: Job, store: Checkpoints | None, error: BaseException, shown: Callable[[Tree], Tree]
) -> None:
    try:
        if (result := job.result(stopped=False)) is None:
            return
        vars(error)["result"] = shown(result)
        error.add_note(
            "The result so far is this exception's attribute `result`; at a prompt, "
            "sys.last_value.result."
        )
        if store and jax.process_count() == 1:  # the others may not have come here
            _save(job, store)
    except Exception as second:  # the first error is the one to raise
        error.add_note(f"Keeping the progress so far failed too: {second!r}")


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, which during a step would lose the buffers that the step took over."""
    if threading.current_thread() is not threading.main_thread() or not callable(
        handler := signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    caught: list[tuple[int, FrameType | None]] = []
    signal.signal(signal.SIGINT, lambda number, frame: caught.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
