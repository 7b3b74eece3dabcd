"""Small networks that are fitted to many digits: each solver's error after the same time."""

import contextlib
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy.linalg import LinAlgError, cho_factor, cho_solve

import spidersqn_jax as sq
from benchmarks.report import publish
from benchmarks.timing import alone

SECONDS = 30
Field = Callable[[jax.Array], jax.Array]


class Case(NamedTuple):
    """A tanh network is to have the same image under the `operator` as `truth`, on a square."""

    truth: Field
    operator: Callable[[Field, jax.Array], jax.Array] | None  # None fits the values themselves
    widths: tuple[int, ...]
    rows: int = 2000
    x64: bool = True
    noise: float = 0.0


def _laplacian(f: Field, x: jax.Array) -> jax.Array:
    return jnp.trace(jax.jacfwd(jax.jacfwd(f))(x))


def _reaction(f: Field, x: jax.Array) -> jax.Array:
    return jax.grad(f)(x)[1] - 0.05 * jax.jacfwd(jax.grad(f))(x)[0, 0] - f(x) * (1 - f(x))


def _waves(x: jax.Array) -> jax.Array:
    return jnp.sin(3 * x[0]) * jnp.cos(2 * x[1])


def _front(x: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(6 * x[0] - 2 * x[1])


def _ripples(x: jax.Array) -> jax.Array:
    return jnp.cos(4 * x @ x) * jnp.exp(x[0] / 2)


CASES = {
    "Poisson's equation": Case(_waves, _laplacian, (24, 24)),
    "The same in float32": Case(_waves, _laplacian, (24, 24), x64=False),
    "The same, wider": Case(_waves, _laplacian, (40, 40, 40)),
    "Fisher's equation": Case(_front, _reaction, (16, 16, 16)),
    "A surface": Case(_ripples, None, (32, 32), 4000),
    "The same, more points": Case(_ripples, None, (32, 32), 100_000),
    "The same with noise, in float32": Case(_ripples, None, (32, 32), 20_000, False, 0.3),
}


def _network(layers: Any) -> Field:
    def field(x: jax.Array) -> jax.Array:
        for w, b in layers[:-1]:
            x = jnp.tanh(x @ w + b)
        return (x @ layers[-1][0] + layers[-1][1])[0]

    return field


class Problem:
    """Each of its `terms` is a row's residual, and the rows. The second is any boundary's."""

    def __init__(self, case: Case) -> None:
        rng, operator = np.random.default_rng(0), case.operator or (lambda f, x: f(x))
        sides = itertools.pairwise((2, *case.widths, 1))
        layers = [(rng.normal(0, (2 / (m + n)) ** 0.5, (m, n)), np.zeros(n)) for m, n in sides]
        x, rim = rng.uniform(-1, 1, (case.rows, 2)), rng.normal(size=(200, 2))
        rim /= np.abs(rim).max(1, keepdims=True)
        y = jax.jit(jax.vmap(lambda x: operator(case.truth, x)))(x)
        self.start, inside, edge = jax.device_put(
            (layers, (x, y + rng.normal(0, case.noise, len(y))), (rim, jax.vmap(case.truth)(rim)))
        )
        self.terms = [(lambda p, row: operator(_network(p), row[0]) - row[1], inside)]
        if case.operator:
            self.terms.append((lambda p, row: 10 * (_network(p)(row[0]) - row[1]), edge))
        self.sets = [rows for _, rows in self.terms]

    def loss(self, params: Any, *sets: Any) -> jax.Array:
        pairs = zip(self.terms, sets, strict=True)
        return sum(jnp.mean(jax.vmap(f, (None, 0))(params, rows) ** 2) for (f, _), rows in pairs)


def _ours(problem: Problem, late: Callable[[], bool]) -> Any:
    (data, *args), stop = problem.sets, lambda at: late()
    fit = sq.minimize(problem.loss, problem.start, data, args=args, max_passes=1e6, callback=stop)
    return fit.params


def _lbfgs(problem: Problem, late: Callable[[], bool]) -> Any:
    opt = optax.lbfgs(memory_size=50)

    @jax.jit
    def step(params: Any, state: Any, sets: Any) -> Any:
        loss = lambda params: problem.loss(params, *sets)
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    carry = problem.start, opt.init(problem.start)
    while not late():
        carry = jax.block_until_ready(step(*carry, problem.sets))
    return carry[0]


def _marquardt(problem: Problem, late: Callable[[], bool]) -> Any:
    point, unravel = ravel_pytree(problem.start)
    loss = jax.jit(lambda point, sets: problem.loss(unravel(point), *sets))

    @jax.jit
    def equations(point: jax.Array, sets: Any) -> Any:
        matrix = grad = 0
        for (residual, _), rows in zip(problem.terms, sets, strict=True):
            of_row = jax.value_and_grad(lambda x, row, f=residual: f(unravel(x), row))
            r, jacobian = jax.vmap(of_row, (None, 0))(point, rows)
            matrix, grad = matrix + jacobian.T @ jacobian / len(r), grad + r @ jacobian / len(r)
        return matrix, grad

    damping, least, eye = 1.0, loss(point, problem.sets), np.eye(len(point), dtype=point.dtype)
    while not late():
        matrix, grad = jax.device_get(equations(point, problem.sets))
        while not late():
            with contextlib.suppress(LinAlgError):
                new = point - cho_solve(cho_factor(matrix + damping * eye), grad)
                if (value := loss(new, problem.sets)) < least:
                    point, least, damping = new, value, damping / 3
                    break
            damping *= 4
    return unravel(point)


def _error(case: Case, solve: Callable[..., Any]) -> tuple[int, float, float]:
    """The params, the error, and the seconds that it took."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", case.x64)
    problem, begun = Problem(case), time.perf_counter()
    params = solve(problem, lambda: time.perf_counter() > begun + SECONDS)
    seconds, x = time.perf_counter() - begun, np.random.default_rng(1).uniform(-1, 1, (4000, 2))
    fitted, truth = jax.vmap(_network(params))(x), jax.vmap(case.truth)(x)
    error = jnp.linalg.norm(fitted - truth) / jnp.linalg.norm(truth)
    return optax.tree.size(params), float(error), seconds


def digits(folder: Path) -> None:
    rows = []
    for name, case in CASES.items():
        (size, error, seconds), *peers = (
            alone(_error, case, x) for x in (_ours, _lbfgs, _marquardt)
        )
        ratios = (f"{float(f'{theirs / error:.2g}'):,g}" for _, theirs, _ in peers)
        rows.append([name, f"{case.rows:,} x {size:,}", f"{error:.0e} in {seconds:.0f} s", *ratios])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Problem", "Rows x params", "Our error", "`optax.lbfgs`", "Levenberg-Marquardt"]
    publish("digits", header, rows)
