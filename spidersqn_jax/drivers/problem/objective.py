"""The objective `loss_fn(params, data)`: estimated on a batch, and exactly on all the rows."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.custom_derivatives import SymbolicZero

from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Batch, Rows
from spidersqn_jax.drivers.problem import form, numeric_check, probes, split
from spidersqn_jax.drivers.problem.form import Form
from spidersqn_jax.drivers.problem.graph import Values
from spidersqn_jax.drivers.problem.loss import Loss
from spidersqn_jax.transforms import arguments, gradients, vectors
from spidersqn_jax.transforms.constraints import Constraints, penalised
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# Two partitions of the rows give a mean that differs by fewer roundings than this, of the loss
# and of the params.
CROSS_ROUNDINGS, PARAM_ROUNDINGS = 100, 4
# A CPU adds up a product's rows one by one, and loses digits that nearly collinear columns need.
# With more rows than the first number, a chunk has no more than the second.
SUM_ROWS = 2**15, 2**12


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
    key: chex.PRNGKey
    args: list[Tree]
    constants: form.Constants
    totals: Values  # see `split`; empty until `with_totals`
    form: Form = dataclasses.field(metadata={"static": True})
    # From the point that the optimizer steps to the params that the loss takes.
    unpack: Callable[[Tree], optax.Params] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    takes_key: bool = dataclasses.field(default=False, metadata={"static": True})
    constraints: Constraints | None = None  # values and gradients here leave out their penalty

    @property
    def setup_passes(self) -> int:
        return self.form.split.rounds if self.form.split else 0

    @property
    def probe(self) -> probes.Probe:
        assert self.form.probe is not None
        return self.form.probe

    @property
    def needs_cross_check(self) -> bool:
        """Random numbers differ between two partitions, so a loss with a key cannot have one."""
        return self.form.doubt is not None and not self.takes_key

    @property
    def has_parts(self) -> bool:
        """Whether threads may take a `Part` each. A callback in the loss would not expect that."""
        chunked = self.form.split is not None and self.form.chunk_size < self.rows.count
        return chunked and not self.form.graph(self.rows.count).holds_code

    def with_totals(self, params: optax.Params) -> Self:
        """Ready for use, after `setup_passes` passes over the data."""
        if not (found := self.form.split) or not found.totals:
            return self
        chunks, size, rest = form.partition(self.rows, self.form.chunk_size)

        def of_chunks(totals: Values) -> Values:
            def of_chunk(index: chex.Numeric, length: int) -> Values:
                batch, rows = self.rows.chunk(index * size, length), length * self.rows.shards
                return ready(totals)._evaluate(params, batch, rows, index)[1]

            if size == self.rows.per_shard:
                return [x[None] for x in of_chunk(0, size)]
            parts = [lax.map(lambda i: of_chunk(i, size), jnp.arange(chunks))] if chunks else []
            parts += [[x[None] for x in of_chunk(chunks, rest)]] if rest else []
            return list(map(jnp.concatenate, zip(*parts, strict=True)))

        ready = lambda totals: dataclasses.replace(self, totals=totals)
        return ready(split.totals(found, self.form.graph(self.rows.count), of_chunks))

    def on_batch(self, params: Tree, batch: Batch, index: chex.Numeric) -> ValueFn:
        """The estimate from `batch` as a function of the params, with the key of this `index`."""
        value_fn = lambda point: self._evaluate(point, batch, self.form.batch_size, index)[0]
        return gradients.unmasked(value_fn, params)

    def value_and_grad(self, params: Tree, part: Part = WHOLE) -> tuple[jax.Array, Tree]:
        """On all the rows, holding one chunk's activations at a time. Its parts add up to it."""
        return self._mean(
            lambda fn: gradients.value_and_grad(fn, params, params),
            (vectors.scalar(0, params), vectors.zeros(params)),
            self.form.chunk_size,
            part=part,
        )

    def mean_of(self, measure: Callable[[ValueFn], Tree], params: Tree) -> Tree:
        """Something like the params and linear in the loss, as a derivative is, on all rows."""
        return self._mean(measure, vectors.zeros(params), self.form.chunk_size)

    def apart_from_rows(self, point: Tree) -> jax.Array:
        """The part of the loss that the groups of the probe do not show."""
        count, found = self.rows.count, self.form.split
        if found is None:
            if self.probe.count:
                return vectors.scalar(0, point)
            return self._evaluate(point, self.rows.chunk(0, self.rows.per_shard), count, 0)[0]
        inputs = self._inputs(point, self.rows.shapes(count), 0)
        whole, constants = self.form.graph(count), self.constants[count]
        return split.without_rows(found, whole, constants, self.totals, inputs)

    def on_group(self, batch: Batch, index: jax.Array) -> ValueFn:
        """The rest of the loss, estimated from one group of the probe."""
        size = self.probe.size
        return lambda at: self._evaluate(at, batch, size, index)[0] - self.apart_from_rows(at)

    def through_score(
        self, point: Tree, row: Batch, index: jax.Array, shift: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The estimate from one row if its score were greater by `shift`, and that score."""
        scores = []

        def on_score(score: jax.Array) -> jax.Array:
            scores.append(score.sum())
            return lax.stop_gradient(score) + shift.astype(score.dtype)

        return self._evaluate(point, row, 1, index, on_score)[0], scores[0]

    def passes_cross_check(self, params: Tree, value: jax.Array) -> jax.Array:
        """Whether smaller chunks of far-apart rows give `value` too, as they do for a mean."""

        def evaluate(fn: ValueFn) -> jax.Array:
            """A chunk's loss, and the size of what is rounded in it: the loss and the params."""
            value, grad = gradients.value_and_grad(fn, params, params)
            moved = vectors.dot(*jax.tree.map(jnp.abs, (grad, vectors.widen(params))))
            return jnp.stack([value, CROSS_ROUNDINGS * jnp.abs(value) + PARAM_ROUNDINGS * moved])

        size = form.cross_size(self.rows, self.form.chunk_size)
        other, rounded = self._mean(evaluate, vectors.scalar(np.zeros(2), params), size, True)
        other, whole = penalised(self.constraints, params, other), self.form.graph(self.rows.count)
        eps = max(float(jnp.finfo(x.dtype).eps) for x in (value, whole.types[whole.outputs[0]]))
        return jnp.abs(other - value) <= eps * jnp.fmax(rounded, CROSS_ROUNDINGS * jnp.abs(value))

    def _mean(
        self,
        measure: Callable[[ValueFn], Tree],
        zero: Tree,
        chunk_size: int,
        strided: bool = False,
        part: Part = WHOLE,
    ) -> Tree:
        """The mean over chunks of `measure(the chunk's estimate)`, each weighted by its rows."""
        rows = self.rows
        chunks, size, rest = form.partition(rows, chunk_size)

        def evaluate(index: chex.Numeric, length: int) -> Tree:
            if strided and length == size:
                spread = np.tile(np.arange(size, dtype=np.uint32) * chunks, rows.shards)
                batch = rows.take(spread + jnp.uint32(index))
            else:
                batch = rows.chunk(index * size, length)
            term = measure(lambda at: self._evaluate(at, batch, length * rows.shards, index)[0])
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

    def _inputs(self, point: Tree, batch: Batch, index: chex.Numeric) -> Tree:
        key = jax.random.fold_in(self.key, index) if self.takes_key else self.key
        return self.unpack(point) if self.unpack else point, batch, key, self.args

    def _evaluate(
        self,
        point: Tree,
        batch: Batch,
        size: int,
        index: chex.Numeric,
        on_score: Callable[[jax.Array], jax.Array] | None = None,
    ) -> tuple[jax.Array, Values]:
        """The estimate from `batch`, which has `size` rows, and the batch's own totals."""
        inputs = self._inputs(point, batch, index)
        count, part = self.rows.count, self.form.graph(size)
        if self.form.split is None:
            return part(self.constants[size], inputs)[0], []
        whole, constants = self.form.graph(count), self.constants[count]
        return split.estimate(
            self.form.split, whole, part, count / size, constants, self.totals, inputs, on_score
        )


def chunk_rows(params: optax.Params, rows: Rows, chunk_size: int | None) -> int:
    if chunk_size is None:
        return rows.round_up(rows.default_chunk_size(sum(map(np.size, jax.tree.leaves(params)))))
    return rows.round_up(arguments.static_size("chunk_size", chunk_size))


def exact_chunk_rows(chunk: int, rows: Rows, parameters: int) -> int:
    """At most `chunk` rows, and few enough for a gradient that is right along its flattest axis."""
    long, short = (size * rows.shards for size in SUM_ROWS)
    helps = parameters <= probes.DENSE_PARAMETERS and jax.default_backend() == "cpu"
    return min(chunk, short) if helps and rows.count > long else chunk


def define(
    loss: Loss, params: optax.Params, rows: Rows, key: chex.PRNGKey, sizes: form.Sizes
) -> Objective:
    """Read `loss` as it is now."""
    mesh = meshes.auto_mesh((params, rows, loss.arrays))
    trace = functools.cache(lambda size: loss.trace(params, rows.shapes(size), key, mesh))
    refuted = functools.partial(numeric_check.refutes, loss, params, rows, key)
    chosen, constants = form.choose(
        trace, rows, sizes, split.leaves(params, rows.shapes(1)), refuted
    )
    return Objective(rows, key, loss.arrays, constants, [], chosen, takes_key=loss.takes_key)


def refusal(objective: Objective) -> ValueError:
    """The error for a loss that had to be evaluated in chunks, and is not their mean."""
    return ValueError(
        f"loss_fn is not a mean over the rows: it {objective.form.doubt}. So chunks of "
        f"{objective.form.chunk_size:,} rows do not add up to it. Write it as a plain, weighted or "
        "masked mean plus a penalty or, if all the rows fit in memory at once, pass "
        f"chunk_size={objective.rows.count}."
    )


def warn_of_doubt(objective: Objective, stacklevel: int) -> None:
    """For a loss that is evaluated in chunks, although no cross-check can be made."""
    warnings.warn(
        f"The full loss is taken as the mean of loss_fn over chunks of "
        f"{objective.form.chunk_size:,} rows. That is the loss on all the data only if it is a "
        f"plain mean, which does not show: it {objective.form.doubt}.",
        stacklevel=stacklevel,
    )


@jax.custom_jvp
def full_value(objective: Objective, point: Tree) -> jax.Array:
    """The loss on all the rows. Its gradient for the `point` takes one chunk's memory."""
    return _evaluate_all(objective, point)[0]


@functools.partial(full_value.defjvp, symbolic_zeros=True)
def _full_value_and_change(inputs: Tree, changes: Tree) -> tuple[jax.Array, jax.Array]:
    objective, point = inputs
    value, grad = _evaluate_all(objective, point)
    pairs = zip(*map(jax.tree.leaves, (grad, changes[1])), strict=True)
    terms = [jnp.sum(g * x.astype(g.dtype)) for g, x in pairs if moves(x)]
    if moving := moving_leaves(changes[0]):
        evaluate = lambda leaves: _evaluate_all(with_leaves(objective, leaves), point)[0]
        leaves = jax.tree.leaves(objective)
        terms.append(jax.jvp(evaluate, ({i: leaves[i] for i in moving},), (moving,))[1])
    return value, sum((x.astype(value.dtype) for x in terms), jnp.zeros_like(value))


def _evaluate_all(objective: Objective, point: Tree) -> tuple[jax.Array, Tree]:
    def evaluate(objective: Objective, point: Tree) -> tuple[jax.Array, Tree]:
        ready = objective if objective.totals else objective.with_totals(point)
        return ready.value_and_grad(point)

    return meshes.with_auto_axes(evaluate, objective, point, like=(0.0, point))


def moves(change: object) -> bool:
    return not isinstance(change, SymbolicZero)


def moving_leaves(changes: Objective) -> dict[int, jax.Array]:
    """The tangents that are not zero, by their index among the leaves."""
    return {i: x for i, x in enumerate(jax.tree.leaves(changes)) if moves(x)}


def with_leaves(objective: Objective, leaves: dict[int, jax.Array]) -> Objective:
    old, structure = jax.tree.flatten(objective)
    return jax.tree.unflatten(structure, (leaves.get(i, x) for i, x in enumerate(old)))
