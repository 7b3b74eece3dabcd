"""A line search on all the rows, and the trust region that follows from it."""

from typing import NamedTuple

import jax

from spidersqn_jax.newton.interfaces import Oracle, Point
from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp

# A step that has failed is cut by a factor from 2 to this.
MOST_CUT = 10
# A step is doubled while this share of its slope is left. Newton's leaves 0.37 on an exponential.
STEEP = 0.3


class Search(NamedTuple):
    at: Point  # the lowest so far
    length: jax.Array  # of the step to there
    trial: jax.Array  # the length to try next, or 0 at the end
    passes: jax.Array


def search(
    oracle: Oracle, start: Point, step: jax.Array, rounding: jax.Array, budget: jax.Array
) -> Search:
    """For a point that is lower, by its value or, within the `rounding` of that, by its slope."""

    def attempt(old: Search) -> Search:
        params, run = start.params + old.trial * step, old.trial - old.length
        at = Point(params, *oracle.value_and_grad(params))
        before, slope = vectors.dots((old.at.grad, step), (at.grad, step))
        rise = at.value - old.at.value + 0 * slope  # NaN if the gradient is not finite
        rise = xp.where(xp.abs(rise) <= rounding, run * (before + slope) / 2, rise)
        steep = (old.trial >= 1) & (slope < STEEP * before) & (before < 0)
        to_parabola = -run * before / (2 * (rise - run * before))
        cut = xp.fmin(xp.fmax(to_parabola, 1 / MOST_CUT), 0.5)
        lower = Search(at, old.trial, xp.where(steep, 2 * old.trial, 0), old.passes + 1)
        higher = Search(
            old.at, old.length, xp.where(old.length > 0, 0, cut * old.trial), lower.passes
        )
        accepted = (rise <= 0) | (params == start.params).all()
        return vectors.where(accepted, lower, higher)

    zero = xp.zeros_like(start.value)[()]
    going = lambda now: (now.trial > 0) & (now.passes + 1 <= budget)
    return backend.while_loop(going, attempt, Search(start, zero, zero + 1, zero))


def next_radius(
    radius: jax.Array, length: jax.Array, size: jax.Array, fell: jax.Array
) -> jax.Array:
    """After a step of this `size`. One that was cut for mere rounding says nothing of the model."""
    return xp.where(length >= 1, xp.maximum(4 * size, radius), xp.where(fell, 2 * size, radius))
