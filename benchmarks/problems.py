"""The problems that the benchmarks solve."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from sklearn import datasets as bundled
from sklearn.preprocessing import normalize

import spidersqn_jax as sq

FILES = {
    "a9a": "a9a.bz2",
    "w8a": "w8a.bz2",
    "ijcnn1": "ijcnn1.bz2",
    "covtype-15k": "covtype-15k.bz2",
    "mnist": "mnist.npz",
}
LOSSES = {
    "svm": sq.losses.sigmoid_svm,
    "robust": sq.losses.robust_regression,
    "logistic": sq.losses.nonconvex_logistic,
}
DECAY = 1e-4


class Problem(NamedTuple):
    name: str
    loss: Callable[[Any, Any], jax.Array]
    start: Any
    data: Any


@functools.cache
def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    positive = 0 if name == "mnist" else None
    return sq.datasets.load(folder / FILES[name], positive=positive, sparse=False)


def compact(x: Any) -> Any:
    """Sparse, if most entries are 0."""
    if scipy.sparse.issparse(x) or np.count_nonzero(x) < x.size / 4:
        return scipy.sparse.csr_matrix(x)
    return x


def suite(folder: Path) -> Iterator[Problem]:
    """The 30 cells on which the default was tuned."""
    for name in FILES:
        data = load(folder, name)
        d = data[0].shape[1]
        starts = {"0": np.zeros(d), "random": np.random.default_rng(0).normal(size=d)}
        for loss in LOSSES:
            for kind, start in starts.items():
                yield Problem(f"{name}, {loss}, from {kind}", LOSSES[loss], start, data)


def penalty(params: Any) -> jax.Array:
    return DECAY * optax.tree.norm(params, squared=True)


def convex_logistic(w: jax.Array, batch: Any) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w))) + penalty(w)


def least_squares(w: jax.Array, batch: Any) -> jax.Array:
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2 + penalty(w)


def poisson(w: jax.Array, batch: Any) -> jax.Array:
    t = batch[0] @ w
    return jnp.mean(jnp.exp(t) - batch[1] * t) + penalty(w)


def softmax(w: jax.Array, batch: Any) -> jax.Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1])
    return jnp.mean(losses) + penalty(w)


# Rows, features, traits and loss. These helped only to choose how soon curvature is measured.
HELD_OUT = [
    (200, 15, "correlated", "logistic"),
    (250, 2000, "", "convex logistic"),
    (800, 25, "scaled uncentred", "least squares"),
    (1500, 40, "correlated noisy", "svm"),
    (2500, 6000, "correlated", "convex logistic"),
    (4000, 25, "", "poisson"),
    (6000, 80, "scaled", "softmax"),
    (12000, 60, "correlated sorted", "logistic"),
    (15000, 35, "uncentred noisy", "svm"),
    (25000, 120, "correlated uncentred", "robust"),
    (40000, 45, "scaled noisy sorted", "convex logistic"),
    (60000, 40, "correlated sorted", "softmax"),
    (80000, 50, "correlated uncentred", "poisson"),
    (120000, 25, "noisy", "svm"),
    (150000, 70, "correlated scaled", "least squares"),
    (200000, 50, "correlated uncentred noisy", "logistic"),
]
MORE_LOSSES = {
    "convex logistic": convex_logistic,
    "least squares": least_squares,
    "poisson": poisson,
    "softmax": softmax,
}


def held_out(folder: Path) -> Iterator[Problem]:
    """The second suite."""
    for seed, (n, d, traits, loss) in enumerate(HELD_OUT):
        data = generate(np.random.default_rng(1000 + seed), n, d, traits, loss)
        start = np.zeros((d, 6) if loss == "softmax" else d)
        name = f"{n:,} x {d:,}, {loss}" + "".join(f", {trait}" for trait in traits.split())
        yield Problem(name, (LOSSES | MORE_LOSSES)[loss], start, data)
    data = sq.datasets.load(folder / "mushrooms.bz2", sparse=False)
    yield Problem("mushrooms, logistic", LOSSES["logistic"], np.zeros(data[0].shape[1]), data)
    x, y = bundled.load_diabetes(return_X_y=True, scaled=False)
    yield Problem("diabetes, raw, least squares", least_squares, np.zeros(10), (x / 100, y / 100))


def generate(rng: np.random.Generator, n: int, d: int, traits: str, loss: str) -> Any:
    x = rng.normal(size=(n, d))
    if "correlated" in traits:  # each feature with the last, by 0.9
        for j in range(1, d):
            x[:, j] = 0.9 * x[:, j - 1] + np.sqrt(0.19) * x[:, j]
    scores = x @ rng.normal(size=(d, 6))
    scores /= scores.std(0)
    t = scores[:, 0]
    if loss == "softmax":
        y = np.argmax(2 * scores + rng.gumbel(size=scores.shape), 1)
    elif loss == "poisson":
        y = rng.poisson(np.exp(0.5 * t)).astype(float)
    elif loss in ("least squares", "robust"):
        y = t + 0.3 * rng.standard_t(4, size=n)
    else:
        flipped = rng.random(n) < (0.15 if "noisy" in traits else 0)
        y = np.sign(3 * t + rng.logistic(size=n)) * np.where(flipped, -1, 1)
    if "uncentred" in traits:
        x += rng.uniform(0, 3, d)
    if "scaled" in traits:  # over a factor of 100
        x *= 10 ** rng.uniform(-1, 1, d)
    order = np.argsort(y, kind="stable") if "sorted" in traits else np.arange(n)
    return x[order], y[order]


def large(rows: int, features: int, correlation: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
    """Logistic data in float32. Each feature follows the last by `correlation`."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((features, rows), np.float32)
    for j in range(1, features):
        x[j] = correlation * x[j - 1] + (1 - correlation**2) ** 0.5 * x[j]
    return _labelled(rng, np.ascontiguousarray(x.T))


