"""The matrix that the two-loop recursion starts from: a scalar times a diagonal D."""

import math
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# Running means: of about two epochs' batches, and of about half the memory's pairs.
NOISE_DECAY = 0.98
PAIR_DECAY = 0.9
# Added to the noise, as a share of its mean, so that a rare feature gets no enormous step.
NOISE_FLOOR = 0.003
# The same for the pairs' squares. It only guards against zeros.
PAIR_FLOOR = 1e-12
# The secant diagonal is blended in as it fits the pairs from this many to twice as many times
# better. Where it is not clearly better it drifts along flat directions and does harm.
SECANT_GAIN = 2.0
MIN_PAIRS = 3


class ScalingState(NamedTuple):
    scalar: jax.Array
    diagonal: Tree  # with a geometric mean of 1
    noise: Tree  # mean square of the batch gradients' deviations, each normalised
    s_squared: Tree  # mean of s^2 / s.y over the pairs
    y_squared: Tree
    batches_seen: jax.Array
    pairs_seen: jax.Array


def start(params: Tree) -> ScalingState:
    return ScalingState(
        scalar=vectors.scalar(1, params),
        diagonal=vectors.ones(params),
        noise=vectors.zeros(params),
        s_squared=vectors.zeros(params),
        y_squared=vectors.zeros(params),
        batches_seen=xp.int32(0),
        pairs_seen=xp.int32(0),
    )


def apply(state: ScalingState, grad: Tree) -> Tree:
    return vectors.scale(state.scalar, vectors.mul(state.diagonal, grad))


def gradient_square(state: ScalingState, y: Tree) -> tuple[Tree, Tree]:
    """The factors of y.Dy, the squared size of a gradient, for `vectors.dots`."""
    return y, vectors.mul(state.diagonal, y)


def pair_products(state: ScalingState, s: Tree, y: Tree) -> list[jax.Array]:
    """s.y, and the sizes of s and y in the metric of D."""
    sy, ss, yy = vectors.dots(
        (s, y), (s, vectors.div(s, state.diagonal)), gradient_square(state, y)
    )
    return [sy, xp.sqrt(ss), xp.sqrt(yy)]


def observe_noise(state: ScalingState, deviation: Tree, square: jax.Array) -> ScalingState:
    """Take in a batch gradient's `deviation` from the estimate, whose squared size is `square`."""
    valid = xp.isfinite(square) & (square > 0)
    count = state.batches_seen + valid
    noise = _mean_square(state.noise, deviation, square, valid, count, NOISE_DECAY)
    return state._replace(noise=noise, batches_seen=count)


def rescale(
    state: ScalingState, products: list[jax.Array], keep: jax.Array, exact: jax.Array
) -> tuple[ScalingState, jax.Array]:
    """Fit the scalar to a pair with these `pair_products`, if `keep` holds and it can be done."""
    sy, s_size, y_size = products
    # Noise in y shrinks the usual s.y / y.y twice as fast as the ratio of the sizes.
    scalar = vectors.ratio(*vectors.where(exact, (sy, y_size**2), (s_size, y_size)))
    keep = keep & xp.isfinite(scalar) & (scalar > 0)
    return state._replace(scalar=xp.where(keep, scalar, state.scalar)), keep


def observe_pair(
    state: ScalingState, s: Tree, y: Tree, sy: jax.Array, keep: jax.Array
) -> ScalingState:
    """Take in a curvature pair for the next diagonal, if `keep` holds."""
    count = state.pairs_seen + keep
    return state._replace(
        s_squared=_mean_square(state.s_squared, s, sy, keep, count, PAIR_DECAY),
        y_squared=_mean_square(state.y_squared, y, sy, keep, count, PAIR_DECAY),
        pairs_seen=count,
    )


def rebuild(state: ScalingState) -> ScalingState:
    """Fit the diagonal to what has been observed.

    It is one over the root of the gradient noise, as in Adam, which suits sparse features. For
    features on very different scales it turns into the secant diagonal, sqrt(s^2 / y^2).
    """
    ones = vectors.ones(state.noise)
    # A parameter whose gradient never changed says nothing about its curvature.
    known = vectors.each(lambda y: (y > 0).astype(y.dtype), state.y_squared)
    raw = state.noise, state.s_squared, state.y_squared
    *totals, n_known = vectors.dots(*((x, ones) for x in (*raw, known)))
    size = float(max(vectors.size(ones), 1))
    noise, s2, y2 = (
        _offset(vectors.scale(vectors.ratio(size, total), x), floor)
        for x, total, floor in zip(raw, totals, (NOISE_FLOOR, PAIR_FLOOR, PAIR_FLOOR), strict=True)
    )
    base = vectors.each(lambda n: -xp.log(n) / 2, noise)
    shift = vectors.each(lambda s, y, n: xp.log(s / y * n) / 2, s2, y2, noise)
    s_square, y_square, least, base_total, shift_total = vectors.dots(
        (s2, vectors.each(xp.sqrt, noise)),
        (y2, vectors.each(lambda n: n**-0.5, noise)),
        (vectors.each(xp.sqrt, vectors.mul(s2, y2)), ones),
        (base, ones),
        (shift, known),
    )
    # The product of the pairs' sizes in a metric is least for the secant diagonal.
    gain = xp.log(s_square * y_square / least**2) / 2
    weight = xp.clip(gain / math.log(SECANT_GAIN) - 1, 0, 1) * (state.pairs_seen >= MIN_PAIRS)
    shift = vectors.mul(known, _offset(shift, -vectors.ratio(shift_total, n_known)))
    log = vectors.add_scaled(_offset(base, -base_total / size), weight, shift)
    return state._replace(diagonal=vectors.each(xp.exp, log))


def _mean_square(
    mean: Tree, new: Tree, size: jax.Array, valid: jax.Array, count: jax.Array, decay: float
) -> Tree:
    """Move `mean` towards new^2 / size. The first values get equal weights."""
    span = xp.clip(count.astype(size.dtype), 1, 1 / (1 - decay))
    size = xp.where(valid, size, 1)
    move = lambda m, x: xp.where(valid, m + (x * (x / size) - m) / span, m).astype(m.dtype)
    return vectors.each(move, mean, new)


def _offset(tree: Tree, amount: float | jax.Array) -> Tree:
    return vectors.each(lambda x: x + xp.asarray(amount, x.dtype), tree)
