"""`prepare_step`: the arguments of `update`, for a training loop of the user's."""

import functools
from collections.abc import Sequence

import chex
import jax
import optax

from spidersqn_jax.data.rows import Batch, Rows, checked_batch, rows_of
from spidersqn_jax.drivers import options
from spidersqn_jax.drivers.problem import form, objective
from spidersqn_jax.drivers.problem.loss import FORMS, Loss, LossFn, bind
from spidersqn_jax.transforms import gradients
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree


def prepare_step(
    loss_fn: LossFn,
    params: Tree,
    batch: Batch,
    data: Tree = None,
    *,
    args: Sequence[object] = (),
    key: chex.PRNGKey | None = None,
    chunk_size: int | None = None,
) -> tuple[Tree, dict[str, Tree]]:
    """The batch gradient and the extra arguments of `update`, built so that they cannot mismatch.

    Both gradients of the step get the same batch and key, and full-precision matrix products.
    Leaves that `optax.masked` or `optax.partition` hide from the optimizer are put back.

    Args:
        loss_fn: As for `minimize`.
        params: The current params.
        batch: This step's examples.
        data: All the examples. The online methods and `sdlbfgs` do without.
        args: Further arguments of the loss, as for `minimize`.
        key: This step's random key, for a loss that takes one. The full loss has a fixed key.
        chunk_size: Rows in one piece of the full gradient; see `minimize`.

    Returns:
        `grads`, and a dict with `value_fn`, which is the loss on `batch`. Given `data`, it also
        has `full_value_fn`, which is the loss on that, and `batch_fraction`.

    Examples:
        >>> data = sq.datasets.synthetic(1000, 20)
        >>> batch = jax.tree.map(lambda x: x[:100], data)
        >>> params, opt = jnp.zeros(20), sq.spider_sqn(0.1, refresh_period=10)
        >>> grads, extra = sq.prepare_step(sq.losses.sigmoid_svm, params, batch, data)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extra)
        >>> params = optax.apply_updates(params, updates)
    """
    point = options.check_params(params)
    loss = bind(loss_fn, args, point)
    if loss.takes_key != (key is not None):
        raise TypeError(f"Pass key if, and only if, the loss takes one. {FORMS}")
    batch = checked_batch(batch)
    value_fn = gradients.unmasked(lambda at: loss(at, batch, key, loss.arrays), params)
    extra: dict[str, Tree] = {"value_fn": value_fn}
    if data is not None:
        rows = rows_of(data)
        extra["full_value_fn"] = _on_all_rows(loss, point, rows, chunk_size)
        extra["batch_fraction"] = min(1.0, rows_of(batch, "batch").count / rows.count)
    return jax.grad(value_fn)(params), extra


def _on_all_rows(loss: Loss, params: optax.Params, rows: Rows, chunk_size: int | None) -> ValueFn:
    # One key at every step, so that the full losses at two points can be compared.
    key, chunk = jax.random.key(0), objective.chunk_rows(params, rows, chunk_size)
    if chunk == rows.count or jax.sharding.get_abstract_mesh().manual_axes:
        whole = lambda at: loss(
            at, rows.chunk(0, rows.per_shard), jax.random.fold_in(key, 0), loss.arrays
        )
        return gradients.unmasked(whole, params)
    full = objective.define(loss, params, rows, key, form.Sizes(rows.count, chunk, False, False))
    if full.form.refused:
        raise objective.refusal(full)
    if full.form.doubt:
        objective.warn_of_doubt(full, stacklevel=4)
    return gradients.unmasked(functools.partial(objective.full_value, full), params)
