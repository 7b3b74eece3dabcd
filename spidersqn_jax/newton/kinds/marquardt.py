"""Levenberg and Marquardt's step, corrected for the bend of the residuals.

The plain step is straight, and soon leaves a network's curved valley. So the damped problem is
solved again with the residuals at the step's end, and the same Jacobian and factorization: the
chord method. Its first round is Transtrum and Sethna's geodesic acceleration. A step can then be
many times as long.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.newton.interfaces import Oracle, Point
from spidersqn_jax.transforms import backend, constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# The damping changes by this factor between trials, and falls by its root from one matrix to the
# next. Bolder steps gain more at first, but lead to large weights, which are slow to improve.
DAMPING_FACTOR = 4.0
# A parameter with over so many times the median curvature gets more, in proportion.
ODD_CURVATURE = 1e4
# So many dampings are tried with one matrix.
MOST_TRIALS = 8
# The chord method takes up to so many rounds.
MOST_ROUNDS = 8
# It ends at one that changes the fall by less than this share.
LEAST_CHANGE = 0.03
# A round evaluates the rows at two points.
ROUND_PASSES = 2


class Step(NamedTuple):
    """The best that was found, which is the start if none was lower."""

    point: Tree
    value: jax.Array
    damping: jax.Array  # for the next trial
    passes: jax.Array


class _Round(NamedTuple):
    rounds: jax.Array
    point: jax.Array
    value: jax.Array
    slope: jax.Array
    best: jax.Array
    least: jax.Array  # its value
    settled: jax.Array
    rising: jax.Array


def step(
    oracle: Oracle,
    at: Point,
    matrix: jax.Array,
    damping: jax.Array,
    turn: jax.Array,
    most: chex.Numeric,
) -> Step:
    """With this `turn`'s `matrix`, in at `most` so many passes. A `damping` of 0 is unknown."""
    assert oracle.plan.squares is not None
    (start, _, grad), limits, no = at, oracle.constraints, xp.array(False)
    share = oracle.plan.squares.share(oracle.traits.rows)  # any other rows only judge the step
    diagonal = xp.asarray(matrix.diagonal(), start.dtype)
    units = xp.maximum(1, vectors.ratio(diagonal, ODD_CURVATURE * xp.median(diagonal)))
    # A start that is already good has steps of about 1 in reach, if the loss would allow them.
    typical = xp.minimum((diagonal / units).mean(), xp.abs(at.value))
    price, sampled = ROUND_PASSES * share, share < 1
    judging, pull = int(sampled), constraints.subgradient(limits, start, grad) - grad
    low, high = constraints.piece(limits, start, grad + pull) if limits else (-xp.inf, xp.inf)
    units = xp.where(low < high, units, units / xp.finfo(start.dtype).eps ** 2)

    def evaluate(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        point = xp.clip(point, low, high) if limits else point
        value, slope = oracle.chord(start, point, turn)
        return point, constraints.penalised(limits, point, value), slope + pull

    value, slope = evaluate(start)[1:] if sampled else (at.value, grad + pull)
    origin = _Round(xp.int32(0), start, value, slope, start, value, no, no)

    on_all_rows = lambda x: constraints.penalised(limits, x, oracle.value_and_grad(x)[0])

    def trial(carry: Tree) -> Tree:
        count, old, _ = carry
        shift, rounds = old.damping * units, (most - old.passes - judging) / price
        last = _chord(evaluate, linalg.shifted_inverse(matrix, shift), shift, origin, rounds)
        value = on_all_rows(last.best) if sampled else last.least
        lower, was_lower = value < old.value, old.value < at.value
        # Residuals that hardly bend allow a longer step, for which the matrix serves again.
        straight = lower & last.settled & (last.rounds <= 2)
        factor = DAMPING_FACTOR ** xp.where(straight, -1, xp.where(lower, -0.5, 1))
        numbers = old.damping * factor, old.passes + price * last.rounds + judging
        best = vectors.where(lower, (last.best, value), (old.point, old.value))
        new = Step(*best, *(vectors.scalar(x, start) for x in numbers))
        return count + 1, new, straight | ~(lower | was_lower)

    going = lambda x: x[2] & (x[0] < MOST_TRIALS) & (x[1].passes + price + judging <= most)
    spent = vectors.scalar(price * judging, start)
    first = Step(start, at.value, xp.where(damping > 0, damping, typical), spent)
    found = backend.while_loop(going, trial, (xp.int32(0), first, ~no))[1]
    # Near a minimum all trials fail, and must not drive the damping up for ever.
    damping = xp.where(found.value < at.value, found.damping, xp.minimum(found.damping, typical))
    return found._replace(damping=damping)


def _chord(
    evaluate: Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array]],
    inverse: Callable[[jax.Array], jax.Array],
    shift: jax.Array,
    first: _Round,
    most: chex.Numeric,
) -> _Round:
    def one_round(old: _Round) -> _Round:
        move = inverse(old.slope + shift * (old.point - first.point))
        point, value, slope = evaluate(old.point - move)
        best, least = vectors.where(value < old.least, (point, value), (old.best, old.least))
        settled = xp.abs(value - old.value) < LEAST_CHANGE * (first.value - value)
        rising = ~xp.isfinite(value) | ((old.rounds > 0) & (value >= old.value))
        return _Round(old.rounds + 1, point, value, slope, best, least, settled, rising)

    most = xp.minimum(most, MOST_ROUNDS)
    going = lambda now: (now.rounds + 1 <= most) & ~(now.settled | now.rising)
    return backend.while_loop(going, one_round, first)
