"""Newton's step, by conjugate gradients in the Hessian on all the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.newton import linearisation
from spidersqn_jax.newton.interfaces import Curvature, Oracle, Point
from spidersqn_jax.newton.linearisation import Linearisation
from spidersqn_jax.newton.metric import Linear, Metric
from spidersqn_jax.transforms import backend, conjugate_gradients, constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# The root of the curvature gets this many roundings of each parameter's own. Along exactly
# collinear columns, the rounding of the gradient would otherwise pass for a slope.
DAMPING = 128


class Step(NamedTuple):
    """Newton's, as far as it was solved for."""

    end: Tree
    gain: jax.Array  # if no corner were in the way
    solved: jax.Array
    cut: jax.Array  # whether a corner or the damping has shortened it
    passes: jax.Array


def step(oracle: Oracle, at: Point, measured: Curvature, limit: jax.Array, most: jax.Array) -> Step:
    """Until what is left of it gains no more than `limit`, in at `most` so many passes."""
    (start, _, grad), enough, limits = at, measured.share * limit, oracle.constraints
    damping = vectors.scale(DAMPING * xp.finfo(limit.dtype).eps, measured.scales)
    hessian = lambda move: oracle.hessian_times(start, move)

    def solve(
        point: Tree,
        slope: Tree,
        movable: Tree | None,
        spent: jax.Array,
        hessian: Linear = hessian,
        axes: Metric = measured.metric,
    ) -> Step:
        to_slopes, unwhiten = axes.whitening(movable)
        # Along an axis that no row sees, the Hessian's product is all rounding.
        whiten = lambda x: axes.basis.seen(to_slopes(x)) if axes.basis else to_slopes(x)

        def product(x: Tree) -> Tree:
            move = unwhiten(x)
            own = vectors.mul(damping, vectors.mul(damping, move))
            return whiten(vectors.add(hessian(move), own))

        first = whiten(slope)
        found = conjugate_gradients.solve(product, first, lambda x: x.square > enough, most - spent)
        move = unwhiten(found.solution)
        gain, damped = vectors.dots((first, found.solution), (vectors.mul(damping, move),) * 2)
        end, passes = vectors.sub(point, move), spent + vectors.scalar(found.products, start)
        # A convex loss curves downwards only by rounding, along the last direction that is left.
        # For any other, the search for a saddle comes next.
        solved = (found.square <= enough) | (found.bend <= 0)
        return Step(end, gain, solved, (damped > limit) | (found.square > enough), passes)

    if limits is None:
        return solve(start, grad, None, vectors.scalar(0, start))
    if limits.penalty:
        local = linearisation.around(limits, start, grad, measured.scales)
        return _with_penalty(local, measured.metric, start, grad, solve, hessian, limit)
    # In a working set it is for the matrix to say which parameters to free.
    block = measured.metric.block
    closed = xp.array(False) if block is None or block.closed is None else block.closed
    allowed = vectors.each(lambda x: x | ~closed, constraints.free(limits, start))
    return _within(limits, allowed, start, grad, solve, hessian, limit, most)


def _with_penalty(
    local: Linearisation,
    axes: Metric,
    start: Tree,
    grad: Tree,
    solve: Callable[..., Step],
    hessian: Linear,
    limit: jax.Array,
) -> Step:
    """A proximal gradient step, and a semismooth Newton step from there."""
    square = lambda move: vectors.dot(move, vectors.div(move, local.steps))
    first = local.prox(local.trial)
    slope = vectors.add(vectors.add(grad, local.pull), hessian(vectors.sub(first, start)))
    movable, one = vectors.each(lambda x: x != 0, first), vectors.scalar(1, start)
    system = local.hessian(hessian), local.stiffened(axes, movable)
    found = solve(vectors.zeros(start), local.slope(slope), movable, one, *system)
    end = local.prox(vectors.add(local.trial, found.end))
    cut = square(vectors.sub(vectors.sub(end, first), local.move(found.end))) > limit
    gain = found.gain + square(vectors.sub(first, start))
    return found._replace(end=end, gain=gain, cut=found.cut | cut)


def _within(
    limits: constraints.Constraints,
    allowed: Tree,
    start: Tree,
    grad: Tree,
    solve: Callable[[Tree, Tree, Tree, jax.Array], Step],
    hessian: Callable[[Tree], Tree],
    limit: jax.Array,
    most: jax.Array,
) -> Step:
    """Solve again while that takes parameters past a corner, or pulls held ones from theirs.

    One that has met a corner stays there. A single held parameter can block a whole valley.
    """

    def attempt(carry: Tree) -> Tree:
        old, now, allowed, _ = carry
        slope = constraints.subgradient(limits, old.end, now)
        piece = constraints.piece(limits, old.end, slope)
        movable = vectors.each(lambda low, high, x: (low < high) & x, *piece, allowed)
        new = solve(old.end, slope, movable, old.passes)
        end = constraints.clip(new.end, *piece)
        now = vectors.add(grad, hessian(vectors.sub(end, start)))
        beyond = vectors.each(xp.not_equal, end, new.end)
        slope, gain = constraints.subgradient(limits, end, now), old.gain + new.gain
        pulled = vectors.each(lambda x, y, g: x & ~y & (g != 0), allowed, movable, slope)
        # Only a step that may end the run has to be sure of them.
        allowed = vectors.where(gain <= limit, allowed, movable)
        allowed = vectors.each(lambda x, y: x & ~y, allowed, beyond)
        more = vectors.any_of(beyond) | (vectors.any_of(pulled) & (gain <= limit))
        again = more & new.solved & (new.passes + 3 <= most)
        solved, cut = new.solved & ~more, old.cut | new.cut | vectors.any_of((beyond, pulled))
        total = Step(end, gain, solved, cut, new.passes + 1)
        return total, now, allowed, again

    zero, no = vectors.scalar(0, start), xp.array(False)
    first = Step(start, zero, no, no, zero), vectors.widen(grad), allowed, most >= 2
    return backend.while_loop(lambda carry: carry[3], attempt, first)[0]
