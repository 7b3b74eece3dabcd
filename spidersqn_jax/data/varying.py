"""Inside `jax.shard_map`, where an array's type says over which mesh axes it varies.

A loop's carry must keep its type, but ours and Optax's begin as constants and then vary. So a run
is traced as if nothing varied, and only the loss and the result have their true types. That is
sound because a run makes no collective: each device runs by itself.
"""

from collections.abc import Callable, Hashable

import jax
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType

from spidersqn_jax.transforms.vectors import Tree

Axes = frozenset[Hashable]
NONE: Axes = frozenset()


def of_type(aval: object) -> Axes:
    return getattr(getattr(aval, "manual_axis_type", None), "varying", NONE)


def of(tree: Tree) -> Axes:
    """The axes over which any leaf varies."""
    tracers = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return NONE.union(*(of_type(jax.typeof(x)) for x in tracers))


def shaped(like: jax.ShapeDtypeStruct, axes: Axes) -> jax.ShapeDtypeStruct:
    """`like`, varying over `axes`."""
    if not axes:
        return like
    sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    kind = ManualAxisType(varying=axes)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding, manual_axis_type=kind)


def cast(tree: Tree, axes: Axes) -> Tree:
    """`tree`, varying over `axes` too. A derivative is then summed over the devices."""
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - of(x)), to="varying"), tree)


def retyped(tree: Tree, axes: Axes) -> Tree:
    """`tree`, said to vary over just these `axes`. Each device keeps its values and derivatives."""
    return jax.tree.map(lambda x: x if of(x) == axes else _retype.bind(x, axes=axes), tree)


def on_each_device(fn: Callable[..., Tree], axes: Axes, *args: Tree) -> Tree:
    """`fn(*args)`, which sees nothing vary, and whose result varies over `axes`."""
    return retyped(fn(*retyped(args, NONE)), axes) if axes else fn(*args)


def refuse_collectives(equations: list[JaxprEqn], axes: Axes) -> None:
    """In a loss. Runs take their own numbers of steps, so one would wait for another for ever."""
    for eqn in equations:
        name, named = eqn.primitive.name, (eqn.params.get("axes"), eqn.params.get("axis_name"))
        if name not in ("pvary", "axis_index") and axes.intersection(jax.tree.leaves(named)):
            raise ValueError(
                "Inside shard_map each device makes a fit of its own, so loss_fn may not use "
                f"{name}. For one fit to all the rows, call minimize outside shard_map, on sharded "
                "data."
            )


def _new_type(x: ShapedArray, axes: Axes) -> ShapedArray:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return x.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


_retype = Primitive("spidersqn_retype")
_retype.def_abstract_eval(_new_type)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
ad.deflinear2(_retype, lambda change, x, axes: [retyped(change, of_type(x.aval))])
batching.defvectorized(_retype)
