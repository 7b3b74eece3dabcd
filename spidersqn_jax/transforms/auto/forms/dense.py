"""Curvature as a full matrix. Only roots of it are formed: matrices R such that it is R^T R."""

from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.auto import curvature
from spidersqn_jax.transforms.auto.bases import Block
from spidersqn_jax.transforms.auto.curvature import (
    Curvature,
    Findings,
    Measurement,
    Scatter,
    no_scatter,
    scatter_of,
    unmeasured,
    unseen_root,
)
from spidersqn_jax.transforms.auto.oracle import CurvatureForm, Oracle
from spidersqn_jax.transforms.auto.sample import ROW_EVALUATIONS, Sample, draw
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import penalty_of
from spidersqn_jax.transforms.lanes import redo_if, run_if
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.vectors import Tree, column_norms

# Any loss with up to so many params may have a matrix.
ALWAYS = 1024
# Some may with up to so many.
MOST = 4096
# A matrix for up to so many takes no longer to measure than an epoch of batch steps does.
FEW = 256
# An axis has no curvature if its root is under so many roundings of the largest. Exactly collinear
# columns give up to 10.
NO_CURVATURE = 32
# Above so many, it has some beyond doubt.
SURE_CURVATURE = 320
# A parameter whose effect fades keeps its scale, up to this factor, so that its steps stay short.
KEPT_SCALE = 100.0
# Along an axis of collinear columns, the sample's slope is within so many standard errors of 0.
SURE_SLOPE = 6.0
# A direction borrows the pooled variance, times the penalty's share in it to twice this power.
PENALTY_POWER = 4


def fits(params: Tree, constrained: bool) -> bool:
    most = MOST if vectors.is_unsharded(params) else ALWAYS
    return 0 < vectors.size(params) <= most


def has_whole_scatter(params: Tree) -> bool:
    """For more params, the score statistic would take longer than the curvature does."""
    return vectors.size(params) <= ALWAYS


def start(params: Tree, constrained: bool) -> Block:
    return Block(xp.eye(vectors.size(params), dtype=vectors.scalar_dtype(params)))


def cost(oracle: Oracle, old: Curvature, draws: jax.Array | int) -> tuple[Tree, Tree]:
    size, rows = vectors.size(old.scales), draws * float(oracle.plan.count)
    if not oracle.plan.count:
        return size, 0
    return draws * (ROW_EVALUATIONS * oracle.sample_share), factoring(oracle, rows, size)


def factoring(oracle: Oracle, rows: chex.Numeric, columns: int) -> chex.Numeric:
    """The time of QR and an SVD in that of a pass, as fitted on a CPU."""
    work = (rows + 10 * columns) * (columns * (columns + 150) / 8)
    return work / 1e6 / oracle.traits.pass_time


