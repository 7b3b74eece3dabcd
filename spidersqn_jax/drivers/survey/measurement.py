"""The curvature of the objective at a point, and the noise in its gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.data import samplers
from spidersqn_jax.drivers.problem.objective import Objective
from spidersqn_jax.drivers.survey import factors, samples
from spidersqn_jax.drivers.survey.samples import Sample
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import curvature
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.vectors import Tree, column_norms

# A diagonal for the part of the loss that has no rows comes from so many products with signs.
SIGN_PROBES = 2
# A diagonal makes worse steps than the one that the optimizer learns, so it sets only those scales
# that are further than this factor from the typical one, or all if that is its square from 1.
ODD_SCALE = 1000.0
# Along an axis of collinear columns, the sample's slope is within so many standard errors of 0.
SURE_SLOPE = 6.0


class Measurement(NamedTuple):
    curvature: Curvature
    diagonal: Tree  # its root; zero for a parameter that nothing was seen to depend on
    spread: jax.Array  # the mean square of a row's whitened gradient
    usual_spread: jax.Array  # the square of its mean size, which one odd row hardly moves
    plain_spread: jax.Array  # the root mean square of a row's gradient, in the params' own units
    convex: jax.Array  # whether nothing was seen to curve downwards
    hidden: jax.Array  # whether the loss slopes along an axis whose curvature is lost in rounding
    rank: jax.Array  # the axes that have curvature, and those that have it beyond doubt
    step: Tree  # Newton's for the sampled rows alone


def nothing(objective: Objective, params: Tree) -> Measurement:
    zero, zeros = vectors.scalar(0, params), vectors.zeros(params)
    no = jnp.array(False)
    unknown, rank = curvature.unknown(params, objective.form.dense), jnp.zeros(2, jnp.int32)
    return Measurement(unknown, zeros, zero, zero, zero, no, no, rank, zeros)


def passes(objective: Objective, params: Tree, draws: jax.Array | int) -> jax.Array | float:
    """What it costs to `measure` on so many samples."""
    count, size = objective.probe.count, objective.probe.size
    if not count:
        return optax.tree.size(params) if objective.form.dense else SIGN_PROBES
    return draws * (samples.EVALUATIONS * count * size / objective.rows.count)


def measure(
    objective: Objective,
    params: Tree,
    grad: Tree,
    old: Curvature,
    turn: jax.Array,
    draws: jax.Array,
) -> Measurement:
    """At `params`, whose full gradient is `grad`. Each `turn` takes other rows."""
    seed = jnp.resize(jax.random.key_data(objective.key), (2,)) + jnp.uint32(turn + 1)
    with jax.numpy_rank_promotion("allow"):
        if objective.form.dense:
            return _matrix(objective, params, grad, old, seed, draws)
        return _diagonal(objective, params, grad, old, seed)


class _Gathered(NamedTuple):
    """The samples so far, with the params as one vector."""

    root: jax.Array  # a triangle, whose square is the curvature
    peaks: jax.Array  # the most that each parameter moves a row
    grad: jax.Array
    convex: jax.Array
    cursor: jax.Array
    last: Sample


def _matrix(
    objective: Objective,
    params: Tree,
    grad: Tree,
    old: Curvature,
    seed: jax.Array,
    draws: jax.Array,
) -> Measurement:
    slope, unravel = ravel_pytree(grad)
    count = max(1, objective.probe.count)
    share = 1 / vectors.scalar(draws, params)

    def add_sample(_: jax.Array, so_far: _Gathered) -> _Gathered:
        sample, cursor = samples.draw(objective, params, seed, so_far.cursor)
        directions = jax.vmap(lambda x: ravel_pytree(x)[0])(sample.directions)
        rows = sample.roots[:, None] * _rescaled(directions, sample)
        peaks = jnp.abs(directions if objective.form.has_scores else rows).max(0)
        return _Gathered(
            factors.add_rows(so_far.root, jnp.sqrt(share) * rows, objective.rows.shards),
            jnp.maximum(so_far.peaks, peaks),
            so_far.grad + _product(sample.slopes, directions) * share / count**0.5,
            so_far.convex & sample.convex,
            cursor,
            sample._replace(directions=directions),
        )

    root, convex = factors.root_of(_hessian(objective, params, old))
    zeros, none = jnp.zeros_like(slope), jnp.zeros(count, slope.dtype)
    blank = Sample(jnp.outer(none, zeros), none, none, vectors.scalar(1, params), convex)
    if objective.form.by_rows and not objective.form.has_scores:
        blank = blank._replace(scaling=zeros + 1)
    found = _Gathered(root, zeros, zeros, convex, jnp.uint32(0), blank)
    if objective.probe.count:
        found = lax.fori_loop(0, draws, add_sample, found)
    last, diagonal, old_scales = found.last, column_norms(found.root), ravel_pytree(old.scales)[0]
    unseen = _unseen_root(slope, old_scales, last.weight, objective.rows.count)
    scales, rotation, roots, lost, rank = factors.axes(
        found.root, found.peaks, unseen, jnp.where(old.age < 0, 0, old_scales), share / count
    )
    if objective.constraints:
        roots = factors.slackened(rotation, roots, lost)
    inverse = rotation / scales[:, None] / roots
    whitened = _product(last.directions, inverse)
    squares = jnp.square(whitened)
    lengths, bends, errors = squares.sum(1), last.roots**2, last.slopes
    if objective.constraints:  # the slope that they hold back would leak into a lost axis
        errors -= bends * _product(whitened, jnp.where(lost, 0, _product(errors, whitened)))
    sloping = _product(errors, whitened) ** 2 > SURE_SLOPE**2 * _product(errors**2, squares)
    spread, usual = _spreads(last.slopes**2 * lengths)
    if last.scaling is not None:
        squares = jnp.square(_product(_rescaled(last.directions, last), inverse))
        lengths = squares.sum(1)
    # Where the last sample shows too little of an axis's curvature, rare rows hold the rest.
    missing = jnp.maximum(0, 1 - _product(bends, squares)) ** 2 * (draws > 1)
    jitter = (_product(bends**2 * lengths, squares) + missing) * (count / objective.rows.count)
    return Measurement(
        Curvature(unravel(scales), rotation, unravel(roots), unravel(jitter), *_ages(old)),
        unravel(diagonal),
        spread,
        usual,
        vectors.norm(last.slopes[:, None] * last.directions),
        found.convex,
        (lost & sloping).any(),
        rank,
        unravel(-_product(inverse, _product(found.grad, inverse))),
    )


def _rescaled(directions: jax.Array, sample: Sample) -> jax.Array:
    return directions if sample.scaling is None else directions * sample.scaling


def _diagonal(
    objective: Objective, params: Tree, grad: Tree, old: Curvature, seed: jax.Array
) -> Measurement:
    def bend(index: jax.Array) -> Tree:
        signs = samplers.signs(old.scales, seed[0] + index)
        step = optax.tree.div(signs, old.scales)
        return samples.hessian_times(objective.apart_from_rows, params, step, objective.constraints)

    bends = lax.map(bend, jnp.arange(SIGN_PROBES, dtype=jnp.uint32))
    root = lambda x, c: jnp.sqrt(column_norms(x) / SIGN_PROBES**0.5) * jnp.sqrt(c)
    scatter, weight = vectors.zeros(params), vectors.scalar(1, params)
    if objective.probe.count:
        sample = samples.draw(objective, params, seed, jnp.uint32(0))[0]
        scatter, weight = jax.tree.map(column_norms, sample.directions), sample.weight
    if objective.constraints:  # no parameter leaves 0 unless its rows pull as hard as the penalty
        scatter = jax.tree.map(jnp.maximum, scatter, objective.constraints.l1)
    of_rows = vectors.scale(jnp.sqrt(weight), scatter)
    diagonal = jax.tree.map(jnp.hypot, jax.tree.map(root, bends, old.scales), of_rows)
    fill = lambda x, g, c: jnp.where(x > 0, x, _unseen_root(g, c, weight, objective.rows.count))
    roots = jax.tree.map(fill, diagonal, grad, optax.tree.mul(old.scales, old.roots))
    scales = _odd_scales(diagonal)
    new = Curvature(scales, None, optax.tree.div(roots, scales), old.jitter, *_ages(old))
    spread = vectors.norm(optax.tree.div(scatter, roots)) ** 2
    return nothing(objective, params)._replace(
        curvature=new,
        diagonal=diagonal,
        spread=spread,
        usual_spread=spread,
        plain_spread=vectors.norm(scatter),
    )


def _hessian(objective: Objective, params: Tree, old: Curvature) -> jax.Array:
    """Of the part of the loss that the samples do not show."""
    scales, unravel = ravel_pytree(old.scales)
    rest, constraints = objective.apart_from_rows, objective.constraints
    product = lambda x: samples.hessian_times(rest, params, unravel(x), constraints)
    column, steps = lambda x: ravel_pytree(product(x))[0], jnp.eye(len(scales), dtype=scales.dtype)
    return jax.vmap(column)(steps) if objective.probe.count else lax.map(column, steps)


def _unseen_root(slope: jax.Array, old: jax.Array, weight: jax.Array, rows: int) -> jax.Array:
    """A parameter that no sampled row touches is taken to have one row, with all of its slope."""
    return jnp.where(slope != 0, jnp.abs(slope) * jnp.sqrt(weight * float(rows)), old)


def _odd_scales(diagonal: Tree) -> Tree:
    logs = jax.tree.map(lambda x: jnp.log(jnp.where(x > 0, x, 1)), diagonal)
    seen = optax.tree.sum(jax.tree.map(lambda x: (x > 0).astype(x.dtype), diagonal))
    typical = jnp.exp(vectors.ratio(optax.tree.sum(logs), seen))
    beyond = lambda x, limit: jnp.where((x > 0) & (jnp.maximum(x, 1 / x) > limit), x, 1)
    odd = jax.tree.map(lambda x: beyond(x / typical, ODD_SCALE), diagonal)
    return vectors.scale(beyond(typical, ODD_SCALE**2), odd)


def _spreads(squares: jax.Array) -> tuple[jax.Array, jax.Array]:
    return squares.sum(), jnp.sqrt(squares).sum() ** 2 / len(squares)


def _ages(old: Curvature) -> tuple[jax.Array, jax.Array]:
    return jnp.int32(0), old.age < 0


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")
