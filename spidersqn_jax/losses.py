"""Objectives for a linear model, each `loss(params, (features, labels))`.

Features may be dense, SciPy sparse or `BCOO`. Below, t is a row's product with the params x, and
b is its label. The paper's three are `sigmoid_svm` and `nonconvex_logistic`, for labels of -1 and
+1, and `robust_regression`. To change a penalty, give `minimize` `args=(penalty,)`.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spidersqn_jax.data.sparse import Matrix, as_rows

__all__ = [
    "nonconvex_logistic",
    "poisson",
    "robust_regression",
    "sigmoid_svm",
    "softmax",
    "squared",
]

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


def squared(params: jax.Array, batch: Batch, penalty: ArrayLike = 0.0) -> jax.Array:
    """mean((b - t)^2) / 2 + sum(penalty x^2). The penalty may have a weight for each param."""
    t, b = _scores(params, batch)
    return jnp.mean(jnp.square(b - t)) / 2 + jnp.sum(penalty * jnp.square(params))


def poisson(params: jax.Array, batch: Batch, penalty: ArrayLike = 0.0) -> jax.Array:
    """mean(exp(t) - b t) + sum(penalty x^2), for counts or rates b with the mean exp(t).

    A negative label makes it NaN.
    """
    t, b = _scores(params, batch)
    terms = jnp.exp(t) - jnp.where(b >= 0, b, jnp.nan) * t
    return jnp.mean(terms) + jnp.sum(penalty * jnp.square(params))


def softmax(params: jax.Array, batch: Batch, penalty: ArrayLike = 0.0) -> jax.Array:
    """mean(log(sum(exp(t))) - t[b]) + sum(penalty x^2), with a column of params for each class.

    The labels number the classes from 0. Any other label makes it NaN.

    Examples:
        >>> batch = jnp.eye(2), jnp.array([0, 2])
        >>> round(float(jnp.exp(sq.losses.softmax(jnp.zeros((2, 3)), batch))), 3)
        3.0
    """
    t, b = _scores(params, batch, by_class=True)
    chosen = b[:, None] == jnp.arange(t.shape[1])
    terms = -jnp.sum(jnp.where(chosen, jax.nn.log_softmax(t), 0), axis=1)
    terms *= jnp.where(chosen.any(axis=1), 1, jnp.nan)
    return jnp.mean(terms) + jnp.sum(penalty * jnp.square(params))


def _scores(params: jax.Array, batch: Batch, by_class: bool = False) -> tuple[jax.Array, jax.Array]:
    """The scores t and labels b, in at least float32."""
    features, labels = batch
    rows, columns, shape = features.shape[0], features.shape[1:], jnp.shape(params)
    fits = len(shape) == 1 + by_class and shape[:1] == columns
    if not fits or jnp.shape(labels) != (rows,):
        raise ValueError(
            f"Expected params of shape {'(d, classes)' if by_class else '(d,)'}, features (n, d) "
            f"and labels (n,), but got {shape}, {features.shape} and {jnp.shape(labels)}."
        )
    with jax.default_matmul_precision("highest"):
        t = as_rows(features) @ jnp.asarray(params, jnp.result_type(params, jnp.float32))
    return jnp.asarray(t), jnp.asarray(labels, t.dtype)
