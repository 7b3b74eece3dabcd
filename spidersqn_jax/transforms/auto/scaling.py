"""The matrix that the two-loop recursion starts from: a scalar times a diagonal D."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.vectors import Tree

# Running means: of about an epoch's batches, and of about half the memory's pairs.
NOISE_DECAY = 0.97
PAIR_DECAY = 0.9
# Added to the noise, as a share of its mean, so that a rare feature gets no enormous step.
NOISE_FLOOR = 0.003
# The same for the pairs' squares. It only guards against zeros.
PAIR_FLOOR = 1e-12
# The secant diagonal is blended in as it fits the pairs from this many to twice as many times
# better. Where it is not clearly better it drifts along flat directions and does harm.
SECANT_GAIN = 2.0
MIN_PAIRS = 3
# The weight of the old scalar, against that of one noisy pair, in a geometric mean.
SCALAR_DECAY = 0.4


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
        diagonal=optax.tree.ones_like(vectors.zeros(params)),
        noise=vectors.zeros(params),
        s_squared=vectors.zeros(params),
        y_squared=vectors.zeros(params),
        batches_seen=jnp.int32(0),
        pairs_seen=jnp.int32(0),
    )


def apply(state: ScalingState, tree: Tree) -> Tree:
    return vectors.scale(state.scalar, optax.tree.mul(state.diagonal, tree))


def gradient_square(state: ScalingState, y: Tree) -> jax.Array:
    """y.Dy, the squared size of a gradient."""
    return vectors.dot(y, optax.tree.mul(state.diagonal, y))


def step_square(state: ScalingState, s: Tree) -> jax.Array:
    """s.(s / D), the squared size of a step."""
    return vectors.dot(s, optax.tree.div(s, state.diagonal))


def observe_noise(state: ScalingState, deviation: Tree, square: jax.Array) -> ScalingState:
    """Take in a batch gradient's `deviation` from the estimate, whose squared size is `square`."""
    valid = jnp.isfinite(square) & (square > 0)
    count = state.batches_seen + valid
    noise = _mean_square(state.noise, deviation, square, valid, count, NOISE_DECAY)
    return state._replace(noise=noise, batches_seen=count)


def observe_pair(
    state: ScalingState, s: Tree, y: Tree, sy: jax.Array, keep: jax.Array, exact: jax.Array
) -> ScalingState:
    """Take in a curvature pair, if `keep` holds."""
    ss, yy = step_square(state, s), gradient_square(state, y)
    # Noise in y shrinks the usual s.y / y.y twice as fast as the ratio of the sizes.
    rough = vectors.ratio(jnp.sqrt(ss), jnp.sqrt(yy))
    smooth = state.scalar**SCALAR_DECAY * rough ** (1 - SCALAR_DECAY)
    scalar = jnp.where(exact, vectors.ratio(sy, yy), jnp.where(state.pairs_seen > 0, smooth, rough))
    keep = keep & jnp.isfinite(scalar) & (scalar > 0)
    count = state.pairs_seen + keep
    return state._replace(
        scalar=jnp.where(keep, scalar, state.scalar),
        s_squared=_mean_square(state.s_squared, s, sy, keep, count, PAIR_DECAY),
        y_squared=_mean_square(state.y_squared, y, sy, keep, count, PAIR_DECAY),
        pairs_seen=count,
    )


def rebuild(state: ScalingState) -> ScalingState:
    """Fit the diagonal to what has been observed.

    It is one over the root of the gradient noise, as in Adam, which suits sparse features. For
    features on very different scales it turns into the secant diagonal, sqrt(s^2 / y^2).
    """
    noise = _floored(state.noise, NOISE_FLOOR)
    s2, y2 = _floored(state.s_squared, PAIR_FLOOR), _floored(state.y_squared, PAIR_FLOOR)
    base = jax.tree.map(jax.lax.rsqrt, noise)
    # The product of the pairs' sizes in a metric is least for the secant diagonal.
    misfit = jnp.sqrt(vectors.dot(s2, optax.tree.mul(base, noise)) * vectors.dot(y2, base))
    least = vectors.dot(*jax.tree.map(jnp.sqrt, (s2, y2)))
    weight = jnp.clip(jnp.log(misfit / least) / math.log(SECANT_GAIN) - 1, 0, 1)
    weight = jnp.where(state.pairs_seen >= MIN_PAIRS, weight, 0)

    # A parameter whose gradient never changed says nothing about its curvature.
    known = jax.tree.map(lambda y: (y > 0).astype(y.dtype), state.y_squared)
    shift = jax.tree.map(lambda s, y, n: (jnp.log(s / y) + jnp.log(n)) / 2, s2, y2, noise)
    centre = vectors.ratio(vectors.dot(shift, known), vectors.dot(known, known))
    shift = optax.tree.mul(known, _offset(shift, -centre))
    log = vectors.add_scaled(jax.tree.map(jnp.log, base), weight, shift)
    return state._replace(diagonal=jax.tree.map(jnp.exp, _offset(log, -_mean(log))))


def _mean_square(
    mean: Tree, new: Tree, size: jax.Array, valid: jax.Array, count: jax.Array, decay: float
) -> Tree:
    """Move `mean` towards new^2 / size. The first values get equal weights."""
    rate = jnp.maximum(vectors.ratio(1, count.astype(size.dtype)), 1 - decay)
    square = optax.tree.mul(new, vectors.scale(vectors.ratio(1, size), new))
    moved = vectors.add_scaled(mean, rate, optax.tree.sub(square, mean))
    return optax.tree.where(valid, moved, mean)


def _floored(tree: Tree, floor: float) -> Tree:
    """`tree` over its mean, plus `floor`."""
    return _offset(vectors.scale(vectors.ratio(1, _mean(tree)), tree), floor)


def _offset(tree: Tree, amount: float | jax.Array) -> Tree:
    return jax.tree.map(lambda x: x + jnp.asarray(amount, x.dtype), tree)


def _mean(tree: Tree) -> jax.Array:
    return vectors.scalar(optax.tree.sum(tree), tree) / float(max(optax.tree.size(tree), 1))
