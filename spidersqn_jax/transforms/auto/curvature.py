"""Measured curvature, as the matrix that the two-loop recursion starts from.

Only its factors are ever formed, so float32 holds a condition number that it could not hold in the
matrix itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import numpy as np

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.bases import Basis, Block
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import redo_if, run_if
from spidersqn_jax.transforms.vectors import Tree

# From this size on, it pays to skip the rotation until it has been measured.
BRANCH_SIZE = 256
# With over this share of its curvature from a penalty, a parameter hardly varies with the rows.
PENALTY_SHARE = 0.5


class Curvature(NamedTuple):
    """The matrix C^T V S^2 V^T C, for a diagonal S, an orthogonal V and a nearly diagonal C.

    Steps are as long as C times them. The columns of C^-1 V are called the axes.
    """

    scales: Tree  # the diagonal of C
    basis: Basis | None  # V and the rest of C, or None for neither
    roots: Tree  # S
    age: jax.Array  # checks since it was measured, or -1 if it never was
    first: jax.Array  # whether it is the run's first

    @property
    def block(self) -> Block | None:
        """The basis, if it can hold some of its parameters still, as constraints need."""
        return None if self.basis is None else self.basis.block

    @property
    def is_working_set(self) -> jax.Array:
        closed = None if self.block is None else self.block.closed
        return xp.array(False) if closed is None else closed


class Measurement(NamedTuple):
    """The curvature at a point, and the noise in the gradient there."""

    curvature: Curvature
    diagonal: Tree  # its root; zero for a parameter that nothing was seen to depend on
    spread: jax.Array  # the mean square of a row's whitened gradient
    usual_spread: jax.Array  # the square of its mean size
    plain_spread: jax.Array  # the root mean square of a row's gradient, in the params' own units
    convex: jax.Array  # whether nothing was seen to curve downwards
    hidden: jax.Array  # whether the loss slopes along an axis whose curvature is lost in rounding
    rank: jax.Array  # the axes that have curvature, and those that have it beyond doubt
    least_share: jax.Array  # of this curvature, that the true one surely has in any direction
    least_spread: jax.Array  # if all directions were as quiet as the quietest, or else infinite
    spread_holds: jax.Array  # whether that was measured so near the minimum that it holds there

    @property
    def is_blank(self) -> jax.Array:
        """Whether nothing was seen to depend on any parameter."""
        return ~vectors.any_of(vectors.each(lambda x: x > 0, self.diagonal))

    def with_least_spread(self, least: jax.Array, holds: jax.Array | bool) -> "Measurement":
        return self._replace(least_spread=least, spread_holds=xp.array(holds))


class Scatter(NamedTuple):
    """Of the rows' gradients, with the params as one vector. It is not kept in the state."""

    sizes: jax.Array  # their root mean square
    borrowed: jax.Array  # the params that are judged by the pooled variance, for want of their own
    root: jax.Array | None = None  # for a matrix: of their mean outer product, and what is borrowed


class Findings(NamedTuple):
    """What a form has measured. Only the first is kept in the state."""

    measured: Measurement
    scatter: Scatter | None  # None from a sketch, since `sketch.scatter` needs no measurement
    passes: chex.Numeric = 0  # beyond its cost
    far: chex.Numeric = 0  # the share of the rows that are far out on an exponential


def no_scatter(params: Tree, whole: bool) -> Scatter:
    size, dtype = vectors.size(params), vectors.scalar_dtype(params)
    root = xp.zeros((size, size), dtype) if whole else None
    return Scatter(xp.zeros(size, dtype), xp.ones(size, bool), root)


def scatter_of(sizes: jax.Array, few: jax.Array, penalty: jax.Array, whole: jax.Array) -> Scatter:
    """Given the params that are in too `few` rows, and the roots of two diagonals of curvature."""
    return Scatter(sizes, few | (penalty > PENALTY_SHARE**0.5 * whole))


def unmeasured(params: Tree, basis: Basis | None) -> Measurement:
    """Each array has a buffer of its own, so that a state can be donated."""
    zero, no = lambda: vectors.scalar(0, params), lambda: xp.array(False)
    ones = lambda: vectors.ones(params)
    identity, rank = Curvature(ones(), basis, ones(), xp.int32(-1), no()), xp.zeros(2, xp.int32)
    spreads, share = (zero(), zero(), zero()), vectors.scalar(1, params)
    return Measurement(
        identity, vectors.zeros(params), *spreads, no(), no(), rank, share, zero(), no()
    )


def unseen_root(slope: jax.Array, old: jax.Array, weight: jax.Array, rows: int) -> jax.Array:
    """A parameter that no sampled row touches is taken to have one row, with all of its slope."""
    return xp.where(slope != 0, xp.abs(slope) * xp.sqrt(weight * float(rows)), old)


