"""Some of the rows, in batches that hold the others too.

A mask on the terms alone is not enough: another row's slope may be NaN, and so is 0 times that.
So the loss is shown one of the fold's own rows in place of each other row.
"""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Batch, Rows
from spidersqn_jax.data.sparse import is_sparse
from spidersqn_jax.problem import graph
from spidersqn_jax.problem.graph import Node, Slot, Values
from spidersqn_jax.problem.split import Call
from spidersqn_jax.transforms.vectors import Tree


class Fold(NamedTuple):
    """The data's last column has a label for each row. `folds` makes one."""

    label: chex.Numeric
    within: chex.Numeric  # whether its rows are those with that label, or else all the others
    literals: dict[Slot, chex.Numeric]  # those of the graph that depend on the number of rows
    place: chex.Numeric  # of one of its rows
    row: Tree  # the `row_at` that place

    def filled(self, batch: Batch) -> tuple[Batch, jax.Array]:
        """With `row` in place of the others, and which rows were kept."""
        kept = (batch[-1] == self.label) == self.within

        def fill(x: Tree, own: Tree) -> Tree:
            if is_sparse(x):
                starts, lengths = map(fill, (x.starts, x.lengths), own)
                return dataclasses.replace(x, starts=starts, lengths=lengths)
            return _where(kept, x, own)

        return jax.tree.map(fill, batch, self.row, is_leaf=is_sparse), kept

    def in_products(self, kept: jax.Array, call: Call) -> Call:
        """Likewise for a product with a whole sparse matrix, which takes the rows as stored."""

        def filling(index: int, node: Node, operands: Values) -> Values:
            results = call(index, node, operands)
            if not graph.is_sparse_product(node.jaxpr.eqns[0]) or len(results[0]) != len(kept):
                return results
            return [_where(kept, x, x[self.place][None]) for x in results]

        return filling


def rows_at(rows: Rows, places: chex.Array) -> Batch:
    """By their places among all the rows, whichever shards hold them."""
    take = lambda rows, places: dataclasses.replace(rows, shards=1).take(places)
    return meshes.with_auto_axes(take, rows, places)


def row_at(rows: Rows, place: jax.Array) -> Tree:
    """A batch of that one. Of a sparse matrix, it has only where the row's pieces lie."""
    own = lambda x: (x.starts, x.lengths) if is_sparse(x) else x
    return jax.tree.map(own, rows_at(rows, place[None]), is_leaf=is_sparse)


def _where(kept: jax.Array, x: jax.Array, row: jax.Array) -> jax.Array:
    return jnp.where(kept.reshape(-1, *[1] * (x.ndim - 1)), x, row)
