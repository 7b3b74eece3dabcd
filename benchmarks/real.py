"""Real models on raw columns: who is right, who says so, and at what cost."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
import statsmodels.api as sm
from sklearn import linear_model

import spidersqn_jax as sq
from benchmarks import models, truth
from benchmarks.problems import Problem
from benchmarks.report import publish
from benchmarks.timing import race

RIGHT = 0.3  # standard errors from the minimum
SEEDS = range(3)


class Answer(NamedTuple):
    params: np.ndarray
    claimed: bool  # whether the solver reported success
    passes: float | None = None


Solver = Callable[[], Answer]


def regressions(folder: Path) -> None:
    rows = []
    for table in models.TABLES + models.HELD_OUT:
        problem = models.regression(table)
        peers = [_statsmodels(table, problem), _scikit_learn(table, problem), _lbfgsb(problem)]
        name = problem.name + (" (held out)" if table in models.HELD_OUT else "")
        shape = f"{len(problem.data[0]):,} x {len(problem.start)}"
        rows.append([name, shape, *_compare(problem, peers)])
    header = ["Model", "Rows x params", "Ours", "statsmodels", "newton-cholesky", "L-BFGS-B"]
    publish("regressions", header, rows)


def curves(folder: Path) -> None:
    rows = []
    for curve in models.CURVES:
        problem = models.fitted_curve(curve)
        peers = [_least_squares(curve, problem), _lbfgsb(problem)]
        rows.append([problem.name, len(problem.data[0]), *_compare(problem, peers)])
    publish("curves", ["Curve", "Rows", "Ours", "least_squares", "L-BFGS-B"], rows)


def _compare(problem: Problem, peers: list[Solver | None]) -> list[str]:
    """Our cell, then each peer's with its warm time over ours."""
    data = jax.device_put(problem.data)

    def ours(seed: int = 0) -> Answer:
        result = sq.minimize(problem.loss, problem.start, data, key=jax.random.key(seed))
        converged = result.status == sq.Status.CONVERGED
        return Answer(np.asarray(result.params), converged, float(result.passes))

    answers = [ours(seed) for seed in SEEDS]
    errors = truth.errors_from_minimum(problem, answers[0].params)
    worst = max(answers, key=lambda answer: (not answer.claimed, errors(answer.params)))
    passes = ", ".join(f"{answer.passes:.0f}" for answer in answers)
    cells = [f"{_verdict(worst, errors)}; {passes} passes"]
    for peer in peers:
        if peer is None:
            cells.append("")
            continue
        with warnings.catch_warnings(action="ignore"):
            answer, (our_time, its_time) = peer(), race(ours, peer, rounds=3)
        passes = "" if answer.passes is None else f"{answer.passes:,.0f} passes, "
        cells.append(f"{_verdict(answer, errors)}; {passes}{its_time / our_time:.2g}x")
    print(problem.name, *cells, sep=" | ", flush=True)
    return cells


def _verdict(answer: Answer, errors: Callable[[np.ndarray], float]) -> str:
    off = errors(answer.params)
    if off <= RIGHT:
        return "right" if answer.claimed else "right, but says not"
    return f"**{off:.2g} off, but claims success**" if answer.claimed else f"{off:.2g} off, says so"


def _statsmodels(table: models.Table, problem: Problem) -> Solver | None:
    x, y = problem.data
    families, links = sm.families, sm.families.links
    family = {
        models.linear: families.Gaussian(),
        models.logistic: families.Binomial(),
        models.probit: families.Binomial(links.Probit()),
        models.poisson: families.Poisson(),
        models.gamma: families.Gamma(links.Log()),
    }.get(table.family)

    def glm() -> Answer:
        fit = sm.GLM(y, x, family).fit()
        return Answer(fit.params, fit.converged)

    def negative_binomial() -> Answer:
        fit = sm.NegativeBinomial(y, x).fit(method="newton", disp=False)
        return Answer(np.r_[fit.params[:-1], np.log(fit.params[-1])], fit.mle_retvals["converged"])

    def multinomial() -> Answer:
        fit = sm.MNLogit(y, x).fit(disp=False)
        return Answer(fit.params.ravel(), fit.mle_retvals["converged"])

    others = {models.negative_binomial: negative_binomial, models.multinomial: multinomial}
    return glm if family else others.get(table.family)


def _scikit_learn(table: models.Table, problem: Problem) -> Solver | None:
    x, y = problem.data
    settings = {"solver": "newton-cholesky", "fit_intercept": False, "tol": 1e-8}
    model = {
        models.linear: linear_model.TweedieRegressor(power=0, alpha=0, **settings),
        models.logistic: linear_model.LogisticRegression(C=np.inf, **settings),
        models.poisson: linear_model.PoissonRegressor(alpha=0, **settings),
        models.gamma: linear_model.GammaRegressor(alpha=0, **settings),
    }.get(table.family)

    def fit() -> Answer:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.fit(x, y)
        return Answer(model.coef_.ravel(), not caught)

    return None if model is None else fit


def _lbfgsb(problem: Problem) -> Solver:
    """With exact gradients in float64, and a test on the loss far tighter than its default."""
    evaluate = truth.in_float64(jax.jit(jax.value_and_grad(problem.loss)), problem)

    def fit() -> Answer:
        options = {"ftol": 1e-14, "maxfun": 2000}
        found = scipy.optimize.minimize(
            evaluate, problem.start, jac=True, method="L-BFGS-B", options=options
        )
        return Answer(found.x, found.success, found.nfev)

    return fit


def _least_squares(curve: models.Curve, problem: Problem) -> Solver:
    residuals = lambda p, data: curve.model(p, data[0]) - data[1]
    fn, jacobian = (
        truth.in_float64(jax.jit(f), problem) for f in (residuals, jax.jacfwd(residuals))
    )

    def fit() -> Answer:
        found = scipy.optimize.least_squares(fn, problem.start, jacobian, x_scale="jac")
        return Answer(found.x, found.success, found.nfev + found.njev)

    return fit
