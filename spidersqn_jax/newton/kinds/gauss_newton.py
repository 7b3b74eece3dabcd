"""For a network that sums squares: `marquardt`'s steps, and between them L-BFGS on a diagonal.

L-BFGS gets a turn whenever one of those steps gains less than it last did in equal time, and its
turns grow while that goes on. A gain is the logarithm of the factor by which the loss falls.
"""

from typing import NamedTuple

import jax

from spidersqn_jax.newton.interfaces import Curvature, Kind, Oracle, Plan, Request, Shapes, Traits
from spidersqn_jax.newton.kinds import diagonal, marquardt, sketch
from spidersqn_jax.newton.stopping import ACCURACY, ROUNDINGS
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp

# A matrix for so many params takes 300 MB in float64.
MOST = 6144
# BLAS does so many products in the time that a pass takes for each entry that the loss makes.
BLAS_SPEED = 100
# The other work of an iteration adds the time of so many entries.
STEP_ENTRIES = 2**21
# One of Marquardt's steps takes about so many passes besides its matrix.
STEP_PASSES = 12
# Before L-BFGS has had a turn, it is taken to gain this in the time of such a step.
LEAST_GAIN = 0.03
# Its turns grow by this factor, up to the cube of that times the time of such a step.
TURN_GROWTH = 3


class Turns(NamedTuple):
    end: jax.Array  # of the last of Marquardt's steps
    value: jax.Array  # there
    fall: jax.Array  # to there, or 0 if it is not worth taking
    rate: jax.Array  # its gain in the time of a pass
    rival: jax.Array  # that of L-BFGS
    damping: jax.Array


def start(params: jax.Array, shapes: Shapes) -> Curvature:
    own = Turns(xp.zeros_like(params), *(vectors.scalar(0, params) for _ in range(5)))  # type: ignore[call-arg]
    return diagonal.start(params, shapes)._replace(own=own)


def price(plan: Plan, traits: Traits) -> tuple[float, float]:
    squares, size = plan.squares, traits.size
    assert squares is not None
    sampled, others = squares.row_size * squares.drawn * squares.draws, squares.other_size
    work = (sampled + others + size / 2) * size**2 / BLAS_SPEED / (squares.entries + STEP_ENTRIES)
    passes = sampled / traits.rows or min(others, size)
    return passes, passes + work + STEP_PASSES * squares.share(traits.rows)


def measure(oracle: Oracle, old: Curvature, asked: Request) -> Curvature:
    at, last, (passes, time) = asked.at, old.own, price(oracle.plan, oracle.traits)
    matrix, rested = oracle.gauss_newton(at.params, old.turns), old.cost > 0
    # L-BFGS may have left the damping far behind.
    damping = xp.where(rested, xp.minimum(last.damping, xp.abs(at.value)), last.damping)
    found = marquardt.step(oracle, at, matrix, damping, old.turns, asked.budget - passes)

    least = max(ACCURACY**2 / oracle.traits.rows, ROUNDINGS * oracle.traits.eps) * xp.abs(at.value)
    fall = xp.where(at.value - found.value > least, at.value - found.value, 0)
    rate = _gain(at.value, at.value - fall) / time
    rival = xp.where(rested, _gain(last.value, at.value) / xp.maximum(asked.waited, 1), last.rival)
    rival = xp.where(old.turns == 0, LEAST_GAIN / time, rival)
    won = (fall > 0) & (xp.maximum(rate, ~rested * last.rate) > rival)  # one may be unlucky
    turn = xp.clip(TURN_GROWTH * old.cost, time, TURN_GROWTH**3 * time)

    roots = xp.sqrt(xp.asarray(matrix.diagonal(), at.params.dtype))
    return diagonal.with_diagonal(old, oracle, asked, roots)._replace(
        share=vectors.scalar(sketch.KEPT_SHARE, roots),
        cost=xp.where(won, 0, turn),
        passes=passes + found.passes,
        own=Turns(found.point, found.value, fall, rate, rival, found.damping),
    )


def proposal(found: Curvature) -> tuple[jax.Array, jax.Array]:
    return found.own.end, 2 * found.own.fall


def _gain(old: jax.Array, new: jax.Array) -> jax.Array:
    return xp.log1p(vectors.ratio(xp.fmax(old - new, 0), xp.abs(new), 1))


KIND = Kind("gauss_newton", start, measure, price, proposal=proposal)
