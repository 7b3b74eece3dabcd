"""One source for two array libraries: JAX, and NumPy inside `with on_host()`.

XLA takes seconds to compile the default's thousands of small operations, and NumPy runs them at
once. There a branch is an `if`, so rare work costs nothing until it happens.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Sharding

T = TypeVar("T")

_NUMBERS = (int, float)


def _where(flag: Any, a: Any, b: Any) -> Any:
    """Quick for scalars. A choice between Python's stays one, which NumPy would make a float64."""
    if isinstance(flag, np.ndarray) and flag.ndim:
        both = type(a) in _NUMBERS and type(b) in _NUMBERS
        return np.where(flag, np.float32(a) if both else a, b)
    chosen, other = (a, b) if flag else (b, a)
    if type(chosen) is type(other) and (type(a) is not np.ndarray or a.shape == b.shape):
        return chosen
    if type(other) in _NUMBERS and (type(chosen) in _NUMBERS or isinstance(chosen, np.floating)):
        return chosen
    if type(chosen) in _NUMBERS and isinstance(other, np.floating):
        return type(other)(chosen)
    return np.where(flag, a, b)[()]


# Where NumPy's own function would widen float32, or is slow.
_ON_HOST = {
    "where": _where,
    "array": lambda x, dtype=None: np.array(x, dtype)[()],
    "zeros_like": lambda x: np.zeros(x.shape, x.dtype),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
}


# The names that have been looked up in JAX, and on the host.
_FOUND: tuple[dict[str, Any], ...] = {"host": False}, {"host": True}


class _Namespace(threading.local):
    host = False

    def __getattr__(self, name: str) -> Any:
        found = (_ON_HOST.get(name) or getattr(np, name)) if self.host else getattr(jnp, name)
        vars(self)[name] = _FOUND[self.host][name] = found
        return found

    def become(self, host: bool) -> None:
        vars(self).clear()
        vars(self).update(_FOUND[host])


_namespace = _Namespace()
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _namespace
__all__ = ["xp"]


@contextlib.contextmanager
def on_host(host: bool = True) -> Iterator[None]:
    """In this thread, `xp` is NumPy or, given False, JAX again."""
    before = _namespace.host
    try:
        _namespace.become(host)
        with np.errstate(all="ignore") if host else contextlib.nullcontext():  # as JAX is silent
            yield
    finally:
        _namespace.become(before)


is_host: Callable[[], bool] = functools.partial(getattr, _namespace, "host")


def is_tracing() -> bool:
    """Whether this call is under `jit`, `vmap` or the like."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def to_host(tree: T) -> T:
    """With NumPy's arrays for JAX's, but for random keys. On a CPU that copies nothing.

    All get one layout, since NumPy's roundings depend on it, and a resumed run's must not change.
    """
    leaves, structure = jax.tree.flatten(tree)
    numeric = [isinstance(getattr(x, "dtype", None), np.dtype) for x in leaves]
    if remote := {k: x for k, x in enumerate(leaves) if numeric[k] and isinstance(x, jax.Array)}:
        fetched = jax.device_get(remote)
        leaves = [fetched.get(k, x) for k, x in enumerate(leaves)]
    pairs = zip(leaves, numeric, strict=True)
    return jax.tree.unflatten(
        structure, [np.asarray(x, order="C")[()] if keep else x for x, keep in pairs]
    )


def stored_like(tree: T, old: T) -> T:
    """As `to_host`, for what NumPy has made of an `old` tree. It may have widened the dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, jax.tree.leaves(old), strict=True)
    return jax.tree.unflatten(
        structure, [x if x is y else np.asarray(x, y.dtype, "C")[()] for x, y in pairs]
    )


def to_device(tree: T, sharding: Sharding | None = None) -> T:
    """With JAX's arrays for NumPy's. They are copies, which the caller's arrays cannot change."""
    leaves, structure = jax.tree.flatten(tree)
    local = {k: np.array(x) for k, x in enumerate(leaves) if not isinstance(x, jax.Array)}
    sent = jax.device_put(local, sharding)  # far quicker than one by one
    return jax.tree.unflatten(structure, [sent.get(k, x) for k, x in enumerate(leaves)])


def in_jax(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, for a function that only JAX can run."""
    if not is_host():
        return fn(*args)
    with on_host(False):
        return to_host(fn(*args))


def compiled(fn: jax.tree_util.Partial, *args: Any) -> Any:
    """Likewise for a small one that is called often, and is worth a program of its own."""
    if not is_host():
        return fn(*args)
    with on_host(False), jax.transfer_guard("allow"):
        return np.asarray(_apply(fn, *args))[()]


@jax.jit
def _apply(fn: jax.tree_util.Partial, *args: Any) -> Any:
    return fn(*args)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if not is_host():
        return lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def fori_loop(start: Any, stop: Any, body: Callable[[Any, T], T], carry: T) -> T:
    if not is_host():
        return lax.fori_loop(start, stop, body, carry)
    for index in range(start, stop):
        carry = body(index, carry)
    return carry


def length(needed: jax.Array, most: int) -> int:
    """For an array that may be longer than is `needed`. Under JAX, shapes are fixed in advance."""
    return max(1, int(needed)) if is_host() else most


def with_row(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    """`rows`, with `new` at an `index` that is in range."""
    if not is_host():
        return lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)
    rows = rows.copy()
    rows[index] = new
    return rows


def with_entries(vector: jax.Array, indices: jax.Array, new: jax.Array) -> jax.Array:
    """`vector`, with `new` at those of the `indices` that are not past its end."""
    if not is_host():
        return vector.at[indices].set(new, mode="drop")
    vector, inside = vector.copy(), indices < len(vector)
    vector[indices[inside]] = new[inside]
    return vector


def segment_sums(vector: jax.Array, labels: jax.Array) -> jax.Array:
    """For each label that is under its length, the sum of the entries that have it."""
    if not is_host():
        return jax.ops.segment_sum(vector, labels, len(vector))
    return xp.asarray(np.bincount(labels, vector, len(vector)), vector.dtype)
