"""On all the rows: the covariance of the rows' gradients, and the like, times many vectors.

The params are one vector here, and each function is a program of an `Evaluator`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import lax

from spidersqn_jax.data.rows import Batch
from spidersqn_jax.inference.clusters import Clusters
from spidersqn_jax.inference.totals import Chunk, Totals
from spidersqn_jax.problem import form, hessians
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import gradients, vectors

T = TypeVar("T")

# So many vectors go through the loss at once that no array has more bytes than this, per device.
BLOCK_BYTES = 2**25
# A sum divides the loss if doubling it halves each row's part, to this share.
HALVED = 1e-3


class Scatter(NamedTuple):
    """G times some steps. Both have an entry for each parameter, and then for each total."""

    steps: jax.Array
    changes: jax.Array


def weighted_hessian(
    objective: Objective,
    params: jax.Array,
    steps: jax.Array,
    clusters: Clusters,
    weights: jax.Array,
) -> jax.Array:
    """That of the rows' terms, each times the weight of its cluster."""

    def product(step: jax.Array, chunk: Chunk) -> jax.Array:
        factors = weights[_codes(objective, clusters, chunk)]
        terms = lambda at: jnp.sum(factors * objective.by_row(at, *chunk))
        return gradients.hessian_times(terms, params, step)

    whole = lambda step: objective.mean_over_chunks(lambda *x: product(step, x), 0 * step)
    return _each(objective, whole, steps)


def penalty(objective: Objective, params: jax.Array, steps: jax.Array) -> jax.Array:
    """Its curvature along each step."""
    product = lambda x: gradients.hessian_times(objective.apart_from_rows, params, x)
    return jax.vmap(lambda step: vectors.dot(step, product(step)))(steps)


def scatter(
    objective: Objective,
    params: jax.Array,
    grad: jax.Array,
    steps: jax.Array,
    clusters: Clusters | None,
) -> Scatter:
    """The covariance of the rows' gradients, at a point where the loss has this `grad`.

    With `clusters`, it is the sum of the squares of their sums, over the number of rows.
    """
    totals = Totals(objective, params.dtype)
    mean = grad - jax.grad(objective.apart_from_rows)(params) if objective.form.split else grad
    mean = jnp.where(jnp.isfinite(mean), mean, 0)  # it may be infinite on a bound
    mean, point = (jnp.concatenate(x) for x in ((mean, totals.sums), (params, 0 * totals.sums)))

    def centred(at: jax.Array, chunk: Chunk) -> jax.Array:
        return totals.by_row(at, chunk) - vectors.dot(mean, at) / chunk[1]

    def weighted(at: jax.Array, factors: jax.Array, chunk: Chunk) -> jax.Array:
        return jnp.sum(factors * centred(at, chunk))

    def slopes(step: jax.Array, chunk: Chunk) -> jax.Array:
        return chunk[1] * gradients.row_slopes(lambda at: centred(at, chunk), point, step, chunk[1])

    def product(step: jax.Array) -> Scatter:
        step = totals.extend(params, step)
        factors = lambda chunk: slopes(step, chunk)
        if clusters:
            sums = _cluster_sums(objective, clusters, factors, params.dtype)
            factors = lambda chunk: sums[_codes(objective, clusters, chunk)]
        pull = lambda *chunk: jax.grad(weighted)(point, factors(chunk), chunk)
        return Scatter(step, objective.mean_over_chunks(pull, jnp.zeros_like(point)))

    return _each(objective, product, steps, clusters.used.size * params.itemsize if clusters else 0)


