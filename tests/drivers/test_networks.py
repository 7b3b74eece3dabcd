"""Marquardt's steps: their matrix against a dense Jacobian, and their fits against the truth."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import spidersqn_jax as sq
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.drivers import tasks
from spidersqn_jax.drivers.solvers import solver_for
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.loss import bind
from spidersqn_jax.problem.oracle import LossOracle
from spidersqn_jax.transforms import backend

slow = pytest.mark.slow
EDGES = np.array([[-1.0], [1.0]])


def network(*widths, dtype=float):
    rng, sides = np.random.default_rng(0), itertools.pairwise(widths)
    layers = [(rng.normal(0, m**-0.5, (m, n)), rng.normal(0, 0.1, n)) for m, n in sides]
    return jax.tree.map(lambda x: x.astype(dtype), layers)


def predict(layers, x):
    for w, b in layers[:-1]:
        x = jnp.tanh(x @ w + b)
    return x @ layers[-1][0] + layers[-1][1]


def wave(x):
    return jnp.sin(3 * x)


def fit_loss(layers, x):
    return jnp.mean((predict(layers, x) - wave(x)) ** 2)


def equation_loss(layers, x, edges):
    """u'' = -9 sin 3x, with u given at both ends."""
    u = lambda t: predict(layers, t[None])[0]
    residuals = jax.vmap(jax.grad(jax.grad(u)))(x[:, 0]) + 9 * wave(x[:, 0])
    return jnp.mean(residuals**2) + 10 * fit_loss(layers, edges)


def points(count):
    return np.linspace(-1, 1, count)[:, None]


def error(layers):
    return float(np.abs(predict(layers, points(333)) - wave(points(333))).max())


def task_of(loss, start, data, args=()):
    solver, chosen = (
        solver_for(sq.auto_spider_sqn(), start),
        tasks.Choices(jax.random.key(0), 9, None),
    )
    return tasks.define(bind(loss, args, start), start, rows_of(data), None, solver, chosen)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("rows", [50, None])
@pytest.mark.slow
def test_the_matrix_and_the_chord_count_every_square(on_host, rows):
    start, x, weights = network(1, 11, 11, 2), points(50), np.linspace(1, 2, 50)

    def loss(layers, batch, edges):
        at, share = batch if rows else (x, weights)
        errors, rim = predict(layers, at) - wave(at), predict(layers, edges)[:, 0]
        fit = jnp.average((first := errors[:, 0]) * first, weights=share)
        fit += jnp.mean(jnp.linalg.norm(errors[:, 1:], axis=1) ** 2) / 2
        return (
            fit + 3 * rim @ rim + jnp.square(layers[0][0]).sum() + (layers[1][1] ** 2.0).sum() + 7
        )

    point, unravel = ravel_pytree(start)

    def residuals(point):
        layers = unravel(point)
        errors = (predict(layers, x) - wave(x)) * np.c_[weights / weights.sum(), [0.01] * 50] ** 0.5
        return ravel_pytree(
            (errors, 3**0.5 * predict(layers, EDGES)[:, 0], layers[0][0], layers[1][1])
        )[0]

    task = task_of(loss, start, rows and (x, weights), (EDGES,))
    oracle = LossOracle(Evaluator(task.objective.packed(start), on_host))
    with backend.on_host(on_host):
        matrix = oracle.gauss_newton(point, np.int32(0))
        value, slope = oracle.chord(point, 1.1 * point, np.int32(0))
    jacobian, there = jax.jit(jax.jacfwd(residuals))(point), residuals(1.1 * point)
    np.testing.assert_allclose(matrix, 2 * jacobian.T @ jacobian, atol=1e-12)
    np.testing.assert_allclose(slope, 2 * there @ jacobian, atol=1e-12)
    np.testing.assert_allclose(value, there @ there + 7)


SPELLINGS = {
    "twice": lambda r: jnp.sum(r() * r()),
    "twice, with a weight": lambda r: jnp.sum(r() * (2 * r())) / 2,
    "einsum": lambda r: jnp.einsum("ij,ij->", r(), r()),
    "vdot": lambda r: jnp.vdot(r(), r()),
    "norm": lambda r: jnp.linalg.norm(r()) ** 2,
    "root of a mean": lambda r: 100 * jnp.sqrt(jnp.mean(r() ** 2)) ** 2,
    "abs": lambda r: jnp.sum(abs(r()) ** 2),
    "modulus": lambda r: jnp.sum(abs(r()[:, 0] + 1j * r()[:, 1]) ** 2),
    "complex norm": lambda r: jnp.linalg.norm(r()[:, 0] + 1j * r()[:, 1]) ** 2,
}


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_sum_of_squares_has_one_matrix_however_it_is_written(name):
    start, x = network(1, 11, 11, 2), points(50)
    residuals = lambda layers, x: jax.nn.softplus(predict(layers, x)) - wave(x) - 1
    loss = lambda layers, x: SPELLINGS[name](lambda: residuals(layers, x))
    point, unravel = ravel_pytree(start)
    oracle = LossOracle(Evaluator(task_of(loss, start, x).objective.packed(start), False))
    flat = lambda point: residuals(unravel(point), x).ravel()
    jacobian, there = jax.jit(jax.jacfwd(flat))(point), flat(1.1 * point)
    matrix, (value, slope) = jax.jit(
        lambda: (oracle.gauss_newton(point, 0), oracle.chord(point, 1.1 * point, 0))
    )()
    np.testing.assert_allclose(matrix, 2 * jacobian.T @ jacobian, atol=1e-10)
    np.testing.assert_allclose([value, *slope], [there @ there, *2 * there @ jacobian], atol=1e-10)


@pytest.mark.parametrize(
    "loss",
    [
        lambda layers, x: jnp.mean((predict(layers, x) - 1) * (predict(layers, x) - 2)),
        lambda layers, x: jax.nn.softplus(predict(layers, x)).mean(),
        lambda layers, x: fit_loss(layers, x) + jnp.abs(layers[0][0]).sum(),
        lambda layers, x: fit_loss(layers, x) + layers[0][0].sum(),
        lambda layers, x, key: fit_loss(layers, x + jax.random.normal(key, x.shape)),
    ],
    ids=["a product", "a classifier", "another penalty", "a linear term", "random numbers"],
)
def test_other_losses_are_not_taken_for_squares(loss):
    assert (
        task_of(loss, network(1, 11, 11, 1, dtype="f"), points(50)).objective.plan.squares is None
    )


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 1e-7), (np.float32, 2e-4)])
def test_an_equation_is_solved_to_many_digits(dtype, limit):
    with jax.enable_x64(dtype == np.float64):
        start = network(1, 11, 11, 1, dtype=dtype)
        result = sq.minimize(equation_loss, start, points(200), args=(EDGES,), max_passes=1000)
        assert error(result.params) < limit


@slow
@pytest.mark.usefixtures("x64", "path")
@pytest.mark.parametrize("rows", [8192, 30_000])
def test_a_fit_to_many_rows(rows):
    result = sq.minimize(fit_loss, network(1, 11, 11, 1), points(rows), max_passes=600)
    assert error(result.params) < 1e-5
    assert result.passes <= 600


@slow
@pytest.mark.usefixtures("x64")
def test_lanes_of_a_vmap_and_a_number_as_tol():
    start = network(1, 11, 11, 1)
    fit = lambda tol: sq.minimize(fit_loss, start, points(200), tol=tol, max_passes=2000)
    results = jax.jit(jax.vmap(fit))(np.array([1e-3, 1e-10]))
    np.testing.assert_array_equal(results.status, sq.Status.CONVERGED)
    assert results.passes[0] < results.passes[1]
    assert error(jax.tree.map(lambda x: x[1], results.params)) < 1e-5


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_run_resumes_bit_for_bit(tmp_path):
    fit = functools.partial(sq.minimize, fit_loss, network(1, 11, 11, 1), points(200))
    fit(checkpoint=tmp_path, callback=lambda at: at.passes > 50)
    jax.tree.map(np.testing.assert_array_equal, fit(checkpoint=tmp_path).params, fit().params)


@slow
@pytest.mark.usefixtures("x64")
def test_in_a_loop_of_one_s_own():
    opt, x = sq.auto_spider_sqn(measure_curvature=True), points(200)

    @jax.jit
    def step(params, state):
        grads, extra = sq.prepare_step(fit_loss, params, x[::10], x)
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = network(1, 11, 11, 1)
    state = opt.init(params)
    for _ in range(60):
        params, state = step(params, state)
    assert error(sq.eval_params(state, params)) < 1e-5


@slow
@pytest.mark.usefixtures("x64")
def test_a_noisy_fit_converges_to_a_minimum():
    x, start = points(300), network(1, 50, 1)
    data = x, wave(x) + np.random.default_rng(0).normal(0, 0.3, x.shape)
    decay = lambda layers: 1e-2 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(layers))
    loss = lambda layers, batch: (
        jnp.mean((predict(layers, batch[0]) - batch[1]) ** 2) + decay(layers)
    )
    result = sq.minimize(loss, start, data, max_passes=5000)
    point, unravel = ravel_pytree(result.params)
    flat = lambda point: loss(unravel(point), data)
    hessian, grad = jax.jit(jax.hessian(flat))(point), jax.grad(flat)(point)
    assert result.status == sq.Status.CONVERGED
    assert np.linalg.eigvalsh(hessian)[0] > 0
    assert grad @ np.linalg.solve(hessian, grad) < 0.3**2 * 2 * 0.3**2 / 300
