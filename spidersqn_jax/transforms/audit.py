"""What refresh steps reveal about the estimator and its use. `diagnose` puts it into words."""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import is_host, xp
from spidersqn_jax.transforms.vectors import Tree


class Audit(NamedTuple):
    """Evidence gathered at refresh steps."""

    refreshes: jax.Array
    estimator_error: jax.Array  # |estimate - gradient| / |gradient| at the last refresh
    loss_ratios: jax.Array  # how many ratios of batch loss to full loss were positive and finite
    log_loss_ratio: jax.Array  # the sum of their logarithms
    opposite_losses: jax.Array  # whether a ratio was negative; near zero, ratios mean nothing


def start(params: Tree) -> Audit:
    return Audit(
        refreshes=xp.int32(0),
        estimator_error=vectors.scalar(0, params),
        loss_ratios=xp.int32(0),
        log_loss_ratio=vectors.scalar(0, params),
        opposite_losses=xp.array(False),
    )


def compare_estimate(audit: Audit, estimate: Tree, gradient: Tree) -> Audit:
    """Record a refresh that replaced `estimate` by `gradient`."""
    if not is_host():  # a norm has no derivative at 0
        estimate, gradient = jax.lax.stop_gradient((estimate, gradient))
    error = vectors.ratio(*vectors.norms(vectors.sub(estimate, gradient), gradient))
    error = xp.where(audit.refreshes > 0, error, 0)
    return audit._replace(refreshes=audit.refreshes + 1, estimator_error=error)


def compare_losses(audit: Audit, batch_value: jax.Array, full_value: jax.Array) -> Audit:
    """Record the ratio of the batch loss to the full loss, which is near 1 for two means."""
    ratio = vectors.ratio(batch_value * xp.sign(full_value), xp.abs(full_value))
    valid = xp.isfinite(ratio) & (ratio > 0)
    return audit._replace(
        loss_ratios=audit.loss_ratios + valid,
        log_loss_ratio=audit.log_loss_ratio + xp.log(xp.where(valid, ratio, 1)),
        opposite_losses=audit.opposite_losses | (ratio < 0),
    )
