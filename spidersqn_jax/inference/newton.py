"""Newton's method from a fit to its minimum, which leaves axes along which the Hessian is I.

A Hessian loses digits in proportion to its condition number. So each iteration measures it in the
basis that made the last one I, where it is well conditioned. Its eigenvalues there are the ratios
of new curvature to old. One that does not settle at 1 belongs to an axis that the loss does not
determine: its curvature is 0, or rounding noise, or dies away as the weights grow without end.
"""

from typing import NamedTuple

import jax

from spidersqn_jax.inference.axes import Space, same_block
from spidersqn_jax.problem import hessians
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import only, project
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.stalls import NOISE_ROUNDINGS

MOST_ITERATIONS, LEAST_STEP = 10, 1 / 16
# A step that multiplies the gradient by more than this has followed rounding out of a valley.
MOST_GROWTH = 30
# The iterations end when the curvature changes by this share, in float32 and in float64. An axis
# has settled if it changes by the third.
ACCURACY, WIDE_ACCURACY, SETTLED = 3e-3, 1e-6, 0.04
# Along an axis that takes no step the gradient may be rounding, and counts for this share.
IDLE_SHARE = 1e-2
# A flat axis is kept this far from a curvature of 1, since its rounding grows with its length.
FLAT_MARGIN = 64
# Steps that leave more than this share of the decrement began at the minimum, up to rounding.
REST_SHARE = 0.1


class Point(NamedTuple):
    params: jax.Array
    value: jax.Array
    grad: jax.Array


class Minimum(NamedTuple):
    """A point, and the Hessian near it. A held parameter has an axis too, apart from the rest."""

    at: Point
    space: Space
    hessian: jax.Array  # at the start
    basis: jax.Array  # of axes in which to measure
    projection: jax.Array  # onto the eigenvectors that have settled, in that basis
    saddle: jax.Array  # whether one has settled at a negative curvature
    weak: jax.Array  # whether any is weak
    doubtful: jax.Array  # the params that the unsettled ones move
    undetermined: jax.Array
    shaken: jax.Array  # those whose own variance has not settled
    decrement: jax.Array  # the greatest g.H^-1 g on the way
    sure_decrement: jax.Array  # the same, with little weight on axes that had not settled
    iterations: jax.Array
    done: jax.Array

    @property
    def free_basis(self) -> jax.Array:
        return self.space.only_free(self.basis)


def find(evaluator: Evaluator, start: Point, free: jax.Array, eps: jax.Array) -> Minimum:
    """The one next to `start`, over the `free` params, for a loss that is rounded to `eps`."""
    eye, no = xp.eye(len(free), dtype=start.grad.dtype), xp.array(False)
    first = Minimum(
        start,
        Space(xp.ones_like(start.grad), free, eps),
        hessian=eye,
        basis=eye,
        projection=eye,
        saddle=no,
        weak=no,
        doubtful=free,
        undetermined=free,
        shaken=free,
        decrement=xp.zeros_like(start.value),
        sure_decrement=xp.zeros_like(start.value),
        iterations=xp.int32(0),
        done=no,
    )
    unfinished = lambda found: ~found.done & (found.iterations < MOST_ITERATIONS)
    return backend.while_loop(unfinished, lambda found: _iterate(evaluator, start, found), first)


