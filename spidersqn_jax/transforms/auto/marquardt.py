"""Levenberg and Marquardt's step, corrected for the bend of the residuals.

The plain step is straight, and soon leaves a network's curved valley. So the damped problem is
solved again with the residuals at the step's end, and the same Jacobian and factorization: the
chord method. Its first round is Transtrum and Sethna's geodesic acceleration. A step can then be
many times as long. The params are one vector here.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.auto.distance import Checked
from spidersqn_jax.transforms.auto.oracle import Oracle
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


class Turns(NamedTuple):
    """How these steps and the ordinary ones take turns; see `marquardt_schedule`."""

    damping: jax.Array
    gain: jax.Array  # of the kind of steps that is waiting; 0 if Marquardt's gained nothing
    value: jax.Array  # of the loss, before the ordinary steps' turn, or before Marquardt's last
    wait: jax.Array  # the checks that are left of that turn
    length: jax.Array  # and all of them; 0 before the first check

    @classmethod
    def start(cls, params: Tree) -> "Turns":
        zero = lambda: vectors.scalar(0, params)
        return cls(zero(), zero(), zero(), xp.int32(0), xp.int32(0))

    @property
    def exhausted(self) -> jax.Array:
        """Whether Marquardt's steps have nothing to add. Until then the run has not ended."""
        return (self.wait > 0) & (self.gain == 0)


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


def share(oracle: Oracle) -> float:
    """Of all the rows, those that a step is solved on. Any others only judge it."""
    squares, rows = oracle.plan.squares, oracle.traits.rows
    return squares.drawn * squares.draws / rows if squares and squares.samples(rows) else 1


def step(
    oracle: Oracle, at: Checked, grad: Tree, damping: jax.Array, turn: jax.Array, most: chex.Numeric
) -> Step:
    """In at `most` so many passes besides the matrix's. A `damping` of 0 is not known yet."""
    (start, unravel), no = vectors.ravel(vectors.widen(at.params)), xp.array(False)
    as_params = lambda point: vectors.cast_like(unravel(point), at.params)
    matrix, sampled = oracle.gauss_newton(at.params, turn), share(oracle) < 1
    diagonal = xp.asarray(matrix.diagonal(), start.dtype)
    units = xp.maximum(1, vectors.ratio(diagonal, ODD_CURVATURE * xp.median(diagonal)))
    # A start that is already good has steps of about 1 in reach, if the loss would allow them.
    typical = xp.minimum((diagonal / units).mean(), xp.abs(at.value))
    price, judging = ROUND_PASSES * share(oracle), int(sampled)

    def evaluate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = oracle.chord(at.params, as_params(point), turn)
        return value, vectors.ravel(slope)[0]

    value, slope = evaluate(start) if sampled else (at.value, vectors.ravel(grad)[0])
    origin = _Round(xp.int32(0), start, value, slope, start, value, no, no)

    def trial(carry: Tree) -> Tree:
        count, old, _ = carry
        shift, rounds = old.damping * units, (most - old.passes - judging) / price
        last = _chord(evaluate, linalg.shifted_inverse(matrix, shift), shift, origin, rounds)
        value = oracle.value_and_grad(as_params(last.best))[0] if sampled else last.least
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
    return found._replace(point=as_params(found.point), damping=damping)


def _chord(
    evaluate: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    inverse: Callable[[jax.Array], jax.Array],
    shift: jax.Array,
    first: _Round,
    most: chex.Numeric,
) -> _Round:
    def one_round(old: _Round) -> _Round:
        point = old.point - inverse(old.slope + shift * (old.point - first.point))
        value, slope = evaluate(point)
        best, least = vectors.where(value < old.least, (point, value), (old.best, old.least))
        settled = xp.abs(value - old.value) < LEAST_CHANGE * (first.value - value)
        rising = ~xp.isfinite(value) | ((old.rounds > 0) & (value >= old.value))
        return _Round(old.rounds + 1, point, value, slope, best, least, settled, rising)

    most = xp.minimum(most, MOST_ROUNDS)
    going = lambda now: (now.rounds + 1 <= most) & ~(now.settled | now.rising)
    return backend.while_loop(going, one_round, first)
