"""Curvature as a diagonal, from the scatter of the gradients of groups of rows."""

import chex
import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.curvature import (
    Curvature,
    Findings,
    scatter_of,
    unmeasured,
    unseen_root,
)
from spidersqn_jax.transforms.auto.oracle import CurvatureForm, Oracle
from spidersqn_jax.transforms.auto.sample import ROW_EVALUATIONS, draw
from spidersqn_jax.transforms.auto.sketch import (
    FEW_GROUPS,
    KEPT_SHARE,
    SIGN_PROBES,
    penalty_diagonal,
    ridge_share,
)
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# A diagonal makes worse steps than the one that the optimizer learns, so it sets only those scales
# that are further than this factor from the typical one, or all if that is its square from 1.
ODD_SCALE = 1000.0
# A Gauss-Newton matrix for so many params takes 300 MB in float64.
MARQUARDT_PARAMETERS = 6144


def fits(params: Tree, constrained: bool) -> bool:
    return True


def _fits_marquardt(params: Tree, constrained: bool) -> bool:
    small = vectors.size(params) <= MARQUARDT_PARAMETERS
    return small and not constrained and vectors.is_unsharded(params)


def start(params: Tree, constrained: bool) -> None:
    return None


def cost(oracle: Oracle, old: Curvature, draws: jax.Array | int) -> tuple[Tree, Tree]:
    return ROW_EVALUATIONS * oracle.sample_share if oracle.plan.count else SIGN_PROBES, 0


def measure(
    oracle: Oracle,
    params: Tree,
    grad: Tree,
    old: Curvature,
    turn: jax.Array,
    draws: jax.Array,
    spare: chex.Numeric,
    noisy: jax.Array,
) -> Findings:
    rest, _, ridge = penalty_diagonal(oracle, params, old.scales, turn)
    scatter, touched, weight = (
        vectors.zeros(params),
        vectors.zeros(params),
        vectors.scalar(1, params),
    )
    if oracle.plan.count:
        sample = draw(oracle, params, turn, xp.uint32(0))[0]
        scatter, weight = vectors.each(vectors.column_norms, sample.directions), sample.weight
        touched = sample.touched
    if oracle.constraints:  # no parameter leaves 0 unless its rows pull as hard as the penalty
        scatter = vectors.each(xp.maximum, scatter, oracle.constraints.l1)
    diagonal = vectors.each(xp.hypot, rest, vectors.scale(xp.sqrt(weight), scatter))
    fill = lambda x, g, c: xp.where(x > 0, x, unseen_root(g, c, weight, oracle.traits.rows))
    roots = vectors.each(fill, diagonal, grad, vectors.mul(old.scales, old.roots))
    scales, spread = _odd_scales(diagonal), vectors.norm(vectors.div(scatter, roots)) ** 2
    sizes, touched, *both = (vectors.ravel(x)[0] for x in (scatter, touched, rest, diagonal))
    share = (ridge & oracle.traits.linear) * ridge_share(both[0], both[1], 0)
    measured = unmeasured(params, None)._replace(
        curvature=old._replace(scales=scales, roots=vectors.div(roots, scales)),
        diagonal=diagonal,
        spread=spread,
        usual_spread=spread,
        plain_spread=vectors.norm(scatter),
        least_share=vectors.scalar(xp.maximum(share, KEPT_SHARE), params),
    )
    return Findings(measured, scatter_of(sizes, touched <= FEW_GROUPS, *both))


def _odd_scales(diagonal: Tree) -> Tree:
    logs = vectors.each(lambda x: xp.log(xp.where(x > 0, x, 1)), diagonal)
    seen = vectors.total(vectors.each(lambda x: (x > 0).astype(x.dtype), diagonal))
    typical = xp.exp(vectors.ratio(vectors.total(logs), seen))
    beyond = lambda x, limit: xp.where((x > 0) & (xp.maximum(x, 1 / x) > limit), x, 1)
    odd = vectors.each(lambda x: beyond(x / typical, ODD_SCALE), diagonal)
    return vectors.scale(beyond(typical, ODD_SCALE**2), odd)


FORM = CurvatureForm("diagonal", fits, start, cost, measure, takes_penalty=True)
# For a run that also takes `marquardt`'s steps. It has the same name, and so the same room.
WITH_SQUARES = CurvatureForm("diagonal", _fits_marquardt, start, cost, measure, saves_steps=True)
