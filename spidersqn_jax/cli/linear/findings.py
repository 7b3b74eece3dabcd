"""What a fit shows beyond its score: the largest coefficients, and the want of an intercept."""

from typing import NamedTuple

import numpy as np

from spidersqn_jax.cli.linear.model import LinearModel
from spidersqn_jax.extras import require
from spidersqn_jax.readers.table import Matrix

SHOWN = 10
SAMPLE_ROWS = 5000
# An intercept is worth a warning if it would explain this share of the squared residuals.
WORTHWHILE = 0.01


class Coefficient(NamedTuple):
    """A weight in the file's units."""

    column: str | int  # its name, else its position or LIBSVM index
    category: str | None
    label: str | None  # the class whose score it adds to, under softmax
    value: float


def largest(model: LinearModel, features: Matrix, params: np.ndarray) -> list[Coefficient]:
    """Those whose `params` move the score most over the spread of their `features`."""
    sample = _sample(features).astype(float)
    if isinstance(sample, np.ndarray):
        spread = sample.std(0)
    else:
        spread = np.sqrt(np.maximum((sample * sample).mean(0) - sample.mean(0) ** 2, 0))
    terms = len(model.weights)
    weights = model.weights.reshape(terms, -1)
    # The weight of a constant column is an intercept, and moves the score by itself.
    spread = np.where(spread > 0, spread, np.abs(np.ravel(sample.mean(0))))
    effects = (np.abs(params).reshape(len(params), -1) * spread[:, None])[:terms]
    found = []
    for flat in np.argsort(-effects, axis=None, kind="stable")[:SHOWN]:
        term, outcome = divmod(int(flat), weights.shape[1])
        feature, category = model.inputs.term(term)
        label = model.outcomes[outcome] if model.weights.ndim > 1 else None
        value = float(weights[term, outcome])
        found.append(Coefficient(model.layout.feature_name(feature), category, label, value))
    return [coefficient for coefficient in found if coefficient.value]


def wants_intercept(model: LinearModel, features: Matrix, targets: np.ndarray) -> bool:
    """A score test: whether the residuals follow the part of a constant that the features lack."""
    sample, targets = _sample(features).astype(float), _sample(targets)
    scores = sample @ model.weights
    if model.classes and model.measure(scores, targets)["accuracy"] == 1:
        return False
    if (chances := model.probabilities(scores)) is not None:
        seen = targets if scores.ndim > 1 else targets > 0
        actual, expected = seen[:, None] == np.arange(chances.shape[1]), chances
    else:
        actual = targets[:, None]
        expected = (np.clip(scores, -1, 1) if model.classes else model.predict(scores))[:, None]
    residuals, ones = actual - expected, np.ones(len(targets))
    lacking = (
        ones - sample @ require("scipy.sparse.linalg", "cli").lsqr(sample, ones, iter_lim=100)[0]
    )
    left, bar = np.sum(residuals**2, 0), max(WORTHWHILE, 4 / len(targets))
    if lacking @ lacking < 1e-10 * len(ones) or left.sum() <= 1e-6 * np.var(actual) * actual.size:
        return False
    return bool(((lacking @ residuals) ** 2 > bar * (lacking @ lacking) * left).any())


def _sample(rows: Matrix) -> Matrix:
    if rows.shape[0] <= SAMPLE_ROWS:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(rows.shape[0], SAMPLE_ROWS, replace=False))]