class _Gathered(NamedTuple):
    """The samples so far, with the params as one vector."""

    root: jax.Array
    penalty: jax.Array  # the root of its part in that
    scatter: jax.Array  # if wanted: a root of the gradients' mean outer product, or of its diagonal
    touched: jax.Array  # the rows that each parameter has a part in
    peaks: jax.Array  # the most that each parameter moves a row
    convex: jax.Array
    cursor: jax.Array
    last: Sample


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
    (slope, unravel), old_scales = vectors.ravel(grad), vectors.ravel(old.scales)[0]
    found, count = _gather(oracle, params, turn, draws, noisy), max(1, oracle.plan.count)
    last, rows = found.last, oracle.traits.rows
    penalty = penalty_of(oracle.constraints)
    diagonal = column_norms(found.root)
    scales, rotation, roots, lost, rank = _axes(
        found.root,
        diagonal,
        found.peaks,
        _unseen(oracle, unseen_root(slope, old_scales, last.weight, rows), slope, diagonal, draws),
        xp.where((old.age < 0) | (penalty is not None), 0, old_scales),
        1 / vectors.scalar(draws, params) / count,
        not oracle.traits.has_scores,
    )
    if oracle.constraints:
        roots = _slackened(rotation, roots, lost)
    whitened = matmul(last.directions, rotation / scales[:, None] / roots)
    spreads = last.slopes**2 * linalg.row_squares(whitened)
    hidden = lambda: _slopes_along(lost, oracle, last, whitened, roots)
    measured = unmeasured(params, None)._replace(
        curvature=old._replace(scales=unravel(scales), basis=Block(rotation), roots=unravel(roots)),
        diagonal=unravel(diagonal),
        spread=spreads.sum(),
        usual_spread=xp.sqrt(spreads).sum() ** 2 / count,
        plain_spread=vectors.norm(last.slopes[:, None] * last.directions),
        convex=found.convex,
        hidden=redo_if(lost.any(), hidden, xp.array(False)),
        rank=rank,
    )
    scatter = lambda: _scatter(oracle, found, measured, lost, draws)
    blank = no_scatter(params, has_whole_scatter(params))
    scattered = run_if(noisy, scatter, blank)
    if penalty:
        return Findings(_rescaled(measured, penalty.even(scales)), scattered, far=last.far)
    return Findings(measured, scattered, far=last.far)


def _rescaled(measured: Measurement, scales: jax.Array) -> Measurement:
    """The same matrix with other `scales`. If they differ too much from its own, axes are lost."""
    axes = measured.curvature
    roots, turned = linalg.svd(curvature.root(axes, axes.roots) / scales)
    rounding, unravel = xp.finfo(roots.dtype).eps * roots[0], vectors.ravel(axes.scales)[1]
    kept = unravel(xp.maximum(roots, rounding))
    return measured._replace(
        curvature=axes._replace(scales=unravel(scales), basis=Block(turned.T), roots=kept),
        hidden=measured.hidden | (roots[-1] < rounding),
    )


def _unseen(
    oracle: Oracle, guess: jax.Array, slope: jax.Array, diagonal: jax.Array, draws: jax.Array
) -> jax.Array:
    """The `guess` at a diagonal that no row has shown, unless the `slope` is only rounding.

    Terms that cancel in each row, as a softmax's may, need not cancel in their sums. That slope
    would be followed for ever, so its parameter gets the largest curvature.
    """
    if oracle.traits.has_scores or not oracle.plan.count:
        return guess
    logs = xp.log(xp.where(diagonal > 0, diagonal, 1))
    typical = xp.exp(vectors.ratio(logs.sum(), (diagonal > 0).sum(dtype=logs.dtype)))
    rounding = NO_CURVATURE * xp.finfo(logs.dtype).eps * float(oracle.traits.rows) ** 0.5 * typical
    spurious = (slope != 0) & ((draws == oracle.plan.most_draws) | (guess < rounding))
    return xp.where(spurious, xp.maximum(guess, diagonal.max()), guess)


def _scatter(
    oracle: Oracle, found: _Gathered, measured: Measurement, lost: jax.Array, draws: jax.Array
) -> Scatter:
    """The pooled variance is lent to the directions in which the rows can show none."""
    axes, diagonal = measured.curvature, column_norms(found.root)
    alone = (found.touched <= 1) & (draws == oracle.plan.most_draws)
    own = scatter_of(column_norms(found.scatter), alone, column_norms(found.penalty), diagonal)
    if not has_whole_scatter(diagonal):
        return own
    scales, roots = (vectors.ravel(x)[0] for x in (axes.scales, axes.roots))
    assert axes.block is not None
    steps, pooled = (
        axes.block.rotation / scales[:, None] / roots,
        xp.sqrt(measured.spread / len(roots)),
    )
    whitened = matmul(found.penalty, steps)
    # Its eigenvalues are the penalty's shares, of which a high power leaves those near 1.
    with linalg.full_precision():
        shares = xp.linalg.matrix_power(matmul(whitened.T, whitened), PENALTY_POWER)
    # An axis of collinear columns gets no more than they have, nor does one that has saturated.
    cancelled = xp.where(lost, xp.minimum(pooled, column_norms(own.sizes[:, None] * steps)), 0)
    lent = matmul(pooled * shares + xp.diag(cancelled), curvature.root(axes, axes.roots))
    rows = xp.concatenate([found.scatter, lent, xp.diag(pooled * alone * diagonal)])
    return own._replace(root=linalg.triangle(rows))


