"""What the drivers return."""

import enum
import textwrap
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import optax

from spidersqn_jax.transforms.overlay import is_known
from spidersqn_jax.transforms.vectors import Tree


class Status(enum.IntEnum):
    """Why a run ended. Under `jit` or `vmap` it is an integer array, which compares equal.

    Examples:
        >>> sq.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_PASSES = 1
    STALLED = 2
    NON_FINITE = 3
    NOT_A_MEAN = 4
    STOPPED = 5

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: (
        "The run reached the minimum or, if tol is a number, that gradient norm. For more "
        "accuracy, try a lower tol."
    ),
    Status.MAX_PASSES: (
        "The budget ran out before the run converged. Try a larger max_passes (or more batches), "
        "or another learning rate if you set one. A loss that is not smooth, or has no minimum, "
        "may never converge."
    ),
    Status.STALLED: (
        "The run is stuck, and not at a minimum or not within tol. diagnose(result.state) names "
        "the likely cause. If the precision is used up, try float64 (jax_enable_x64). If the loss "
        "has no minimum, as on separable data, add a penalty. On a plateau try another start, and "
        "with a learning rate a lower one. Give an L1 penalty as l1=."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient is NaN or infinite. Check the data and the starting params for "
        "such values, and a penalty's value and prox too. If the run diverged, try a lower "
        "learning rate, a larger delta or the default optimizer. The result holds the best finite "
        "point, if there was one."
    ),
    Status.NOT_A_MEAN: (
        "loss_fn is not a mean over the rows, so chunks of the data do not add up to it. Try a "
        "plain, weighted or masked mean plus a penalty or, if all the rows fit in memory at once, "
        "a chunk_size that holds them all."
    ),
    Status.STOPPED: (
        "The callback or an exception ended the run. To go on, try again from the result's "
        "params and state."
    ),
}


class History(NamedTuple):
    """One entry per full evaluation, from the start on.

    Under `jit` or `vmap` the arrays have a fixed length, and repeat the last entry to fill it.
    """

    passes: np.ndarray | jax.Array
    value: np.ndarray | jax.Array
    grad_norm: np.ndarray | jax.Array


class Result(NamedTuple):
    """The outcome of a run.

    Attributes:
        params: The best point that was checked.
        value: The loss on all the data at `params`, plus any `l1` or `penalty`.
        grad_norm: The 2-norm of its gradient or, under constraints, of its least subgradient.
        passes: Rows that the loss saw, divided by the rows of the data.
        status: Why the run ended.
        history: Passes, value and gradient norm at each full evaluation.
        state: The optimizer's last state, for `diagnose` or for going on.
    """

    params: Tree
    value: jax.Array
    grad_norm: jax.Array
    passes: jax.Array
    status: Status | jax.Array
    history: History
    state: optax.OptState

    def __repr__(self) -> str:
        """A few lines, without the history and the state."""
        status = self.status.name if isinstance(self.status, Status) else self.status
        shown = {"status": status} | {k: getattr(self, k) for k in ("value", "grad_norm", "passes")}
        fields = {k: _short(x) for k, x in (shown | getattr(self, "__dict__", {})).items()}
        params = ", ".join(
            f"{jax.tree_util.keystr(path)} {_short(x)}".strip()
            for path, x in jax.tree.leaves_with_path(self.params)
        )
        fields["params"] = textwrap.shorten(params, 300, placeholder=" ...")
        return (
            "\n    ".join([f"{type(self).__name__}(", *(f"{k}: {x}" for k, x in fields.items())])
            + "\n)"
        )


@jax.tree_util.register_pytree_with_keys_class
class StreamResult(Result):
    """A `Result` whose `value` and `grad_norm` are estimates, from the stream's last batches.

    It unpacks as a `Result` does, so the two counts are attributes and no fields.

    Attributes:
        batches: How many of the stream's batches were used or skipped, earlier sittings included.
        skipped: How many of them were not finite.
    """

    batches: int | None = None
    skipped: int | None = None
    _CHILDREN = (*Result._fields, "batches", "skipped")

    def _replace(self, **changes: Tree) -> Self:  # type: ignore[misc]
        children = [changes.pop(name, getattr(self, name)) for name in self._CHILDREN]
        if changes:
            raise ValueError(f"Got unexpected field names: {list(changes)}")
        return self.tree_unflatten(None, children)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Tree]], None]:
        return [(jax.tree_util.GetAttrKey(k), getattr(self, k)) for k in self._CHILDREN], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Tree]) -> Self:
        *fields, batches, skipped = children
        result = cls(*fields)
        result.batches, result.skipped = batches, skipped
        return result


class Sweep(NamedTuple):
    """The outcome of `sweep`. Each array has a leading axis over the settings.

    Attributes:
        params: Of the fits on all the rows.
        value: Their loss, plus any `l1` or `penalty`.
        status: `CONVERGED` if that fit and those of its folds all are; else the first that is not.
        scores: Settings x folds, in the order of the folds' labels. None without `folds`.
        best: The index of the least mean score among the settings that converged, if there is one.
        passes: Of all the fits together.
    """

    params: Tree
    value: jax.Array
    status: jax.Array
    scores: jax.Array | None
    best: int | None
    passes: jax.Array


def _short(x: object) -> str:
    """The numbers of a small array, or else its type."""
    if not isinstance(x, jax.Array | np.ndarray):
        return str(x)
    if x.size > 10 or not is_known(x):
        return f"{x.dtype}{list(x.shape)}"
    return " ".join(np.array2string(jax.device_get(x), precision=6).split())
