"""A loss that is a weighted sum of squares, by the residuals that it squares.

They may belong to the rows, or to terms apart from them, such as a boundary's in `args`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch, for_each_row
from spidersqn_jax.newton.interfaces import Square, Squares
from spidersqn_jax.problem.graph import Graph, Node, Values
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.problem.split import Call
from spidersqn_jax.transforms import gradients, linalg, vectors
from spidersqn_jax.transforms.vectors import Tree

# Terms apart from the rows are differentiated along so many directions at once.
DIRECTIONS = 32

Residuals = dict[Square, jax.Array]
Evaluate = Callable[[Tree, Call], jax.Array]


def gauss_newton(objective: Objective, params: Tree, turn: jax.Array) -> jax.Array:
    """The matrix, on this `turn`'s sample of the rows."""
    square = lambda rows: linalg.matmul(rows.T, rows)
    add = lambda draw, total: total + square(of_rows(objective, params, turn, draw))
    first, draws = square(of_others(objective, params)), _squares(objective).draws
    return lax.fori_loop(0, draws, add, first) if draws else first


def of_rows(objective: Objective, params: Tree, turn: jax.Array, draw: jax.Array) -> jax.Array:
    """The Jacobian of one of a sample's draws. The squares of all add up to the rows' part."""
    squares, batch = _squares(objective), _draw(objective, turn, draw)

    def of_row(row: Batch) -> jax.Array:
        evaluate = lambda at, call: objective.evaluate(at, row, 1, 0, call=call)[0]
        weighted, point = _weighted(evaluate, objective.form.graph(1), squares.of_rows, params)
        return jax.jacrev(weighted)(point)

    jacobian = for_each_row(of_row, batch) / math.sqrt(squares.drawn * squares.draws)
    return jacobian.reshape(-1, jacobian.shape[-1])


def of_others(objective: Objective, params: Tree) -> jax.Array:
    """That of the terms apart from the rows, in the mode that takes fewer products."""
    squares = _squares(objective)
    if not squares.others:
        return jnp.zeros((0, vectors.size(params)), vectors.scalar_dtype(params))
    whole = objective.form.graph(objective.rows.count)
    weighted, point = _weighted(objective.apart_from_rows, whole, squares.others, params)

    def along_each(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
        places = jnp.arange(len(like))
        along = lambda place: linear((places == place).astype(like.dtype))
        # A last batch of another size would be compiled by itself.
        padded = np.arange(-(-len(like) // DIRECTIONS) * DIRECTIONS)
        return lax.map(along, padded, batch_size=DIRECTIONS)[: len(like)]

    if squares.other_size > len(point) and not objective.form.has_rules:
        return along_each(jax.linearize(weighted, point)[1], point).T
    residuals, pull = jax.vjp(weighted, point)
    return along_each(lambda x: pull(x)[0], residuals)


def chord(
    objective: Objective, params: Tree, point: Tree, turn: jax.Array
) -> tuple[jax.Array, Tree]:
    """The loss at `point`, and the gradient of its residuals by the Jacobian at `params`."""
    squares = _squares(objective)
    terms = squares.of_rows + squares.others

    def of_chunk(*chunk: Tree) -> tuple[jax.Array, Tree]:
        evaluate = lambda at, call: objective.evaluate(at, *chunk, call=call)[0]
        value, there = _through(evaluate, terms, point)
        moved = lambda term, here: there[term] + (here - lax.stop_gradient(here))
        loss = lambda at: _through(evaluate, terms, at, moved)[0]
        return vectors.scalar(value, params), gradients.value_and_grad(loss, params, params)[1]

    zeros = vectors.scalar(0, params), vectors.zeros(params)
    if squares.share(objective.rows.count) == 1:
        return objective.mean_over_chunks(of_chunk, zeros)
    of_draw = lambda draw: of_chunk(_draw(objective, turn, draw), squares.drawn, 0)
    add = lambda draw, total: vectors.add_scaled(total, 1 / squares.draws, of_draw(draw))
    return lax.fori_loop(0, squares.draws, add, zeros)


def _draw(objective: Objective, turn: jax.Array, draw: jax.Array) -> Batch:
    rows, squares, seed = objective.rows, _squares(objective), objective.seed + jnp.uint32(turn)
    cursor = jnp.asarray(samplers.cursors(rows, squares.drawn, squares.draws))[draw]
    return samplers.sweep(rows, seed, cursor, squares.drawn, runs=False)[0]


def _squares(objective: Objective) -> Squares:
    assert objective.plan.squares is not None
    return objective.plan.squares


def _weighted(
    evaluate: Evaluate, graph: Graph, terms: tuple[Square, ...], params: Tree
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """The function whose half square is these terms of the loss, and the params as its vector."""
    point, unravel = vectors.ravel(vectors.widen(params))
    ones = {x: jnp.ones(graph.types[x.slot].shape, graph.types[x.slot].dtype) for x in terms}
    flat = lambda found: vectors.ravel(found)[0].astype(point.dtype)

    def weighted(x: jax.Array) -> jax.Array:
        at = vectors.cast_like(unravel(x), params)
        loss = lambda given: _through(evaluate, terms, at, lambda term, _: given[term])
        weights, residuals = jax.grad(loss, has_aux=True)(ones)
        roots = jnp.sqrt(jnp.maximum(lax.stop_gradient(flat(weights)), 0))
        return roots * flat(ones | residuals)

    return weighted, point


def _through(
    evaluate: Evaluate,
    terms: tuple[Square, ...],
    point: Tree,
    change: Callable[[Square, jax.Array], jax.Array] = lambda term, residual: residual,
) -> tuple[jax.Array, Residuals]:
    """The loss if these `terms` squared the `change` of their residuals, and the residuals."""
    found: Residuals = {}

    def call(index: int, node: Node, operands: Values) -> Values:
        for term in (term for term in terms if index in term.nodes):
            for place, slot in enumerate(node.inputs):
                if slot in (term.slot, term.twin):
                    found[term], operands[place] = operands[place], change(term, operands[place])
        return node(*operands)

    return evaluate(point, call), found
