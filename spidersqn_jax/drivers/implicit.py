"""Derivatives of a run's result, by the implicit function theorem.

At a minimum w the gradient g(w, inputs) is 0 and stays so, which gives H dw = -dg for a change of
the inputs. The run itself is never differentiated, so nothing of its path is stored. A parameter
at a bound or at the L1 penalty's zero stays there, and the equation is that of the others.
"""

import dataclasses
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.scipy.sparse.linalg import cg

from spidersqn_jax.data import meshes, samplers
from spidersqn_jax.drivers.problem.objective import Objective, moving_leaves, with_leaves
from spidersqn_jax.drivers.results import Result, Status
from spidersqn_jax.drivers.run import Task
from spidersqn_jax.drivers.survey import samples
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import region
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

Solution = tuple[Result, Curvature | None]
Solve = Callable[[Task, optax.Params, optax.OptState | None], Solution]

# A linear solve is right to this share, in float32 and in float64, or else it gives NaN.
ACCURACY, WIDE_ACCURACY = 1e-2, 1e-6
# Its error is estimated by solving for what it left, to this share but not into the roundings.
ROUGHLY, ROUNDINGS = 0.1, 32


def with_derivatives(solve: Solve) -> Solve:
    """`solve`, whose params and value have derivatives with respect to the objective's arrays."""
    differentiable = jax.custom_jvp(solve)

    def rule(inputs: Tree, changes: Tree) -> tuple[Solution, Tree]:
        solution = differentiable(*inputs)
        still = zero_from_primal(solution, symbolic_zeros=True)
        moving, result = moving_leaves(changes[0].objective), solution[0]
        if not moving:
            return solution, still
        like = result.params, result.value
        params, value = meshes.with_auto_axes(_changes, inputs[0], solution, moving, like=like)
        return solution, (still[0]._replace(params=params, value=value), still[1])

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _changes(task: Task, solution: Solution, moving: dict[int, jax.Array]) -> Tree:
    """Those of the params and the value, given those of the objective's leaves, by their index."""
    result, axes = solution
    leaves = jax.tree.leaves(task.objective)
    objective, most = task.objective.with_totals(result.params), task.goal.max_passes
    point = _polish(objective, result.params, axes, most)
    trust = jnp.where(result.status == Status.CONVERGED, 1, jnp.nan)

    def evaluate(moved: dict[int, jax.Array]) -> tuple[Tree, jax.Array, Tree]:
        changed = with_leaves(task.objective, moved)
        # Or else a failed run would give 0 for a bound that its last point does not touch.
        changed = dataclasses.replace(
            changed, constraints=vectors.scale(trust, changed.constraints)
        )
        at = _on_bounds(changed.constraints, point, pressure)
        return at, *_on_face(changed.with_totals(at), at)

    pressure = objective.constraints and objective.value_and_grad(point)[1]
    held, value, grad = jax.jvp(evaluate, ({i: leaves[i] for i in moving},), (moving,))[1]
    # JAX transposes a solve only if every leaf depends on the changes, as the value does.
    pull = jax.tree.map(lambda x: (0 * value).astype(x.dtype) - trust.astype(x.dtype) * x, grad)
    step = _hessian_solve(objective, point, axes, most, pull)
    step = vectors.add_scaled(step, trust, held) if objective.constraints else step
    return vectors.cast_like((step, trust * value), (result.params, result.value))


