"""`prepare_step`: the arguments of `update`, for a training loop of the user's."""

import dataclasses
import functools
from collections.abc import Sequence

import chex
import jax
import optax

from spidersqn_jax.data.devices import suits_host
from spidersqn_jax.data.rows import Batch, Rows, checked_batch, rows_of
from spidersqn_jax.drivers import options
from spidersqn_jax.newton.interfaces import Kind
from spidersqn_jax.problem import form, objective, plans
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.full_value import full_value
from spidersqn_jax.problem.loss import FORMS, Loss, LossFn, bind
from spidersqn_jax.problem.oracle import LossOracle
from spidersqn_jax.problem.penalty import read_penalty
from spidersqn_jax.transforms import backend, complex_params, gradients, linalg, sharing, vectors
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

# On a CPU every step allocates the room for a refresh. The system hands over more than so many
# bytes page by page, each time anew, which can take as long as the step itself.
STEP_BYTES = 2**25


def prepare_step(
    loss_fn: LossFn,
    params: Tree,
    batch: Batch,
    data: Tree = None,
    *,
    args: Sequence[object] = (),
    key: chex.PRNGKey | None = None,
    chunk_size: int | None = None,
    has_aux: bool = False,
) -> tuple[Tree, ...]:
    """The batch gradient and the extra arguments of `update`, built so that they cannot mismatch.

    Both gradients of the step get the same batch and key, and full-precision matrix products.
    Leaves that `optax.masked` or `optax.partition` hide from the optimizer are put back.

    Args:
        loss_fn: As for `minimize`.
        params: The current params.
        batch: This step's examples.
        data: All the examples. The online methods and `sdlbfgs` do without. For a loss that
            has no rows, both this and `batch` are None.
        args: Further arguments of the loss, as for `minimize`.
        key: This step's random key, for a loss that takes one. The full loss has a fixed key.
        chunk_size: Rows in one piece of the full gradient; see `minimize`.
        has_aux: Whether the loss returns `(value, aux)`, such as metrics or batch statistics.

    Returns:
        `grads`, and a dict. Its `value_fn` is the loss on `batch`, and `value` and `grad` are that
        loss and its gradient at `params`, as Optax's line searches take them. Given `data`, it also
        has `full_value_fn`, which is the loss on that, and `batch_fraction`. With `has_aux`,
        a third result is the `aux` of this batch at these params. The gradient of a complex leaf
        is the conjugate of `jax.grad`'s, as Optax's optimizers expect it.

    Examples:
        >>> data = sq.datasets.synthetic(1000, 20)
        >>> batch = jax.tree.map(lambda x: x[:100], data)
        >>> params, opt = jnp.zeros(20), sq.spider_sqn(0.1, refresh_period=10)
        >>> grads, extra = sq.prepare_step(sq.losses.sigmoid_svm, params, batch, data)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extra)
        >>> params = optax.apply_updates(params, updates)
    """
    start = options.check_params(params)
    loss, point = bind(loss_fn, args, start, has_aux), complex_params.to_real(start)
    if loss.takes_key != (key is not None):
        raise TypeError(f"Pass key if, and only if, the loss takes one. {FORMS}")
    batch, params = checked_batch(batch), point if loss.complex_leaves else params
    same_key = lambda: None if key is None else jax.random.clone(key)  # reused on purpose
    on_batch = lambda at: loss.with_aux(at, batch, same_key(), loss.arrays)
    of_given = lambda fn: gradients.composed(fn, complex_params.to_real)
    value_fn = gradients.unmasked(lambda at: on_batch(at)[0], params)
    extra: dict[str, Tree] = {"value_fn": gradients.ignoring_ours(of_given(value_fn))}
    if data is not None or batch is None:
        rows = rows_of(data, beside=params)
        batch_rows = rows.count if data is None else rows_of(batch, "batch").count
        share = min(1.0, batch_rows / rows.count)
        # Only an optimizer that measures curvature asks for it, and so pays for reading the loss.
        oracle = functools.partial(_oracle, loss, point, rows, chunk_size)
        full = of_given(_on_all_rows(loss, point, rows, chunk_size, batch_rows))
        extra["full_value_fn"] = gradients.FullValue(full, sharing.note(rows), oracle)
        extra["batch_fraction"] = share
    with linalg.full_precision():
        (extra["value"], aux), grads = jax.value_and_grad(on_batch, has_aux=True)(params)
    extra["grad"] = grads = complex_params.to_complex(grads, loss.complex_leaves)
    return (grads, extra, aux) if has_aux else (grads, extra)


