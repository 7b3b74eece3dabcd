"""Leaves that the loss gives no gradient, such as those behind `stop_gradient`.

Constraints spare those, and the default never moves them. So it is given the params with None in
their place, and they become an argument of the loss. Only the result's state has room for them.
"""

import dataclasses
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spidersqn_jax.checkpoints.store import saved_batch_size, saved_fact
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.solvers.auto import DefaultSolver
from spidersqn_jax.problem import graph, rowwise, tracing
from spidersqn_jax.problem.graph import Graph
from spidersqn_jax.problem.loss import Loss, merged
from spidersqn_jax.stochastic import optimizer
from spidersqn_jax.stochastic.optimizer import AutoState
from spidersqn_jax.transforms import constraint_arguments, packing, vectors
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.overlay import is_known
from spidersqn_jax.transforms.penalties import Groups
from spidersqn_jax.transforms.penalty_arguments import PenaltyArgument, Proximal
from spidersqn_jax.transforms.vectors import Tree

# Under this name a checkpoint records how many there are.
FACT = "frozen leaves"
_STOP = "stop_gradient"
# The derivative of these is that of their bodies, whose inputs are their last operands.
_CALLS = ("closed_call", "cond", "remat2", "scan")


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
    # Checkpoints hold the leaves that are frozen within a call, so those stay.
    flags = ~_reaches(loss.on_all_rows(params, rows, key)[0], _STOP, within=())[:count]
    if limits:
        flags &= constraint_arguments.unconstrained(*limits.separable)
    return Frozen(flags.tolist(), params) if 0 < flags.sum() < count else None


def spared(
    limits: Constraints | None,
    penalty: PenaltyArgument | None,
    loss: Loss,
    params: optax.Params,
    rows: Rows,
    key: jax.Array,
) -> Constraints | None:
    """The `limits`, but for leaves that the loss reads only through `stop_gradient`."""
    if limits is None:
        return None
    whole, (leaves, structure) = loss.on_all_rows(params, rows, key)[0], jax.tree.flatten(params)
    flags = (_reaches(whole) & ~_reaches(whole, _STOP))[: len(leaves)]
    if not flags.any():
        return limits

    def spare(frozen: bool, x: Tree, *three: Tree) -> tuple[Tree, ...]:
        if not frozen or _is_idle(x, *three):  # left as it is, since checkpoints record it
            return three
        return tuple(
            np.full((1,) * x.ndim, absent, three[0].dtype) for absent in (-np.inf, np.inf, 0)
        )

    sides = zip(*map(spare, flags, leaves, *map(jax.tree.leaves, limits.separable)), strict=True)
    limits = limits.with_separable(*(jax.tree.unflatten(structure, side) for side in sides))
    if isinstance(limits.penalty, Groups):
        return limits._replace(penalty=_checked_groups(limits.penalty, params, flags))
    if isinstance(penalty, Proximal):
        shapes = jax.eval_shape(lambda x: (vectors.widen(x), vectors.scalar(1, x)), params)
        prox = tracing.as_written(penalty.prox, *shapes)[0]
        _refuse_moving(params, flags & np.not_equal(prox.inputs[:-1], prox.outputs))
    return limits


def _is_idle(x: Tree, lower: Tree, upper: Tree, l1: Tree) -> bool:
    if not all(map(is_known, (x, lower, upper, l1))):
        return False
    x, lower, upper, l1 = jax.device_get((x, lower, upper, l1))
    return bool(np.all((lower <= x) & (x <= upper) & (l1 == 0)))


def _checked_groups(groups: Groups, params: optax.Params, flags: np.ndarray) -> Groups:
    """Traced weights that would move a frozen leaf give NaN."""
    owners = np.repeat(np.arange(len(flags)), [x.size for x in jax.tree.leaves(params)])
    moved = (groups.weights > 0) & flags[owners]
    if not is_known(moved):
        return groups._replace(weights=jnp.where(moved, jnp.nan, groups.weights))
    _refuse_moving(params, np.isin(np.arange(len(flags)), owners[jax.device_get(moved)]))
    return groups


def _refuse_moving(params: optax.Params, moved: np.ndarray) -> None:
    if moved.any():
        path = jax.tree.leaves_with_path(params)[moved.argmax()][0]
        raise ValueError(
            f"The penalty may move params{jax.tree_util.keystr(path)}, which loss_fn freezes with "
            "stop_gradient. Give that leaf the group -1, or have the prox or projection return it "
            "untouched."
        )


def _reaches(of: Graph, but_for: str = "", within: tuple[str, ...] = _CALLS) -> np.ndarray:
    """For each input, whether it may reach an output, `but_for` through that operation."""
    needed = set(of.outputs)
    for node in reversed(of.nodes):
        if node.name == but_for or not (needed & {*node.outputs} or rowwise.has_effects(node)):
            continue
        inputs = np.array(node.inputs, int)
        if node.name in within:
            bodies = (graph.flatten(body)[0] for body in graph.inner_jaxprs(node.params))
            inner = np.any([_reaches(body, but_for) for body in bodies], 0)
            inputs = inputs[np.pad(inner, (len(inputs) - len(inner), 0), constant_values=True)]
        needed.update(inputs.tolist())
    return np.array([slot in needed for slot in of.inputs], bool)


def _only(tree: Tree, flags: list[bool], wanted: bool) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, flags, strict=True)
    return jax.tree.unflatten(structure, [x if flag == wanted else None for x, flag in pairs])
