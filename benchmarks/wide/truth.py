"""A wide model's minimum in float64, and how far from it an answer is. Params are flat here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import skglm
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree

from benchmarks.problems import Problem
from benchmarks.truth import in_float64
from benchmarks.wide.models import Model

MOVE = 0.1  # standard errors in every direction, for the slack of the loss
SHARED_MOVE = 0.5  # standard errors, for each shared coefficient
DENSE = 5000  # the most params for which the Hessian is formed


class Truth(NamedTuple):
    least: float
    slack: float
    coefficients: list[float]  # the shared ones
    errors: list[float]  # their standard errors

    def miss(self, value: float, x: np.ndarray) -> float:
        """How far off `x` is, whose objective is `value`. Up to 1, it is right."""
        shared = x[len(x) - len(self.errors) :]
        moves = np.abs(shared - self.coefficients) / self.errors
        return float(np.max([(value - self.least) / self.slack, *moves / SHARED_MOVE]))


def flat(params: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)], dtype=float)


def flat_problem(model: Model) -> Problem:
    """The model as a function of one vector, with its L1 term, on data that `jit` takes."""
    with jax.enable_x64(True):
        unravel = ravel_pytree(model.start)[1]
        data = [BCOO.from_scipy_sparse(x) if scipy.sparse.issparse(x) else x for x in model.data]

    def objective(x: jax.Array, data: Any) -> jax.Array:
        params = unravel(x)
        terms = zip(model.l1, params, strict=True) if model.l1 else ()
        return model.loss(params, data) + sum(l1 * jnp.abs(leaf).sum() for l1, leaf in terms)

    return Problem("", objective, flat(model.start), data)


def objective(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    problem = flat_problem(model)
    return in_float64(jax.jit(problem.loss), problem)


def solve(model: Model, near: np.ndarray) -> Truth:
    """Standard errors are the likelihood's, from the Hessian and the variance of the residuals.

    A move of one along an axis of the Hessian raises the loss by `variance / (2 * rows)`. The axes
    of a lasso are those of its nonzero weights. The widest models start from a point `near` by.
    """
    problem, rows, inverse_diagonal = flat_problem(model), len(model.data[-1]), np.zeros(0)
    if model.l1:
        best = _coordinate_descent(model)
    elif len(problem.start) > DENSE:
        best = _newton_cg(problem, near)
    else:
        best, inverse_diagonal = _newton(problem)
    least = float(objective(model)(best))
    variance = 2 * least if model.squares else 1.0
    axes = np.count_nonzero(best) if model.l1 else len(best)
    shared = np.arange(-model.shared, 0)
    errors = np.sqrt(inverse_diagonal[shared] * variance / rows)
    slack = float(axes * MOVE**2 * variance / (2 * rows))
    return Truth(least, slack, best[shared].tolist(), errors.tolist())


def _coordinate_descent(model: Model) -> np.ndarray:
    fit = skglm.Lasso(model.l1[0], tol=1e-9, max_iter=500).fit(*model.data)
    assert fit.stop_crit_ <= 1e-9
    return flat((fit.coef_, fit.intercept_))


def _hessian_product(problem: Problem) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    def product(pair: Any, data: Any) -> jax.Array:
        return jax.jvp(lambda x: jax.grad(problem.loss)(x, data), pair[:1], pair[1:])[1]

    call = in_float64(jax.jit(product), problem)
    return lambda x, v: call((x, v))


def _newton_cg(problem: Problem, start: np.ndarray) -> np.ndarray:
    found = scipy.optimize.minimize(
        in_float64(jax.jit(jax.value_and_grad(problem.loss)), problem),
        start,
        jac=True,
        hessp=_hessian_product(problem),
        method="trust-ncg",
        options={"gtol": 3e-6},
    )
    assert found.success, found.message
    return found.x


def _newton(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The minimum of a convex loss, and the diagonal of the inverse Hessian there."""
    evaluate = in_float64(jax.jit(jax.value_and_grad(problem.loss)), problem)
    product, x = _hessian_product(problem), problem.start
    for _ in range(100):
        hessian = np.array([product(x, axis) for axis in np.eye(len(x))])
        # Several full sets of dummies leave it singular.
        hessian += 1e-12 * np.diag(np.diag(hessian))
        factor, (value, grad) = scipy.linalg.cho_factor(hessian), evaluate(x)
        step = scipy.linalg.cho_solve(factor, grad)
        if grad @ step <= 1e-12 * abs(value):
            return x, np.diag(scipy.linalg.cho_solve(factor, np.eye(len(x))))
        while not evaluate(x - step)[0] <= value:
            step /= 2
        x = x - step
    raise RuntimeError("Newton's method has not converged.")
