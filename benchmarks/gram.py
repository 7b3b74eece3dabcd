"""SdLBFGS in the Gram form, as a rival to the library's. It takes params that are one vector.

It keeps all the pairs' inner products, so no vector is formed between the two loops. The products
with a new y follow from those with the last two gradients, which makes four half-sweeps of the
memory where the library has five. That needs a state of another layout, and loses digits when the
gradient hardly changes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax


class _State(NamedTuple):
    s: jax.Array
    y: jax.Array
    products: jax.Array  # among the rows of s and then of y
    with_last: jax.Array  # of those rows with the last gradient
    last: tuple[jax.Array, jax.Array]  # params and gradient
    count: jax.Array


def scale_by_gram(size: int) -> optax.GradientTransformation:
    """For convex problems: it does not damp, and so does less work than its rival."""

    def init(params: jax.Array) -> _State:
        rows, zeros = jnp.zeros((size, len(params))), jnp.zeros(2 * size)
        return _State(rows, rows, jnp.diag(zeros), zeros, (params, 0 * params), jnp.int32(0))

    def update(v: jax.Array, state: _State, params: Any) -> tuple[jax.Array, _State]:
        s, y, head = params - state.last[0], v - state.last[1], state.count % size
        all_s, all_y = state.s.at[head].set(s), state.y.at[head].set(y)
        with_v = jnp.concatenate([all_s @ v, all_y @ v])
        sy, yy = s @ y, y @ y
        with_y = (with_v - state.with_last).at[head].set(sy).at[size + head].set(yy)
        products = state.products.at[:, size + head].set(with_y).at[size + head].set(with_y)
        table, gram = products[:size, size:], products[size:, size:]
        rho = jnp.where(jnp.diagonal(table) > 0, 1 / jnp.diagonal(table), 0)
        gamma = jnp.where(sy > 0, jnp.maximum(yy / sy, 1), 1)

        def backwards(k: jax.Array, alpha: jax.Array) -> jax.Array:
            i = (head - k) % size
            return alpha.at[i].set(rho[i] * (with_v[i] - table[i] @ alpha))

        alpha = jax.lax.fori_loop(0, size, backwards, jnp.zeros(size))
        yr = (with_v[size:] - gram @ alpha) / gamma

        def forwards(k: jax.Array, weights: jax.Array) -> jax.Array:
            i = (head + 1 + k) % size
            return weights.at[i].set(alpha[i] - rho[i] * (yr[i] + weights @ table[:, i]))

        weights = jax.lax.fori_loop(0, size, forwards, jnp.zeros(size))
        direction = (v - alpha @ all_y) / gamma + weights @ all_s
        return direction, _State(all_s, all_y, products, with_v, (params, v), state.count + 1)

    return optax.GradientTransformation(init, update)
