"""A penalty chosen by cross-validation: `sweep` against the packages that are made for its model.

Each job runs in a new process, so its time includes compiling.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import glum
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
import skglm
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

import spidersqn_jax as sq
from benchmarks import problems
from benchmarks.report import publish
from benchmarks.timing import alone, timed

FOLDS = 5
# A peer gets the loosest of these tolerances whose mean scores are within a share of ours.
TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
AGREEMENT = 3e-3


class Job(NamedTuple):
    """An L1 logistic regression if the labels are signs, and otherwise a ridge softmax."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray  # of the penalty, strongest first

    @property
    def is_lasso(self) -> bool:
        return self.y.min() < 0

    @property
    def folds(self) -> np.ndarray:
        return np.arange(len(self.y)) % FOLDS


def _shuffled(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With folds of one size, so that one C of scikit-learn's is one penalty in each."""
    order = np.random.default_rng(0).permutation(len(y))[: len(y) // FOLDS * FOLDS]
    return np.float32(x[order]), y[order]


def _lasso(folder: Path, name: str) -> Job:
    x, y = _shuffled(*problems.load(folder, name))
    return Job(x, y, np.geomspace(1, 1e-3, 20) * np.abs(x.T @ y).max() / (2 * len(y)))


def _probe(folder: Path) -> Job:
    saved = np.load(folder / "mnist.npz")
    x, y = saved["x_train"][:10_000].reshape(10_000, -1) / 255, saved["y_train"][:10_000]
    return Job(*_shuffled(x, np.int32(y)), np.geomspace(1e-1, 1e-4, 7))


def _logistic(w: jax.Array, batch: Any) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))


def _softmax(p: Any, batch: Any) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ p[0] + p[1], batch[1]).mean()


def _arguments(job: Job) -> tuple[Any, ...]:
    """Those of `sweep`, and its score."""
    data, width = (job.x, job.y), job.x.shape[1]
    if job.is_lasso:
        return _logistic, np.zeros(width, "f"), data, [{"l1": w} for w in job.weights], _logistic
    ridge = lambda p, batch, weight: _softmax(p, batch) + weight * jnp.sum(p[0] ** 2) / 2
    start = np.zeros((width, job.y.max() + 1), "f"), np.zeros(job.y.max() + 1, "f")
    return ridge, start, data, [{"args": (w,)} for w in job.weights], _softmax


def _ours(job: Job) -> tuple[np.ndarray, float]:
    *arguments, score = _arguments(job)
    fits = sq.sweep(*arguments, folds=job.folds, score=score)
    assert (fits.status == sq.Status.CONVERGED).all()
    return np.mean(np.asarray(fits.scores), 1), float(fits.passes)


def _cold_passes(job: Job) -> float:
    """Of fits from the start. The folds together have one fewer times the rows than their count."""
    *arguments, settings, _ = _arguments(job)
    return FOLDS * sum(float(sq.minimize(*arguments, **x).passes) for x in settings)


def _scikit_learn(job: Job, tol: float) -> np.ndarray:
    model = LogisticRegressionCV(
        Cs=FOLDS / (FOLDS - 1) / len(job.y) / job.weights,
        cv=PredefinedSplit(job.folds),
        l1_ratios=[int(job.is_lasso)],
        solver="liblinear" if job.is_lasso else "lbfgs",
        fit_intercept=not job.is_lasso,
        scoring="neg_log_loss",
        tol=tol,
        max_iter=3000,
        use_legacy_attributes=False,
    )
    x = problems.compact(job.x) if job.is_lasso else job.x
    return -model.fit(x, job.y).scores_.mean(0).ravel()


def _by_fold(job: Job, path: Callable[[Any, np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean scores of a `path`, which gives a row of coefficients for each weight."""
    x, scores = problems.compact(job.x).astype(float), []  # float32 stalls glum
    by_column = lambda x: x.tocsc() if scipy.sparse.issparse(x) else np.asfortranarray(x)
    path(by_column(x), job.y)
    for held in (job.folds == label for label in range(FOLDS)):
        margins = job.y[held, None] * (x[held] @ path(by_column(x[~held]), job.y[~held]).T)
        scores.append(np.logaddexp(0, -margins).mean(0))
    return np.mean(scores, 0)


def _skglm(job: Job, tol: float) -> np.ndarray:
    def path(x: Any, y: np.ndarray) -> np.ndarray:
        model = skglm.SparseLogisticRegression(tol=tol, fit_intercept=False, warm_start=True)
        return np.vstack([model.set_params(alpha=w).fit(x, y).coef_.copy() for w in job.weights])

    return _by_fold(job, path)


def _glum(job: Job, tol: float) -> np.ndarray:
    model = glum.GeneralizedLinearRegressor(
        family="binomial",
        alpha=job.weights.tolist(),
        alpha_search=True,
        l1_ratio=1,
        fit_intercept=False,
        gradient_tol=tol,
    )
    return _by_fold(job, lambda x, y: model.fit(x, y > 0).coef_path_)


def _first_run(build: Callable[[], Job], run: Callable[..., Any], *settings: Any) -> Any:
    jax.config.update("jax_enable_compilation_cache", False)
    job = build()
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: run(job, *settings))


def _jobs(folder: Path) -> Iterator[tuple[str, Callable[[], Job]]]:
    for name in ("a9a", "ijcnn1"):
        yield f"{name}, logistic, 20 L1 weights", functools.partial(_lasso, folder, name)
    yield "10,000 of mnist, softmax, 7 L2 weights", functools.partial(_probe, folder)


def paths(folder: Path) -> None:
    rows = []
    for name, build in _jobs(folder):
        job, (unit, (scores, passes)) = build(), alone(_first_run, build, _ours)

        def ratio(peer: Callable[[Job, float], np.ndarray]) -> str:
            for tol in TOLERANCES:
                seconds, theirs = alone(_first_run, build, peer, tol)
                if np.allclose(theirs, scores, rtol=AGREEMENT):
                    return f"{seconds / unit:.1f}"
            return "disagrees"

        others = map(ratio, (_skglm, _glum)) if job.is_lasso else ("", "")
        saved = f"{_cold_passes(job) / passes:.1f}"
        rows.append([name, f"{unit:.1f}", ratio(_scikit_learn), *others, saved])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Five folds of", "Ours, s", "scikit-learn", "skglm", "glum", "Passes of a loop"]
    publish("paths", header, rows)
