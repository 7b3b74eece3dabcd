"""An objective's Hessian times a stack of steps. The params are one vector."""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.newton.interfaces import STRAIGHT_SHARE, Products
from spidersqn_jax.problem import form, rowwise
from spidersqn_jax.problem.exponentials import SHIFTS, may_have, mean_curvature
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.vectors import Tree

# It is multiplied by as many steps at once as make arrays of so many bytes.
STACK_BYTES = 2**28


def on_all_rows(objective: Objective, params: jax.Array, steps: jax.Array) -> jax.Array:
    product = functools.partial(objective.hessian_times, params)
    return _each(objective, objective.form.chunk_size, product, steps)


def of_rest_times(objective: Objective, params: Tree, step: Tree) -> Tree:
    """For the part of the loss that reads no row. These params may be a tree."""
    return gradients.hessian_times(objective.apart_from_rows, params, step, objective.constraints)


def of_rest(objective: Objective, params: jax.Array, steps: jax.Array) -> jax.Array:
    return jax.vmap(functools.partial(of_rest_times, objective, params))(steps)


def sampled(
    objective: Objective, params: jax.Array, steps: jax.Array, draws: jax.Array, exact: jax.Array
) -> Products:
    """See `Oracle.sampled_hessian`."""
    mean = functools.partial(_mean, objective, params, steps, draws)
    if not (objective.is_linear and objective.scores_per_row == 1):
        return mean(functools.partial(_by_derivatives, objective, params, steps))
    found = mean(functools.partial(_by_scores, objective, params, steps, exact))
    # Two probes that agree show the diagonal of a penalty on each param by itself.
    probes = np.random.default_rng(0).uniform(1, 2, (2, len(params))).astype(params.dtype)
    rest = of_rest(objective, params, jnp.concatenate([steps, probes]))
    one, other = rest[-2:] / probes
    down = jnp.where((jnp.abs(one - other) < -1e-3 * one) & ~exact, -2 * one, 0)
    return found._replace(
        images=found.images + rest[:-2] + down * steps, turned=found.turned + down.sum()
    )


def _mean(
    objective: Objective,
    params: jax.Array,
    steps: jax.Array,
    draws: jax.Array,
    of_batch: Callable[..., Products],
) -> Products:
    rows, size, zero = objective.rows, objective.plan.size, vectors.scalar(0, params)
    zeros = Products(jnp.zeros_like(steps), zero, zero)
    if objective.plan.draws == 1:
        return objective.mean_over_chunks(of_batch, zeros)
    places = np.tile(np.arange(share := size // rows.shards), rows.shards)
    scale = draws * share / jnp.minimum(draws * share, rows.per_shard)

    def add(draw: jax.Array, carry: Tree) -> Tree:
        batch, cursor = samplers.sweep(rows, objective.seed, carry[1], size, runs=False)
        # The last draw comes round to the first rows again.
        weights = jnp.where(places < rows.per_shard - draw * share, scale, 0).astype(params.dtype)
        return vectors.add_scaled(carry[0], 1 / draws, of_batch(batch, size, draw, weights)), cursor

    return lax.fori_loop(0, draws, add, (zeros, jnp.uint32(0)))[0]


def _by_derivatives(
    objective: Objective,
    params: jax.Array,
    steps: jax.Array,
    batch: Batch,
    size: int,
    index: chex.Numeric,
    weights: jax.Array | None = None,
) -> Products:
    estimate = lambda at: objective.evaluate(at, batch, size, index, weights=weights)[0]
    product = lambda x: gradients.hessian_times(estimate, params, x, objective.constraints)
    return Products(_each(objective, size, product, steps), *[vectors.scalar(0, params)] * 2)


def _by_scores(
    objective: Objective,
    params: jax.Array,
    steps: jax.Array,
    exact: jax.Array,
    batch: Batch,
    size: int,
    index: chex.Numeric,
    weights: chex.Numeric = 1,
) -> Products:
    """The rows' part is J^T D J, for the scores' Jacobian J and their second derivatives D."""
    zeros = jnp.zeros(size, params.dtype)

    def at_shift(at: jax.Array, shift: chex.Numeric) -> tuple[jax.Array, Tree]:
        def gradient(shifts: jax.Array) -> tuple[jax.Array, Tree]:
            both = lambda x: vectors.widen(objective.through_scores(at, batch, index, x))
            (value, scores), slopes = jax.value_and_grad(both, has_aux=True)(shifts)
            return slopes, (scores, value, slopes)

        seconds, (scores, value, slopes) = gradients.change_of(gradient, zeros + shift, zeros + 1)
        return scores, (value, slopes, seconds)

    shifts = jnp.array(SHIFTS if may_have(objective) else [0], params.dtype)
    evaluate = lambda at: jax.vmap(at_shift, (None, 0), (None, 0))(at, shifts)
    scores, pull, (values, slopes, seconds) = jax.vjp(evaluate, params, has_aux=True)
    value, slopes, own, far = values[0], slopes[0], seconds[0], vectors.scalar(0, params)
    mean, far = mean_curvature(seconds, slopes) if len(shifts) > 1 else (own, far)
    bends = jnp.where(jnp.isfinite(mean), jnp.abs(mean), 0)
    # A row that turns, or is on a straight stretch, gets a share of the mean curvature. Where none
    # bends, as on a sigmoid's middle, the loss's size gives the units.
    usual, concave = bends.mean(), (own < 0).any()
    least = jnp.where(
        usual > 0,
        jnp.where(concave, usual / 2, STRAIGHT_SHARE * usual * ((own == 0) & (slopes != 0))),
        size * slopes * vectors.ratio(slopes, jnp.abs(value)),
    )
    bends = weights * jnp.where(exact, own, jnp.maximum(bends, least))

    transposed = lambda x: pull(x.astype(scores.dtype))[0]
    push = jax.vjp(transposed, zeros)[1]  # reverse mode goes through a sparse product's rule
    product = lambda step: transposed(bends * push(step)[0])
    turned = (concave | (usual == 0)) & ~exact
    return Products(_each(objective, size, product, steps), far * ~exact, turned.astype(far.dtype))


def _each(
    objective: Objective, rows: int, product: Callable[[jax.Array], jax.Array], steps: jax.Array
) -> jax.Array:
    """A `product` that reads so many `rows` at a time, for each of the `steps`."""
    whole = objective.form.graph(objective.rows.count)
    made = form.bytes_made(whole, whole.downstream(objective.param_slots(whole)))
    stacks = -(-len(steps) * made * rows // objective.rows.count // STACK_BYTES)
    if any(map(rowwise.has_effects, whole.nodes)):  # JAX cannot batch the derivative of a `Ref`
        return lax.map(product, steps)
    return in_stacks(product, steps, stacks)


def in_stacks(fn: Callable[[jax.Array], Tree], steps: jax.Array, stacks: int) -> Tree:
    """`vmap(fn)(steps)`, in so many stacks of one size. A smaller one would be compiled too."""
    if stacks <= 1:
        return jax.vmap(fn)(steps)
    width = -(-len(steps) // stacks)
    padded = jnp.pad(steps, ((0, -len(steps) % width), (0, 0)), mode="edge")
    return jax.tree.map(lambda x: x[: len(steps)], lax.map(fn, padded, batch_size=width))
