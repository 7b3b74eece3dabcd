"""The test for a kink: a jump in the slope that the Hessian does not explain."""

import jax

from spidersqn_jax.transforms import backend, constraints, vectors
from spidersqn_jax.transforms.auto import curvature
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# The cost of `is_near`: a gradient, and a product with the Hessian at either end of the step.
PASSES = 3
# A kink that stalls a run takes at least this share of the slope.
LOST_SHARE = 0.1
# Between the ends of a step, smooth curvature may be this many times what it is at either.
UNEXPLAINED = 10


def is_crossed(oracle: Oracle, start: Tree, grad: Tree, end: Tree, smooth: jax.Array) -> jax.Array:
    """Whether the slope along the step to `end` rises by more than a `smooth` loss's could."""
    step = vectors.sub(vectors.widen(end), vectors.widen(start))
    change = vectors.sub(oracle.value_and_grad(end)[1], grad)
    # The slope of a parameter that stays on a bound may be infinite.
    return (
        vectors.dot(step, vectors.each(lambda s, y: xp.where(s == 0, 0, y), step, change)) > smooth
    )


def is_near(
    oracle: Oracle, params: Tree, grad: Tree, slope: Tree, axes: Curvature, fall: jax.Array
) -> jax.Array:
    """Whether there is one within the part of Newton's step that promises this small `fall`."""
    whitened, start = curvature.whiten(axes, slope), vectors.widen(params)
    length = vectors.ratio(fall, vectors.dot(whitened, whitened))
    end = vectors.add_scaled(start, -length, curvature.unwhiten(axes, whitened))
    end = vectors.cast_like(constraints.project(oracle.constraints, end), params)
    step = vectors.sub(vectors.widen(end), start)

    def bend(index: jax.Array, most: jax.Array) -> jax.Array:
        change = oracle.hessian_times(vectors.where(index == 0, params, end), step)
        return xp.maximum(most, UNEXPLAINED * xp.abs(vectors.dot(step, change)))

    return is_crossed(oracle, params, grad, end, backend.fori_loop(0, 2, bend, LOST_SHARE * fall))
