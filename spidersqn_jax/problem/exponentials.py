"""The curvature of a row whose loss is an exponential of its score, as Poisson's and gamma's are.

Far from the row's own minimum, Newton's step is far too long from one side and far too short from
the other. With the mean curvature on the way there it is right, as is the first step of a
generalized linear model that starts from its labels.
"""

import jax
import jax.numpy as jnp

from spidersqn_jax.problem import split
from spidersqn_jax.problem.objective import Objective

# Of the scores, at which the second derivatives are compared.
SHIFTS = 0, -1, 1
# A curvature is exponential if it grows at one rate on both sides of the score, to this share.
SAME_RATE = 1e-3
# Newton's steps do well on a row whose curvature is within so many e of that at its minimum.
NEAR = 2.0
# A step is to raise a row's curvature by at most so many e, since a matrix is not exact.
MOST_RISE = 4.0


def may_have(objective: Objective) -> bool:
    """Whether the loss takes `exp` of something that is linear in the params."""
    whole = objective.form.graph(objective.rows.count)
    linear = set(objective.param_slots(whole))
    varying = whole.downstream(linear)
    for node in whole.nodes:
        if (read := varying.intersection(node.inputs)) and read <= linear:
            if node.name == "exp":
                return True
            linear.update(node.outputs if split.is_linear(node, varying, whole) else ())
    return False


def mean_curvature(seconds: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """That of rows with these `slopes`, given their second derivatives at the scores' `SHIFTS`.

    It is the second derivative itself for any other loss, near the row's minimum, and for a row
    that has none, such as a count of 0. Also gives the share of the rows for which it is not.
    """
    here, below, above = seconds
    rate = jnp.log(above / here)
    exponential = (here > 0) & (jnp.abs(jnp.log(here / below) - rate) < SAME_RATE * jnp.abs(rate))
    newton = rate * slopes / here  # Newton's step, in which the curvature would fall by so many e
    distance = jnp.maximum(-jnp.log1p(-newton), -MOST_RISE)
    far = (jnp.abs(distance) > NEAR) & (newton < 1 - 4 * jnp.finfo(newton.dtype).eps)
    far &= exponential & jnp.isfinite(newton)
    return jnp.where(far, here * newton / distance, here), far.mean(dtype=here.dtype)
