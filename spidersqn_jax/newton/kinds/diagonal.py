"""Curvature as a diagonal, from the scatter of the rows' gradients. It suits any loss."""

import jax

from spidersqn_jax.newton.interfaces import Curvature, Kind, Oracle, Plan, Request, Shapes, Traits
from spidersqn_jax.newton.kinds import sketch
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import noise, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# Within this factor of the typical scale, the steps do better with the root of a param's own.
ODD_SCALE = 10.0


def start(params: Tree, shapes: Shapes) -> Curvature:
    return Curvature.unknown(params, Metric.identity(params, None))


def price(plan: Plan, traits: Traits) -> tuple[float, float]:
    return (1 if plan.size else sketch.SIGN_PROBES), sketch.LONGEST_WAIT


def measure(oracle: Oracle, old: Curvature, asked: Request) -> Curvature:
    params, errors = asked.at.params, asked.noise.errors
    units = vectors.mul(old.metric.scales, old.metric.roots)
    penalty, _, ridge = sketch.penalty_diagonal(oracle, params, units, old.turns)
    diagonal = penalty
    if oracle.plan.size:
        if limits := oracle.constraints:  # no param leaves 0 unless its rows pull as hard as L1
            errors = vectors.each(
                lambda x, l1: xp.maximum(x, l1 / oracle.traits.rows**0.5), errors, limits.l1
            )
        factor = _bend(oracle, params, errors, old.turns)
        diagonal = vectors.each(xp.hypot, penalty, vectors.scale(factor, errors))
    new = with_diagonal(old, oracle, asked, diagonal)
    share = sketch.ridge_share(vectors.ravel(penalty)[0], vectors.ravel(new.metric.scales)[0], 0)
    share = xp.maximum((ridge & oracle.traits.linear) * share, sketch.KEPT_SHARE)
    passes, time = (vectors.scalar(x, params) for x in price(oracle.plan, oracle.traits))
    return new._replace(
        share=share, cost=time * 2 * (1 + old.turns.astype(time.dtype)), passes=passes
    )


def with_diagonal(old: Curvature, oracle: Oracle, asked: Request, diagonal: Tree) -> Curvature:
    """Given its root, which is 0 for a param with no effect."""
    typical = _typical(diagonal)
    own = lambda x: x * xp.clip(x / typical, 1 / ODD_SCALE, ODD_SCALE) ** -0.5
    scales = vectors.each(lambda x: xp.where(x > 0, own(x), typical), diagonal)
    new = old.with_scales(diagonal)._replace(metric=Metric(scales, None, vectors.ones(scales)))
    return sketch.damped(new, oracle, asked)


def _typical(sizes: Tree) -> jax.Array:
    """The geometric mean of those that are not 0."""
    logs = vectors.total(vectors.each(lambda x: xp.log(xp.where(x > 0, x, 1)), sizes))
    return xp.exp(vectors.ratio(logs, vectors.total(vectors.each(xp.sign, sizes))))


def _bend(oracle: Oracle, params: Tree, errors: Tree, turn: jax.Array) -> jax.Array:
    """The root of the rows' curvature, over the `errors` of the gradient: by Hutchinson's trace."""
    typical = _typical(errors)
    step = vectors.each(
        lambda x, sign: sign * xp.sign(x) / (x + typical), errors, noise.signs(errors, turn)
    )
    images = oracle.hessian_times(params, step), oracle.rest_hessian_times(params, step)
    bend = xp.sqrt(xp.abs(vectors.dot(step, vectors.sub(*images))))
    factor = vectors.ratio(bend, vectors.norm(vectors.mul(step, errors)))
    return xp.where((factor > 0) & (factor < xp.inf), factor, oracle.traits.rows**0.5)


KIND = Kind("diagonal", start, measure, price)
