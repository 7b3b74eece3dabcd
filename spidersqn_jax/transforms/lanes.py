"""Branches that stay branches under `vmap`.

`lax.cond` on a batched predicate runs both sides in every call. Asking whether any lane wants a
branch gives an unbatched predicate, so an expensive side runs only when some lane needs it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import optax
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


def run_if(flag: bool | jax.Array, branch: Callable[[], T], otherwise: T) -> T:
    """`branch()` in the lanes where `flag` holds. A flag that is not traced compiles no branch."""
    if not isinstance(flag, jax.core.Tracer):
        return branch() if flag else otherwise
    return lax.cond(
        any_lane(flag), lambda: optax.tree.where(flag, branch(), otherwise), lambda: otherwise
    )


def run_each_if(flag: bool | jax.Array, branch: Callable[[], T], otherwise: T) -> T:
    """Likewise for a costly branch: in turn for the lanes where `flag` holds, and for no others."""
    if not isinstance(flag, jax.core.Tracer):
        return branch() if flag else otherwise
    traced, structure = jax.make_jaxpr(branch), jax.tree.structure(otherwise)
    closed = traced()  # what it reads must be an argument, to be taken apart by lane

    def one(flag: jax.Array, given: list[jax.Array], old: T) -> T:
        new = lambda: jax.tree.unflatten(structure, jax.core.eval_jaxpr(closed.jaxpr, given))
        return lax.cond(flag, lambda: optax.tree.where(flag, new(), old), lambda: old)

    return sequential_vmap(one)(flag, closed.consts, otherwise)
