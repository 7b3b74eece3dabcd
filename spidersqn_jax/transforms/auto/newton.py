"""Newton's step, by conjugate gradients in the Hessian on all the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import backend, conjugate_gradients, constraints, vectors
from spidersqn_jax.transforms.auto import curvature, feasible, linearisation
from spidersqn_jax.transforms.auto.curvature import Curvature, Measurement
from spidersqn_jax.transforms.auto.linearisation import Linear, Linearisation
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# The root of the curvature gets this many roundings of each parameter's own. Along exactly
# collinear columns, the rounding of the gradient would otherwise pass for a slope.
DAMPING = 128


class Step(NamedTuple):
    """Newton's, as far as it was solved for."""

    point: Tree  # where it ends
    decrement: jax.Array  # if no corner were in the way
    solved: jax.Array
    concave: jax.Array  # whether it met a direction that does not curve upwards
    cut: jax.Array  # whether a corner or the damping has shortened it
    passes: jax.Array


def step(
    oracle: Oracle,
    params: Tree,
    grad: Tree,
    measured: Measurement,
    limit: jax.Array,
    most: jax.Array,
) -> Step:
    """From `params`, until what is left of it has a decrement within `limit`."""
    start, enough = vectors.widen(params), measured.least_share * limit
    damping = vectors.scale(DAMPING * xp.finfo(limit.dtype).eps, measured.diagonal)
    hessian = lambda move: oracle.hessian_times(params, move)

    def solve(
        point: Tree,
        slope: Tree,
        movable: Tree | None,
        spent: jax.Array,
        hessian: Linear = hessian,
        axes: Curvature = measured.curvature,
    ) -> Step:
        to_slopes, unwhiten = feasible.whitening(axes, movable)
        # Along an axis that no row sees, the Hessian's product is all rounding.
        whiten = lambda x: curvature.seen(axes, to_slopes(x))

        def product(x: Tree) -> Tree:
            move = unwhiten(x)
            own = vectors.mul(damping, vectors.mul(damping, move))
            return whiten(vectors.add(hessian(move), own))

        first = whiten(slope)
        found = conjugate_gradients.solve(product, first, lambda x: x.square > enough, most - spent)
        move = unwhiten(found.solution)
        decrement, damped = vectors.dots((first, found.solution), (vectors.mul(damping, move),) * 2)
        end, passes = vectors.sub(point, move), spent + vectors.scalar(found.products, start)
        # A convex loss curves downwards only by rounding, along the last direction that is left.
        level = measured.convex & (found.bend < 0)
        concave = (found.bend <= 0) & ~level
        solved = (found.square <= enough) | level
        return Step(end, decrement, solved, concave, damped > limit, passes)

    if oracle.constraints is None:
        found = solve(start, grad, None, vectors.scalar(0, start))
    elif oracle.constraints.penalty:
        local = linearisation.around(oracle.constraints, params, grad, measured.diagonal)
        found = _with_penalty(local, measured.curvature, start, grad, solve, hessian, limit)
    else:
        # In a working set it is for the matrix to say which parameters to free.
        limits, closed = oracle.constraints, measured.curvature.is_working_set
        allowed = vectors.each(lambda x: x | ~closed, constraints.free(limits, start))
        found = _within(limits, allowed, start, grad, solve, hessian, limit, most)
    return found._replace(point=vectors.cast_like(found.point, params))


def _with_penalty(
    local: Linearisation,
    axes: Curvature,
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
    end = local.prox(vectors.add(local.trial, found.point))
    cut = square(vectors.sub(vectors.sub(end, first), local.move(found.point))) > limit
    decrement = found.decrement + square(vectors.sub(first, start))
    return found._replace(point=end, decrement=decrement, cut=found.cut | cut)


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
        slope = constraints.subgradient(limits, old.point, now)
        piece = constraints.piece(limits, old.point, slope)
        movable = vectors.each(lambda low, high, x: (low < high) & x, *piece, allowed)
        new = solve(old.point, slope, movable, old.passes)
        end = constraints.clip(new.point, *piece)
        now = vectors.add(grad, hessian(vectors.sub(end, start)))
        beyond = vectors.each(xp.not_equal, end, new.point)
        slope, decrement = constraints.subgradient(limits, end, now), old.decrement + new.decrement
        pulled = vectors.each(lambda x, y, g: x & ~y & (g != 0), allowed, movable, slope)
        # Only a step that may end the run has to be sure of them.
        allowed = vectors.where(decrement <= limit, allowed, movable)
        allowed = vectors.each(lambda x, y: x & ~y, allowed, beyond)
        more = vectors.any_of(beyond) | (vectors.any_of(pulled) & (decrement <= limit))
        again = more & new.solved & (new.passes + 3 <= most)
        solved, cut = new.solved & ~more, old.cut | new.cut | vectors.any_of((beyond, pulled))
        total = Step(end, decrement, solved, new.concave, cut, new.passes + 1)
        return total, now, allowed, again

    zero, no = vectors.scalar(0, start), xp.array(False)
    first = Step(start, zero, no, no, no, zero), vectors.widen(grad), allowed, most >= 2
    return backend.while_loop(lambda carry: carry[3], attempt, first)[0]