def _slopes_along(
    lost: jax.Array, oracle: Oracle, sample: Sample, whitened: jax.Array, roots: jax.Array
) -> jax.Array:
    """Whether the sample's loss surely slopes along any of the `lost` axes."""
    errors = sample.slopes
    if oracle.constraints:  # the slope that they hold back would leak into a lost axis
        leak = matmul(whitened, xp.where(lost, 0, matmul(errors, whitened)))
        errors = errors - sample.roots**2 * leak
    slopes = xp.abs(matmul(errors, whitened))
    sloping = slopes**2 > SURE_SLOPE**2 * matmul(errors**2, xp.square(whitened))
    if not oracle.traits.has_scores:  # a gradient's roundings have a bias, as in a softmax's sum
        steepest = matmul(xp.abs(errors), xp.abs(whitened[:, 0])) * roots[0]
        sloping &= slopes * roots > xp.finfo(roots.dtype).eps * steepest
    return (lost & sloping).any()


def _gather(
    oracle: Oracle, params: Tree, turn: jax.Array, draws: jax.Array, noisy: jax.Array
) -> _Gathered:
    plan, traits, share = oracle.plan, oracle.traits, 1 / vectors.scalar(draws, params)

    def add_sample(_: jax.Array, so_far: _Gathered) -> _Gathered:
        sample, cursor = draw(oracle, params, turn, so_far.cursor)
        directions = vectors.ravel_rows(sample.directions)
        bent = directions if sample.bent is None else sample.bent
        rows = (xp.sqrt(share) * sample.roots)[:, None] * bent
        moves = bent if traits.has_scores else rows
        slopes = (xp.sqrt(share) * sample.slopes)[:, None]

        def scatter() -> jax.Array:
            if has_whole_scatter(params):
                return _add_rows(so_far.scatter, slopes * directions, traits.shards)
            return xp.hypot(so_far.scatter, column_norms(slopes * directions)[None])

        return _Gathered(
            _add_rows(so_far.root, rows, traits.shards),
            so_far.penalty,
            run_if(noisy, scatter, so_far.scatter),
            so_far.touched + vectors.ravel(sample.touched)[0],
            xp.maximum(so_far.peaks, xp.abs(moves).max(0)),
            so_far.convex & sample.convex,
            cursor,
            sample._replace(directions=directions, touched=None, bent=None),
        )

    root, convex = root_of(oracle.rest_hessian(params, start(params, False).rotation))
    zeros, none = xp.zeros_like(root[0]), xp.zeros(max(1, plan.count), root.dtype)
    blank = Sample(
        xp.broadcast_to(zeros, (len(none), len(root))),
        none,
        none,
        vectors.scalar(1, params),
        convex,
        None,
        vectors.scalar(0, params),
    )
    scatter = 0 * root if has_whole_scatter(params) else zeros[None]
    nothing = _Gathered(root, root, scatter, zeros, zeros, convex, xp.uint32(0), blank)
    return backend.fori_loop(0, draws, add_sample, nothing) if plan.count else nothing


