"""The curvature of all the rows, from a pass that adds them up in groups, with random signs.

The groups' outer products sum to the curvature on average: this is Clarkson and Woodruff's sparse
embedding. Unlike a sample it misses no rare category, and no row is ever made dense.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import backend, linalg, noise, vectors
from spidersqn_jax.transforms.auto.curvature import (
    Curvature,
    Measurement,
    Scatter,
    scatter_of,
    unmeasured,
    unseen_root,
)
from spidersqn_jax.transforms.auto.oracle import Oracle, Sketch
from spidersqn_jax.transforms.auto.sample import STRAIGHT_SHARE
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# A diagonal for the part of the loss that has no rows comes from so many products with signs.
SIGN_PROBES = 2
# Any direction keeps this share of its parameters' own curvature, so that none drifts along exactly
# collinear columns. A valley that a form misses is taken to have at least as much.
KEPT_SHARE = 1e-7
# Rounding explains downward curvature up to this share of all.
ROUNDED_SHARE = 1e-4
# A parameter in no more groups than these may fit its rows exactly, which then show no noise.
FEW_GROUPS = 2


class Summary(NamedTuple):
    """Of all the groups, with the params as one vector."""

    diagonal: jax.Array  # the root of the curvature's, penalty included
    penalty: jax.Array  # likewise of the penalty's alone
    scatter: jax.Array  # the root mean square of a row's gradient
    sizes: jax.Array  # its mean size
    touched: jax.Array  # the share of the rows in which it is not 0
    factor: jax.Array  # by which to multiply the groups' rows
    convex: jax.Array
    ridge: jax.Array  # whether the penalty is convex and keeps the parameters apart
    far: jax.Array  # as in `Sketch`

    @property
    def weight(self) -> jax.Array:
        """The typical curvature, over a row's squared slope."""
        spread = xp.sum(vectors.ratio(self.scatter, self.diagonal) ** 2)
        return vectors.ratio((self.diagonal > 0).sum(dtype=spread.dtype), spread, 1)

    def filled(self, slope: jax.Array, old: jax.Array, rows: int) -> jax.Array:
        """The diagonal, with a guess where it is 0."""
        return xp.where(
            self.diagonal > 0, self.diagonal, unseen_root(slope, old, self.weight, rows)
        )

    def penalty_share(self, intercepts: int) -> jax.Array:
        """Of the curvature in any direction, if the penalty spares only so many `intercepts`."""
        return self.ridge * ridge_share(self.penalty, self.diagonal, intercepts)

    def measurement(self, curvature: Curvature, least_share: chex.Numeric) -> Measurement:
        spread = xp.sum(vectors.ratio(self.scatter, self.diagonal) ** 2)
        return unmeasured(curvature.scales, None)._replace(
            curvature=curvature,
            diagonal=vectors.ravel(curvature.scales)[1](self.diagonal),
            spread=spread,
            usual_spread=spread,
            plain_spread=vectors.norm(self.scatter),
            convex=self.convex,
            least_share=vectors.scalar(xp.maximum(least_share, KEPT_SHARE), spread),
        )


def ridge_share(penalty: jax.Array, diagonal: jax.Array, intercepts: int) -> jax.Array:
    """See `Summary.penalty_share`. The first two are roots of diagonals."""
    held = penalty > 0
    share = xp.where(held, vectors.ratio(penalty, diagonal), 1).min() ** 2
    return xp.where((~held & (diagonal > 0)).sum() <= intercepts, share, 0)


def cost(oracle: Oracle) -> float:
    """The passes of one sweep. Without a score, a row's second derivative takes one of its own."""
    return (2 if oracle.traits.has_scores else 3) * oracle.plan.most_draws * oracle.sample_share


