"""The curvature of groups of rows, each added up with random signs into one vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.newton.interfaces import Sketch
from spidersqn_jax.problem.exponentials import SHIFTS, mean_curvature
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import noise, vectors
from spidersqn_jax.transforms.gradients import hessian_times
from spidersqn_jax.transforms.vectors import Tree

# Of a group: the sum of its rows, one row's gradient, each row's second derivative, and the
# share of its rows that are far out on an exponential.
Group = tuple[Tree, Tree, jax.Array, jax.Array]


def draw(
    objective: Objective, params: Tree, scales: Tree, turn: jax.Array, cursor: jax.Array
) -> tuple[Sketch, jax.Array]:
    """The next groups of this `turn`'s cycle through the rows, and the next cursor."""
    size, seed = objective.plan.size, objective.seed + jnp.uint32(turn + 1)
    derive = _through_scores if objective.has_scores else _along_probe

    def add(carry: Tree, _: None) -> Tree:
        (total, cursor), number = carry, seed[0] ^ noise.mix(carry[1])
        batch, following = samplers.sweep(objective.rows, seed, cursor, size, runs=False)
        signs = noise.signs(jnp.zeros(size, zero.dtype), number)
        row, single, seconds, far = derive(objective, params, scales, batch, number, signs)
        single = jnp.abs(vectors.ravel(single)[0])
        bends = (jnp.maximum(x, 0).sum() for x in (seconds, -seconds))
        terms = single**2, single, jnp.sign(single), *bends, far
        return (vectors.add(total, terms), following), vectors.ravel(row)[0]

    zeros, zero = vectors.ravel(vectors.zeros(params))[0], vectors.scalar(0, params)
    start = (zeros, zeros, zeros, zero, zero, zero), cursor
    (total, cursor), rows = lax.scan(add, start, length=objective.plan.count)
    return Sketch(rows, *total), cursor


def _through_scores(
    objective: Objective, params: Tree, _: Tree, batch: Batch, index: jax.Array, signs: jax.Array
) -> Group:
    """Each row is its score's gradient, times the root of its loss's second derivative."""
    zeros = jnp.zeros((len(signs), objective.scores_per_row), signs.dtype)
    loss = lambda shifts: objective.through_scores(params, batch, index, shifts)[0]
    slopes, seconds_at = jax.grad(loss)(zeros), lambda x: hessian_times(loss, zeros + x, zeros + 1)
    seconds, far = mean_curvature(jax.vmap(seconds_at)(jnp.array(SHIFTS, zeros.dtype)), slopes)
    seconds = _finite(seconds)
    pull = _pullback(lambda at: objective.through_scores(at, batch, index, zeros)[1], params)
    row = pull(noise.signs(zeros, index) * jnp.sqrt(jnp.abs(seconds)))
    return row, pull(_one_row(signs, index)[:, None] * slopes), seconds, far


def _along_probe(
    objective: Objective,
    params: Tree,
    scales: Tree,
    batch: Batch,
    index: jax.Array,
    signs: jax.Array,
) -> Group:
    """Each row is H v / sqrt(v.H v), for its Hessian H and a random v. That is exact at rank 1."""
    probe = vectors.div(noise.uniform(scales, ~index), scales)
    losses = lambda at: objective.by_row(at, batch, len(signs), index)

    def product(weights: jax.Array) -> Tree:
        weighted = lambda at: jnp.sum(weights * losses(at))
        return hessian_times(weighted, params, probe, objective.constraints)

    seconds = _finite(jax.vjp(product, signs)[1](probe)[0])
    # Where some rows curve downwards, v.H v may cancel although H v does not.
    sizes = jnp.abs(seconds) + jnp.maximum(-seconds, 0).mean()
    row = product(vectors.ratio(signs, jnp.sqrt(sizes)))
    single = _pullback(losses, params)(_one_row(signs, index))
    return row, single, seconds, jnp.zeros_like(signs[0])


def _pullback(fn: Callable[[Tree], jax.Array], params: Tree) -> Callable[[jax.Array], Tree]:
    out, pull = jax.vjp(fn, params)
    return lambda weights: vectors.widen(pull(weights.astype(out.dtype))[0])


def _one_row(like: jax.Array, index: jax.Array) -> jax.Array:
    """The weights that make a mean over the rows that of one alone.

    It is drawn at random: in periodic data, the first rows of all the groups may be of one kind.
    """
    chosen = jnp.arange(len(like), dtype=jnp.uint32) == noise.mix(~index) % len(like)
    return len(like) * chosen.astype(like.dtype)


def _finite(seconds: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(seconds), seconds, 0)
