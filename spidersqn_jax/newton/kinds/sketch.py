"""The curvature of all the rows, from a pass that adds them up in groups, with random signs.

The groups' outer products sum to the curvature on average: this is Clarkson and Woodruff's sparse
embedding. Unlike a sample it misses no rare category, and no row is ever made dense.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.newton.interfaces import (
    STRAIGHT_SHARE,
    Curvature,
    Oracle,
    Plan,
    Request,
    Sketch,
    Traits,
)
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import backend, constraints, linalg, noise, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# A diagonal for the part of the loss that has no rows comes from so many products with signs.
SIGN_PROBES = 2
# Any direction keeps this share of its parameters' own curvature, so that none drifts along exactly
# collinear columns. A valley that a form misses is taken to have at least as much.
KEPT_SHARE = 1e-7
# In any direction the true curvature is taken to be at least this share of a sketched matrix's.
TRUSTED_SHARE = 0.03
# Rounding explains downward curvature up to this share of all.
ROUNDED_SHARE = 1e-4
# With over this share of the rows far out on an exponential, a first sketch serves for one step.
FAR_SHARE = 0.1
# A run waits no more passes than these for its second sketch, and twice as many each time after.
LONGEST_WAIT = 16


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

    def filled(self, slope: jax.Array, old: jax.Array, rows: int) -> jax.Array:
        """The diagonal. Where it is 0, a param is taken to have one row, with all of its slope."""
        spread = xp.sum(vectors.ratio(self.scatter, self.diagonal) ** 2)
        weight = vectors.ratio((self.diagonal > 0).sum(dtype=spread.dtype), spread, 1)
        guess = xp.where(slope != 0, xp.abs(slope) * xp.sqrt(weight * float(rows)), old)
        return xp.where(self.diagonal > 0, self.diagonal, guess)

    def penalty_share(self, intercepts: int) -> jax.Array:
        """Of the curvature in any direction, if the penalty spares only so many `intercepts`."""
        return self.ridge * ridge_share(self.penalty, self.diagonal, intercepts)

    def curvature(
        self, oracle: Oracle, old: Curvature, asked: Request, metric: Metric, share: chex.Numeric
    ) -> Curvature:
        """For a `metric` of whose curvature the true one surely has this `share`."""
        passes, time = oracle.plan.kind.price(oracle.plan, oracle.traits)
        # The wait grows, since each measurement discards the pairs.
        turns = vectors.scalar(old.turns + 1, self.far)
        cost = xp.minimum((2 + turns) * time, LONGEST_WAIT * (1 + turns))
        new = old.with_scales(self.diagonal)._replace(
            metric=metric,
            convex=self.convex,
            share=vectors.scalar(xp.maximum(share, KEPT_SHARE), turns),
            cost=xp.where((self.far > FAR_SHARE) & (old.turns == 0), 0, cost),
            passes=vectors.scalar(passes, turns),
        )
        return damped(new, oracle, asked)


def damped(found: Curvature, oracle: Oracle, asked: Request) -> Curvature:
    """With about the least of Levenberg's damping that keeps the step within the radius."""
    metric, at = found.metric, asked.at
    slope = constraints.subgradient(oracle.constraints, at.params, at.grad)
    roots = lambda level: vectors.each(lambda x: xp.hypot(x, level), metric.roots)
    step = lambda level: metric._replace(roots=roots(level)).solve(slope)
    too_long = lambda level: vectors.norm(vectors.mul(found.peak, step(level))) > asked.radius
    least = xp.array([x.min() for x in jax.tree.leaves(metric.roots) if x.size]).min()
    level = backend.while_loop(too_long, lambda x: xp.maximum(2 * x, least), 0 * least)
    return found._replace(metric=metric._replace(roots=roots(level)), whole=level == 0)


def ridge_share(penalty: jax.Array, diagonal: jax.Array, intercepts: int) -> jax.Array:
    """See `Summary.penalty_share`. The first two are roots of diagonals."""
    held = penalty > 0
    share = xp.where(held, vectors.ratio(penalty, diagonal), 1).min() ** 2
    return xp.where((~held & (diagonal > 0)).sum() <= intercepts, share, 0)


def trusted_share(turned: jax.Array, bends: jax.Array, kept: jax.Array) -> jax.Array:
    """Of the `bends` along these rows. There is none if a diagonal that was `kept` makes one up."""
    return TRUSTED_SHARE * (1 - vectors.ratio(linalg.matmul(turned**2, kept**2), bends).max())


def passes(plan: Plan, traits: Traits) -> float:
    """Of one sweep. Without a score, a row's second derivative takes one of its own."""
    return (2 if traits.has_scores else 3) * plan.draws * plan.count * plan.size / traits.rows


def factoring(traits: Traits, rows: int, columns: int) -> float:
    """The time of QR and an SVD in that of a pass, as fitted on a CPU."""
    return (rows + 10 * columns) * (columns * (columns + 150) / 8) / 1e6 / traits.pass_time


def sweep(
    oracle: Oracle,
    params: Tree,
    scales: Tree,
    turn: jax.Array,
    add: Callable[[Tree, jax.Array], Tree] = lambda so_far, rows: so_far,
    start: Tree = None,
) -> tuple[Summary, Tree]:
    """Also folds `add` over the stacks of the groups' rows. `scales` are the params' units."""
    draws, flat_scales = oracle.plan.draws, vectors.ravel(scales)[0]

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
    # Rows on a straight stretch of their loss count for a little.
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


def root_of(hessian: jax.Array) -> jax.Array:
    """A root of it with its negative curvature turned upwards."""
    hessian = xp.where(xp.isfinite(hessian), hessian, 0)
    diagonal = xp.diagonal(hessian)

    def by_eigenvalues() -> jax.Array:
        scales = xp.sqrt(xp.where(diagonal != 0, xp.abs(diagonal), vectors.column_norms(hessian)))
        inverse = vectors.ratio(1, scales)
        values, axes = linalg.eigh(hessian * inverse * inverse[:, None])
        return xp.sqrt(xp.abs(values))[:, None] * axes.T * scales

    coupled = (hessian != xp.diag(diagonal)).any()
    return run_if(coupled, by_eigenvalues, xp.diag(xp.sqrt(xp.abs(diagonal))))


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
