"""Linear systems in the Hessian on all the rows."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.newton.metric import Linear, Metric
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import conjugate_gradients, constraints, noise, packing, vectors
from spidersqn_jax.transforms.vectors import Tree

# In float32 a linear solve is right to this share, or else it gives NaN.
ACCURACY = 1e-2
# Likewise in float64.
WIDE_ACCURACY = 1e-6
# Its error is estimated by solving for what it left, to this share.
ROUGHLY = 0.1
# A residual of so many roundings is not worth solving for.
ROUNDINGS = 32


def solve(
    objective: Objective, point: optax.Params, axes: Metric | None, most: chex.Numeric, b: Tree
) -> Tree:
    """H^-1 b among the free parameters, by conjugate gradients that the `axes` precondition."""
    free = objective.constraints and constraints.free(objective.constraints, point)
    attempt = inverse(objective, point, axes, free, most)

    def checked(_: object, b: Tree) -> Tree:
        x, right = attempt(b)
        return vectors.scale(jnp.where(right, 1, jnp.nan), x)

    return lax.custom_linear_solve(_hessian(objective, point, free), b, checked, symmetric=True)


def whitening(axes: Metric | None, point: optax.Params, free: Tree | None) -> tuple[Linear, Linear]:
    """As `Metric.whitening`, for params of any form, and with no axis left out."""
    if axes is None:
        return (lambda x: constraints.only(free, x),) * 2
    roots = vectors.each(lambda x: jnp.where(x < jnp.inf, x, 1), axes.roots)
    inward = lambda tree: packing.in_form(tree, roots)
    mask = None if free is None else vectors.each(lambda x: x > 0, inward(free))
    whiten, unwhiten = axes._replace(roots=roots).whitening(mask)
    outward = lambda tree: packing.in_form(tree, point)
    return lambda x: outward(whiten(inward(x))), lambda x: outward(unwhiten(inward(x)))


def _hessian(
    objective: Objective, point: optax.Params, free: Tree | None
) -> Callable[[Tree], Tree]:
    return lambda step: constraints.only(
        free, objective.hessian_times(point, constraints.only(free, step))
    )


def inverse(
    objective: Objective,
    point: optax.Params,
    axes: Metric | None,
    free: Tree | None,
    most: chex.Numeric,
) -> Callable[[Tree], tuple[Tree, jax.Array]]:
    """From b to an attempt at H^-1 b, and whether that is right."""
    eps = jnp.finfo(vectors.scalar_dtype(point)).eps
    accuracy = WIDE_ACCURACY if eps < 1e-10 else ACCURACY
    hessian, (whiten, unwhiten) = _hessian(objective, point, free), whitening(axes, point, free)
    product = lambda x: whiten(hessian(unwhiten(x)))

    def attempt(b: Tree) -> tuple[Tree, jax.Array]:
        # A parameter that the loss does not feel, as under stop_gradient, stays where it is.
        felt = hessian(unwhiten(noise.uniform(b, 0)))
        only_felt = lambda tree: jax.tree.map(lambda x, y: jnp.where(y == 0, 0, x), tree, felt)
        b = whiten(only_felt(b))
        size = optax.tree.max(jax.tree.map(lambda x: jnp.abs(x).max(initial=0), b))
        b = vectors.scale(vectors.ratio(1, size), b)

        def refine(carry: Tree, tol: jax.Array) -> tuple[Tree, jax.Array]:
            enough = jnp.maximum(tol * vectors.norm(carry[1]), ROUNDINGS * eps) ** 2
            unsolved = lambda now: now.square > enough
            more = conjugate_gradients.solve(product, carry[1], unsolved, most, -jnp.inf).solution
            x = optax.tree.add(carry[0], more)
            return (x, optax.tree.sub(b, product(x))), vectors.norm(more)

        tols = vectors.scalar(jnp.array([accuracy**2, ROUGHLY]), b)
        (x, left), moves = lax.scan(refine, (vectors.zeros(b), b), tols)
        errors = jnp.stack([moves[1], vectors.norm(left)])
        right = (errors <= accuracy * jnp.stack([moves[0], vectors.norm(b)])).all()
        return vectors.scale(size, only_felt(unwhiten(x))), right

    return attempt
