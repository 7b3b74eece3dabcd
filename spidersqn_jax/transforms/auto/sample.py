"""The curvature of a sample of the rows, as a sum of outer products.

In most models a row's loss depends on the params through a few scores, so its curvature lies along
its own gradient. The sum over rows of that direction's outer product, each weighted by the second
derivative along it, is the Gauss-Newton matrix: for a generalized linear model, the Hessian itself.
It costs two evaluations of a row, where the Hessian would cost one for each parameter.
"""

import math
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.oracle import Derivatives, Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# A sampled row is evaluated for its gradient, and for its second derivative along that.
ROW_EVALUATIONS = 2
# A row on a straight stretch of its loss gets this share of the curvature typical for its slope.
# The others get none, since any change in their weights would be magnified along a flat axis.
STRAIGHT_SHARE = 1e-3
# One on a level stretch gets this share of the mean curvature.
LEVEL_SHARE = 1e-12
# A parameter is rescaled if its curvature, for its gradient, is this far from the typical one.
ODD_CURVATURE = 30.0


class Sample(NamedTuple):
    """Row i adds (roots[i] * bent[i])^2 to the curvature.

    It adds (slopes[i] * directions[i])^2 to the mean outer product of the rows' gradients.
    """

    directions: Tree  # like the params, stacked
    slopes: jax.Array
    roots: jax.Array
    weight: jax.Array  # the typical curvature, over the squared slope
    convex: jax.Array  # whether no row curves downwards
    touched: Tree  # for each parameter, the rows or groups whose direction has a part in it
    far: jax.Array  # the share of the rows that are far out on an exponential
    bent: jax.Array | None = None  # with the params as one vector; by default the `directions`


def draw(
    oracle: Oracle, params: Tree, turn: jax.Array, cursor: jax.Array
) -> tuple[Sample, jax.Array]:
    """The next sample of this `turn`'s cycle through the rows, and the next cursor."""
    found, cursor = oracle.sample(params, turn, cursor)
    if found.shares is not None:
        found = _without_faint(found, params)
    return _of_rows(found) if oracle.plan.size == 1 else _of_groups(found, oracle.plan.size), cursor


def _without_faint(found: Derivatives, params: Tree) -> Derivatives:
    """Without the params that hardly act on the loss until others move apart.

    Such are the weights of a mixture whose components are alike. Their gradients are tiny, or only
    rounding, and would pass for small units, so that a step would throw them far off. They show in
    the others' second derivatives, which are then large, and cancel.
    """
    point, unravel = vectors.ravel(vectors.widen(params))
    sizes = vectors.column_norms(found.slopes[:, None] * vectors.ravel_rows(found.directions))
    sizes = sizes * xp.maximum(1, xp.abs(point))
    faint = ODD_CURVATURE * sizes < sizes.max()
    others = xp.where(faint, 0, found.seconds)
    faint &= _sizes(others).sum() > ODD_CURVATURE * _sizes(others.sum(1)).sum()
    kept = unravel((~faint).astype(point.dtype))
    return found._replace(
        directions=vectors.each(lambda x, keep: x * keep[None], found.directions, kept),
        seconds=xp.where(faint.any(), xp.nan, found.seconds),
    )


def _of_rows(found: Derivatives) -> Sample:
    count, seconds = len(found.values), found.seconds
    bent = None if found.bent is None else vectors.ravel_rows(found.bent)
    if found.shares is not None:
        scaling = _scaling(found.shares, seconds)
        seconds = xp.sum(seconds / scaling / scaling, 1)
        bent = vectors.ravel_rows(found.directions) * scaling
    bends, slopes = _sizes(seconds) / count, found.slopes / count**0.5
    weight = _weight(bends.sum(), xp.sum(slopes**2), found.values, 1)
    straight = xp.where(bends.any(), STRAIGHT_SHARE, 1) * weight * slopes**2
    roots = xp.sqrt(xp.maximum(bends, straight) + LEVEL_SHARE * bends.mean())
    convex, far = (seconds >= 0).all(), xp.zeros_like(weight) if found.far is None else found.far
    return Sample(
        found.directions, slopes, roots, weight, convex, _touched(found), far.mean(), bent
    )


def _of_groups(found: Derivatives, size: int) -> Sample:
    """The scatter of their gradients, scaled to the trace of their curvature."""
    centred = lambda x: (x - x.mean(0)) * (size / len(x)) ** 0.5
    directions, bend = vectors.each(centred, found.directions), _sizes(found.seconds).mean()
    weight = _weight(bend, vectors.dot(directions, directions), found.values, size)
    roots, far = xp.sqrt(weight) * found.slopes, xp.zeros_like(weight)
    return Sample(directions, found.slopes, roots, weight, xp.array(False), _touched(found), far)


def _touched(found: Derivatives) -> Tree:
    return vectors.each(lambda x: (x != 0).sum(0, x.dtype), found.directions)


def _scaling(shares: jax.Array, bends: jax.Array) -> jax.Array:
    """The root of how far each parameter's curvature, for its gradient, is from the others'.

    The ratio of `bends` to `shares` is the same throughout a row whose curvature lies along its
    gradient. But as a standard deviation goes to 0, its gradient vanishes and its curvature does
    not, and that must not be laid on the other parameters.
    """
    logs = xp.log(xp.abs(bends)) - xp.log(shares)
    known = xp.isfinite(logs)
    mean = lambda x, axis: xp.where(known, x, 0).sum(axis) / known.sum(axis, logs.dtype)
    logs = mean(logs - mean(logs, 1)[:, None], 0)
    median = xp.sort(logs)[(known.any(0).sum() - 1) // 2]  # NaN sorts last
    return xp.where(xp.abs(logs - median) > math.log(ODD_CURVATURE), xp.exp((logs - median) / 2), 1)


def _weight(bend: jax.Array, squared_slope: jax.Array, values: jax.Array, size: int) -> jax.Array:
    """Where no row bends, as with `abs`, the scatter of the groups' `values` gives the units."""
    scatter = values.std() * size**0.5
    guess = vectors.ratio(1, xp.where(scatter > 0, scatter, xp.abs(values).mean()), 1)
    return xp.where(bend > 0, vectors.ratio(bend, squared_slope, 1), guess)


def _sizes(seconds: jax.Array) -> jax.Array:
    return xp.where(xp.isfinite(seconds), xp.abs(seconds), 0)
