"""Leaves that the loss gives no gradient, such as those behind `stop_gradient`.

The default never moves them. So it is given the params with None in their place, and they become
an argument of the loss. Only the result's state has room for them again.
"""

import dataclasses
import os
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import lax

from spidersqn_jax.checkpoints.store import saved_batch_size, saved_fact
from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.solvers.auto import DefaultSolver
from spidersqn_jax.problem.loss import Loss, merged
from spidersqn_jax.transforms import constraint_arguments, packing
from spidersqn_jax.transforms.auto import optimizer
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

# Under this name a checkpoint records how many there are.
FACT = "frozen leaves"


class Frozen(NamedTuple):
    """Some leaves of the `params`."""

    flags: list[bool]
    params: optax.Params

    def without(self, tree: Tree) -> Tree:
        """`tree`, with None for them in each part that is like the params."""
        is_part = packing.has_structure_of(self.params)
        return jax.tree.map(
            lambda x: _only(x, self.flags, False) if is_part(x) else x, tree, is_leaf=is_part
        )

    def in_args(self, loss: Loss) -> Loss:
        leaves = _only(self.params, self.flags, True)
        traced = lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x
        arrays = [*loss.arrays, jax.tree.map(traced, leaves)]
        return dataclasses.replace(loss, arrays=arrays, frozen=sum(self.flags))

    def whole_state(self, state: AutoState) -> AutoState:
        """The inverse of `without`. For those leaves it is as new."""
        is_part, params = packing.has_structure_of(self.params), self.params
        new = optimizer.start(params, len(state.memory.table), None)
        fill = lambda whole, part: merged(part, whole) if is_part(whole) else part
        state = optimizer.with_trees(state, self.without(params))
        whole = jax.tree.map(fill, new, state, is_leaf=is_part)
        return packing.pack(whole, params) if packing.is_worthwhile(params) else whole


def find(
    loss: Loss,
    params: optax.Params,
    rows: Rows,
    key: jax.Array,
    solver: object,
    limits: Constraints | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Frozen | None:
    """None if there are none to leave out. Another optimizer, or a constraint, may move them."""
    count = len(jax.tree.leaves(params))
    default = isinstance(solver, DefaultSolver) and isinstance(solver.state_shapes, AutoState)
    if count < 2 or not default or loss.axes or (limits and limits.penalty):
        return None
    if checkpoint and saved_batch_size(checkpoint) and not saved_fact(checkpoint, FACT):
        return None  # it may have been made with all the leaves
    mesh = meshes.auto_mesh((params, rows, loss.arrays))
    whole = loss.trace(params, rows.shapes(rows.count), key, mesh)[0]
    needed = set(whole.outputs)
    for node in reversed(whole.nodes):
        if node.name != "stop_gradient" and needed.intersection(node.outputs):
            needed.update(node.inputs)
    flags = np.array([slot not in needed for slot in whole.inputs[:count]])
    if limits:
        flags &= constraint_arguments.unconstrained(*limits.separable)
    return Frozen(flags.tolist(), params) if 0 < flags.sum() < count else None


def _only(tree: Tree, flags: list[bool], wanted: bool) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, flags, strict=True)
    return jax.tree.unflatten(structure, [x if flag == wanted else None for x, flag in pairs])