def _on_all_rows(
    loss: Loss, params: optax.Params, rows: Rows, chunk_size: int | None, batch_rows: int
) -> ValueFn:
    # One key at every step, so that the full losses at two points can be compared.
    key, sizes = options.check_key(None), objective.sizes_for(loss, params, rows, chunk_size, False)
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if sizes.quick_chunk and rows.device.is_host and backend.is_tracing() and not manual:
        sizes = _for_steps(sizes, loss, params, rows, batch_rows)
    if manual or min(sizes.chunk, sizes.quick_chunk or sizes.chunk) == rows.count:
        whole = lambda at: loss(
            at, rows.chunk(0, rows.per_shard), jax.random.fold_in(key, 0), loss.arrays
        )
        return gradients.unmasked(whole, params)
    full = _define(loss, params, rows, sizes)
    return gradients.unmasked(functools.partial(full_value, full), params)


def _for_steps(
    sizes: form.Sizes, loss: Loss, params: optax.Params, rows: Rows, batch_rows: int
) -> form.Sizes:
    """With chunks within `STEP_BYTES`, or like a batch, whose kernels XLA then compiles once."""
    whole = loss.on_all_rows(params, rows, options.check_key(None))[0]
    batches = max(1, STEP_BYTES * rows.count // max(1, form.bytes_made(whole)) // batch_rows)
    most = min(sizes.quick_chunk or rows.count, max(2, batches * batch_rows))
    return dataclasses.replace(sizes, quick_chunk=rows.even_chunk_size(most))


def _oracle(
    loss: Loss,
    params: optax.Params,
    rows: Rows,
    chunk_size: int | None,
    seen: optax.Params,
    constraints: Constraints | None,
    kinds: tuple[Kind, ...],
) -> LossOracle:
    """For an optimizer that has `seen` these params, from which some leaves may be masked out."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        raise ValueError(
            "auto_spider_sqn(measure_curvature=True) does not work in a loop of your own inside "
            "shard_map. Call minimize there, or shard the data and leave shard_map out."
        )
    sizes = objective.sizes_for(loss, params, rows, chunk_size, exact=True)
    model = plans.Variables(vectors.shapes(seen), constraints is not None, kinds)
    sizes = dataclasses.replace(sizes, model=model)
    problem = dataclasses.replace(_define(loss, params, rows, sizes), constraints=constraints)
    if len(jax.tree.leaves(seen)) < len(jax.tree.leaves(params)):
        problem = dataclasses.replace(problem, unpack=gradients.unmasked(lambda x: x, params))
    # A cached program would keep a host array or the masked leaves alive.
    if rows.on_host or problem.unpack or not suits_host(params, problem):
        return LossOracle(Evaluator(problem, on_host=False))
    problem = dataclasses.replace(
        problem, constraints=backend.to_host(read_penalty(constraints, params))
    )
    return LossOracle(Evaluator(problem, on_host=True))


def _define(loss: Loss, params: optax.Params, rows: Rows, sizes: form.Sizes) -> objective.Objective:
    sizes = dataclasses.replace(sizes, cross_checked=False)
    full = objective.define(loss, params, rows, options.check_key(None), sizes)
    if full.form.refused:
        raise objective.refusal(full)
    return full