def weighted_rows(objective: Objective, params: jax.Array) -> jax.Array:
    """How many have any weight: a term in the sum, if any, that the loss divides by."""
    places = objective.scalar_sums

    def doubled(place: int) -> Objective:
        totals = [2 * x if k == place else x for k, x in enumerate(objective.totals)]
        return dataclasses.replace(objective, totals=totals)

    def measure(*chunk: Batch) -> jax.Array:
        plain, *halves = (x.by_row(params, *chunk) for x in (objective, *map(doubled, places)))
        misses = [jnp.sum(abs(2 * x - plain) - HALVED * abs(plain)) for x in halves]
        return jnp.array(misses, params.dtype)

    divides = objective.mean_over_chunks(measure, jnp.zeros(len(places), params.dtype)) < 0

    def nonzero(chunk: Chunk) -> jax.Array:
        each = [(x != 0).sum(1, params.dtype) for x in objective.scalar_terms(params, *chunk)]
        return jnp.select(list(divides), each, 1)

    share = objective.mean_over_chunks(lambda *x: nonzero(x).mean(), vectors.scalar(0, params))
    return share * objective.rows.count


def felt_clusters(
    objective: Objective, params: jax.Array, step: jax.Array, clusters: Clusters
) -> jax.Array:
    """How many have a row with any slope along the `step`, which a masked row has not."""

    def felt(chunk: Chunk) -> jax.Array:
        by_row = lambda at: objective.by_row(at, *chunk)
        return (gradients.row_slopes(by_row, params, step, chunk[1]) != 0).astype(params.dtype)

    sums = _cluster_sums(objective, clusters, felt, params.dtype)
    return jnp.sum(clusters.used & (sums > 0), dtype=params.dtype)


def rivals(objective: Objective, params: jax.Array, reach: jax.Array) -> jax.Array:
    return Totals(objective, params.dtype).rivals(params, reach)


def of_single_rows(objective: Objective, params: jax.Array) -> tuple[jax.Array, ...]:
    """The means of the rows' losses, of their sizes and of their gradients."""

    def measure(*chunk: Batch) -> tuple[jax.Array, ...]:
        parts, pull = jax.vjp(lambda at: objective.by_row(at, *chunk), params)
        return vectors.widen((parts.sum(), abs(parts).sum(), *pull(jnp.ones_like(parts))))

    zero = vectors.scalar(0, params)
    return objective.mean_over_chunks(measure, (zero, zero, jnp.zeros_like(params)))


def _cluster_sums(
    objective: Objective, clusters: Clusters, terms: Callable[[Chunk], jax.Array], dtype: jnp.dtype
) -> jax.Array:
    """Of a number for each row. They are added in place, since clusters may be as many as rows."""
    rows = objective.rows
    chunks, size, rest = form.partition(rows, objective.form.chunk_size)

    def add(index: chex.Numeric, sums: jax.Array, length: int = size) -> jax.Array:
        chunk = rows.chunk(index * size, length), length * rows.shards, index
        return sums.at[_codes(objective, clusters, chunk)].add(terms(chunk))

    sums = jnp.zeros(clusters.used.shape, dtype)
    sums = lax.fori_loop(0, chunks, add, sums) if chunks else sums
    return add(chunks, sums, rest) if rest else sums


def _codes(objective: Objective, clusters: Clusters, chunk: Chunk) -> jax.Array:
    rows, (_, length, index) = dataclasses.replace(objective.rows, data=clusters.codes), chunk
    size = form.partition(rows, objective.form.chunk_size)[1]
    return rows.chunk(index * size, length // rows.shards)


def _each(
    objective: Objective, product: Callable[[jax.Array], T], steps: jax.Array, least_bytes: int = 0
) -> T:
    step_bytes = max(_step_bytes(objective), least_bytes)
    blocks = -(-len(steps) // max(1, BLOCK_BYTES * objective.rows.shards // step_bytes))
    return hessians.in_stacks(product, steps, blocks)


def _step_bytes(objective: Objective) -> int:
    """Of the largest array in a chunk that depends on the params or on a total."""
    graph = objective.form.graph(max(form.chunk_sizes(objective.rows, objective.form.chunk_size)))
    totals = objective.form.split.totals if objective.form.split else ()
    moving = [*objective.param_slots(graph), *(graph.nodes[k].outputs[0] for k in totals)]
    varying = graph.downstream(moving)
    nodes = [node for node in graph.nodes if varying.intersection(node.inputs)]
    return max(1, form.largest_array(graph, nodes))