def sweep(
    oracle: Oracle,
    params: Tree,
    scales: Tree,
    turn: jax.Array,
    add: Callable[[Tree, jax.Array], Tree] = lambda so_far, rows: so_far,
    start: Tree = None,
) -> tuple[Summary, Tree]:
    """Also folds `add` over the stacks of the groups' rows. `scales` are the params' units."""
    draws, flat_scales = oracle.plan.most_draws, vectors.ravel(scales)[0]

    def add_sample(_: jax.Array, carry: Tree) -> Tree:
        total, so_far, cursor = carry
        found, cursor = oracle.sketch(params, scales, turn, cursor)
        squares = found._replace(rows=linalg.row_squares(found.rows.T))
        return vectors.add(total, squares), add(so_far, found.rows), cursor

    zeros, zero = xp.zeros_like(flat_scales), vectors.scalar(0, params)
    nothing = Sketch(zeros, zeros, zeros, zeros, zero, zero, zero), start, xp.uint32(0)
    total, folded, _ = backend.fori_loop(0, draws, add_sample, nothing)
    mean = vectors.scale(1 / (draws * oracle.plan.count), total)
    factor = vectors.scalar(1, params)
    if not oracle.traits.has_scores:  # a row's one direction stands for several
        factor = vectors.ratio(mean.upward + mean.downward, xp.sum(mean.rows / flat_scales**2), 1)
    penalty, convex, ridge = penalty_diagonal(oracle, params, scales, turn)
    penalty, bends = vectors.ravel(penalty)[0], factor * mean.rows
    # Rows on a straight stretch of their loss count for a little, as in a sample.
    straight = STRAIGHT_SHARE * vectors.ratio(bends.sum(), mean.squares.sum()) * mean.squares
    convex &= (mean.downward <= ROUNDED_SHARE * mean.upward) & (mean.upward > 0)
    summary = Summary(
        diagonal=xp.hypot(xp.sqrt(bends + straight), penalty),
        penalty=penalty,
        scatter=xp.sqrt(mean.squares),
        sizes=mean.sizes,
        touched=mean.touched,
        factor=xp.sqrt(factor / (draws * oracle.plan.count)),
        convex=convex & (oracle.traits.linear or not oracle.traits.has_scores),
        ridge=ridge,
        far=mean.far,
    )
    return summary, folded


def scatter(oracle: Oracle, params: Tree, measured: Measurement, turn: jax.Array) -> Scatter:
    """That of all the rows, in one pass."""
    squares, groups = oracle.scatter(params, turn)
    penalty = penalty_diagonal(oracle, params, measured.curvature.scales, turn)[0]
    roots = (vectors.ravel(x)[0] for x in (penalty, measured.diagonal))
    return scatter_of(xp.sqrt(squares), groups <= FEW_GROUPS, *roots)


def penalty_diagonal(
    oracle: Oracle, params: Tree, scales: Tree, turn: jax.Array
) -> tuple[Tree, jax.Array, jax.Array]:
    """Its root for the part of the loss that no row shows, and whether that seems to be convex.

    Last, whether it is so with that diagonal as its Hessian: every probe then shows the same.
    """

    def probe(index: jax.Array, so_far: Tree) -> Tree:
        step = vectors.div(noise.signs(scales, SIGN_PROBES * turn + index), scales)
        change = oracle.rest_hessian_times(params, step)
        downward = vectors.any_of(vectors.each(lambda s, y: s * y < 0, step, change))
        sizes = vectors.add(so_far[1], vectors.each(xp.abs, change))
        return vectors.each(xp.hypot, so_far[0], change), sizes, so_far[2] & ~downward

    zeros = vectors.zeros(params)
    bends, sizes, convex = backend.fori_loop(0, SIGN_PROBES, probe, (zeros, zeros, xp.array(True)))
    uneven = vectors.each(lambda x, y: y < 0.999 * SIGN_PROBES**0.5 * x, bends, sizes)
    root = lambda x, c: xp.sqrt(x / SIGN_PROBES**0.5) * xp.sqrt(c)
    return vectors.each(root, bends, scales), convex, convex & ~vectors.any_of(uneven)
