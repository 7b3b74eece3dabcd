"""The optimizers that we are measured against, each run to the same gradient norm."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
import scipy.sparse
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from benchmarks.problems import Problem
from benchmarks.timing import race, timed

TOL = 1e-4
ADAM_RATES, ADAM_PASSES, ADAM_BATCH = (0.003, 0.03, 0.3), 50, 512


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


def scikit_learn_fit(solver: str, data: Any, decay: float, iterations: Any) -> np.ndarray:
    """The weights of a logistic regression with `decay` times their squared norm as its penalty."""
    options = {"fit_intercept": False, "tol": 1e-12, "max_iter": iterations, "random_state": 0}
    model = LogisticRegression(C=1 / (2 * decay * len(data[1])), solver=solver, **options)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(*data).coef_.T.squeeze()


def fewest_iterations(solver: str, data: Any, decay: float, patience: float) -> int | None:
    """Those that reach TOL, to within a tenth, or None if they take over `patience` seconds."""
    (x, y), failing, enough = data, 0, None
    while enough is None or enough - failing > max(1, enough // 10):
        count = max(2, 2 * failing) if enough is None else (failing + enough) // 2
        seconds, w = timed(lambda: scikit_learn_fit(solver, data, decay, count))
        w = w.astype(x.dtype)
        slopes = (
            softmax(x @ w, 1) - np.eye(w.shape[1])[y] if w.ndim == 2 else -y * expit(-y * (x @ w))
        )
        if np.linalg.norm(x.T @ slopes.astype(x.dtype) / len(y) + 2 * decay * w) <= TOL:
            enough = count
        elif seconds > patience or count > 2000:
            return None
        else:
            failing = count
    return enough


def scikit_learn(solver: str, data: Any, decay: float, patience: float) -> float | None:
    """Their time, on dense or CSR features, whichever is faster."""
    forms = [data]
    if np.count_nonzero(data[0]) < data[0].size / 4:
        forms.append((scipy.sparse.csr_matrix(data[0]), data[1]))
        forms.sort(key=lambda form: timed(lambda: scikit_learn_fit(solver, form, decay, 2))[0])
    count = fewest_iterations(solver, forms[0], decay, patience)
    return count and race(lambda: scikit_learn_fit(solver, forms[0], decay, count), rounds=2)[0]


def adam(
    loss: Callable[..., Any],
    params: Any,
    data: Any,
    rate: Any,
    state: Any = None,
    passes: Any = (0, ADAM_PASSES),
) -> Any:
    """The params and state after this stretch of the `passes` of Adam with a cosine decay."""
    per_pass = len(data[1]) // ADAM_BATCH
    optimizer = optax.adam(lambda k: rate * (1 + jnp.cos(jnp.pi * k / per_pass / ADAM_PASSES)) / 2)

    def step(k: Any, carry: Any) -> Any:
        rows = jax.random.randint(jax.random.key(k), ADAM_BATCH, 0, len(data[1]))
        grads = jax.grad(loss)(carry[0], (data[0][rows], data[1][rows]))
        updates, state = optimizer.update(grads, carry[1])
        return optax.apply_updates(carry[0], updates), state

    carry = params, optimizer.init(params) if state is None else state
    return jax.lax.fori_loop(passes[0] * per_pass, passes[1] * per_pass, step, carry)


def optax_lbfgs_step(loss: Callable[..., Any], data: Any, carry: Any) -> Any:
    """The next params and state."""
    (params, state), value_fn = carry, lambda p: loss(p, data)
    value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
    updates, state = optax.lbfgs().update(
        grad, state, params, value=value, grad=grad, value_fn=value_fn
    )
    return optax.apply_updates(params, updates), state


def optax_lbfgs(loss: Callable[..., Any], params: Any, data: Any, cap: Any = 2000) -> Any:
    """The loop of Optax's own L-BFGS example. Returns the params and the iterations."""
    optimizer, step = optax.lbfgs(), lambda carry: optax_lbfgs_step(loss, data, carry)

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
