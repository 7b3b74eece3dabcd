"""What tells one streamed run from another, in a checkpoint.

The loss is tried on made-up rows, so the order in which a loader shuffles does not matter.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax import sparse
from spidersqn_jax.drivers import fingerprints, stream_batches
from spidersqn_jax.drivers.stream_step import Plan
from spidersqn_jax.transforms.vectors import Tree


def identity(plan: Plan, params: Tree, batch: Tree, key: jax.Array) -> dict[str, Any]:
    value, grad_norm = fingerprints.loss(plan.loss_fn, params, _made_up(batch), key)
    return {
        "driver": "minimize_stream",
        "method": fingerprints.method(plan.optimizer, params),
        "row shapes": stream_batches.layout(batch)[1],
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "the loss on made-up rows near the start": float(value),
        "its gradient norm": float(grad_norm),
    }


def checksum(batch: Tree) -> np.ndarray:
    """A number that a batch of other rows is unlikely to share."""
    local = lambda x: x.addressable_data(0) if isinstance(x, jax.Array) else x
    arrays = (x.data if sparse.is_sparse(x) else local(x) for x in jax.tree.leaves(batch))
    values = (np.abs(np.asarray(x, np.float64)) for x in arrays)
    return np.array(sum(x[np.isfinite(x)].sum() for x in values))


def _made_up(batch: Tree) -> Tree:
    """Two rows in the layout of `batch`: ones where it has integers, else fractions."""

    def rows(x: Any) -> Any:
        shape = (2, *x.shape[1:])
        wave = 0.5 + 0.25 * np.cos(np.arange(math.prod(shape))).reshape(shape)
        values = (wave if jnp.issubdtype(x.dtype, jnp.floating) else np.ceil(wave)).astype(x.dtype)
        return type(x)(values) if sparse.is_sparse(x) else values

    return stream_batches.prepare(jax.tree.map(rows, batch))
