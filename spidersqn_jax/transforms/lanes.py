"""Branches that stay branches under `vmap`.

`lax.cond` on a batched predicate runs both sides in every call. Asking whether any lane wants a
branch gives an unbatched predicate, so an expensive side runs only when some lane needs it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

T = TypeVar("T")


@custom_vmap
def any_lane(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds in any lane of the enclosing vmaps."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flags.any()), False


@custom_vmap
def _this_lane(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds, given that it does in some lane. Without lanes that takes no work."""
    return jnp.array(True)


@_this_lane.def_vmap
def _this_lane_batched(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return flags, True


def run_if(flag: bool | jax.Array, branch: Callable[[], T], otherwise: T) -> T:
    """`branch()` in the lanes where `flag` holds. A flag that is not traced compiles no branch."""
    if not isinstance(flag, jax.core.Tracer):
        return branch() if flag else otherwise
    taken = lambda: _select(_this_lane(flag), branch(), otherwise)
    return lax.cond(any_lane(flag), taken, lambda: otherwise)


def run_each_if(flag: bool | jax.Array, branch: Callable[[], T], otherwise: T) -> T:
    """Likewise for a costly branch: in turn for the lanes where `flag` holds, and for no others."""
    if not isinstance(flag, jax.core.Tracer):
        return branch() if flag else otherwise
    traced, structure = jax.make_jaxpr(branch), jax.tree.structure(otherwise)
    closed = traced()  # what it reads must be an argument, to be taken apart by lane

    def one(flag: jax.Array, given: list[jax.Array], old: T) -> T:
        new = lambda: jax.tree.unflatten(structure, jax.core.eval_jaxpr(closed.jaxpr, given))
        return lax.cond(flag, lambda: _select(True, new(), old), lambda: old)

    return sequential_vmap(one)(flag, closed.consts, otherwise)


def either(flag: jax.Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """For two sides that cost less than a branch does. If `flag` is traced, both are computed."""
    if not isinstance(flag, jax.core.Tracer):
        return then() if flag else otherwise()
    return _select(flag, then(), otherwise())


def redo_if(flag: jax.Array, compute: Callable[[], T], known: T) -> T:
    """`compute()`, whose result is `known` already unless `flag` holds."""
    return compute() if isinstance(flag, jax.core.Tracer) or flag else known


def _select(flag: bool | jax.Array, new: T, old: T) -> T:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(flag, x, y), new, old)
