"""The optimizers that we are measured against, each run to the same gradient norm."""

from collections.abc import Callable
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

from benchmarks.problems import Problem

TOL = 1e-4


def scipy_lbfgs(
    value_and_grad: Callable[[np.ndarray], Any], start: np.ndarray, cap: int
) -> list[tuple[float, float]]:
    """The loss and gradient norm at each evaluation of L-BFGS-B, until the norm is at most TOL."""
    trace = []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x.reshape(start.shape))
        grad = np.asarray(grad, float).ravel()
        trace.append((float(value), float(np.linalg.norm(grad))))
        if trace[-1][1] <= TOL or len(trace) == cap:
            raise StopIteration
        return trace[-1][0], grad

    try:
        options = {"ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            evaluate, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
    except StopIteration:
        return trace
    return trace


def scipy_passes(problem: Problem, cap: int) -> tuple[int, float]:
    """The passes and final loss of L-BFGS-B in float64, which suits it best."""
    with jax.enable_x64(True):
        widen = lambda x: jnp.asarray(x, float if x.dtype.kind == "f" else None)
        data = jax.tree.map(widen, problem.data)
        evaluate = jax.jit(jax.value_and_grad(problem.loss))
        trace = scipy_lbfgs(lambda x: evaluate(x, data), problem.start, cap)
    return len(trace) if trace[-1][1] <= TOL else cap, np.nanmin([value for value, _ in trace])


def optax_lbfgs(loss: Callable[..., Any], params: Any, data: Any, cap: Any = 2000) -> Any:
    """The loop of Optax's own L-BFGS example. Returns the params and the iterations."""
    optimizer = optax.lbfgs()
    value_fn = lambda p: loss(p, data)
    value_and_grad = optax.value_and_grad_from_state(value_fn)

    def step(carry: Any) -> Any:
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        return optax.apply_updates(params, updates), state

    def unfinished(carry: Any) -> jax.Array:
        count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < cap) & (optax.tree.norm(grad) > TOL))

    params, state = jax.lax.while_loop(unfinished, step, (params, optimizer.init(params)))
    return params, optax.tree.get(state, "count")


def optimistix_lbfgs(loss: Callable[..., Any], params: Any, data: Any, steps: int) -> Any:
    """Optimistix's L-BFGS, stepped by hand because it has no test on the gradient."""
    solver = optimistix.LBFGS(rtol=0.0, atol=0.0)
    fn = lambda p, data: (loss(p, data), None)
    scalar = jax.ShapeDtypeStruct((), jnp.float32)
    first = solver.init(fn, params, data, {}, scalar, None, frozenset())
    arrays, static = equinox.partition(first, equinox.is_array)

    def step(carry: Any) -> Any:
        params, arrays, count = carry
        state = equinox.combine(arrays, static)
        params, state, _ = solver.step(fn, params, data, {}, state, frozenset())
        return params, equinox.filter(state, equinox.is_array), count + 1

    def unfinished(carry: Any) -> jax.Array:
        _, state, count = carry
        return (count == 0) | ((count < steps) & (optax.tree.norm(state.f_info.grad) > TOL))

    params, _, count = jax.lax.while_loop(unfinished, step, (params, arrays, 0))
    return params, count
