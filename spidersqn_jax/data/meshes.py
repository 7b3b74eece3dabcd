"""Arrays on several devices, and in several processes."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec, Sharding

from spidersqn_jax.transforms.vectors import Tree

NO_MESH = AbstractMesh((), ())


def with_auto_axes(fn: Callable[..., Tree], *args: Tree, like: Tree = 0.0) -> Tree:
    """`fn(*args)`, with the layout of what it computes left to the compiler.

    Explicit axes, which `jax.make_mesh` gives by default, would have every gather and carry in the
    loop spell out its sharding. The result is sharded as `like`, a prefix of it, is; by default it
    is replicated.
    """
    mesh = _explicit_mesh(args)
    if mesh is None:
        return fn(*args)

    def sharding(x: jax.Array) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*jax.typeof(x).sharding.spec))

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, out_sharding=jax.tree.map(sharding, like))(*args)


def auto_mesh(tree: Tree) -> AbstractMesh:
    """The mesh in force inside `with_auto_axes(fn, tree)`."""
    mesh = _explicit_mesh(tree)
    if mesh is None:
        return jax.sharding.get_abstract_mesh()
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _explicit_mesh(tree: Tree) -> AbstractMesh | None:
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    meshes = [*(jax.typeof(x).sharding.mesh for x in arrays), jax.sharding.get_abstract_mesh()]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def is_spread(x: object) -> bool:
    """Whether `x` lives on a mesh or on several devices."""
    sharding = getattr(x, "sharding", None)
    if isinstance(sharding, NamedSharding):
        return isinstance(sharding.mesh, jax.sharding.Mesh)
    return sharding is not None and sharding.num_devices > 1


def any_spread(tree: Tree) -> bool:
    return any(map(is_spread, jax.tree.leaves(tree)))


def platform(sharding: Sharding | None) -> str:
    """That of its devices. Given none, where JAX computes on arrays that are committed to none."""
    device: Tree = next(iter(sharding.device_set)) if sharding else default_device()
    return getattr(device, "platform", device) or jax.default_backend()


def default_device() -> Tree:
    """What `jax.default_device` has set: a device, a platform or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def home(tree: Tree) -> Sharding | None:
    """A copy on each device that `tree` is committed to, or None if it is at home anywhere.

    An array on another platform than the default one counts as committed there.
    """
    for x in jax.tree.leaves(tree):
        if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
            continue
        at = x.sharding
        if x.committed or platform(at) != platform(None):
            return NamedSharding(at.mesh, PartitionSpec()) if isinstance(at, NamedSharding) else at
    return None


def settle(tree: Tree, sharding: Sharding | None) -> Tree:
    """`tree` on the devices. What is not spread over them already gets `sharding`."""
    if sharding is None:
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)

    def place(x: jax.Array | np.ndarray) -> jax.Array:
        if sharding.is_fully_addressable:
            return jax.device_put(x, sharding)
        if isinstance(x, jax.Array) and is_key(x):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        return jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__)

    return jax.tree.map(lambda x: x if is_spread(x) else place(x), tree)


def is_key(x: jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def without_keys(x: Tree) -> Tree:
    """An array as it is, but a random key as its bits."""
    return jax.random.key_data(x) if is_key(x) else x


def spans_processes(tree: Tree) -> bool:
    return jax.process_count() > 1 and not all(
        x.is_fully_addressable for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)
    )


def from_all_processes(x: jax.Array | np.ndarray) -> np.ndarray:
    """A global array whole, or each process's NumPy array end to end. All must call together."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(x, tiled=True)
