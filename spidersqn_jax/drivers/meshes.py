"""Meshes with explicit axes, which `jax.make_mesh` gives by default."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from spidersqn_jax.transforms.vectors import Tree


def with_auto_axes(fn: Callable[..., Tree], *args: Tree, like: Tree = 0.0) -> Tree:
    """`fn(*args)`, with the layout of what it computes left to the compiler.

    Explicit axes would have every gather and carry in the loop spell out its sharding. The result
    is sharded as `like`, a prefix of it, is; by default it is replicated.
    """
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*args)

    def sharding(x: Any) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*jax.typeof(x).sharding.spec))

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, out_sharding=jax.tree.map(sharding, like))(*args)
