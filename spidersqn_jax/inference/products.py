"""On all the rows: the Hessian and the covariance of the rows' gradients, times many vectors.

The params are one vector here, and each function is a program of an `Evaluator`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from spidersqn_jax.data.rows import Batch
from spidersqn_jax.problem import form
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import gradients, vectors

# So many vectors go through the loss at once that no array has more bytes than this, per device.
BLOCK_BYTES = 2**25
# A sum divides the loss if doubling it halves each row's part, to this share.
HALVED = 1e-3


class Weights(NamedTuple):
    """Those of a weighted or masked mean, which divides by their sum."""

    divisor: jax.Array  # flags that sum among the `scalar_sums`, if there is one
    nonzero: jax.Array  # their number or, without weights, that of the rows


def hessian(objective: Objective, params: jax.Array, steps: jax.Array) -> jax.Array:
    return _each(objective, lambda step: objective.hessian_times(params, step), steps)


def scatter(
    objective: Objective, params: jax.Array, grad: jax.Array, divisor: jax.Array, steps: jax.Array
) -> jax.Array:
    """The covariance of the rows' gradients, at a point where the loss has this `grad`.

    A row gives up its weight's share of the mean gradient, so that one of weight 0 adds nothing.
    """
    mean = grad - jax.grad(objective.apart_from_rows)(params) if objective.form.split else grad
    mean = jnp.where(jnp.isfinite(mean), mean, 0)  # it may be infinite on a bound

    def product(step: jax.Array, batch: Batch, size: int, index: chex.Numeric) -> jax.Array:
        shares = jnp.ones(size, params.dtype)
        all_terms = objective.scalar_terms(params, batch, size, index)
        for flag, place, terms in zip(divisor, objective.scalar_sums, all_terms, strict=True):
            mean_weight = objective.totals[place].reshape(()) / objective.rows.count
            shares = jnp.where(flag, terms.sum(1) / mean_weight, shares).astype(params.dtype)

        def weighted(both: tuple[jax.Array, jax.Array]) -> jax.Array:
            at, factors = both
            parts = objective.by_row(at, batch, size, index) - shares * vectors.dot(mean, at) / size
            return jnp.sum(factors * parts)

        # Each row's gradient times the step is a mixed second derivative.
        zeros = jnp.zeros_like(shares)
        slopes = gradients.hessian_times(weighted, (params, zeros), (step, zeros))[1]
        return jax.grad(weighted)((params, size * slopes))[0]

    over_rows = lambda step: objective.mean_over_chunks(
        lambda *chunk: product(step, *chunk), jnp.zeros_like(params)
    )
    return _each(objective, over_rows, steps)


def weights(objective: Objective, params: jax.Array) -> Weights:
    """Which sum over the rows, if any, the loss divides by."""
    places = objective.scalar_sums

    def doubled(place: int) -> Objective:
        totals = [2 * x if k == place else x for k, x in enumerate(objective.totals)]
        return dataclasses.replace(objective, totals=totals)

    def measure(batch: Batch, size: int, index: chex.Numeric) -> jax.Array:
        plain, *halves = (
            x.by_row(params, batch, size, index) for x in (objective, *map(doubled, places))
        )
        misses = [jnp.sum(abs(2 * x - plain) - HALVED * abs(plain)) for x in halves]
        counts = [(x != 0).sum() / size for x in objective.scalar_terms(params, batch, size, index)]
        return jnp.array([misses, counts], params.dtype)

    misses, shares = objective.mean_over_chunks(measure, jnp.zeros((2, len(places)), params.dtype))
    divisor = (misses < 0) & (jnp.cumsum(misses < 0) == 1)
    share = jnp.where(divisor.any(), jnp.sum(divisor * shares), 1)
    return Weights(divisor, share * objective.rows.count)


def of_single_rows(objective: Objective, params: jax.Array) -> tuple[jax.Array, ...]:
    """The means of the rows' losses, of their sizes and of their gradients."""

    def measure(*chunk: Batch) -> tuple[jax.Array, ...]:
        parts, pull = jax.vjp(lambda at: objective.by_row(at, *chunk), params)
        return vectors.widen((parts.sum(), abs(parts).sum(), *pull(jnp.ones_like(parts))))

    zero = vectors.scalar(0, params)
    return objective.mean_over_chunks(measure, (zero, zero, jnp.zeros_like(params)))


def _each(
    objective: Objective, product: Callable[[jax.Array], jax.Array], steps: jax.Array
) -> jax.Array:
    """In blocks of one size, since a last and smaller one would be compiled by itself."""
    count, size = steps.shape
    blocks = -(-count // max(1, BLOCK_BYTES * objective.rows.shards // _step_bytes(objective)))
    padded = jnp.pad(steps, ((0, -count % blocks), (0, 0)), "edge").reshape(blocks, -1, size)
    return lax.map(jax.vmap(product), padded).reshape(-1, size)[:count]


def _step_bytes(objective: Objective) -> int:
    """Of the largest array that depends on the params, in a chunk."""
    graph = objective.form.graph(max(form.chunk_sizes(objective.rows, objective.form.chunk_size)))
    others = len(jax.tree.leaves((objective.rows.shapes(1), objective.key, objective.args)))
    varying = graph.downstream(graph.inputs[:-others])
    nodes = [node for node in graph.nodes if varying.intersection(node.inputs)]
    return max(1, form.largest_array(graph, nodes))
