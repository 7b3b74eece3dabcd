"""Derivatives of a run's result, by the implicit function theorem.

At a minimum w the gradient g(w, inputs) is 0 and stays so, which gives H dw = -dg for a change of
the inputs. The run itself is never differentiated, so nothing of its path is stored. A parameter
at a bound or at the L1 penalty's zero stays there, and the equation is that of the others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.custom_derivatives import zero_from_primal

from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import options
from spidersqn_jax.drivers.derivatives import hessian
from spidersqn_jax.drivers.derivatives.polish import polish
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import Task
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.problem.full_value import moving_leaves, with_leaves
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import constraints, linalg, vectors
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

Solution = tuple[Result, Metric | None]
Solve = Callable[[Task, optax.Params, optax.OptState | None], Solution]


def with_derivatives(solve: Solve) -> Solve:
    """`solve`, whose params and value have derivatives with respect to the objective's arrays."""
    differentiable = jax.custom_jvp(solve)

    @options.standard_promotion
    def rule(inputs: Tree, changes: Tree) -> tuple[Solution, Tree]:
        solution = differentiable(*inputs)
        still = zero_from_primal(solution, symbolic_zeros=True)
        moving, result = moving_leaves(changes[0].objective), solution[0]
        if not moving:
            return solution, still
        if constraints.penalty_of(inputs[0].objective.constraints):
            raise TypeError(
                "A fit with penalty= has no derivatives. Those with l1= or bounds= do. To use its "
                "result as a constant, put lax.stop_gradient around the inputs of minimize."
            )
        like = result.params, result.value
        with linalg.full_precision():
            params, value = meshes.with_auto_axes(_changes, inputs[0], solution, moving, like=like)
        # The path of the run has a derivative too, which is not given, and must not pass for 0.
        path = result.state, result.history.value, result.history.grad_norm
        blank = still[0].state, still[0].history.value, still[0].history.grad_norm
        unknown = iter(_nan_if(True, moving, list(filter(_is_real, jax.tree.leaves(path)))))
        state, *history = jax.tree.map(
            lambda x, y: next(unknown) if _is_real(x) else y, path, blank
        )
        history = History(still[0].history.passes, *history)
        change = still[0]._replace(params=params, value=value, history=history, state=state)
        return solution, (change, still[1])

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _is_real(x: jax.Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _nan_if(flag: jax.Array | bool, moving: dict[int, jax.Array], like: Tree) -> Tree:
    """Changes of `like` that are NaN if `flag` holds, and else 0.

    In reverse mode the NaN comes only from an entry that is used, so a failed lane can be masked.
    No product does that, but a linear solve may have a transpose of its own.
    """
    total = sum(x.sum().astype(jnp.float32) for x in moving.values())
    forward = lambda _, b: jax.tree.map(lambda x: jnp.where(flag, jnp.nan, jnp.zeros_like(x)), b)
    backward = lambda _, b: jax.tree.map(lambda x: jnp.where(flag & (x != 0), x * jnp.nan, 0), b)
    b = jax.tree.map(lambda x: jnp.full_like(x, total), like)
    return lax.custom_linear_solve(lambda x: x, b, forward, backward)


def _changes(task: Task, solution: Solution, moving: dict[int, jax.Array]) -> Tree:
    """Those of the params and the value, given those of the objective's leaves, by their index."""
    result, axes = solution
    leaves = jax.tree.leaves(task.objective)
    objective, most = task.objective.with_totals(result.params), task.max_passes
    converged = jnp.asarray(result.status == Status.CONVERGED)
    fixed = lax.stop_gradient((objective, result, axes, most * converged))
    nearer, found = polish(*fixed)
    # It is the same minimum, so a second derivative takes it to move as the params do.
    point = jax.tree.map(
        lambda new, x, old: new + (x - old), nearer, result.params, fixed[1].params
    )

    def evaluate(moved: dict[int, jax.Array]) -> tuple[Tree, jax.Array, Tree]:
        changed = with_leaves(task.objective, moved)
        at = _on_bounds(changed.constraints, point, pressure)
        return at, *_on_face(changed.with_totals(at), at)

    # What a failed run gives is masked on both sides, since it may be NaN in either mode.
    mask = lambda flag, tree: jax.tree.map(lambda x: jnp.where(flag, x, 0), tree)
    pressure = objective.constraints and objective.value_and_grad(point)[1]
    primals = {i: leaves[i] for i in moving}
    held, value, grad = jax.jvp(evaluate, (primals,), (mask(converged, moving),))[1]
    # JAX transposes a solve only if every leaf depends on the changes, as the value does.
    pull = jax.tree.map(lambda x: (0 * value).astype(x.dtype) - x, grad)
    trusted = converged & found
    step = hessian.solve(objective, point, axes, most * trusted, mask(trusted, pull))
    step = optax.tree.add(step, vectors.widen(held)) if objective.constraints else step
    like = result.params, result.value
    changes = vectors.cast_like((mask(trusted, step), mask(converged, value)), like)
    failures = _nan_if(~trusted, moving, like[0]), _nan_if(~converged, moving, like[1])
    return optax.tree.add(changes, failures)


def _on_bounds(limits: Constraints | None, point: Tree, grad: Tree) -> Tree:
    """`point`, as a function of the bounds that it lies on. Of two, that which `grad` presses."""
    if limits is None:
        return point

    def follow(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        on_upper = (x == upper) & ((x != lower) | (g < 0))
        return jnp.where(on_upper, upper, jnp.where(x == lower, lower, x)).astype(x.dtype)

    return jax.tree.map(follow, point, grad, limits.lower, limits.upper)


def _on_face(objective: Objective, point: optax.Params) -> tuple[jax.Array, Tree]:
    """The value, and the gradient along the parameters that are free."""
    value, grad = objective.value_and_grad(point)
    if (limits := objective.constraints) is None:
        return value, grad
    grad = jax.tree.map(lambda g, x, l1: g + l1 * jnp.sign(x), grad, point, limits.l1)
    free = constraints.free(limits, point)
    return constraints.penalised(limits, point, value), constraints.only(free, grad)