def _on_bounds(constraints: Constraints | None, point: Tree, grad: Tree) -> Tree:
    """`point`, as a function of the bounds that it lies on. Of two, that which `grad` presses."""
    if constraints is None:
        return point

    def follow(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        on_upper = (x == upper) & ((x != lower) | (g < 0))
        return jnp.where(on_upper, upper, jnp.where(x == lower, lower, x)).astype(x.dtype)

    return jax.tree.map(follow, point, grad, constraints.lower, constraints.upper)


def _on_face(objective: Objective, point: optax.Params) -> tuple[jax.Array, Tree]:
    """The value, and the gradient along the parameters that are free."""
    value, grad = objective.value_and_grad(point)
    if (constraints := objective.constraints) is None:
        return value, grad
    grad = jax.tree.map(lambda g, x, l1: g + l1 * jnp.sign(x), grad, point, constraints.l1)
    free = corners.free(constraints, point)
    return corners.penalised(constraints, point, value), corners.only(free, grad)


def _polish(
    objective: Objective, params: optax.Params, axes: Curvature | None, most: chex.Numeric
) -> optax.Params:
    """One Newton step further, if that helps, so that `tol` hardly shows in the derivative."""

    def newton(objective: Objective, params: optax.Params, axes: Curvature | None) -> Tree:
        grad, constraints = _on_face(objective, params)[1], objective.constraints
        step = vectors.cast_like(_hessian_solve(objective, params, axes, most, grad), params)
        if constraints is not None:  # a step that meets a corner is not taken
            new, piece = optax.tree.sub(params, step), corners.piece(constraints, params, grad)
            stays = jax.tree.map(lambda x, low, high: ((low <= x) & (x <= high)).all(), new, *piece)
            step = vectors.scale(jnp.array(jax.tree.leaves(stays)).all(), step)
        left = _on_face(objective, optax.tree.sub(params, step))[1]
        whiten = region.whitening(axes, _free(objective, params))[0]
        before, after = (vectors.norm(whiten(x)) for x in (grad, left))
        return optax.tree.where(after < before, step, optax.tree.zeros_like(step))

    return optax.tree.sub(params, newton(*lax.stop_gradient((objective, params, axes))))


def _free(objective: Objective, point: optax.Params) -> Tree | None:
    return objective.constraints and corners.free(objective.constraints, point)


def _hessian_solve(
    objective: Objective, point: optax.Params, axes: Curvature | None, most: chex.Numeric, b: Tree
) -> Tree:
    """H^-1 b among the free parameters, by conjugate gradients that the `axes` precondition."""
    eps = jnp.finfo(vectors.scalar_dtype(point)).eps
    accuracy = WIDE_ACCURACY if eps < 1e-10 else ACCURACY
    constraints, unheld = objective.constraints, _free(objective, point)
    whiten, unwhiten = region.whitening(axes, unheld)

    def hessian(step: Tree) -> Tree:
        step = corners.only(unheld, step)
        product = lambda fn: samples.hessian_times(fn, point, step, constraints)
        return corners.only(unheld, objective.mean_of(product, point))

    def solve(hessian: Callable[[Tree], Tree], b: Tree) -> Tree:
        product = lambda x: whiten(hessian(unwhiten(x)))
        # A parameter that the loss does not feel, as under stop_gradient, stays where it is.
        felt = hessian(unwhiten(samplers.noise(b, jnp.uint32(0))))
        free = lambda tree: jax.tree.map(lambda x, y: jnp.where(y == 0, 0, x), tree, felt)
        b = whiten(free(b))
        size = optax.tree.max(jax.tree.map(lambda x: jnp.abs(x).max(initial=0), b))
        b = vectors.scale(vectors.ratio(1, size), b)

        def refine(carry: Tree, tol: jax.Array) -> tuple[Tree, jax.Array]:
            more = cg(product, carry[1], tol=tol, atol=ROUNDINGS * eps, maxiter=most)[0]
            x = optax.tree.add(carry[0], more)
            return (x, optax.tree.sub(b, product(x))), vectors.norm(more)

        tols = vectors.scalar(jnp.array([accuracy**2, ROUGHLY]), b)
        (x, left), moves = lax.scan(refine, (vectors.zeros(b), b), tols)
        right = (moves[1] <= accuracy * moves[0]) & (
            vectors.norm(left) <= accuracy * vectors.norm(b)
        )
        return vectors.scale(jnp.where(right, size, jnp.nan), free(unwhiten(x)))

    return lax.custom_linear_solve(hessian, b, solve, symmetric=True)
