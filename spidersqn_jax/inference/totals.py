"""What a row does to the gradient through the loss's totals, such as a column's mean.

A total is estimated from the rows too, so it is treated as a further parameter. A step in the
params is extended by a multiplier for each entry of the totals: the change of the gradient along
that step, for a change of the entry. A row's terms of the totals extend its gradient likewise.
"""

import dataclasses
import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.data.rows import Batch
from spidersqn_jax.inference import jumps
from spidersqn_jax.problem import split
from spidersqn_jax.problem.graph import Node, Slot, Values
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import gradients, vectors

Chunk = tuple[Batch, int, chex.Numeric]

_SUMS = ("reduce_sum", "dot_general", "scatter-add")
_EXTREMES = ("reduce_max", "reduce_min")
# These take a fraction for an integer: as their first operand, and as all of them.
_MOVES = "broadcast_in_dim convert_element_type copy dynamic_slice gather reshape slice squeeze"
_ARITHMETIC = "add concatenate eq ge gt le lt max min mul ne neg reduce_sum select_n sub"


@dataclasses.dataclass(frozen=True)
class Totals:
    """Those of an objective, as one vector of this `dtype`."""

    objective: Objective
    dtype: jnp.dtype

    @property
    def values(self) -> jax.Array:
        return self._vector(self.objective.totals)

    @property
    def sums(self) -> jax.Array:
        """`values`, with 0 for a maximum or a minimum."""
        return self._vector(self.objective.totals, _SUMS)

    def extend(self, params: jax.Array, step: jax.Array) -> jax.Array:
        """`step`, followed by its multipliers. One total may act through another."""
        zeros, values = jnp.zeros_like(self.values), self.values
        point = jnp.concatenate([params, zeros])

        def improve(_: jax.Array, multipliers: jax.Array) -> jax.Array:
            both = jnp.concatenate([step, multipliers]), zeros
            loss = lambda chunk: (
                lambda x: self._loss(x[0], x[1], chunk, jnp.ones(chunk[1], self.dtype))
            )
            product = lambda *chunk: gradients.hessian_times(loss(chunk), (point, values), both)[1]
            return self.objective.mean_over_chunks(product, zeros)

        if not len(zeros):
            return step
        return jnp.concatenate(
            [step, lax.fori_loop(0, self.objective.setup_passes, improve, zeros)]
        )

    def by_row(self, point: jax.Array, chunk: Chunk) -> jax.Array:
        """As `Objective.by_row`, at params that are followed by multipliers."""
        if not len(self.values):
            return self.objective.by_row(point, *chunk)
        loss = functools.partial(self._loss, point, self.values, chunk)
        return jax.grad(loss)(jnp.ones(chunk[1], self.dtype))

    def rivals(self, params: jax.Array, reach: jax.Array) -> jax.Array:
        """The fewest terms that any maximum or minimum has within its `reach`, with its own."""
        found, reaches = self._split, self._listed(reach)

        def count(index: int, node: Node, operands: Values) -> Values:
            if index not in found.totals or node.name not in _EXTREMES:
                return node(*operands)
            place, axes = found.totals.index(index), node.params["axes"]
            extreme, near = (
                jnp.expand_dims(x[place], axes).astype(self.dtype)
                for x in (self.objective.totals, reaches)
            )
            return [(jnp.abs(operands[0].astype(self.dtype) - extreme) <= near).sum(axes)]

        own = lambda *chunk: self.objective.evaluate(params, *chunk, call=count)[1]
        shares = lambda *chunk: self._vector(own(*chunk), _EXTREMES) / chunk[1]
        counts = self.objective.mean_over_chunks(shares, jnp.zeros_like(reach))
        extreme = self._vector(list(map(jnp.ones_like, self.objective.totals)), _EXTREMES) > 0
        return jnp.round(jnp.where(extreme, counts * self.objective.rows.count, jnp.inf).min())

    def _loss(
        self, point: jax.Array, values: jax.Array, chunk: Chunk, weights: jax.Array
    ) -> jax.Array:
        """The estimate from a chunk, plus the multipliers times its estimate of the sums."""
        params, multipliers = jnp.split(point, [len(point) - len(values)])
        objective = dataclasses.replace(self.objective, totals=self._listed(values))
        value, own = objective.evaluate(params, *chunk, weights=weights, call=self._call(weights))
        scale = objective.rows.count / chunk[1]
        return value.astype(self.dtype) + scale * vectors.dot(multipliers, self._vector(own, _SUMS))

    def _call(self, weights: jax.Array) -> Callable[[int, Node, Values], Values]:
        """Evaluates a node so that it has a derivative in the totals, and those in the weights."""
        found, nodes = self._split, _nodes(self.objective)

        def call(index: int, node: Node, operands: Values) -> Values:
            if index in found.totals and node.name in _SUMS:
                place, axis = found.total_rows[found.totals.index(index)]
                terms = self._as_real(operands[place])
                operands[place] = split.weighted(terms, axis, weights)
            elif not self._moved.intersection(nodes[index].outputs):
                return node(*operands)
            if node.name == "stop_gradient":
                return operands
            return self._with_fractions(node, operands)

        return call

    def _with_fractions(self, node: Node, operands: Values) -> Values:
        """`node`, where counts may have become real numbers."""
        pairs = zip(node.jaxpr.in_avals, operands, strict=True)
        changed = [_is_integer(traced) and not _is_integer(jax.typeof(x)) for traced, x in pairs]
        cast = node.name == "convert_element_type" and _is_integer(node.jaxpr.out_avals[0])
        if cast and changed[0]:
            return operands
        if node.name == "scatter-add" and any(changed[::2]):  # whose body adds integers
            (start, terms), numbers = (
                map(self._as_real, operands[::2]),
                node.params["dimension_numbers"],
            )
            return [lax.scatter_add(start, operands[1], terms, numbers, mode=node.params["mode"])]
        if not any(changed[node.name in (*_MOVES.split(), *_EXTREMES) :]):
            return node(*operands)
        if node.name not in _ARITHMETIC.split():
            raise jumps.refusal(node.name)
        flags = node.name == "select_n"
        return node(*operands[:flags], *map(self._as_real, operands[flags:]))

    def _as_real(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(x, self.dtype) if _is_integer(jax.typeof(x)) else x

    @property
    def _split(self) -> split.Split:
        assert self.objective.form.split is not None
        return self.objective.form.split

    @functools.cached_property
    def _moved(self) -> set[Slot]:
        """What depends on the totals, and not on the params."""
        whole = self.objective.form.graph(self.objective.rows.count)
        totals = (whole.nodes[index].outputs[0] for index in self._split.totals)
        return whole.downstream(totals) - whole.downstream(self.objective.param_slots(whole))

    def _vector(self, totals: Values, kinds: tuple[str, ...] | None = None) -> jax.Array:
        """With zeros for any that are not of these `kinds`."""
        kept = (kinds is None or name in kinds for name in _names(self.objective))
        parts = [x.astype(self.dtype).ravel() * keep for keep, x in zip(kept, totals, strict=True)]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *parts])

    def _listed(self, vector: jax.Array) -> Values:
        """The inverse of `_vector`, but that integers stay real numbers."""
        like = list(map(self._as_real, self.objective.totals))
        parts = jnp.split(vector, np.cumsum([x.size for x in like])[:-1])
        return [x.reshape(y.shape).astype(y.dtype) for x, y in zip(parts, like, strict=True)]


def has_extremes(objective: Objective) -> bool:
    return any(name in _EXTREMES for name in _names(objective))


def _names(objective: Objective) -> list[str]:
    found = objective.form.split
    return [_nodes(objective)[index].name for index in found.totals] if found else []


def _nodes(objective: Objective) -> list[Node]:
    return objective.form.graph(objective.rows.count).nodes


def _is_integer(kind: object) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.integer)  # type: ignore[attr-defined]
