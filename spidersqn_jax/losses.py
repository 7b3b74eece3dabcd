"""The paper's three objectives for a linear model, each `loss(params, (features, labels))`.

Features may be dense, SciPy sparse or `BCOO`. Below, t is a row's product with the params x, and
b is its label: -1 or +1, or any number for `robust_regression`. To change the penalty, give
`minimize` `args=(penalty,)`.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spidersqn_jax.data.sparse import Matrix, as_rows

__all__ = ["nonconvex_logistic", "robust_regression", "sigmoid_svm"]

Batch = tuple[Matrix, ArrayLike]
# The weight of the penalty in the paper's experiments.
PENALTY = 0.001


def sigmoid_svm(params: jax.Array, batch: Batch, penalty: ArrayLike = PENALTY) -> jax.Array:
    """mean(1 - tanh(b t)) + penalty sum(x^2).

    Examples:
        >>> float(sq.losses.sigmoid_svm(jnp.zeros(2), (jnp.eye(2), jnp.array([1, -1]))))
        1.0
    """
    t, b = _scores(params, batch)
    # 1 - tanh(m) = 2 sigmoid(-2m), which does not cancel for large margins.
    return jnp.mean(2 * jax.nn.sigmoid(-2 * b * t)) + penalty * jnp.sum(jnp.square(params))


def robust_regression(params: jax.Array, batch: Batch) -> jax.Array:
    """mean(log(1 + (b - t)^2 / 2))."""
    t, b = _scores(params, batch)
    # Dividing by the residual's size first keeps its square from overflowing.
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(b - t), 1))
    scaled = jnp.square((b - t) / size) / 2 + (jnp.square(1 / size) - 1)
    return jnp.mean(jnp.log1p(scaled) + 2 * jnp.log(size))


def nonconvex_logistic(params: jax.Array, batch: Batch, penalty: ArrayLike = PENALTY) -> jax.Array:
    """mean(log(1 + exp(-b t))) + penalty sum(x^2 / (1 + x^2))."""
    t, b = _scores(params, batch)
    # Beyond 1e9 the term is 1 to every digit, and its derivative would overflow.
    squares = jnp.square(jnp.clip(jnp.asarray(params, t.dtype), -1e9, 1e9))
    return jnp.mean(jax.nn.softplus(-b * t)) + penalty * jnp.sum(squares / (1 + squares))


def _scores(params: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array]:
    """The scores t and labels b, in at least float32."""
    features, labels = batch
    rows, columns = features.shape[0], features.shape[1:]
    if len(columns) != 1 or jnp.shape(params) != columns or jnp.shape(labels) != (rows,):
        raise ValueError(
            "Expected params of shape (d,), features (n, d) and labels (n,), but got "
            f"{jnp.shape(params)}, {features.shape} and {jnp.shape(labels)}."
        )
    with jax.default_matmul_precision("highest"):
        t = as_rows(features) @ jnp.asarray(params, jnp.result_type(params, jnp.float32))
    return jnp.asarray(t), jnp.asarray(labels, t.dtype)
