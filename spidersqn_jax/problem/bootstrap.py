"""How the gradient would vary over new samples of the data, from sums with random weights."""

import jax
import jax.numpy as jnp
from jax import lax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.newton.interfaces import REPLICATES, Noise
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.objective import WHOLE, Objective, Part
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.noise import signs, uniform
from spidersqn_jax.transforms.vectors import Tree

# A parameter in no more groups than these may fit its rows exactly, which then show no noise.
FEW_GROUPS = 2


def noise(evaluator: Evaluator, params: Tree) -> Noise:
    objective, plan = evaluator.objective, evaluator.objective.plan
    none = Noise.none(params, plan.kind.complete)
    if not plan.size:
        return none
    if not (plan.kind.complete and objective.form.split):
        like = Noise(params, 0.0 if plan.kind.complete else None, params, params)  # type: ignore[arg-type]
        return evaluator.run(_of_groups, params, like=like)
    replicates, penalty = evaluator.in_parts(_of_rows, params, like=0.0)
    return Noise(vectors.column_norms(replicates), replicates, none.lone, xp.sqrt(xp.abs(penalty)))


def slope(
    evaluator: Evaluator, params: jax.Array, step: jax.Array, known: Noise
) -> tuple[jax.Array, jax.Array]:
    """See `Oracle.slope`."""
    if evaluator.objective.form.split:
        return evaluator.run(_slope, params, step)
    assert known.replicates is not None
    grad = evaluator.value_and_grad(params)[1]
    return vectors.dot(grad, step), vectors.norm(xp.sum(known.replicates * step[None], 1))


def _penalty(objective: Objective, params: Tree) -> Tree:
    """Hutchinson's estimate of its Hessian's diagonal, up to the signs."""
    rest = objective.apart_from_rows
    return gradients.hessian_times(rest, params, signs(params, 0), objective.constraints)


def _of_rows(objective: Objective, params: jax.Array, part: Part = WHOLE) -> Tree:
    def of_chunk(batch: Batch, size: int, index: jax.Array) -> jax.Array:
        pull = jax.vjp(lambda at: objective.by_row(at, batch, size, index), params)[1]
        weights = uniform(jnp.zeros((REPLICATES, size), params.dtype), index)
        return jax.vmap(pull)(weights / REPLICATES**0.5)[0]

    zeros = jnp.zeros((REPLICATES, len(params)), params.dtype)
    return objective.mean_over_chunks(of_chunk, zeros, part), _penalty(objective, params) / part.of


def _of_groups(objective: Objective, params: Tree) -> Noise:
    """From each group's sum with random signs or, failing that, from neighbours' differences."""
    rows, size, split = objective.rows, objective.plan.size, objective.form.split
    count, none = -(-rows.count // size), Noise.none(params, objective.plan.kind.complete)
    weight = (size / (count - (not split) or 1) / rows.count) ** 0.5

    def add(index: jax.Array, carry: Tree) -> Tree:
        errors, replicates, touched, last, cursor = carry
        batch, cursor = samplers.sweep(rows, objective.seed, cursor, size, runs=False)
        if split:
            values, pull = jax.vjp(lambda at: objective.by_row(at, batch, size, index), params)
            term = pull(signs(values, index))[0]
        else:
            estimate = lambda at: objective.evaluate(at, batch, size, index)[0]
            grad = gradients.value_and_grad(estimate, params, params)[1]
            term, last = vectors.scale((index > 0) / 2**0.5, vectors.sub(grad, last)), grad
        term = vectors.scale(weight, term)
        if replicates is not None:
            replicates += jnp.outer(signs(replicates[:, 0], index), term) / REPLICATES**0.5
        touched = vectors.each(lambda n, x: n + (x != 0), touched, term)
        return vectors.each(jnp.hypot, errors, term), replicates, touched, last, cursor

    first = none.errors, none.replicates, none.errors, none.errors, jnp.uint32(0)
    errors, replicates, touched, *_ = lax.fori_loop(0, count, add, first)
    lone = vectors.each(lambda n: n <= min(FEW_GROUPS, count // 4), touched)
    penalty = vectors.each(lambda x: jnp.sqrt(jnp.abs(x)), _penalty(objective, params))
    return Noise(errors, replicates, lone, penalty)


def _slope(objective: Objective, params: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    def of_chunk(batch: Batch, size: int, index: jax.Array) -> jax.Array:
        by_row = lambda at: objective.by_row(at, batch, size, index)
        slopes = size * gradients.row_slopes(by_row, params, step, size)
        return jnp.stack([slopes.mean(), jnp.square(slopes).mean()])

    mean, square = objective.mean_over_chunks(of_chunk, jnp.zeros(2, params.dtype))
    return mean, jnp.sqrt(square / objective.rows.count)
