"""What refresh steps reveal about the estimator and its use. `diagnose` puts it into words."""

import operator
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# Two computations of one gradient may differ by this share of the largest batch gradient seen,
# since a loss may compute in bfloat16 whatever the params' dtype.
MISMATCH_TOLERANCE = 0.02
# Rounding errors have no direction, so a difference along the params or the gradient counts sooner.
RESHAPED_TOLERANCE = 1e-5
MISMATCH_ROUNDINGS = 8
# A cosine above this counts as parallel.
PARALLEL = 0.99


class Audit(NamedTuple):
    """Evidence gathered at refresh steps."""

    refreshes: jax.Array
    estimator_error: jax.Array  # |estimate - gradient| / |gradient| at the last refresh
    peak_norm: jax.Array  # of the batch gradients
    mismatches: jax.Array  # refreshes whose incoming updates were not the gradient of value_fn
    reshaped: jax.Array  # those that differed along the params or the gradient
    loss_ratios: jax.Array  # how many ratios of batch loss to full loss were positive and finite
    log_loss_ratio: jax.Array  # the sum of their logarithms
    opposite_losses: jax.Array  # whether a ratio was negative; near zero, ratios mean nothing


def start(params: Tree) -> Audit:
    return Audit(
        refreshes=xp.int32(0),
        estimator_error=vectors.scalar(0, params),
        peak_norm=vectors.scalar(0, params),
        mismatches=xp.int32(0),
        reshaped=xp.int32(0),
        loss_ratios=xp.int32(0),
        log_loss_ratio=vectors.scalar(0, params),
        opposite_losses=xp.array(False),
    )


def compare_estimate(audit: Audit, estimate: Tree, gradient: Tree) -> Audit:
    """Record a refresh that replaced `estimate` by `gradient`."""
    error = vectors.norm(vectors.sub(estimate, gradient))
    error = xp.where(audit.refreshes > 0, vectors.ratio(error, vectors.norm(gradient)), 0)
    return audit._replace(refreshes=audit.refreshes + 1, estimator_error=error)


def compare_updates(audit: Audit, updates: Tree, batch_grad: Tree, params: Tree) -> Audit:
    """Record whether the incoming `updates` were the gradient of `value_fn`."""
    peak = xp.fmax(audit.peak_norm, vectors.norm(batch_grad))
    if all(map(operator.is_, jax.tree.leaves(updates), jax.tree.leaves(batch_grad))):
        return audit._replace(peak_norm=peak)
    eps = max((float(xp.finfo(xp.result_type(x)).eps) for x in jax.tree.leaves(params)), default=0)
    difference = vectors.sub(updates, batch_grad)
    size = vectors.norm(difference)
    point = vectors.widen(params)

    def parallel(other: Tree) -> jax.Array:
        return xp.abs(vectors.dot(difference, other)) > PARALLEL * size * vectors.norm(other)

    # Weight decay adds a multiple of the params; clipping and scaling, one of the gradient.
    reshaped = parallel(point) | parallel(batch_grad)
    tolerance = xp.where(reshaped, RESHAPED_TOLERANCE, MISMATCH_TOLERANCE)
    # At a solution a gradient may be all rounding error, of about the params' own.
    floor = MISMATCH_ROUNDINGS * xp.finfo(size.dtype).eps * vectors.norm(point)
    mismatch = size > xp.maximum(tolerance, MISMATCH_ROUNDINGS * eps) * peak + floor
    return audit._replace(
        peak_norm=peak,
        mismatches=audit.mismatches + mismatch,
        reshaped=audit.reshaped + (mismatch & reshaped),
    )


def compare_losses(audit: Audit, batch_value: jax.Array, full_value: jax.Array) -> Audit:
    """Record the ratio of the batch loss to the full loss, which is near 1 for two means."""
    ratio = vectors.ratio(batch_value * xp.sign(full_value), xp.abs(full_value))
    valid = xp.isfinite(ratio) & (ratio > 0)
    return audit._replace(
        loss_ratios=audit.loss_ratios + valid,
        log_loss_ratio=audit.log_loss_ratio + xp.log(xp.where(valid, ratio, 1)),
        opposite_losses=audit.opposite_losses | (ratio < 0),
    )
