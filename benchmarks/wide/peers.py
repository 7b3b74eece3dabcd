"""What the users of each wide model would pick.

Each fit gives its seconds and its params. The clock starts once the data is in the layout and the
precision that suit the solver.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse
import skglm
from pyfixest import feols, fepois
from scipy.sparse.linalg import spsolve
from sklearn import linear_model

from benchmarks.timing import timed
from benchmarks.truth import in_float64
from benchmarks.wide.models import Model, one_hot
from benchmarks.wide.truth import Truth, flat_problem

Fit = tuple[float, Any]

PATIENCE = 30  # seconds, for L-BFGS-B
ITERATIONS = sorted({round(1.05**k) for k in range(150)})
TOLERANCES = np.geomspace(1e-1, 1e-6, 16).tolist()
FIXEST = {"vcov": "iid", "fixef_rm": "none", "copy_data": False}


class Peer(NamedTuple):
    name: str
    fit: Callable[[Model, Any], Fit]
    efforts: Sequence[Any] = (None,)  # the values of its second argument, from the cheapest on


def lbfgsb(model: Model, truth: Truth) -> Fit:
    """On a jitted gradient in float64, until it is right or stuck, or PATIENCE is used up."""
    problem = flat_problem(model)
    evaluate = in_float64(jax.jit(jax.value_and_grad(problem.loss)), problem)
    deadline = time.perf_counter() + PATIENCE

    def check(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        miss = truth.miss(intermediate_result.fun, intermediate_result.x)
        if miss <= 1 or time.perf_counter() > deadline:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    settings = {"jac": True, "method": "L-BFGS-B", "callback": check, "options": options}
    return timed(lambda: scipy.optimize.minimize(evaluate, problem.start, **settings).x)


def _estimator(estimator: Any, x: Any, y: np.ndarray) -> Fit:
    seconds, _ = timed(lambda: estimator.fit(x, y))
    return seconds, (estimator.coef_.T, estimator.intercept_ if estimator.fit_intercept else ())


def _softmax(solver: str, model: Model, iterations: int) -> Fit:
    x, y = model.data
    settings = {"C": 1 / model.penalty, "solver": solver, "tol": 1e-12, "max_iter": iterations}
    return _estimator(linear_model.LogisticRegression(**settings), np.float32(x), y)


def _pairs(solver: str, model: Model, iterations: int) -> Fit:
    """Every other game is seen from the loser's side, so that there are two classes."""
    winners, losers = (one_hot(films, len(model.start)) for films in model.data)
    signs = np.resize([1.0, -1.0], winners.shape[0])
    settings = {"C": 1 / model.penalty, "solver": solver, "tol": 1e-12, "max_iter": iterations}
    estimator = linear_model.LogisticRegression(fit_intercept=False, **settings)
    return _estimator(estimator, scipy.sparse.diags(signs) @ (winners - losers), signs)


def _ridge(model: Model, _: None) -> Fit:
    return _estimator(linear_model.Ridge(model.penalty), *map(np.float32, model.data))


def _lasso(make: Callable[..., Any], model: Model, tol: float) -> Fit:
    x, y = model.data
    return _estimator(make(model.l1[0], tol=tol, max_iter=10_000), np.asfortranarray(x), y)


def _fepois(model: Model, tol: float) -> Fit:
    county, x, offset, y = model.data
    slopes = pd.DataFrame(x).add_prefix("x")
    frame = slopes.assign(county=county, offset=offset, y=y)
    formula = f"y ~ {' + '.join(slopes)} | county"
    seconds, fit = timed(lambda: fepois(formula, frame, offset="offset", iwls_tol=tol, **FIXEST))
    return seconds, _with_effects(fit, len(model.start[0]))


def _feols(model: Model, _: None) -> Fit:
    x, y = model.data
    slopes = pd.DataFrame(x[:, -model.shared :].toarray()).add_prefix("x")
    # Each row's first three entries are its dummies.
    effects = pd.DataFrame(x.indices[x.indptr[:-1, None] + np.arange(3)]).add_prefix("set")
    frame = slopes.join(effects).assign(y=y)
    formula = f"y ~ {' + '.join(slopes)} | {' + '.join(effects)}"
    seconds, fit = timed(lambda: feols(formula, frame, **FIXEST))
    return seconds, _with_effects(fit, x.shape[1] - model.shared)


def _with_effects(fit: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """pyfixest sweeps the effects out. Few of its users ask for them, so this is not timed."""
    effects = np.zeros(count)
    for levels in fit.fixef(atol=1e-10, btol=1e-10).values():
        effects[list(map(int, levels))] = list(levels.values())
    return effects, fit.coef().to_numpy()


def _normal_equations(model: Model, _: None) -> Fit:
    (surface, columns, y), side = model.data, len(model.start[0])
    x = scipy.sparse.hstack([surface, columns], format="csr")

    def solve() -> np.ndarray:
        factors = np.diff(np.eye(side), n=2, axis=0), np.eye(side)
        both_ways = [scipy.sparse.kron(a, b, "csr") for a, b in (factors, factors[::-1])]
        bends = scipy.sparse.vstack(both_ways)
        bends.resize(bends.shape[0], x.shape[1])
        matrix = x.T @ x + model.penalty * bends.T @ bends
        return spsolve(matrix.tocsc(), x.T @ y)

    return timed(solve)


def _logistic(fit: Callable[[str, Model, int], Fit]) -> list[Peer]:
    ladders = {"lbfgs": ITERATIONS, "newton-cg": range(1, 26)}
    return [Peer(f"`{name}`", functools.partial(fit, name), ladders[name]) for name in ladders]


POISSON = [Peer("pyfixest", _fepois, TOLERANCES)]
EFFECTS = [Peer("pyfixest", _feols)]
PAIRS = _logistic(_pairs)
SOFTMAX = _logistic(_softmax)
RIDGE = [Peer("`Ridge`", _ridge)]
SPLINE = [Peer("`spsolve`", _normal_equations)]
LASSO = [
    Peer("skglm", functools.partial(_lasso, skglm.Lasso), TOLERANCES),
    Peer("`Lasso`", functools.partial(_lasso, linear_model.Lasso), TOLERANCES[:10]),
]
