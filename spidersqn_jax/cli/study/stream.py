"""The online methods on a stream, which the paper analyses but does not run.

Each batch is used once, and the loss is measured on rows that are held out. This is a loop of its
own because `minimize_stream` cannot be vmapped over a sweep.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import spidersqn_jax as sq
from spidersqn_jax.cli.runs import Run
from spidersqn_jax.cli.study import cells, setup
from spidersqn_jax.cli.study.setup import LOSSES
from spidersqn_jax.data.rows import Batch

Carry = tuple[optax.Params, optax.OptState]
CHECKS, BATCHES_PER_CHECK = 20, 50
# As in the finite-sum study, an epoch has twice as many steps as a refresh has batches.
REFRESH_BATCHES, REFRESH_PERIOD = 32, 64


def run(data: Batch, loss: str, method: str, seeds: int) -> cells.Cell:
    """Run a cell. A seed sets the order of the batches, and the history counts batches."""
    start = setup.start(setup.STREAM, loss, data[0].shape[1])
    batches = np.arange(CHECKS + 1) * BATCHES_PER_CHECK

    def as_run(values: np.ndarray, norms: np.ndarray) -> Run:
        status = sq.Status.MAX_PASSES if np.isfinite(values).all() else sq.Status.NON_FINITE
        history = {"passes": batches, "value": values, "grad_norm": norms}
        best = np.nanargmin(values)
        numbers = float(values[best]), float(norms[best]), float(batches[-1])
        return Run(status.name, *numbers, {key: x.tolist() for key, x in history.items()})

    def run_lanes(seed: int, varied: dict[str, list[float]]) -> list[Run]:
        order = np.random.default_rng(seed).permutation(batches[-1]).reshape(CHECKS, -1)
        arrays = {key: np.array(values, np.float32) for key, values in varied.items()}
        curves = _solve(method, list(LOSSES).index(loss), start, data, order, arrays)
        return list(map(as_run, *jax.device_get(curves)))

    return cells.tune(setup.STREAM, method, seeds, run_lanes)


@functools.partial(jax.jit, static_argnums=0)
def _solve(
    method: str,
    loss: jax.Array,
    start: jax.Array,
    data: Batch,
    order: jax.Array,
    varied: dict[str, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """For each lane, the held-out loss and gradient norm at the start and at each check."""
    loss_fn = lambda params, batch: cells.loss_at(loss, params, batch)
    size = setup.BATCH_SIZE
    held_out = jax.tree.map(lambda x: x[order.size * size :], data)

    def solve(setting: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        opt = getattr(sq, method)(
            refresh_period=REFRESH_PERIOD, refresh_batches=REFRESH_BATCHES, **setting
        )

        def step(carry: Carry, index: jax.Array) -> tuple[Carry, None]:
            params, state = carry
            batch = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * size, size), data)
            grads, extra = sq.prepare_step(loss_fn, params, batch)
            updates, state = opt.update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        def stretch(carry: Carry, indices: jax.Array) -> tuple[Carry, jax.Array]:
            params, state = lax.scan(step, carry, indices)[0]
            return (params, state), sq.eval_params(state, params)

        points = jnp.vstack([start, lax.scan(stretch, (start, opt.init(start)), order)[1]])
        values, grads = jax.vmap(jax.value_and_grad(loss_fn), (0, None))(points, held_out)
        return values, jnp.linalg.norm(grads, axis=1)

    return jax.vmap(solve)(varied)
