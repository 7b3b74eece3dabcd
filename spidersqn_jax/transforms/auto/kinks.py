"""The test for a kink: a jump in the slope that the Hessian does not explain."""

import jax

from spidersqn_jax.transforms import backend, constraints, vectors
from spidersqn_jax.transforms.auto import curvature
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

PASSES = 3
# The jump takes this share of the slope, and is so many times what the Hessian gives at either end.
LOST_SHARE, UNEXPLAINED = 0.1, 10


def is_near(
    oracle: Oracle, params: Tree, grad: Tree, slope: Tree, axes: Curvature, fall: jax.Array
) -> jax.Array:
    """Whether there is one within the part of Newton's step that promises this small `fall`."""
    whitened, start = curvature.whiten(axes, slope), vectors.widen(params)
    length = vectors.ratio(fall, vectors.dot(whitened, whitened))
    end = vectors.add_scaled(start, -length, curvature.unwhiten(axes, whitened))
    end = vectors.cast_like(constraints.project(oracle.constraints, end), params)
    step = vectors.sub(vectors.widen(end), start)
    jump = vectors.dot(step, vectors.sub(oracle.value_and_grad(end)[1], grad))

    def bend(index: jax.Array, most: jax.Array) -> jax.Array:
        change = oracle.hessian_times(vectors.where(index == 0, params, end), step)
        return xp.maximum(most, xp.abs(vectors.dot(step, change)))

    smooth = backend.fori_loop(0, 2, bend, xp.zeros_like(jump))
    return jump > xp.maximum(UNEXPLAINED * smooth, LOST_SHARE * fall)
