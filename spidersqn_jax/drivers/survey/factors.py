"""Roots of a curvature matrix: matrices R such that it is R^T R."""

import jax
import jax.numpy as jnp

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import column_norms

# An axis has no curvature if its root is under so many roundings of the largest, and has some
# beyond doubt above the second number. Exactly collinear columns give up to 10.
NO_CURVATURE, SURE_CURVATURE = 32, 320
# A parameter whose effect fades keeps its scale, up to this factor, so that it takes no leap.
KEPT_SCALE = 100.0


def root_of(hessian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A root of it with its negative curvature turned upwards, and whether there was none."""
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    diagonal = jnp.diagonal(hessian)

    def by_eigenvalues() -> tuple[jax.Array, jax.Array]:
        scales = jnp.sqrt(jnp.where(diagonal != 0, jnp.abs(diagonal), column_norms(hessian)))
        inverse = vectors.ratio(1, scales)
        values, axes = jnp.linalg.eigh(hessian * inverse * inverse[:, None])
        rounding = NO_CURVATURE * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
        roots = jnp.sqrt(jnp.abs(values))
        return roots[:, None] * axes.T * scales, (values >= -rounding).all()

    plain = jnp.diag(jnp.sqrt(jnp.abs(diagonal))), (diagonal >= 0).all()
    return run_if((hessian != jnp.diag(diagonal)).any(), by_eigenvalues, plain)


def add_rows(root: jax.Array, rows: jax.Array, shards: int) -> jax.Array:
    """A triangular root, with the outer products of `rows` added. Each shard first sums its own."""
    if shards > 1:
        parts = jnp.linalg.qr(rows.reshape(shards, -1, len(root)), mode="r")
        rows = parts.reshape(-1, len(root))
    return jnp.linalg.qr(jnp.vstack([root, rows]), mode="r")


def axes(
    root: jax.Array, peaks: jax.Array, unseen: jax.Array, old_scales: jax.Array, least: jax.Array
) -> tuple[jax.Array, ...]:
    """The scales, rotation and roots of a `Curvature`, the axes that have none, and its rank.

    Args:
        root: Of the curvature.
        peaks: The most that each parameter moves a row, if it moves any. With these as the scales,
            a step's length limits what it does to a rare category as well as to a common one.
        unseen: The diagonal to take where `root` has none.
        old_scales: Those of the last measurement.
        least: The share of the largest curvature to give an axis that has none.
    """
    numbers, diagonal = jnp.finfo(root.dtype), column_norms(root)
    seen = diagonal > numbers.tiny / numbers.eps
    diagonal = jnp.where(seen, diagonal, unseen)
    # Where a penalty outweighs the rows, it sets the scale.
    typical = jnp.exp(jnp.nan_to_num(jnp.log(vectors.ratio(peaks, diagonal)).mean(where=peaks > 0)))
    scales = jnp.maximum(
        jnp.where(seen, peaks, 0), diagonal * typical / jnp.where(seen & (peaks > 0), KEPT_SCALE, 1)
    )
    scales = jnp.clip(old_scales, scales, KEPT_SCALE * scales)
    _, roots, turned = jnp.linalg.svd((root + jnp.diag(jnp.where(seen, 0, diagonal))) / scales)
    limits = numbers.eps * roots[0] * jnp.array([NO_CURVATURE, SURE_CURVATURE], roots.dtype)
    rank = (roots > limits[:, None]).sum(1, jnp.int32) - (~seen).sum(dtype=jnp.int32)
    # Rounding must not tie a frozen parameter to the others.
    of_seen = jnp.sum(turned**2, 1, where=seen) > 0.5
    turned, lost = jnp.where(of_seen[:, None] == seen, turned, 0), roots <= limits[0]
    return scales, turned.T, jnp.where(lost, roots[0] * jnp.sqrt(least), roots), lost, rank


def slackened(rotation: jax.Array, roots: jax.Array, lost: jax.Array) -> jax.Array:
    """`roots`, with each `lost` axis no stiffer than its parameters are along the other axes.

    With some parameters held, the only way down a flat valley may follow a lost axis too. The
    curvature that `axes` makes up for that would hide the valley.
    """
    slack = jnp.sum((rotation * jnp.where(lost, 0, 1 / roots)) ** 2, 1)
    return jnp.where(lost, jnp.minimum(roots, jnp.sum(rotation.T**2 * slack, 1) ** -0.5), roots)
