"""A user's loss, evaluated on a batch or, in chunks, on all the rows."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spidersqn_jax.drivers.sampling import Rows, rows_of
from spidersqn_jax.transforms import arguments, gradients, vectors
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

LossFn = Callable[..., Any]

# The test for a sum evaluates this many rows of each shard once, twice and three times over.
PROBE_ROWS = 2
PROBE_COPIES = (1, 2, 3)


def takes_key(loss_fn: LossFn) -> bool:
    """Whether the loss is `loss_fn(params, batch, key)`, by a third argument with no default."""
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function loss_fn(params, batch), not {loss_fn!r}.")
    try:
        parameters = inspect.signature(loss_fn).parameters.values()
    except ValueError:
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 2 and positional[2].default is inspect.Parameter.empty


def on_batch(loss_fn: LossFn, params: Tree, batch: Tree, key: Any, index: Any = None) -> ValueFn:
    """The loss on `batch` as a function of the params alone, with one key however often called."""
    keys: tuple[Any, ...] = ()
    if takes_key(loss_fn):
        keys = (key if index is None else jax.random.fold_in(key, index),)

    def value_fn(point: Tree) -> jax.Array:
        # Differences of gradients need every digit, which GPUs and TPUs drop by default.
        with jax.default_matmul_precision("highest"):
            value = loss_fn(point, batch, *keys)
        gradients.check_scalar(value)
        return value

    return gradients.unmasked(value_fn, params)


def on_all_rows(loss_fn: LossFn, params: Tree, rows: Rows, key: Any, chunk_size: int) -> ValueFn:
    """The loss on all the rows. Its gradient holds one chunk's activations at a time."""

    def value_fn(point: Tree) -> jax.Array:
        value, grad = full_value_and_grad(loss_fn, lax.stop_gradient(point), rows, key, chunk_size)
        # The second term is zero, and gives the sum the gradient that is already known.
        shift = jax.tree.map(lambda x: x - lax.stop_gradient(x), vectors.widen(point))
        return lax.stop_gradient(value) + optax.tree.sum(
            optax.tree.mul(lax.stop_gradient(grad), shift)
        )

    return gradients.unmasked(value_fn, params)


def full_value_and_grad(
    loss_fn: LossFn, params: Tree, rows: Rows, key: Any, chunk_size: int
) -> tuple[jax.Array, Tree]:
    """The mean over chunks, each weighted by its rows. A given key always gives one function."""
    size = rows.round_up(chunk_size) // rows.shards
    chunks, remainder = divmod(rows.per_shard, size)

    def evaluate(index: Any, length: int) -> tuple[jax.Array, Tree]:
        value_fn = on_batch(loss_fn, params, rows.chunk(index * size, length), key, index)
        term = gradients.value_and_grad(value_fn, params, params)
        return vectors.scale(length / rows.per_shard, term)

    def add(index: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        # Kahan's summation, so that the rounding error does not grow with the rows.
        total, lost = carry
        term = jax.tree.map(jnp.add, evaluate(index, size), lost)
        new = jax.tree.map(jnp.add, total, term)
        return new, jax.tree.map(lambda t, n, o: t - (n - o), term, new, total)

    if size == rows.per_shard:
        return evaluate(0, size)
    nothing = vectors.scalar(0, params), vectors.zeros(params)
    tail = evaluate(chunks, remainder) if remainder else nothing
    return lax.fori_loop(0, chunks, add, (tail, nothing))[0]


def probe_rows(rows: Rows) -> int:
    """The rows that `sums_over_rows` shows the loss."""
    return sum(PROBE_COPIES) * min(PROBE_ROWS, rows.per_shard) * rows.shards


def sums_over_rows(loss_fn: LossFn, params: Tree, rows: Rows, key: Any) -> jax.Array:
    """Whether each further copy of a few rows adds the same amount to the loss.

    Copies leave a mean unchanged, whatever penalty is added to it.
    """
    size = min(PROBE_ROWS, rows.per_shard)
    batches = (
        rows.take(np.tile(np.arange(size, dtype=np.uint32), rows.shards * n)) for n in PROBE_COPIES
    )
    once, twice, thrice = (on_batch(loss_fn, params, batch, key)(params) for batch in batches)
    growth = jnp.abs(twice - once)
    beyond_rounding = growth > 16 * jnp.finfo(jnp.result_type(once)).eps * jnp.abs(once)
    return beyond_rounding & (jnp.abs((thrice - twice) - (twice - once)) < 0.01 * growth)


def prepare_step(
    loss_fn: LossFn,
    params: Tree,
    batch: Tree,
    data: Tree = None,
    *,
    key: jax.Array | None = None,
    chunk_size: int | None = None,
) -> tuple[Tree, dict[str, Any]]:
    """The batch gradient and the extra arguments of `update`, built so that they cannot mismatch.

    Both gradients of the step get the same batch and key, and full-precision matrix products.
    Leaves that `optax.masked` or `optax.partition` hide from the optimizer are put back.

    Args:
        loss_fn: `loss_fn(params, batch)`, a mean over the batch; or `loss_fn(params, batch, key)`.
        params: The current params.
        batch: This step's examples.
        data: All the examples. The online methods and `sdlbfgs` do without.
        key: This step's random key, for a loss that takes one. The full loss has a fixed key.
        chunk_size: Rows in one piece of the full gradient; see `minimize`.

    Returns:
        `grads`, and a dict with `value_fn` and, given `data`, `full_value_fn` and
        `batch_fraction`.

    Examples:
        >>> data = sq.datasets.synthetic(1000, 20)
        >>> batch = jax.tree.map(lambda x: x[:100], data)
        >>> params, opt = jnp.zeros(20), sq.spider_sqn(0.1, refresh_period=10)
        >>> grads, extra = sq.prepare_step(sq.losses.sigmoid_svm, params, batch, data)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extra)
        >>> params = optax.apply_updates(params, updates)
    """
    if takes_key(loss_fn) != (key is not None):
        raise TypeError(
            "Pass key if, and only if, the loss is loss_fn(params, batch, key), where the third "
            "argument has no default."
        )
    arguments.check_params(params)
    extra: dict[str, Any] = {"value_fn": on_batch(loss_fn, params, batch, key)}
    if data is not None:
        rows = rows_of(data)
        size = choose_chunk_size(params, rows, chunk_size)
        # One key at every step, so that the full losses at two points can be compared.
        extra["full_value_fn"] = on_all_rows(loss_fn, params, rows, jax.random.key(0), size)
        extra["batch_fraction"] = min(1.0, rows_of(batch).count / rows.count)
    return jax.grad(extra["value_fn"])(params), extra


def choose_chunk_size(params: Tree, rows: Rows, chunk_size: int | None) -> int:
    if chunk_size is None:
        return rows.default_chunk_size(sum(map(np.size, jax.tree.leaves(params))))
    return arguments.static_size("chunk_size", chunk_size)
