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
from jax.sharding import NamedSharding, Sharding

T = TypeVar("T")

# With more params than these, a compiled step is so much quicker that it repays its compiling.
HOST_PARAMETERS = 2**14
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
    "round": np.rint,
    "zeros_like": lambda x: np.zeros(x.shape, x.dtype),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
}


class _Namespace(threading.local):
    host = False

    def __getattr__(self, name: str) -> Any:
        found = (_ON_HOST.get(name) or getattr(np, name)) if self.host else getattr(jnp, name)
        setattr(self, name, found)
        return found


_namespace = _Namespace()
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _namespace
__all__ = ["xp"]


@contextlib.contextmanager
def on_host(host: bool = True) -> Iterator[None]:
    """In this thread, `xp` is NumPy or, given False, JAX again."""
    saved = dict(vars(_namespace))
    try:
        vars(_namespace).clear()
        _namespace.host = host
        with np.errstate(all="ignore") if host else contextlib.nullcontext():  # as JAX is silent
            yield
    finally:
        vars(_namespace).clear()
        vars(_namespace).update(saved)


is_host: Callable[[], bool] = functools.partial(getattr, _namespace, "host")


def is_tracing() -> bool:
    """Whether this call is under `jit`, `vmap` or the like."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def suits_host(params: Any) -> bool:
    """Whether they are few, in a dtype that NumPy has, and in the host's memory already."""
    leaves = jax.tree.leaves(params)
    return (
        jax.default_backend() == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and 0 < sum(map(np.size, leaves)) <= HOST_PARAMETERS
        and all(jnp.result_type(x) in (np.float32, np.float64) for x in leaves)
        and all(
            x.sharding.num_devices == 1 and not isinstance(x.sharding, NamedSharding)
            for x in leaves
            if isinstance(x, jax.Array)
        )
    )


def to_host(tree: T) -> T:
    """With NumPy's arrays for JAX's, but for random keys. On a CPU that copies nothing.

    All get one layout, since NumPy's roundings depend on it, and a resumed run's must not change.
    """
    movable = lambda x: isinstance(getattr(x, "dtype", None), np.dtype)
    return jax.tree.map(lambda x: np.asarray(x, order="C")[()] if movable(x) else x, tree)


def to_device(tree: T, sharding: Sharding | None = None) -> T:
    """With JAX's arrays for NumPy's. They are copies, which the caller's arrays cannot change."""
    move = lambda x: x if isinstance(x, jax.Array) else jax.device_put(np.array(x), sharding)
    return jax.tree.map(move, tree)


def in_jax(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, for a function that only JAX can run."""
    if not is_host():
        return fn(*args)
    with on_host(False):
        return to_host(fn(*args))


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
