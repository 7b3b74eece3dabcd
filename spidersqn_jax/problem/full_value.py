"""The loss on all the rows as a function that users may differentiate."""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from spidersqn_jax.data import meshes
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import linalg
from spidersqn_jax.transforms.vectors import Tree


@jax.custom_jvp
def full_value(objective: Objective, point: Tree) -> jax.Array:
    """The loss on all the rows. Its gradient for the `point` takes one chunk's memory."""
    return _evaluate_all(objective, point)[0]


@functools.partial(full_value.defjvp, symbolic_zeros=True)
def _full_value_and_change(inputs: Tree, changes: Tree) -> tuple[jax.Array, jax.Array]:
    objective, point = inputs
    value, grad = _evaluate_all(objective, point)
    pairs = zip(*map(jax.tree.leaves, (grad, changes[1])), strict=True)
    terms = [jnp.sum(g * x.astype(g.dtype)) for g, x in pairs if moves(x)]
    if moving := moving_leaves(changes[0]):
        evaluate = lambda leaves: _evaluate_all(with_leaves(objective, leaves), point)[0]
        leaves = jax.tree.leaves(objective)
        with linalg.full_precision():
            terms.append(jax.jvp(evaluate, ({i: leaves[i] for i in moving},), (moving,))[1])
    return value, sum((x.astype(value.dtype) for x in terms), jnp.zeros_like(value))


def _evaluate_all(objective: Objective, point: Tree) -> tuple[jax.Array, Tree]:
    def evaluate(objective: Objective, point: Tree) -> tuple[jax.Array, Tree]:
        ready = objective if objective.totals else objective.with_totals(point)
        return ready.value_and_grad(point)

    return meshes.with_auto_axes(evaluate, objective, point, like=(0.0, point))


def moves(change: object) -> bool:
    return not isinstance(change, SymbolicZero)


def moving_leaves(changes: Objective) -> dict[int, jax.Array]:
    """The tangents that are not zero, by their index among the leaves."""
    return {i: x for i, x in enumerate(jax.tree.leaves(changes)) if moves(x)}


def with_leaves(objective: Objective, leaves: dict[int, jax.Array]) -> Objective:
    old, structure = jax.tree.flatten(objective)
    return jax.tree.unflatten(structure, (leaves.get(i, x) for i, x in enumerate(old)))
