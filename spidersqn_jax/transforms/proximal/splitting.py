"""The minimum of a quadratic model plus any convex penalty, by Douglas and Rachford's splitting.

That is ADMM: it takes turns between the penalty's proximal operator and the model's. Raw columns
would make it crawl, so Anderson's method extrapolates each round of turns, and the weight of the
proximal term is balanced anew between the rounds.
"""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import backend, constraints, linalg, noise, penalties, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.proximal import working_set
from spidersqn_jax.transforms.proximal.quadratic import Quadratic

# A step is solved until its error is under this share of its length.
ACCURACY = 0.1
# The turns of a round, which is also Anderson's memory.
TURNS = 20
# It gives up after so many rounds.
MOST_ROUNDS = 100
# Or after so many without a better point.
IDLE_ROUNDS = 10
# So many take as long as a working set would, which under bounds or L1 then has a turn.
SLOW_ROUNDS = 2
# The weight changes by up to this factor in a round, and goes that far beyond the curvatures.
WEIGHT_FACTOR = 10.0
# Anderson's least squares get a ridge of so many roundings.
RIDGE = 8


class Solution(NamedTuple):
    """Lengths are in the metric of the model without its pairs."""

    point: jax.Array
    pull: jax.Array  # the penalty's subgradient there
    weight: jax.Array  # of the proximal term that gave both
    length: jax.Array  # of the step to it
    error: jax.Array  # the most by which that misses the true step; NaN if the operator gives NaN


class _Round(NamedTuple):
    turn: jax.Array
    trial: jax.Array  # for the proximal operator, as a scaled step from the start
    moves: jax.Array  # what each turn would add to its trial
    ends: jax.Array  # and the sums
    last: Solution
    best: Solution


class _Search(NamedTuple):
    rounds: jax.Array
    idle: jax.Array  # rounds since the best was found
    weight: jax.Array
    last: Solution
    best: Solution


def minimum(limits: Constraints, model: Quadratic, start: jax.Array, grad: jax.Array) -> Solution:
    """For the model that has the gradient `grad` at `start`."""
    scales, squares, eps = model.scales, model.roots**2, xp.finfo(start.dtype).eps
    roundings = eps / 2 * noise.signs(start, 0) * start
    rounding = vectors.norm(model.roots * model.to_axes(scales * roundings))
    blur = zero = vectors.scalar(0, start)  # what rounding hides of the pull, for a weight of 1
    if isinstance(limits.penalty, penalties.Operator):
        blur = vectors.norm(model.to_axes(scales * roundings) / model.roots) / 2
    unsolved = lambda best: best.error > xp.maximum(ACCURACY * best.length, rounding)

    def one_round(carry: _Search) -> _Search:
        rounds, idle, weight, first, before = carry
        if not limits.penalty:
            slow = (rounds == SLOW_ROUNDS) & working_set.has_room(limits, before.point)
            first = run_if(slow, lambda: _by_working_set(limits, model, start, grad, before), first)
        steps, inverse = 1 / (weight * scales**2), model.shifted_inverse(weight)

        def one_turn(old: _Round) -> _Round:
            outside = start + old.trial / scales
            point = constraints.prox(limits, outside, steps)
            pull = constraints.pull(limits, point, (outside - point) / steps)
            step, slope = model.to_axes(
                xp.stack([scales * (point - start), (grad + pull) / scales])
            )
            residual = slope + model.times(step)
            length, error = vectors.norms(step * model.roots, residual / model.roots)
            new = Solution(point, pull, weight, length, error + weight * blur)
            # Unless extrapolation has run off, NaN is the operator's fault.
            broken = xp.isnan(point).any() & xp.isfinite(vectors.dot(outside, outside))
            best = vectors.where(broken | (new.error < old.best.error), new, old.best)
            move = -model.from_axes(inverse(residual))
            moves = backend.with_row(old.moves, old.turn, move)
            ends = backend.with_row(old.ends, old.turn, old.trial + move)
            return _Round(old.turn + 1, _extrapolate(moves, ends, old.turn), moves, ends, new, best)

        trial = scales * (first.point - start + steps * first.pull)
        room = xp.zeros((TURNS, len(start)), start.dtype)
        going = lambda now: (now.turn < TURNS) & unsolved(now.best)
        now = _Round(xp.int32(0), trial, room, room, first, before)
        *_, last, best = backend.while_loop(going, one_turn, now)
        last = vectors.where(xp.isfinite(last.error), last, best)
        idle = xp.where(best.error < before.error, 0, idle + 1).astype(idle.dtype)
        blurred = 2 * weight * blur > best.error
        weight = xp.where(blurred, weight / WEIGHT_FACTOR, _balanced(weight, model, first, last))
        return _Search(rounds + 1, idle, weight, last, best)

    weight = xp.exp(xp.log(squares).mean())
    pull = constraints.subgradient(limits, start, grad) - grad
    first = Solution(start, pull, weight, zero, zero + xp.inf)
    going = lambda now: (now.rounds < MOST_ROUNDS) & (now.idle < IDLE_ROUNDS) & unsolved(now.best)
    search = _Search(xp.int32(0), xp.int32(0), weight, first, first)
    best = backend.while_loop(going, one_round, search).best
    return best._replace(point=_polished(limits, model, best))


def _by_working_set(
    limits: Constraints, model: Quadratic, start: jax.Array, grad: jax.Array, old: Solution
) -> Solution:
    """A better point and pull to go on from."""
    point, slope = working_set.minimum(limits, model.root(), start, grad, old.point)
    return old._replace(point=point, pull=constraints.subgradient(limits, point, slope) - slope)


def _polished(limits: Constraints, model: Quadratic, found: Solution) -> jax.Array:
    """Its point, to its own rounding. That of a far trial would leave it outside a projection."""
    scales = model.scales
    short = penalties.short_step(scales * found.point, vectors.norm(found.pull / scales))
    steps = xp.minimum(short, 1 / found.weight) / scales**2  # a longer one would magnify rounding
    return constraints.prox(limits, found.point + steps * found.pull, steps)


def _extrapolate(moves: jax.Array, ends: jax.Array, turn: jax.Array) -> jax.Array:
    """The affine combination of the `ends` up to this `turn` whose move is least."""
    count, unit = backend.length(turn, TURNS), vectors.ratio(1, vectors.norm(moves[turn]))
    earlier = (xp.arange(count) < turn)[:, None]
    changes = xp.where(earlier, unit * (moves[:count] - moves[turn][None]), 0)
    gram = matmul(changes, changes.T)
    ridge = xp.where(gram.diagonal() > 0, RIDGE * xp.finfo(gram.dtype).eps * gram.diagonal(), 1)
    shares = linalg.solve(gram + xp.diag(ridge), -matmul(changes, unit * moves[turn]))
    shares = xp.where(xp.isfinite(shares), shares, 0)
    return ends[turn] + matmul(shares, ends[:count] - ends[turn][None])


def _balanced(weight: jax.Array, model: Quadratic, old: Solution, new: Solution) -> jax.Array:
    """Nearer to that at which a round changes the point as much as the subgradient."""
    moved = vectors.norm((new.point - old.point) * model.scales)
    pulled = vectors.norm((new.pull - old.pull) / model.scales)
    factor = xp.sqrt(vectors.ratio(pulled, weight * moved, xp.inf))
    weight = weight * xp.clip(factor, 1 / WEIGHT_FACTOR, WEIGHT_FACTOR)
    least, most = model.roots.min() ** 2, model.roots.max() ** 2
    return xp.clip(weight, least / WEIGHT_FACTOR, most * WEIGHT_FACTOR)
