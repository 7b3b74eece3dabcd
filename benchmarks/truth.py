"""The minimum of a small model in float64, and how far from it an answer is."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize

from benchmarks.problems import Problem


def errors_from_minimum(problem: Problem, near: np.ndarray) -> Callable[[np.ndarray], float]:
    """A function that gives an answer's distance from the minimum, in standard errors.

    That is the root of its rise in the loss, over the mean rise for a move of one sandwich standard
    error along an axis of the Hessian. The minimum is found by SciPy's trust-region Newton method,
    from the better of the problem's start and `near`.
    """
    value, gradient, hessian = (
        in_float64(jax.jit(derive(problem.loss)), problem)
        for derive in (lambda f: f, jax.grad, jax.hessian)
    )
    best = min(
        (_newton(value, gradient, hessian, np.asarray(x, float)) for x in (problem.start, near)),
        key=lambda x: np.nan_to_num(value(x), nan=np.inf),
    )
    of_row = lambda p, row: jax.grad(problem.loss)(p, jax.tree.map(lambda x: x[None], row))
    rows = in_float64(jax.vmap(of_row, (None, 0)), problem)(best)
    scale = np.sqrt(np.diag(hessian(best)))
    curvature, rows = hessian(best) / np.outer(scale, scale), rows / scale
    unit = np.sum(rows.T * np.linalg.solve(curvature, rows.T)) / (2 * rows.size * len(rows))
    return lambda x: float(np.sqrt(np.maximum(value(np.asarray(x, float)) - value(best), 0) / unit))


def in_float64(fn: Callable[..., jax.Array], problem: Problem) -> Callable[..., np.ndarray]:
    """`fn(x, the problem's data)`, as a function of NumPy arrays."""
    with jax.enable_x64(True):
        data = jax.device_put(problem.data)

    def call(x: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return jax.tree.map(np.array, fn(x, data))

    return call


def _newton(
    value: Callable[..., np.ndarray],
    gradient: Callable[..., np.ndarray],
    hessian: Callable[..., np.ndarray],
    x: np.ndarray,
) -> np.ndarray:
    for _ in range(3):  # each time in the basis that the last Hessian gives
        h = hessian(x)
        if not np.isfinite(h).all():
            break
        scale = np.sqrt(np.abs(np.diag(h))) + 1e-100
        roots, axes = np.linalg.eigh(h / np.outer(scale, scale))
        basis = axes / scale[:, None] / np.sqrt(np.abs(roots) + 1e-14)
        at = lambda z, x=x, basis=basis: x + basis @ z
        found = scipy.optimize.minimize(
            lambda z, at=at: np.nan_to_num(value(at(z)), nan=np.inf),
            np.zeros_like(x),
            jac=lambda z, at=at, basis=basis: np.nan_to_num(gradient(at(z)) @ basis),
            hess=lambda z, at=at, basis=basis: np.nan_to_num(basis.T @ hessian(at(z)) @ basis),
            method="trust-exact",
            options={"gtol": 1e-10, "maxiter": 100, "max_trust_radius": 1e12},
        )
        x = at(found.x)
    return x
