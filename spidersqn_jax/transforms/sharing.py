"""One copy of the data for all the lanes of a `vmap`, also inside a branch of Optax's.

Under `vmap`, a `cond` such as that of `optax.apply_if_finite` broadcasts all that it reads. To the
code within, the data then seems to differ by lane, and a refresh would copy it for each. So
`prepare_step` notes outside whether it does, and the update has a branch for either case. The note
is a constant, so XLA keeps one branch, in which taking the first lane cancels the broadcast.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

from spidersqn_jax.transforms.lanes import any_lane
from spidersqn_jax.transforms.vectors import Tree

T = TypeVar("T")


class Note(NamedTuple):
    """Of some data."""

    traced: list[Tree]  # its arrays; any that are concrete are the same in all lanes
    varies: jax.Array | None  # 1 if they differ by lane or have derivatives, and otherwise 0
    trace: object  # JAX's, when this was noted


def note(data: Tree) -> Note:
    traced = [x for x in jax.tree.leaves(data) if isinstance(x, jax.core.Tracer)]
    return Note(traced, _varies(traced) if traced else None, get_opaque_trace_state())


def with_one_copy(data: Note, call: Callable[[], T]) -> T:
    """`call()`, which reads the `data`."""
    if data.trace == get_opaque_trace_state():  # no branch has begun since
        return call()
    closed, shapes = jax.make_jaxpr(call, return_shape=True)()
    run = jax.jit(lambda consts: jax.core.eval_jaxpr(closed.jaxpr, consts))  # lowered only once
    own = [_first_lane(x) if _is_concrete(x) else x for x in closed.consts]
    if data.varies is None:
        results = run(own)
    else:
        is_data = lambda x: any(x is y for y in data.traced)
        common = [_first_lane(lax.stop_gradient(x)) if is_data(x) else x for x in own]
        results = lax.cond(any_lane(data.varies > 0), lambda: run(own), lambda: run(common))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_concrete(x: Tree) -> bool:
    return not isinstance(x, jax.core.Tracer) and isinstance(jax.typeof(x), jax.core.ShapedArray)


@jax.custom_jvp
def _varies(arrays: list[jax.Array]) -> jax.Array:
    return _is_batched(arrays)


@_varies.defjvp
def _varies_with_derivatives(arrays: Tree, changes: Tree) -> tuple[jax.Array, jax.Array]:
    return jnp.float32(1), jnp.float32(0)


@custom_vmap
def _is_batched(arrays: list[jax.Array]) -> jax.Array:
    return jnp.float32(0)


@_is_batched.def_vmap
def _is_batched_rule(size: int, batched: Tree, arrays: list[jax.Array]) -> tuple[jax.Array, bool]:
    return jnp.float32(1) if any(batched[0]) else _is_batched(arrays), False


@custom_vmap
def _first_lane(x: jax.Array) -> jax.Array:
    return x


@_first_lane.def_vmap
def _first_lane_rule(size: int, batched: list[bool], x: jax.Array) -> tuple[jax.Array, bool]:
    return _first_lane(x[0] if batched[0] else x), False