def text_like(rows: int, words: int, classes: int = 2) -> Any:
    """Rows of length 1, with about 50 words each by Zipf's law."""
    rng = np.random.default_rng(0)
    offsets = np.r_[0, np.cumsum(np.clip(rng.lognormal(3.8, 0.7, rows).astype(int), 1, 2000))]
    shares = 1 / (np.arange(words) + 10)
    columns = rng.choice(words, offsets[-1], p=rng.permutation(shares / shares.sum()))
    x = scipy.sparse.csr_matrix(
        (np.ones(len(columns), np.float32), columns, offsets), (rows, words)
    )
    x.sum_duplicates()
    x = normalize(x)
    if classes == 2:
        return _labelled(rng, x)
    scores = 4 * x @ rng.standard_normal((words, classes)) + rng.gumbel(size=(rows, classes))
    return x, scores.argmax(1).astype(np.int32)


def _labelled(rng: np.random.Generator, x: Any) -> Any:
    t = x @ rng.standard_normal(x.shape[1], np.float32)
    return x, np.sign(2 * t / t.std() + rng.logistic(size=len(t))).astype(np.float32)


def networks(folder: Path) -> Iterator[Problem]:
    """Small networks with weight decay, and a matrix factorisation."""
    rng = np.random.default_rng(7)
    x, y = bundled.load_digits(return_X_y=True)
    digits = x / 16, y
    x, y = load(folder, "a9a")
    adult = x[:12000], (y[:12000] > 0).astype(int)
    x = rng.uniform(-2, 2, (10000, 4))
    wave = x, np.sin(2 * x[:, 0]) * x[:, 1] + np.cos(x[:, 2] * x[:, 3]) + rng.normal(0, 0.1, 10000)
    for name, activation, data, widths in [
        ("tanh, digits", jnp.tanh, digits, (64, 24, 10)),
        ("GELU, digits", jax.nn.gelu, digits, (64, 24, 24, 10)),
        ("tanh, a9a's first 12,000 rows", jnp.tanh, adult, (123, 16, 2)),
        ("GELU, regression", jax.nn.gelu, wave, (4, 24, 24, 1)),
        ("ReLU, digits", jax.nn.relu, digits, (64, 24, 24, 10)),
        ("ReLU, regression", jax.nn.relu, wave, (4, 24, 24, 1)),
    ]:
        shapes = itertools.pairwise(widths)
        start = [(rng.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in shapes]
        label = f"{name}, {'-'.join(map(str, widths))}"
        yield Problem(label, functools.partial(network_loss, activation=activation), start, data)
    u, v = rng.normal(0, 0.7, (2, 400, 6))
    i, j = rng.integers(400, size=(2, 40000))
    ratings = i, j, np.sum(u[i] * v[j], 1) + rng.normal(0, 0.2, 40000)
    start = tuple(rng.normal(0, 0.1, (2, 400, 6)))
    yield Problem("factorisation, 400 x 400, rank 6", factorisation_loss, start, ratings)


def network_loss(layers: Any, batch: Any, *, activation: Callable[[Any], Any]) -> jax.Array:
    x, y = batch
    for w, b in layers[:-1]:
        x = activation(x @ w + b)
    out = x @ layers[-1][0] + layers[-1][1]
    if out.shape[1] == 1:
        return jnp.mean((out[:, 0] - y) ** 2) / 2 + penalty(layers)
    return optax.softmax_cross_entropy_with_integer_labels(out, y).mean() + penalty(layers)


def factorisation_loss(factors: Any, batch: Any) -> jax.Array:
    (u, v), (i, j, rating) = factors, batch
    return jnp.mean((jnp.sum(u[i] * v[j], 1) - rating) ** 2) / 2 + penalty(factors) / 10
