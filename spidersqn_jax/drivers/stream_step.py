"""The compiled programs of `minimize_stream`: one step, and the estimates at a point."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.data import meshes
from spidersqn_jax.data.keys import Seed
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.drivers.adapter import Adapter
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.problem.programs import program
from spidersqn_jax.transforms import gradients, linalg, vectors
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

# The history has this many entries for each doubling of the steps, and room for 2**31 steps.
ENTRIES_PER_DOUBLING = 4
HISTORY_SIZE = 128


class StreamState(NamedTuple):
    """What the device holds of a run."""

    params: optax.Params
    state: optax.OptState
    steps: jax.Array
    skipped: jax.Array
    second_looks: jax.Array  # the optimizer's own evaluations of a batch
    history: jax.Array  # rows of: steps so far, batches averaged, mean loss, mean gradient's norm
    mean_grad: optax.Updates  # for the newest row


class Estimate(NamedTuple):
    """Means over the batches that were finite."""

    batches: jax.Array
    value: jax.Array
    grad: optax.Updates


class _Inputs(NamedTuple):
    """The loss, and what it reads besides the params and the batch."""

    graph: Graph
    constants: Values
    seed: Seed
    args: list[Tree]


class _Programs(NamedTuple):
    step: Callable[[StreamState, Batch, _Inputs], tuple[StreamState, jax.Array]]
    include: Callable[[Estimate, optax.Params, int, Batch, _Inputs], Estimate]


class Stepper:
    """Runs the programs. The loss is read when the first batch of each shape comes."""

    def __init__(
        self, loss: Loss, adapter: Adapter, params: optax.Params, key: chex.PRNGKey
    ) -> None:
        self._loss, self._adapter, self._params, self._key = loss, adapter, params, key
        self._args = meshes.settle(loss.arrays, None)
        self._read: dict[tuple[object, ...], tuple[_Programs, _Inputs]] = {}

    def start(self, state: optax.OptState | None) -> StreamState:
        """A run in buffers of its own, since each step takes over those of the last."""
        params, zero = self._params, jnp.int32(0)
        state = self._adapter.optimizer.init(params) if state is None else state
        history = jnp.zeros((HISTORY_SIZE, 4), vectors.scalar_dtype(params))
        run = StreamState(params, state, zero, zero, zero, history, vectors.zeros(params))
        return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), run)

    def step(self, run: StreamState, batch: Batch) -> tuple[StreamState, jax.Array]:
        """The run after one more batch, and the newest row of its history."""
        programs, inputs = self._for(batch)
        return programs.step(run, batch, inputs)

    def estimate(self, params: optax.Params, batches: Iterable[Batch]) -> Estimate:
        """The loss and its gradient at `params`, on `batches`."""
        mean = Estimate(vectors.scalar(0, params), vectors.scalar(0, params), vectors.zeros(params))
        for index, batch in enumerate(batches):
            programs, inputs = self._for(batch)
            mean = jax.block_until_ready(programs.include(mean, params, index, batch, inputs))
        return mean

    def _for(self, batch: Batch) -> tuple[_Programs, _Inputs]:
        leaves, structure = jax.tree.flatten(batch)
        layout = structure, *((x.shape, x.dtype, meshes.is_spread(x)) for x in leaves)
        if layout not in self._read:
            mesh = meshes.auto_mesh((self._params, batch, self._args))
            graph, constants = self._loss.trace(self._params, batch, self._key, mesh)
            inputs = _Inputs(graph, meshes.settle(constants, None), Seed.of(self._key), self._args)
            self._read[layout] = _programs(graph, self._adapter, self._loss.takes_key), inputs
        return self._read[layout]


@functools.lru_cache(maxsize=16)
def _programs(graph: Graph, adapter: Adapter, takes_key: bool) -> _Programs:
    """JAX keeps a program as long as its function lives, so this cache decides for how long."""

    def on_batch(params: Tree, index: chex.Numeric, batch: Batch, inputs: _Inputs) -> ValueFn:
        key = lambda: jax.random.fold_in(inputs.seed.key, index) if takes_key else inputs.seed.key
        value_fn = lambda at: inputs.graph(inputs.constants, (at, batch, key(), inputs.args))[0]
        return gradients.unmasked(value_fn, params)

    def step(run: StreamState, *rest: Tree) -> tuple[StreamState, jax.Array]:
        return _step(adapter, run, on_batch(run.params, run.steps, *rest))

    def include(mean: Estimate, params: Tree, index: jax.Array, *rest: Tree) -> Estimate:
        # The steps take the keys from 0 up.
        value, grad = gradients.value_and_grad(on_batch(params, ~index, *rest), params, params)
        return _include(mean, value, grad, _finite((value, grad)))

    auto, afresh = meshes.with_auto_axes, graph.rules is not None
    return _Programs(
        program(lambda run, *rest: auto(step, run, *rest, like=(run, 0.0)), (0,), afresh),
        program(lambda mean, *rest: auto(include, mean, *rest, like=mean), (), afresh),
    )


def _step(adapter: Adapter, run: StreamState, value_fn: ValueFn) -> tuple[StreamState, jax.Array]:
    with linalg.full_precision():
        value, grads = jax.value_and_grad(value_fn)(run.params)
    updates, state = adapter.update(run.params, run.state, value, grads, value_fn)
    params = optax.apply_updates(run.params, updates)
    finite, looks = _finite((value, grads)), run.second_looks + adapter.evaluations(state)
    skip = adapter.skipped(run.state, state)
    if skip is None:
        skip = ~(finite & _finite(params))
        params, state = optax.tree.where(skip, (run.params, run.state), (params, state))

    steps = optax.safe_increment(run.steps)
    slot = (ENTRIES_PER_DOUBLING * jnp.log2(vectors.scalar(steps, params))).astype(jnp.int32)
    _, averaged, mean_value, _ = run.history[slot]
    mean = _include(Estimate(averaged, mean_value, run.mean_grad), value, grads, finite)
    row = jnp.array([steps, mean.batches, mean.value, vectors.norm(mean.grad)], run.history.dtype)
    history = run.history.at[slot].set(row)
    return StreamState(params, state, steps, run.skipped + skip, looks, history, mean.grad), row


def _include(mean: Estimate, value: jax.Array, grad: Tree, finite: jax.Array) -> Estimate:
    old, rate = (mean.value, mean.grad), 1 / (mean.batches + 1)
    new = vectors.cast_like((value, grad), old)
    moved = vectors.add_scaled(old, rate, optax.tree.sub(new, old))
    moved = optax.tree.where(mean.batches > 0, moved, new)
    return Estimate(mean.batches + finite, *optax.tree.where(finite, moved, old))


def _finite(tree: Tree) -> jax.Array:
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
