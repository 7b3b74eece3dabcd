"""The quadratic model: measured curvature, corrected by L-BFGS. Its minimum gives the next step."""

from typing import NamedTuple, Self

import jax

from spidersqn_jax.newton.interfaces import Curvature, Point
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import backend, constraints, memory, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.memory import CurvatureMemory
from spidersqn_jax.transforms.proximal import active_set, quadratic, splitting
from spidersqn_jax.transforms.vectors import Tree


class Pairs(NamedTuple):
    memory: CurvatureMemory
    factor: jax.Array  # on the metric's roots, which fits it to the last pair

    @classmethod
    def none(cls, params: Tree, size: int) -> Self:
        return cls(memory.empty(params, size), vectors.scalar(1, params))

    def forgotten(self, flag: jax.Array) -> Self:
        return type(self)(memory.forget(self.memory, flag), xp.where(flag, 1, self.factor))


class Step(NamedTuple):
    end: Tree
    move: Tree  # to there, before it is rounded
    gain: jax.Array  # twice the fall that the model promises: the square of Newton's decrement
    slope: Tree  # the gradient, or what stands for it under constraints


def correct(
    pairs: Pairs,
    found: Curvature,
    limits: Constraints | None,
    old: Point,
    new: Point,
    wanted: jax.Array,
) -> Pairs:
    """With the pair from `old` to `new`, if that is `wanted` and has positive curvature."""
    if backend.is_host() and not wanted:
        return pairs
    s, y = vectors.sub(new.params, old.params), vectors.sub(new.grad, old.grad)
    bend, slope = vectors.dots((s, y), (s, old.grad))
    keep = wanted & memory.usable(bend) & (bend > xp.finfo(bend.dtype).eps * xp.abs(slope))
    free, metric = None, found.metric
    if limits:
        free = constraints.free(limits, new.params)
        if (block := metric.block) and not _splits(limits, metric):
            # A pair is true of a face only if its step lies within that.
            left = wanted & block.take(~free & (s != 0)).any()
            pairs, keep = pairs.forgotten(left), keep & ~left
    if limits and _splits(limits, metric):  # only the part of y along s says how long a step is
        factor = vectors.ratio(xp.sqrt(xp.abs(bend)), metric.norm(s))
    else:
        factor = vectors.norm(metric.whiten(constraints.only(free, y))) * xp.abs(bend) ** -0.5
    factor = xp.where(keep & found.rough & (factor > 0) & (factor < xp.inf), factor, pairs.factor)
    return Pairs(memory.push(pairs.memory, s, y, bend, keep), factor)


def solve(found: Curvature, pairs: Pairs, at: Point, limits: Constraints | None) -> Step:
    metric = found.metric._replace(roots=vectors.scale(pairs.factor, found.metric.roots))
    # Rounding must not move a param that has no effect.
    felt = vectors.each(lambda scale, slope: (scale > 0) | (slope != 0), found.scales, at.grad)
    if limits is None:
        move = memory.two_loop(pairs.memory, vectors.scale(-1, at.grad), metric.solve)
        move = constraints.only(felt, move)
        return Step(vectors.add(at.params, move), move, -vectors.dot(at.grad, move), at.grad)
    if _splits(limits, metric):
        return _by_splitting(metric, pairs.memory, at, limits)

    def attempt(carry: tuple[jax.Array, Step]) -> tuple[jax.Array, Step]:
        return carry[0] + 1, _by_faces(
            metric, memory.forget(pairs.memory, carry[0] > 0), at, limits
        )

    # A step that corners cut short can point uphill. One without pairs cannot.
    going = lambda now: (now[0] == 0) | ((now[0] == 1) & ~(now[1].gain > 0))
    blank = Step(at.params, at.grad, 0 * at.value, at.grad)
    step = backend.while_loop(going, attempt, (xp.int32(0), blank))[1]
    kept = lambda felt, slope, new, old: xp.where(felt | (slope != 0), new, old)
    return step._replace(end=vectors.each(kept, felt, step.slope, step.end, at.params))


def outside(metric: Metric, slope: Tree) -> jax.Array:
    """What there is to gain outside a working set."""
    if (block := metric.block) is None or block.closed is None:
        return vectors.scalar(0, slope)
    others = block.put(slope / metric.scales / metric.roots, 0 * block.take(slope))
    return block.closed * vectors.dot(others, others)


def _splits(limits: Constraints, metric: Metric) -> bool:
    large = metric.block is not None and len(metric.block.rotation) > active_set.MOST
    return large or limits.penalty is not None


def _by_splitting(metric: Metric, pairs: CurvatureMemory, at: Point, limits: Constraints) -> Step:
    (start, unravel), limits = vectors.ravel(at.params), constraints.as_vectors(limits, at.params)
    scales, roots, grad = (vectors.ravel(x)[0] for x in (metric.scales, metric.roots, at.grad))
    matrix = quadratic.with_pairs(quadratic.of(limits, scales, metric.basis, roots), pairs)
    found = splitting.minimum(limits, matrix, start, grad)
    move = found.point - start
    bent = matrix.scales * matrix.from_axes(matrix.times(matrix.to_axes(matrix.scales * move)))
    gain = (xp.sqrt(xp.abs(vectors.dot(move, bent))) + found.error) ** 2
    return Step(unravel(found.point), unravel(move), gain, unravel(-bent))


def _by_faces(metric: Metric, pairs: CurvatureMemory, at: Point, limits: Constraints) -> Step:
    """L-BFGS steps on the current face, and the metric brings that step back to what is allowed.

    The members of its block get there by an active set, and any other params one by one.
    """
    x, block, free = at.params, metric.block, constraints.free(limits, at.params)
    slope = constraints.subgradient(limits, x, at.grad)
    movable, face = vectors.each(lambda free, g: free | (g != 0), free, slope), None
    if block:
        own = limits.with_separable(*map(block.take, constraints.as_vectors(limits, x).separable))
        face = active_set.at(own, block.take(x), metric.root())
        movable = movable if block.closed is None else free | (movable & ~block.closed)
        movable = block.put(movable, block.take(free))
    whiten, unwhiten = metric.whitening(movable, face and face.basis)
    down = constraints.only(movable, slope)
    wish = memory.two_loop(pairs, down, lambda q: unwhiten(whiten(q)))
    wish = constraints.only(movable, vectors.scale(-1, wish))
    piece = constraints.piece(limits, x, down)
    end = constraints.clip(vectors.add(x, wish), *piece)
    if block and face:
        part, grad = block.take(wish), block.take(at.grad)
        expected = block.pull(grad, down) + active_set.times(face, part)
        rest = xp.where(block.take(free), grad - block.take(slope), expected)
        new = active_set.proximal(face, own, block.take(x), rest, part)[0]
        end = block.follow(x + wish, new - block.take(x) - part)
        end = block.put(constraints.clip(end, *piece), new)
    gain = outside(metric, slope) - constraints.slope_to(limits, x, at.grad, end)
    return Step(end, vectors.sub(end, x), gain, slope)