def root_of(hessian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A root of it with its negative curvature turned upwards, and whether there was none."""
    hessian = xp.where(xp.isfinite(hessian), hessian, 0)
    diagonal = xp.diagonal(hessian)

    def by_eigenvalues() -> tuple[jax.Array, jax.Array]:
        scales = xp.sqrt(xp.where(diagonal != 0, xp.abs(diagonal), column_norms(hessian)))
        inverse = vectors.ratio(1, scales)
        values, axes = linalg.eigh(hessian * inverse * inverse[:, None])
        rounding = NO_CURVATURE * xp.finfo(values.dtype).eps * xp.abs(values).max()
        return xp.sqrt(xp.abs(values))[:, None] * axes.T * scales, (values >= -rounding).all()

    plain = xp.diag(xp.sqrt(xp.abs(diagonal))), (diagonal >= 0).all()
    return run_if((hessian != xp.diag(diagonal)).any(), by_eigenvalues, plain)


def _add_rows(root: jax.Array, rows: jax.Array, shards: int) -> jax.Array:
    """A triangular root, with the outer products of `rows` added. Each shard first sums its own."""
    if shards > 1:
        rows = linalg.triangle(rows.reshape(shards, -1, len(root))).reshape(-1, len(root))
    return linalg.triangle(root, rows)


def _axes(
    root: jax.Array,
    diagonal: jax.Array,
    peaks: jax.Array,
    unseen: jax.Array,
    old_scales: jax.Array,
    least: jax.Array,
    cancels: bool,
) -> tuple[jax.Array, ...]:
    """The scales, rotation and roots of a `Curvature`, the axes that have none, and its rank.

    Args:
        root: Of the curvature.
        diagonal: The norms of its columns.
        peaks: The most that each parameter moves a row, if it moves any. With these as the scales,
            a step's length limits what it does to a rare category as well as to a common one.
        unseen: The diagonal to take where `root` has none.
        old_scales: Those of the last measurement.
        least: The share of the largest curvature to give an axis that has none.
        cancels: Whether a row's gradient may be a difference of larger terms, as a softmax's is.
    """
    numbers = xp.finfo(root.dtype)
    seen = diagonal > numbers.tiny / numbers.eps
    diagonal = xp.where(seen, diagonal, unseen)
    # Where a penalty outweighs the rows, it sets the scale.
    logs = xp.where(peaks > 0, xp.log(vectors.ratio(peaks, diagonal)), 0)
    typical = xp.exp(xp.nan_to_num(logs.sum() / (peaks > 0).sum(dtype=logs.dtype)))
    scales = xp.maximum(
        xp.where(seen, peaks, 0), diagonal * typical / xp.where(seen & (peaks > 0), KEPT_SCALE, 1)
    )
    own, scales = scales, xp.clip(old_scales, scales, KEPT_SCALE * scales)
    roots, turned = linalg.svd((root + xp.diag(xp.where(seen, 0, diagonal))) / scales)
    # Terms that cancel are rounded at the size that they had before their difference faded.
    rounding = numbers.eps * roots[0] * (column_norms((turned * scales / own).T) if cancels else 1)
    limits = rounding * xp.array([[NO_CURVATURE], [SURE_CURVATURE]], roots.dtype)
    rank = (roots > limits).sum(1, xp.int32) - (~seen).sum(dtype=xp.int32)
    # Rounding must not tie a frozen parameter to the others.
    of_seen = xp.sum(turned**2 * seen, 1) > 0.5
    turned, lost = xp.where(of_seen[:, None] == seen, turned, 0), roots <= limits[0]
    return scales, turned.T, xp.where(lost, roots[0] * xp.sqrt(least), roots), lost, rank


def _slackened(rotation: jax.Array, roots: jax.Array, lost: jax.Array) -> jax.Array:
    """`roots`, with each `lost` axis no stiffer than its parameters are along the other axes.

    With some parameters held, the only way down a flat valley may follow a lost axis too. The
    curvature that `_axes` makes up for that would hide the valley.
    """
    slack = xp.sum((rotation * xp.where(lost, 0, 1 / roots)) ** 2, 1)
    return xp.where(lost, xp.minimum(roots, xp.sum(rotation.T**2 * slack, 1) ** -0.5), roots)


FORM = CurvatureForm(
    "dense", fits, start, cost, measure, complete=True, saves_steps=True, takes_penalty=True
)
