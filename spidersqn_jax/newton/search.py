"""A line search on all the rows, a trial at a time, and the trust region that follows from it."""

from typing import NamedTuple, Self

import chex
import jax

from spidersqn_jax.newton.interfaces import Curvature, Point
from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.stalls import NOISE_ROUNDINGS
from spidersqn_jax.transforms.vectors import Tree

# A step that has failed is cut by a factor from 2 to this.
MOST_CUT = 10
# A step is doubled while this share of its slope is left. Newton's leaves 0.37 on an exponential.
STEEP = 0.3
# A quasi-Newton step from a rough metric needs only Wolfe's condition.
WOLFE = 0.9


class Search(NamedTuple):
    start: Point
    end: Tree  # of the whole step
    length: jax.Array  # of the step to the lowest point so far
    trial: jax.Array  # the length to try next, or 0 at the end
    cut: jax.Array  # whether the first trial has failed
    kinked: jax.Array  # whether the slope has jumped within a few roundings of the loss

    @classmethod
    def towards(cls, start: Point, end: Tree, trial: chex.Numeric = 1) -> Self:
        lengths = vectors.scalar(0, end), vectors.scalar(trial, end)
        return cls(start, end, *lengths, xp.array(False), xp.array(False))

    def point(self, limits: Constraints | None) -> Tree:
        """That to try next. A param that ends on a corner lands on it exactly, and stays."""
        along = lambda x, end: xp.where(self.trial == 1, end, x + self.trial * (end - x))
        point = vectors.each(along, self.start.params, self.end)
        if limits is None:
            return point
        goes = vectors.each(lambda x: x | (self.trial < 1), constraints.free(limits, self.end))
        point = vectors.each(xp.where, goes, point, self.end)
        return constraints.clip(point, limits.lower, limits.upper)


def judge(
    search: Search,
    best: Point,
    new: Point,
    limits: Constraints | None,
    rounding: jax.Array,
    found: Curvature,
    convex: jax.Array,
) -> tuple[Point, Search]:
    """Keep the `new` point if it is lower: by its value or, within the `rounding`, by its slope."""
    left = xp.where(found.rough, WOLFE, STEEP)
    before, after = constraints.slopes_between(limits, best.params, best.grad, new.params, new.grad)
    rise = new.value - best.value + 0 * after  # NaN if the gradient is not finite
    rise = xp.where(xp.abs(rise) <= rounding, (before + after) / 2, rise)
    moves = vectors.each(lambda a, b: xp.abs(a - b), new.params, best.params)
    moved, reach = vectors.dots((moves, vectors.ones(moves)), (moves, found.scales))
    first = xp.isinf(best.value)
    # Near a saddle, a step may carry along a param that hardly acts yet, and throw it far off.
    # So a param may double only if the loss is seen to fall.
    grown = lambda x, start: (xp.abs(x - start) / xp.maximum(1, xp.abs(start))).max(initial=0)
    growths = jax.tree.leaves(vectors.each(grown, new.params, search.start.params))
    growth = xp.where(convex | found.rough, 0, xp.array(growths).max())
    thrown = (growth > 1) & (new.value > best.value - rounding)
    accepted = first | ((rise <= 0) & ~thrown) | (moved == 0)

    steep = ~first & (search.trial >= 1) & (after < left * before) & (before < 0) & (growth <= 0.5)
    steep &= not constraints.penalty_of(limits)  # it may be infinite beyond the end
    # To the minimum of a parabola or, if that is nearer, to where a convex loss's tangents meet.
    cut, meet = -before / (2 * (rise - before)), (after - rise) / (after - before)
    cut = xp.where((meet > 0) & (after > 0), xp.minimum(cut, meet), cut)
    cut = xp.fmin(xp.fmax(cut, 1 / MOST_CUT), 0.5)
    cut = xp.where(thrown & (rise <= 0), 0.9 / xp.maximum(growth, 1), cut)
    futile = (before >= 0) & (rise <= rounding)
    longer, shorter = (2 * steep.astype(cut.dtype), xp.where((search.length > 0) | futile, 0, cut))
    # No smooth loss with this diagonal in its Hessian bends by more than the square of `reach`.
    jump = (after - before > MOST_CUT * reach**2) & (after - before > -before / MOST_CUT)
    return vectors.where(accepted, new, best), search._replace(
        length=xp.where(accepted, search.trial, search.length),
        trial=search.trial * xp.where(accepted, longer, shorter),
        cut=search.cut | (~accepted & (search.length == 0)),
        kinked=search.kinked | (jump & (xp.abs(before) <= NOISE_ROUNDINGS * rounding)),
    )


def next_radius(radius: jax.Array, search: Search, size: jax.Array, fell: jax.Array) -> jax.Array:
    """After a step of this `size`. One that was cut for mere rounding says nothing of the model."""
    return xp.where(search.cut, xp.where(fell, 2 * size, radius), xp.maximum(4 * size, radius))
