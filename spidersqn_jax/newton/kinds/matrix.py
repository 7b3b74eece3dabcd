"""A full matrix from a sketch, for too many params to measure their Hessian again and again."""

import jax

from spidersqn_jax.newton.bases import Block
from spidersqn_jax.newton.interfaces import Curvature, Kind, Oracle, Plan, Request, Shapes, Traits
from spidersqn_jax.newton.kinds import sketch
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import constraints, linalg
from spidersqn_jax.transforms.backend import xp

# The most params for which it is measured.
MOST = 4096


def start(params: jax.Array, shapes: Shapes) -> Curvature:
    basis = Block(xp.eye(len(params), dtype=params.dtype))
    return Curvature.unknown(params, Metric.identity(params, basis))


def price(plan: Plan, traits: Traits) -> tuple[float, float]:
    passes = sketch.passes(plan, traits)
    return passes, passes + sketch.factoring(traits, plan.draws * plan.count, traits.size)


def measure(oracle: Oracle, old: Curvature, asked: Request) -> Curvature:
    (params, _, grad), eye = asked.at, xp.eye(len(old.scales), dtype=old.scales.dtype)
    found, root = sketch.sweep(
        oracle, params, old.metric.scales, old.turns, linalg.triangle, 0 * eye
    )
    scales = found.filled(grad, old.metric.scales, oracle.traits.rows)
    kept = xp.where(found.diagonal > 0, sketch.KEPT_SHARE**0.5, 1) * scales
    penalty = sketch.root_of(oracle.rest_hessian(params, eye))
    root = linalg.triangle(found.factor * root, penalty, xp.diag(kept))
    if limits := constraints.penalty_of(oracle.constraints):
        scales = limits.even(scales)
    roots, turned = linalg.svd(root / scales)
    share = sketch.trusted_share(turned, roots**2, kept / scales)
    return found.curvature(oracle, old, asked, Metric(scales, Block(turned.T), roots), share)


KIND = Kind("matrix", start, measure, price, sketched=True)
