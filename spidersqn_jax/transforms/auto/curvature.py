"""Measured curvature, as the matrix that the two-loop recursion starts from.

Only its factors are ever formed, so float32 holds a condition number that it could not hold in the
matrix itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# From this size on, it pays to skip the rotation until it has been measured.
BRANCH_SIZE = 256


class Curvature(NamedTuple):
    """The matrix C V S^2 V^T C, for diagonal C and S and an orthogonal V.

    Steps are as long as C times them. The columns of C^-1 V are called the axes.
    """

    scales: Tree  # C
    rotation: jax.Array | None  # V, or None for the identity if the params are many
    roots: Tree  # S
    jitter: Tree  # the relative variance of a batch's S^2, times the batch's share of the rows
    age: jax.Array  # checks since it was measured, or -1 if it never was
    first: jax.Array  # whether it is the run's first


def unknown(params: Tree, dense: bool) -> Curvature:
    ones = optax.tree.ones_like(vectors.widen(params))
    eye = jnp.eye(optax.tree.size(params), dtype=vectors.scalar_dtype(params)) if dense else None
    return Curvature(ones, eye, ones, vectors.zeros(params), jnp.int32(-1), jnp.array(False))


def scaled(curvature: Curvature | None, step: Tree) -> Tree:
    """C step, whose norm is the step's length."""
    return step if curvature is None else optax.tree.mul(curvature.scales, step)


def slopes(curvature: Curvature | None, grad: Tree) -> Tree:
    """V^T C^-1 grad: the slope along each axis."""
    if curvature is None:
        return grad
    return _rotate(curvature, optax.tree.div(grad, curvature.scales), back=False)


def to_axes(curvature: Curvature | None, step: Tree) -> Tree:
    """V^T C step: how far it goes along each axis."""
    if curvature is None:
        return step
    return _rotate(curvature, scaled(curvature, step), back=False)


def from_axes(curvature: Curvature | None, step: Tree) -> Tree:
    """The inverse of `to_axes`."""
    if curvature is None:
        return step
    return optax.tree.div(_rotate(curvature, step, back=True), curvature.scales)


def whiten(curvature: Curvature | None, grad: Tree) -> Tree:
    """A vector whose squared norm is g.M^-1 g, twice the fall that a Newton step would give."""
    return grad if curvature is None else optax.tree.div(slopes(curvature, grad), curvature.roots)


def unwhiten(curvature: Curvature | None, x: Tree) -> Tree:
    """The transpose of `whiten`: the step that `x` stands for."""
    return x if curvature is None else from_axes(curvature, optax.tree.div(x, curvature.roots))


def root(curvature: Curvature, roots: Tree) -> jax.Array:
    """S V^T C, for these `roots` as S."""
    assert curvature.rotation is not None
    left, right = (ravel_pytree(x)[0] for x in (roots, curvature.scales))
    return left[:, None] * curvature.rotation.T * right[None]


def first_radius(curvature: Curvature, point: Tree, grad: Tree) -> jax.Array:
    """Room for Newton's step, but not to go much further than a start that is a guess is from 0."""
    slope = slopes(curvature, grad)
    newton = optax.tree.div(whiten(curvature, grad), curvature.roots)
    terms = newton, scaled(curvature, point), slope, optax.tree.mul(slope, curvature.roots)
    newton, size, steepness, bent = vectors.norms(*terms)
    downhill = (
        steepness * vectors.ratio(steepness, bent) ** 2
    )  # to the lowest point along the slope
    # With a little to spare, so that rounding does not decide whether the step fits.
    return 1.01 * jnp.where(size > 0, jnp.minimum(newton, jnp.maximum(size, downhill)), newton)


def damped_inverse(
    curvature: Curvature, grad: Tree, radius: jax.Array, noise: jax.Array
) -> tuple[Tree, jax.Array]:
    """1 / (S^2 + m), with about the least m that keeps Newton's step within `radius`, and m > 0.

    This is Levenberg and Marquardt's damping. It gives up the flattest axes first, whose curvature
    is the least to be trusted. `noise` weighs the jitter, which is added to S^2.
    """
    roots, unravel = ravel_pytree(curvature.roots)
    roots = roots * jnp.sqrt(1 + noise * ravel_pytree(curvature.jitter)[0])
    slope = ravel_pytree(slopes(curvature, grad))[0]
    # The last of them keeps any step within the radius.
    levels = vectors.ratio(vectors.norm(slope), radius) * 2.0 ** jnp.arange(-63, 1)
    levels = levels.at[0].set(0).astype(roots.dtype)
    too_long = vectors.column_norms(slope[:, None] / (roots[:, None] ** 2 + levels[None])) > radius
    level = levels[jnp.minimum(too_long.sum(), len(levels) - 1)]
    return unravel(1 / (roots**2 + level)), too_long[0]


def _rotate(curvature: Curvature, tree: Tree, back: bool) -> Tree:
    if (matrix := curvature.rotation) is None:
        return tree
    vector, unravel = ravel_pytree(tree)
    factors = (matrix, vector) if back else (vector, matrix)
    needed = True if len(matrix) < BRANCH_SIZE else curvature.age >= 0
    return unravel(run_if(needed, lambda: jnp.matmul(*factors, precision="highest"), vector))
