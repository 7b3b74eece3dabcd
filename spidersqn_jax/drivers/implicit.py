"""Derivatives of a run's result, by the implicit function theorem.

At a minimum w the gradient g(w, inputs) is 0 and stays so, which gives H dw = -dg for a change of
the inputs. The run itself is never differentiated, so nothing of its path is stored. A parameter
at a bound or at the L1 penalty's zero stays there, and the equation is that of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.scipy.sparse.linalg import cg

from spidersqn_jax.data import meshes, samplers
from spidersqn_jax.drivers import options
from spidersqn_jax.drivers.problem.objective import Objective, moving_leaves, with_leaves
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import Task
from spidersqn_jax.drivers.survey import samples
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import curvature, region
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.safeguard import DOUBTFUL_ROUNDINGS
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

    @options.standard_promotion
    def rule(inputs: Tree, changes: Tree) -> tuple[Solution, Tree]:
        solution = differentiable(*inputs)
        still = zero_from_primal(solution, symbolic_zeros=True)
        moving, result = moving_leaves(changes[0].objective), solution[0]
        if not moving:
            return solution, still
        like = result.params, result.value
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
    objective, most = task.objective.with_totals(result.params), task.goal.max_passes
    converged = jnp.asarray(result.status == Status.CONVERGED)
    fixed = lax.stop_gradient((objective, result, axes, most * converged))
    nearer, found = _polish(*fixed)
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
    step = _hessian_solve(objective, point, axes, most * trusted, mask(trusted, pull))
    step = optax.tree.add(step, vectors.widen(held)) if objective.constraints else step
    like = result.params, result.value
    changes = vectors.cast_like((mask(trusted, step), mask(converged, value)), like)
    failures = _nan_if(~trusted, moving, like[0]), _nan_if(~converged, moving, like[1])
    return optax.tree.add(changes, failures)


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
    objective: Objective, result: Result, axes: Curvature | None, most: chex.Numeric
) -> tuple[optax.Params, jax.Array]:
    """A point nearer the minimum, so that `tol` hardly shows in the derivative.

    Also whether it lies on the minimum's face.
    """
    if objective.constraints is not None:
        return _find_face(objective, result, axes, most)
    params = result.params
    grad = objective.value_and_grad(params)[1]
    step = vectors.cast_like(_hessian_solve(objective, params, axes, most, grad), params)
    new = optax.tree.sub(params, step)
    before, after = (
        vectors.norm(curvature.whiten(axes, x)) for x in (grad, objective.value_and_grad(new)[1])
    )
    return optax.tree.where(after < before, new, params), jnp.array(True)


class _Search(NamedTuple):
    point: optax.Params
    stationary: jax.Array  # whether it is the lowest point of its face
    found: jax.Array
    steps: jax.Array


def _find_face(
    objective: Objective, result: Result, axes: Curvature | None, most: chex.Numeric
) -> tuple[optax.Params, jax.Array]:
    """A primal active-set method with Newton's steps, and whether it ended within `most` of them.

    A point that is as good as the minimum may still hold other parameters at their corners, as a
    lasso with more columns than rows often does, and would then have quite another derivative.
    """
    constraints, params = objective.constraints, result.params
    assert constraints is not None
    # No step may lose what the run has gained. An exact fit's loss is all rounding, and near 0.
    size = DOUBTFUL_ROUNDINGS * abs(result.value) + abs(result.history.value[0])
    highest = result.value + jnp.finfo(size.dtype).eps * size
    largest = lambda tree: optax.tree.max(jax.tree.map(lambda x: x.max(initial=-jnp.inf), tree))

    def newton(search: _Search) -> _Search:
        point, (value, grad) = vectors.widen(search.point), objective.value_and_grad(search.point)
        least, free = corners.subgradient(constraints, point, grad), _free(objective, point)
        # At the lowest point of a face, free the held parameter that pulls hardest.
        pull = jax.tree.map(lambda g, free: jnp.abs(g) * (search.stationary & ~free), least, free)
        freed = jax.tree.map(lambda x: (x > 0) & (x == largest(pull)), pull)
        face = jax.tree.map(jnp.logical_or, free, freed)
        slope = corners.only(face, least)
        step = _conjugate_gradients(objective, search.point, axes, face, most)(slope)[0]
        low, high = corners.piece(constraints, point, slope)
        corner = jax.tree.map(lambda s, *ends: jnp.where(s > 0, *ends), step, low, high)
        room = jax.tree.map(
            lambda x, end, s: vectors.ratio(abs(x - end), abs(s), jnp.inf), point, corner, step
        )
        share = jnp.minimum(1, -largest(vectors.scale(-1, room)))
        new = corners.clip(vectors.add_scaled(point, -share, step), low, high)
        new = jax.tree.map(lambda x, end, room: jnp.where(room <= share, end, x), new, corner, room)
        # A freed parameter that does not move was pulled by rounding alone.
        stuck = jax.tree.map(lambda freed, a, b: (~freed | (a == b)).all(), freed, point, new)
        found = search.stationary & jnp.array(jax.tree.leaves(stuck)).all()
        found &= (share == 1) | (largest(pull) > 0)
        sound = jnp.isfinite(vectors.norm(step))
        sound &= corners.penalised(constraints, point, value) <= highest
        new = optax.tree.where(found, search.point, vectors.cast_like(new, params))
        return _Search(new, share == 1, found & sound, jnp.where(sound, search.steps + 1, most))

    no, count = jnp.array(False), jnp.zeros_like(most)
    unfinished = lambda search: ~search.found & (search.steps < most)
    search = lax.while_loop(unfinished, newton, _Search(params, no, no, count))
    return optax.tree.where(search.found, search.point, params), search.found


def _free(objective: Objective, point: optax.Params) -> Tree | None:
    return objective.constraints and corners.free(objective.constraints, point)


def _hessian_solve(
    objective: Objective, point: optax.Params, axes: Curvature | None, most: chex.Numeric, b: Tree
) -> Tree:
    """H^-1 b among the free parameters, by conjugate gradients that the `axes` precondition."""
    free = _free(objective, point)
    attempt = _conjugate_gradients(objective, point, axes, free, most)

    def solve(_: object, b: Tree) -> Tree:
        x, right = attempt(b)
        return vectors.scale(jnp.where(right, 1, jnp.nan), x)

    return lax.custom_linear_solve(_hessian(objective, point, free), b, solve, symmetric=True)


def _hessian(
    objective: Objective, point: optax.Params, free: Tree | None
) -> Callable[[Tree], Tree]:
    def times(step: Tree) -> Tree:
        step = corners.only(free, step)
        product = lambda fn: samples.hessian_times(fn, point, step, objective.constraints)
        return corners.only(free, objective.mean_of(product, point))

    return times


def _conjugate_gradients(
    objective: Objective,
    point: optax.Params,
    axes: Curvature | None,
    free: Tree | None,
    most: chex.Numeric,
) -> Callable[[Tree], tuple[Tree, jax.Array]]:
    """From b to an attempt at H^-1 b, and whether that is right."""
    eps = jnp.finfo(vectors.scalar_dtype(point)).eps
    accuracy = WIDE_ACCURACY if eps < 1e-10 else ACCURACY
    hessian, (whiten, unwhiten) = _hessian(objective, point, free), region.whitening(axes, free)
    product = lambda x: whiten(hessian(unwhiten(x)))

    def attempt(b: Tree) -> tuple[Tree, jax.Array]:
        # A parameter that the loss does not feel, as under stop_gradient, stays where it is.
        felt = hessian(unwhiten(samplers.noise(b, jnp.uint32(0))))
        only_felt = lambda tree: jax.tree.map(lambda x, y: jnp.where(y == 0, 0, x), tree, felt)
        b = whiten(only_felt(b))
        size = optax.tree.max(jax.tree.map(lambda x: jnp.abs(x).max(initial=0), b))
        b = vectors.scale(vectors.ratio(1, size), b)

        def refine(carry: Tree, tol: jax.Array) -> tuple[Tree, jax.Array]:
            more = cg(product, carry[1], tol=tol, atol=ROUNDINGS * eps, maxiter=most)[0]
            x = optax.tree.add(carry[0], more)
            return (x, optax.tree.sub(b, product(x))), vectors.norm(more)

        tols = vectors.scalar(jnp.array([accuracy**2, ROUGHLY]), b)
        (x, left), moves = lax.scan(refine, (vectors.zeros(b), b), tols)
        errors = jnp.stack([moves[1], vectors.norm(left)])
        right = (errors <= accuracy * jnp.stack([moves[0], vectors.norm(b)])).all()
        return vectors.scale(size, only_felt(unwhiten(x))), right

    return attempt
