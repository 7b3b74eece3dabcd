"""A loss that sums over its rows, as the `Oracle` of the quasi-Newton solver."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch, Rows
from spidersqn_jax.newton.interfaces import REPLICATES, Noise
from spidersqn_jax.problem import objective as objectives
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import gradients, noise, vectors

# A draw has so many rows, or so many for each param if that is more.
DRAW_ROWS, PARAM_ROWS = 1024, 4


@dataclasses.dataclass(frozen=True)
class Sampled:
    """For an objective from `define`. A draw is one of its batches."""

    evaluator: Evaluator

    @property
    def rows(self) -> int:
        return self.evaluator.objective.rows.count

    @property
    def draws(self) -> int:
        return -(-self.rows // self.evaluator.objective.form.batch_size)

    @property
    def linear(self) -> bool:
        return self.evaluator.objective.is_linear

    def value_and_grad(self, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.evaluator.value_and_grad(params)

    def hessian_times(self, params: jax.Array, steps: jax.Array, draws: jax.Array) -> jax.Array:
        return self.evaluator.run(_hessian_times, params, steps, draws)

    def noise(self, params: jax.Array) -> Noise:
        return self.evaluator.run(_noise, params)

    def slope(self, params: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.evaluator.run(_slope, params, step)


def define(loss: Loss, params: optax.Params, rows: Rows, key: jax.Array) -> Objective:
    """For the `params` as one vector."""
    size = rows.round_up(max(DRAW_ROWS, PARAM_ROWS * vectors.size(params)))
    sizes = objectives.sizes_for(loss, params, rows, None, exact=True)
    # Only a trace for fewer rows shows how the loss sums over them.
    fewer = size if size < rows.count else rows.round_up(-(-size // 2))
    found = objectives.define(loss, params, rows, key, dataclasses.replace(sizes, batch=fewer))
    if found.form.split is None:
        raise ValueError("The rows can be sampled only if the loss shows that it sums over them.")
    form = dataclasses.replace(found.form, batch_size=size)
    return dataclasses.replace(found, form=form).packed(params)


def _hessian_times(
    objective: Objective, params: jax.Array, steps: jax.Array, draws: jax.Array
) -> jax.Array:
    rows, size = objective.rows, objective.form.batch_size
    each = lambda fn: jax.vmap(lambda step: gradients.hessian_times(fn, params, step))(steps)
    if size == rows.count:
        return each(objective.on_batch(params, rows.chunk(0, rows.per_shard), 0))
    places = np.tile(np.arange(share := size // rows.shards), rows.shards)
    scale = draws * share / jnp.minimum(draws * share, rows.per_shard)

    def add(draw: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        batch, cursor = samplers.sweep(rows, objective.seed, carry[1], size, runs=False)
        # The last draw comes round to the first rows again.
        weights = jnp.where(places < rows.per_shard - draw * share, scale, 0).astype(params.dtype)
        estimate = lambda at: objective.evaluate(at, batch, size, draw, weights=weights)[0]
        return carry[0] + each(estimate) / draws, cursor

    return lax.fori_loop(0, draws, add, (jnp.zeros_like(steps), jnp.uint32(0)))[0]


def _noise(objective: Objective, params: jax.Array) -> Noise:
    def of_chunk(batch: Batch, size: int, index: jax.Array) -> jax.Array:
        pull = jax.vjp(lambda at: objective.by_row(at, batch, size, index), params)[1]
        weights = noise.uniform(jnp.zeros((REPLICATES, size), params.dtype), index)
        return jax.vmap(pull)(weights / REPLICATES**0.5)[0]

    grads = objective.mean_over_chunks(of_chunk, jnp.zeros((REPLICATES, len(params)), params.dtype))
    # Hutchinson's estimate, which is exact for a penalty on each param by itself.
    diagonal = gradients.hessian_times(objective.apart_from_rows, params, noise.signs(params, 0))
    return Noise(grads, jnp.sqrt(jnp.abs(diagonal)))


def _slope(objective: Objective, params: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    def of_chunk(batch: Batch, size: int, index: jax.Array) -> jax.Array:
        by_row = lambda at: objective.by_row(at, batch, size, index)
        slopes = size * gradients.row_slopes(by_row, params, step, size)
        return jnp.stack([slopes.mean(), jnp.square(slopes).mean()])

    mean, square = objective.mean_over_chunks(of_chunk, jnp.zeros(2, params.dtype))
    return mean, jnp.sqrt(square / objective.rows.count)
