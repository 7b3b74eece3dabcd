"""Branches that stay branches under `vmap`.

`lax.cond` on a batched predicate runs both sides in every call. Asking whether any lane wants a
branch gives an unbatched predicate, so an expensive side runs only when some lane needs it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import get_opaque_trace_state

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


class Shared(NamedTuple):
    """Large arrays, with a note of whether all the lanes have the same ones."""

    arrays: list[jax.Array]
    in_all_lanes: jax.Array | bool
    trace: object  # JAX's, where that was noted

    @classmethod
    def of(cls, tree: object) -> "Shared":
        traced = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
        flag = _is_unbatched(jnp.array(True), lax.stop_gradient(traced)) if traced else True
        return cls(traced, flag, get_opaque_trace_state())  # type: ignore[arg-type]


def sharing(shared: Shared, call: Callable[[], T]) -> T:
    """`call()`, with one copy of the `shared` arrays for all the lanes, also in another's branch.

    Under `vmap`, a `cond` such as that of `optax.apply_if_finite` broadcasts all that it reads. To
    the code within, the arrays then seem to differ by lane. So this has a branch for either case,
    of which XLA keeps one, and there it cancels the broadcast against taking the first lane.
    """
    if shared.trace == get_opaque_trace_state():
        return call()
    closed, shapes = jax.make_jaxpr(call, return_shape=True)()
    run = jax.jit(lambda consts: jax.core.eval_jaxpr(closed.jaxpr, consts))  # lowered once
    traced = lambda x: isinstance(x, jax.core.Tracer)
    own = [x if traced(x) or not hasattr(x, "shape") else _first_lane(x) for x in closed.consts]
    common = [_first_lane(x) if any(x is y for y in shared.arrays) else x for x in own]
    if shared.in_all_lanes is True:
        results = run(own)
    else:
        differ = any_lane(jnp.logical_not(shared.in_all_lanes))
        results = lax.cond(differ, lambda: run(own), lambda: run(common))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@custom_vmap
def _is_unbatched(flag: jax.Array, arrays: list[jax.Array]) -> jax.Array:
    return flag


@_is_unbatched.def_vmap
def _is_unbatched_batched(
    size: int, batched: list[list[bool]], flag: jax.Array, arrays: list[jax.Array]
) -> tuple[jax.Array, bool]:
    return jnp.array(False) if any(batched[1]) else _is_unbatched(flag, arrays), False


@jax.custom_jvp
@custom_vmap
def _first_lane(x: jax.Array) -> jax.Array:
    """Of an array that is the same in all of them."""
    return x


_first_lane.defjvp(lambda x, change: (_first_lane(*x), *change))
_first_lane.fun.def_vmap(lambda size, batched, x: (_first_lane(x[0]), False))  # type: ignore[attr-defined]


def _select(flag: bool | jax.Array, new: T, old: T) -> T:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(flag, x, y), new, old)