def decrement(curvature: Curvature, grad: Tree) -> jax.Array:
    """g.M^-1 g: the square of Newton's decrement, and twice the fall that his step would give."""
    whitened = whiten(curvature, grad)
    return vectors.dot(whitened, whitened)


def scaled(curvature: Curvature | None, step: Tree) -> Tree:
    """C step, whose norm is the step's length."""
    if curvature is None or (basis := curvature.basis) is None:
        return step if curvature is None else vectors.mul(curvature.scales, step)
    return _on_vector(basis.scale, curvature, step)


def slopes(curvature: Curvature | None, grad: Tree) -> Tree:
    """The slope along each axis."""
    if curvature is None or (basis := curvature.basis) is None:
        return grad if curvature is None else vectors.div(grad, curvature.scales)
    return _rotate(curvature, _on_vector(basis.unscale_slope, curvature, grad), back=False)


def to_axes(curvature: Curvature | None, step: Tree) -> Tree:
    """V^T C step: how far it goes along each axis."""
    if curvature is None:
        return step
    return _rotate(curvature, scaled(curvature, step), back=False)


def from_axes(curvature: Curvature | None, step: Tree) -> Tree:
    """The inverse of `to_axes`."""
    if curvature is None or (basis := curvature.basis) is None:
        return slopes(curvature, step)
    return _on_vector(basis.unscale, curvature, _rotate(curvature, step, back=True))


def whiten(curvature: Curvature | None, grad: Tree) -> Tree:
    """A vector whose squared norm is the `decrement`."""
    return grad if curvature is None else vectors.div(slopes(curvature, grad), curvature.roots)


def unwhiten(curvature: Curvature | None, x: Tree) -> Tree:
    """The transpose of `whiten`: the step that `x` stands for."""
    return x if curvature is None else from_axes(curvature, vectors.div(x, curvature.roots))


def seen(curvature: Curvature, x: Tree) -> Tree:
    """A whitened vector, without its part along any axis that no row sees."""
    if (basis := curvature.basis) is None:
        return x
    vector, unravel = vectors.ravel(x)
    return unravel(basis.seen(vector))


def root(curvature: Curvature, roots: Tree) -> jax.Array:
    """S V^T C for the members of its block, with these `roots` as S."""
    block = curvature.block
    assert block is not None
    left, right = (block.take(vectors.ravel(x)[0], 1) for x in (roots, curvature.scales))
    return left[:, None] * block.rotation.T * right[None]


def first_radius(curvature: Curvature, point: Tree, slope: Tree) -> jax.Array:
    """Room for Newton's step, but not to go much further than a start that is a guess is from 0.

    `slope` is along the axes.
    """
    newton = vectors.div(vectors.div(slope, curvature.roots), curvature.roots)
    terms = newton, scaled(curvature, point), slope, vectors.mul(slope, curvature.roots)
    newton, size, steepness, bent = vectors.norms(*terms)
    # To the lowest point along the slope.
    downhill = steepness * vectors.ratio(steepness, bent) ** 2
    # With a little to spare, so that rounding does not decide whether the step fits.
    return 1.01 * xp.where(size > 0, xp.minimum(newton, xp.maximum(size, downhill)), newton)


def damped_inverse(curvature: Curvature, slope: Tree, radius: jax.Array) -> tuple[Tree, jax.Array]:
    """1 / (S^2 + m), with about the least m that keeps Newton's step within `radius`, and m > 0.

    This is Levenberg and Marquardt's damping. It gives up the flattest axes first, whose curvature
    is the least to be trusted. `slope` is along the axes.
    """
    (roots, unravel), slope = vectors.ravel(curvature.roots), vectors.ravel(slope)[0]

    def least() -> tuple[jax.Array, jax.Array]:
        # The last of them keeps any step within the radius.
        shares = np.array([0, *2.0 ** np.arange(-62, 1)], roots.dtype)
        levels = xp.where(shares > 0, shares * vectors.ratio(vectors.norm(slope), radius), 0)
        steps = slope[:, None] / (roots[:, None] ** 2 + levels[None])
        too_long = xp.sum(xp.square(steps / radius), 0) > 1
        return xp.where(too_long, levels[-1], levels).min(), too_long[0]

    fits = vectors.norm(slope / roots**2) <= radius
    level, damped = redo_if(~fits, least, (0 * radius, xp.array(False)))
    return unravel(1 / (roots**2 + level)), damped


def _on_vector(fn: Callable[..., jax.Array], curvature: Curvature, tree: Tree) -> Tree:
    vector, unravel = vectors.ravel(tree)
    return unravel(fn(vector, vectors.ravel(curvature.scales)[0]))


def _rotate(curvature: Curvature, tree: Tree, back: bool) -> Tree:
    if (basis := curvature.basis) is None:
        return tree
    vector, unravel = vectors.ravel(tree)
    needed = True if len(vector) < BRANCH_SIZE else curvature.age >= 0
    return unravel(run_if(needed, lambda: basis.turn(vector, back), vector))
