"""Newton's steps from a result, to the point at which its derivatives are taken."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.drivers.derivatives import hessian
from spidersqn_jax.drivers.results import Result
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.stalls import NOISE_ROUNDINGS


def polish(
    objective: Objective, result: Result, axes: Metric | None, most: chex.Numeric
) -> tuple[optax.Params, jax.Array]:
    """A point nearer the minimum, so that `tol` hardly shows in the derivative.

    Also whether it lies on the minimum's face.
    """
    if objective.constraints is not None:
        return _find_face(objective, result, axes, most)
    params = result.params
    grad = objective.value_and_grad(params)[1]
    step = vectors.cast_like(hessian.solve(objective, params, axes, most, grad), params)
    new = optax.tree.sub(params, step)
    whiten = hessian.whitening(axes, params, None)[0]
    before, after = (vectors.norm(whiten(x)) for x in (grad, objective.value_and_grad(new)[1]))
    return optax.tree.where(after < before, new, params), jnp.array(True)


class _Search(NamedTuple):
    point: optax.Params
    stationary: jax.Array  # whether it is the lowest point of its face
    found: jax.Array
    steps: jax.Array


def _find_face(
    objective: Objective, result: Result, axes: Metric | None, most: chex.Numeric
) -> tuple[optax.Params, jax.Array]:
    """A primal active-set method with Newton's steps, and whether it ended within `most` of them.

    A point that is as good as the minimum may still hold other parameters at their corners, as a
    lasso with more columns than rows often does, and would then have quite another derivative.
    """
    limits, params = objective.constraints, result.params
    assert limits is not None
    # No step may lose what the run has gained. An exact fit's loss is all rounding, and near 0.
    size = NOISE_ROUNDINGS * abs(result.value) + abs(result.history.value[0])
    highest = result.value + jnp.finfo(size.dtype).eps * size
    largest = lambda tree: optax.tree.max(jax.tree.map(lambda x: x.max(initial=-jnp.inf), tree))

    def newton(search: _Search) -> _Search:
        point, (value, grad) = vectors.widen(search.point), objective.value_and_grad(search.point)
        least, free = (
            constraints.subgradient(limits, point, grad),
            constraints.free(limits, point),
        )
        # At the lowest point of a face, free the held parameter that pulls hardest.
        pull = jax.tree.map(lambda g, free: jnp.abs(g) * (search.stationary & ~free), least, free)
        freed = jax.tree.map(lambda x: (x > 0) & (x == largest(pull)), pull)
        face = jax.tree.map(jnp.logical_or, free, freed)
        slope = constraints.only(face, least)
        step = hessian.inverse(objective, search.point, axes, face, most)(slope)[0]
        # On a singular face the step follows a flat valley, and rounding picks its sign.
        step = vectors.scale(jnp.sign(vectors.dot(slope, step)), step)
        low, high = constraints.piece(limits, point, slope)
        corner = jax.tree.map(lambda s, *ends: jnp.where(s > 0, *ends), step, low, high)
        room = jax.tree.map(
            lambda x, end, s: vectors.ratio(abs(x - end), abs(s), jnp.inf), point, corner, step
        )
        share = jnp.minimum(1, -largest(vectors.scale(-1, room)))
        new = constraints.clip(vectors.add_scaled(point, -share, step), low, high)
        new = jax.tree.map(lambda x, end, room: jnp.where(room <= share, end, x), new, corner, room)
        # A freed parameter that does not move was pulled by rounding alone.
        stuck = jax.tree.map(lambda freed, a, b: (~freed | (a == b)).all(), freed, point, new)
        found = search.stationary & jnp.array(jax.tree.leaves(stuck)).all()
        found &= (share == 1) | (largest(pull) > 0)
        sound = jnp.isfinite(vectors.norm(step))
        sound &= constraints.penalised(limits, point, value) <= highest
        new = optax.tree.where(found, search.point, vectors.cast_like(new, params))
        return _Search(new, share == 1, found & sound, jnp.where(sound, search.steps + 1, most))

    no, count = jnp.array(False), jnp.zeros_like(most)
    unfinished = lambda search: ~search.found & (search.steps < most)
    search = lax.while_loop(unfinished, newton, _Search(params, no, no, count))
    return optax.tree.where(search.found, search.point, params), search.found
