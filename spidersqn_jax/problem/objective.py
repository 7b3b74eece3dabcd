"""The objective `loss_fn(params, data)`: estimated on a batch, and exactly on all the rows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spidersqn_jax.data import meshes
from spidersqn_jax.data.keys import Seed
from spidersqn_jax.data.rows import Batch, Rows, for_each_row
from spidersqn_jax.newton.interfaces import Plan
from spidersqn_jax.newton.kinds import dense
from spidersqn_jax.problem import form, numeric_check, split, threads
from spidersqn_jax.problem.fold import Fold
from spidersqn_jax.problem.form import Form
from spidersqn_jax.problem.graph import Graph, Node, Slot, Values
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.transforms import arguments, gradients, vectors
from spidersqn_jax.transforms.constraints import Constraints, as_vectors, penalised
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# Two partitions of the rows give a mean that differs by fewer roundings of the loss than this.
CROSS_ROUNDINGS = 100
# To that comes what so many roundings of the params do to it.
PARAM_ROUNDINGS = 4
# A CPU adds up a product's rows one by one, and loses digits that nearly collinear columns need.
LONG_SUM = 2**15
# With more rows than that, a chunk has no more than these.
SHORT_SUM = 2**12


class Part(NamedTuple):
    """One `of` so many stretches of the chunks."""

    number: chex.Numeric
    of: int


WHOLE = Part(0, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """Its arrays are the inputs of a compiled program, which depends on the rest."""

    rows: Rows
    random: Seed
    args: list[Tree]
    constants: form.Constants
    totals: Values  # see `split`; empty until `with_totals`
    form: Form = dataclasses.field(metadata={"static": True})
    # From the point that the optimizer steps to the params that the loss takes.
    unpack: Callable[[Tree], optax.Params] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    takes_key: bool = dataclasses.field(default=False, metadata={"static": True})
    threads: int = dataclasses.field(default=1, metadata={"static": True})  # each takes a `Part`
    constraints: Constraints | None = None  # values and gradients here leave out their penalty
    fold: Fold | None = None  # the loss is then that of its rows alone

    @property
    def setup_passes(self) -> int:
        return self.form.split.rounds if self.form.split else 0

    @property
    def scalar_sums(self) -> dict[int, int]:
        """The `totals` that a mean might divide by: their places, and their terms' row axes."""
        whole, found = self.form.graph(self.rows.count), self.form.split
        nodes = [whole.nodes[index] for index in found.totals] if found else []
        scalar = lambda node: node.name == "reduce_sum" and whole.types[node.outputs[0]].size == 1
        return {k: found.total_rows[k][1] for k, x in enumerate(nodes) if found and scalar(x)}

    @property
    def plan(self) -> Plan:
        assert self.form.plan is not None
        return self.form.plan

    @property
    def has_scores(self) -> bool:
        """Whether rows are measured through their scores."""
        return self.form.split is not None and self.form.split.score is not None

    @property
    def is_linear(self) -> bool:
        """Whether its rows have scores that are linear in the params."""
        return self.form.split is not None and self.form.split.linear

    @property
    def scores_per_row(self) -> int:
        return self.form.split.width if self.form.split else 1

    @property
    def key(self) -> jax.Array:
        return self.random.key

    @property
    def seed(self) -> jax.Array:
        """The key, as the samplers take it."""
        return jnp.resize(self.random.bits, (2,))

    @property
    def needs_cross_check(self) -> bool:
        return self.form.caveat is not None and not self.form.refused

    @property
    def has_parts(self) -> bool:
        """Whether threads may take a `Part` each. A callback in the loss would not expect that."""
        chunked = self.form.split is not None and self.form.chunk_size < self.rows.count
        return chunked and not self.form.graph(self.rows.count).holds_code

    def param_slots(self, graph: Graph) -> list[Slot]:
        """Among the inputs of one of the loss's graphs."""
        return graph.inputs[: -len(jax.tree.leaves((self.rows.shapes(1), self.random, self.args)))]

    def packed(self, params: optax.Params) -> Self:
        """For these `params` as one vector."""
        unravel, outer = vectors.Unravel.to(params), self.unpack
        return dataclasses.replace(
            self,
            unpack=(lambda x: outer(unravel(x))) if outer else unravel,
            constraints=self.constraints and as_vectors(self.constraints, params),
        )

    def with_totals(self, params: optax.Params) -> Self:
        """Ready for use, after `setup_passes` passes over the data."""
        if not (found := self.form.split) or not found.totals:
            return self
        chunks, size, rest = form.partition(self.rows, self.form.chunk_size)

        def of_chunks(totals: Values) -> Values:
            def of_chunk(index: chex.Numeric, length: int) -> Values:
                batch, rows = self.rows.chunk(index * size, length), length * self.rows.shards
                return ready(totals).evaluate(params, batch, rows, index)[1]

            if size == self.rows.per_shard:
                return [x[None] for x in of_chunk(0, size)]
            parts = [lax.map(lambda i: of_chunk(i, size), jnp.arange(chunks))] if chunks else []
            parts += [[x[None] for x in of_chunk(chunks, rest)]] if rest else []
            return list(map(jnp.concatenate, zip(*parts, strict=True)))

        ready = lambda totals: dataclasses.replace(self, totals=totals)
        return ready(split.totals(found, self.form.graph(self.rows.count), of_chunks))

    def on_batch(self, params: Tree, batch: Batch, index: chex.Numeric) -> ValueFn:
        """The estimate from `batch` as a function of the params, with the key of this `index`."""
        value_fn = lambda point: self.evaluate(point, batch, self.form.batch_size, index)[0]
        return gradients.unmasked(value_fn, params)

    def value_and_grad(self, params: Tree, part: Part = WHOLE) -> tuple[jax.Array, Tree]:
        """On all the rows, holding one chunk's activations at a time. Its parts add up to it."""
        both = self._of_estimate(lambda fn: gradients.value_and_grad(fn, params, params))
        return self.mean_over_chunks(both, (vectors.scalar(0, params), vectors.zeros(params)), part)

    def value(self, params: Tree) -> jax.Array:
        """On all the rows."""
        estimate = self._of_estimate(lambda fn: vectors.scalar(fn(params), params))
        return self.mean_over_chunks(estimate, vectors.scalar(0, params))

    def hessian_times(self, params: Tree, step: Tree, part: Part = WHOLE) -> Tree:
        """On all the rows."""
        product = lambda fn: gradients.hessian_times(fn, params, step, self.constraints)
        return self.mean_over_chunks(self._of_estimate(product), vectors.zeros(params), part)

    def apart_from_rows(self, point: Tree, call: split.Call = split.plain_call) -> jax.Array:
        """The part of the loss that the groups of the plan do not show."""
        count, found = self.rows.count, self.form.split
        if found is None:
            if self.plan.size:
                return vectors.scalar(0, point)
            everything = self.rows.chunk(0, self.rows.per_shard)
            return self.evaluate(point, everything, count, 0, call=call)[0]
        inputs = self._inputs(point, self.rows.shapes(count), 0)
        return split.without_rows(
            found, self._whole(), self.constants[count], self.totals, inputs, call
        )

    def through_scores(
        self, point: Tree, group: Batch, index: jax.Array, shifts: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The estimate from a `group` if its scores were greater by `shifts`, and those scores."""
        scores = []

        def on_score(score: jax.Array) -> jax.Array:
            scores.append(score.reshape(shifts.shape))
            return lax.stop_gradient(score) + shifts.astype(score.dtype).reshape(score.shape)

        return self.evaluate(point, group, len(shifts), index, on_score=on_score)[0], scores[0]

    def by_row(self, point: Tree, batch: Batch, size: int, index: chex.Numeric) -> jax.Array:
        """Each row's part in the estimate from `batch`. With no split, the loss is shown each."""
        if self.form.split is None:
            return for_each_row(lambda row: self.evaluate(point, row, 1, index)[0], batch) / size
        weighted = lambda w: self.evaluate(point, batch, size, index, weights=w)[0]
        return jax.grad(weighted)(jnp.ones(size, vectors.scalar_dtype(point)))

    def scalar_terms(self, point: Tree, batch: Batch, size: int, index: chex.Numeric) -> Values:
        """For each of the `scalar_sums`, a matrix with each row's terms in it."""
        found, sums = self.form.split, self.scalar_sums

        def uncombined(index: int, node: Node, operands: Values) -> Values:
            return operands if found and index in found.totals else node(*operands)

        terms = self.evaluate(point, batch, size, index, call=uncombined)[1]
        return [jnp.moveaxis(terms[k], axis, 0).reshape(size, -1) for k, axis in sums.items()]

    def passes_cross_check(self, params: Tree, value: jax.Array) -> jax.Array:
        """Whether smaller chunks of far-apart rows give `value` too, as they do for a mean."""

        def evaluate(fn: ValueFn) -> jax.Array:
            """A chunk's loss, and the size of what is rounded in it: the loss and the params."""
            value, grad = gradients.value_and_grad(fn, params, params)
            moved = vectors.dot(*jax.tree.map(jnp.abs, (grad, vectors.widen(params))))
            return jnp.stack([value, CROSS_ROUNDINGS * jnp.abs(value) + PARAM_ROUNDINGS * moved])

        zeros = vectors.scalar(np.zeros(2), params)
        other, rounded = self.mean_over_chunks(self._of_estimate(evaluate), zeros, strided=True)
        other, whole = penalised(self.constraints, params, other), self.form.graph(self.rows.count)
        eps = max(float(jnp.finfo(x.dtype).eps) for x in (value, whole.types[whole.outputs[0]]))
        return jnp.abs(other - value) <= eps * jnp.fmax(rounded, CROSS_ROUNDINGS * jnp.abs(value))

    def mean_over_chunks(
        self,
        measure: Callable[[Batch, int, chex.Numeric], Tree],
        zero: Tree,
        part: Part = WHOLE,
        strided: bool = False,
    ) -> Tree:
        """Of `measure(chunk, its rows, its index)`. `strided` takes those of the cross-check."""
        rows, wanted = self.rows, self.form.chunk_size
        wanted = form.cross_size(rows, wanted) if strided else wanted
        chunks, size, rest = form.partition(rows, wanted)

        def evaluate(index: chex.Numeric, length: int) -> Tree:
            if strided and length == size:
                spread = np.tile(np.arange(size, dtype=np.uint32) * chunks, rows.shards)
                batch = rows.take(spread + jnp.uint32(index))
            else:
                batch = rows.chunk(index * size, length)
            term = measure(batch, length * rows.shards, index)
            return vectors.scale(length / rows.per_shard, term)

        def add(index: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            # Kahan's summation, so that the rounding error does not grow with the rows.
            total, lost = carry
            term = jax.tree.map(jnp.add, evaluate(index, size), lost)
            new = jax.tree.map(jnp.add, total, term)
            return new, jax.tree.map(lambda t, n, o: t - (n - o), term, new, total)

        if size == rows.per_shard:
            return evaluate(0, size)
        tail = run_if(part.number == 0, lambda: evaluate(chunks, rest), zero) if rest else zero
        first, last = (chunks * (part.number + k) // part.of for k in (0, 1))
        return lax.fori_loop(first, last, add, (tail, zero))[0] if chunks else tail

    def _of_estimate(self, measure: Callable[[ValueFn], Tree]) -> Callable[..., Tree]:
        """`measure(a chunk's estimate)`, as `mean_over_chunks` takes it."""
        return lambda *chunk: measure(lambda at: self.evaluate(at, *chunk)[0])

    def _whole(self) -> Graph:
        whole = self.form.graph(self.rows.count)
        if self.fold is None:
            return whole
        return dataclasses.replace(whole, literals=whole.literals | self.fold.literals)

    def _inputs(self, point: Tree, batch: Batch, index: chex.Numeric) -> Tree:
        key = jax.random.fold_in(self.key, index) if self.takes_key else self.key
        return self.unpack(point) if self.unpack else point, batch, key, self.args

    def evaluate(
        self, point: Tree, batch: Batch, size: int, index: chex.Numeric, **changes: Tree
    ) -> tuple[jax.Array, Values]:
        """The estimate from `batch`, which has `size` rows, and the batch's own totals."""
        call = changes.get("call", split.plain_call)
        if self.fold:
            batch, changes["kept"] = self.fold.filled(batch)
            if size == self.rows.count and self.rows.sparse:
                changes["call"] = self.fold.in_products(changes["kept"], call)
        inputs = self._inputs(point, batch, index)
        count, part = self.rows.count, self.form.graph(size)
        if self.form.split is None:
            apply = lambda index, operands: call(index, part.nodes[index], operands)
            return part(self.constants[size], inputs, apply)[0], []
        whole, constants = self._whole(), self.constants[count]
        return split.estimate(
            self.form.split, whole, part, count / size, constants, self.totals, inputs, **changes
        )


def chunk_rows(params: optax.Params, rows: Rows, chunk_size: int | None) -> int:
    if chunk_size is None:
        return rows.round_up(rows.default_chunk_size(sum(map(np.size, jax.tree.leaves(params)))))
    return rows.round_up(arguments.static_size("chunk_size", chunk_size))


def sizes_for(
    loss: Loss,
    params: optax.Params,
    rows: Rows,
    chunk_size: int | None,
    exact: bool,
    cores: int = 1,
) -> form.Sizes:
    """With all the rows as the batch. `exact` is for a gradient that is right along every axis."""
    parameters, quick_chunk = vectors.size(params), None
    chunk = chunk_rows(params, rows, chunk_size)
    # Each chunk has a key of its own, so other chunks would make another objective.
    free = chunk_size is None and not loss.takes_key
    if free and not (rows.device.is_host or rows.on_host):
        quick_chunk = rows.count  # `form.choose` cuts it down to what fits
    elif free:
        quick_chunk = rows.quickest_chunk_size(parameters, chunk)
        quick_chunk = threads.chunk_size(rows, parameters) if cores > 1 else quick_chunk
        if exact and parameters <= dense.MOST and rows.per_shard > LONG_SUM:
            chunk, quick_chunk = (min(x, SHORT_SUM * rows.shards) for x in (chunk, quick_chunk))
    keep_chunk = chunk_size is not None or rows.on_host
    checked = not loss.takes_key  # two partitions of the rows would draw other random numbers
    return form.Sizes(
        rows.count, chunk, False, keep_chunk, quick_chunk=quick_chunk, cross_checked=checked
    )


def define(
    loss: Loss, params: optax.Params, rows: Rows, key: chex.PRNGKey, sizes: form.Sizes
) -> Objective:
    """Read `loss` as it is now."""
    mesh = meshes.auto_mesh((params, rows, loss.arrays))
    trace = lambda size: loss.trace(params, rows.shapes(size), key, mesh)
    doubted = lambda: numeric_check.is_needed(trace(rows.count)[0])
    refuted = lambda: doubted() and numeric_check.refutes(loss, params, rows, key)
    counts_rows = lambda: numeric_check.counts_rows(loss, params, rows, key)
    chosen, constants = form.choose(
        trace, rows, sizes, split.leaves(params, rows.shapes(1)), refuted, counts_rows
    )
    return Objective(
        rows, Seed.of(key), loss.arrays, constants, [], chosen, takes_key=loss.takes_key
    )


def refusal(objective: Objective) -> ValueError:
    """The error for a loss that had to be evaluated in chunks, and may not be their mean."""
    return ValueError(
        f"loss_fn is not a mean over the rows, or does not show that it is: it "
        f"{objective.form.caveat}. So chunks of {objective.form.chunk_size:,} rows need not add up "
        "to it. Write it as a plain, weighted or masked mean plus a penalty, with that mean "
        "outside any scan or checkpoint. Or, if all the rows fit in memory at once, pass "
        f"chunk_size={objective.rows.count}."
    )
