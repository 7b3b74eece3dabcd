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
U = TypeVar("U")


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


def run_each_if(flag: jax.Array, branch: Callable[[U, T], T], given: U, otherwise: T) -> T:
    """`branch(given, otherwise)`, in turn for the lanes where `flag` holds, and for no others."""
    one = lambda flag, given, old: lax.cond(flag, branch, lambda _, old: old, given, old)
    return run_if(flag, lambda: sequential_vmap(one)(flag, given, otherwise), otherwise)