def _iterate(evaluator: Evaluator, start: Point, old: Minimum) -> Minimum:
    first, (_, free, eps) = old.iterations == 0, old.space
    # The first products are the whole Hessian, with the held params. It gives the scales.
    steps = xp.where(first, old.basis, old.free_basis)
    changes = evaluator.run(hessians.on_all_rows, old.at.params, steps)
    hessian = xp.where(first, changes, old.hessian)
    roots = xp.sqrt(xp.abs(xp.diagonal(hessian)))
    space = Space(xp.where(free & (roots > 0), roots, 1), free, eps)
    # A held parameter is then cut off from the rest, and given a curvature of 1.
    changes = xp.where(free[None] & (free | ~first)[:, None], changes, old.basis * ~free[None])
    basis, changes = (xp.where(first, x / space.scales[:, None], x) for x in (old.basis, changes))

    curvatures, turn = linalg.eigh(space.symmetric(basis, matmul(changes, basis.T)))
    axes, sizes = matmul(turn.T, basis), xp.abs(curvatures)
    flat, weak = sizes <= space.least_curvature(axes), sizes < space.sure_curvature(axes)
    settled = (xp.abs(sizes - 1) <= SETTLED) & ~(first | flat | (weak & (curvatures < 0)))
    least = xp.maximum(
        xp.where(flat, FLAT_MARGIN, 1) * space.least_curvature(axes), space.resolution(sizes)
    )
    axes = axes / xp.sqrt(xp.maximum(sizes, least))[:, None]
    axes = run_if(flat.any(), lambda: space.without(axes, flat), axes)

    slopes, moving = matmul(axes, only(free, old.at.grad)), settled | ~weak
    decrement = xp.sum(xp.where(moving, 1, IDLE_SHARE) * slopes**2)
    steepest = xp.maximum(slopes**2, matmul(axes, only(free, start.grad)) ** 2)
    sure_decrement = xp.sum(xp.where(settled, steepest, IDLE_SHARE * slopes**2))
    directions = space.only_free(axes * moving[:, None])
    at = _step(evaluator, old.at, directions, xp.sign(curvatures), same_block(hessian, free))

    any_weak, doubtful = (space.sure_curvature(axes) > 1).any(), space.moved(axes, ~settled)
    # Turned back, an axis whose curvature is all rounding stays apart, and so spoils no others.
    order = run_if(any_weak, lambda: space.by_length(axes), turn)
    accuracy = xp.where(eps < 1e-10, WIDE_ACCURACY, ACCURACY)
    done = ~first & (flat | (xp.abs(sizes - 1) <= accuracy)).all()
    # Rounding noise may settle once by chance, so where it may be at work it must do so twice.
    remembered = old.doubtful & (any_weak | (old.iterations > 1))
    # Only rounding unsettles an axis late in the run, or in a good basis at the minimum itself.
    good_basis = (old.iterations > 1) & ~(any_weak | old.weak)
    at_rest = good_basis & (decrement > REST_SHARE * old.decrement)
    remembered |= old.undetermined & (at_rest | (old.iterations > MOST_ITERATIONS // 2))
    undetermined = doubtful | (remembered & old.shaken)
    # An axis of mere rounding may lean on any param by chance, and yet leave its variance as it is.
    change = vectors.ratio(xp.sum(axes**2, 0), xp.sum(basis**2, 0))
    shaken = (old.shaken & undetermined) | (xp.abs(change - 1) > SETTLED)
    done &= (undetermined == doubtful).all()
    return Minimum(
        at,
        space,
        hessian=hessian,
        basis=matmul(order, axes),
        projection=matmul(order * settled[None], order.T),
        saddle=(space.moved(axes, settled & (curvatures < 0)) & ~undetermined).any(),
        weak=any_weak,
        doubtful=doubtful,
        undetermined=undetermined,
        shaken=shaken,
        decrement=xp.maximum(old.decrement, decrement),
        sure_decrement=xp.maximum(old.sure_decrement, sure_decrement),
        iterations=old.iterations + 1,
        done=done | ~xp.isfinite(decrement),
    )


def _step(
    evaluator: Evaluator, at: Point, axes: jax.Array, signs: jax.Array, blocks: jax.Array
) -> Point:
    """Newton's step along the `axes`, halved while it raises both the loss and the decrement.

    Each parameter follows only the gradient in its own block of the Hessian.
    """
    slopes = lambda point: matmul(axes, xp.where(axes.any(0), point.grad, 0))
    own_slopes = matmul(axes, xp.where(blocks & axes.any(0)[:, None], at.grad[:, None], 0))
    step, highest = matmul(signs, own_slopes * axes), vectors.norm(slopes(at))
    rounding = NOISE_ROUNDINGS * xp.finfo(at.value.dtype).eps * xp.abs(at.value)

    def attempt(carry: tuple[jax.Array, Point, jax.Array]) -> tuple[jax.Array, Point, jax.Array]:
        params = project(evaluator.constraints, at.params - carry[0] * step)
        new = Point(params, *evaluator.value_and_grad(params))
        size = vectors.norm(slopes(new))
        good = (size <= highest) | (new.value <= at.value + rounding)
        sound = xp.isfinite(new.value) & (size <= MOST_GROWTH * highest)
        return carry[0] / 2, vectors.where(sound, new, at), good & sound

    unfinished = lambda carry: ~carry[2] & (carry[0] >= LEAST_STEP)
    whole = vectors.scalar(1, step), at, xp.array(False)
    return backend.while_loop(unfinished, attempt, whole)[1]
