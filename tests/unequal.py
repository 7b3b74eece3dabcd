"""Seeded models whose units, noise and group sizes are unequal, with their answers in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit

# Each row's loss in its score, and its first two derivatives.
LIKELIHOODS = {
    "squares": (lambda t, y: (t - y) ** 2 / 2, lambda t, y: (t - y, np.ones_like(t))),
    "poisson": (lambda t, y: jnp.exp(t) - y * t, lambda t, y: (np.exp(t) - y, np.exp(t))),
    "logistic": (
        lambda t, y: jax.nn.softplus(t) - y * t,
        lambda t, y: (expit(t) - y, expit(t) * expit(-t)),
    ),
}


class Model(NamedTuple):
    loss: Callable[..., jax.Array]
    data: Any
    best: np.ndarray  # has the params' shape; the start is 0
    errors: np.ndarray  # robust ones

    def miss(self, params):
        """The largest in any parameter, in standard errors, beyond what float32 can hold."""
        gap = np.abs(np.asarray(params, float) - self.best) - 8 * np.spacing(
            np.float32(abs(self.best))
        )
        return np.max(gap / self.errors)


def solve(likelihood, design, y, start, weights=1.0):
    """The minimum by Newton's steps, and its errors."""
    design, point = scipy.sparse.csr_array(design, dtype=float), start
    for _ in range(50):
        slopes, bends = (weights * x for x in LIKELIHOODS[likelihood][1](design @ point, y))
        factor = scipy.linalg.cho_factor((design.T @ design.multiply(bends[:, None])).toarray())
        step = scipy.linalg.cho_solve(factor, design.T @ slopes)
        point, length = point - step, np.abs(design @ step).max()
        if length < 1e-9 * max(1, np.abs(design @ point).max()):
            break
    else:
        raise ArithmeticError("Newton's steps have not settled.")
    inverse = scipy.linalg.cho_solve(factor, np.eye(len(point)))
    scatter = design.T @ design.multiply(slopes[:, None] ** 2)
    return point, np.sqrt(np.einsum("ij,ij->j", inverse, scatter @ inverse))


def spread(rng, count, ratio):
    """Sizes that span this ratio, in any units."""
    return rng.permutation(np.geomspace(1, ratio, count)) * 10 ** rng.uniform(-3, 1)


def columns(rng, rows, count):
    """Standard ones, and the same in raw units."""
    standard = rng.normal(size=(rows, count))
    raw = (standard + rng.uniform(0, 5, count)) * 10 ** rng.uniform(-2, 2, count)
    return standard, np.float32(raw)


def levels(rng, count, rows):
    """Each has at least five rows, and a few have most."""
    shares = rng.lognormal(0, 1.5, count)
    others = rng.choice(count, rows - 5 * count, p=shares / shares.sum())
    return rng.permutation(np.r_[np.repeat(np.arange(count), 5), others])


def one_hot(levels):
    return scipy.sparse.identity(levels.max() + 1, format="csr")[levels]


def outputs(rng, ratio, wide):
    """Least squares with several targets, whose units or whose noise alone differ."""
    rows, inputs, count = (3000, 140, 8) if wide else (5000, 5, 3)
    standard, x = columns(rng, rows, inputs)
    x, sizes = np.c_[x, np.ones(rows, "f")], spread(rng, count, ratio)
    signal = standard @ rng.normal(size=(inputs, count)) / inputs**0.5
    signal = signal * (sizes if rng.random() < 0.5 else np.median(sizes))
    y = np.float32(signal + sizes * rng.normal(size=signal.shape))
    solver = np.linalg.pinv(np.float64(x))
    best = solver @ y
    loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
    return Model(loss, (x, y), best, np.sqrt(solver**2 @ (y - x @ best) ** 2))


def slopes(rng, ratio, wide):
    """A line for each group, whose units differ."""
    rows, count = (15_000, 600) if wide else (6000, 12)
    group, x, sizes = levels(rng, count, rows), rng.normal(1, 1, rows), spread(rng, count, ratio)
    x, lines = np.float32(x), rng.normal(size=(2, count))
    y = np.float32(sizes[group] * (lines[0, group] + lines[1, group] * x + rng.normal(size=rows)))
    design = scipy.sparse.hstack([one_hot(group), one_hot(group).multiply(x[:, None])])
    answer = solve("squares", design, y, np.zeros(2 * count))
    loss = lambda w, b: jnp.mean((w[0, b[0]] + w[1, b[0]] * b[1] - b[2]) ** 2)
    return Model(loss, (group, x, y), *(a.reshape(2, count) for a in answer))


def dummies(rng, ratio, wide):
    """An intercept and dummies, so that the first group has no column. Only the noise differs."""
    rows, count = (15_000, 1100) if wide else (6000, 6)
    group, (standard, x) = levels(rng, count, rows), columns(rng, rows, 2)
    sizes = np.sort(spread(rng, count, ratio))
    y = sizes[0] * (rng.normal(size=count)[group] + standard.sum(1))
    y = np.float32(y + sizes[group] * rng.normal(size=rows))
    design = scipy.sparse.hstack([np.ones((rows, 1)), one_hot(group)[:, 1:], x], "csr", "f")
    loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
    answer = solve("squares", design, y, np.zeros(count + 2))
    return Model(loss, (design if wide else design.toarray(), y), *answer)


def effects(likelihood, group, x, y, start, weights):
    def loss(w, batch):
        group, x, y, weights = batch
        return jnp.mean(weights * LIKELIHOODS[likelihood][0](w[2 + group] + x @ w[:2], y))

    y, weights = np.float32(y), np.float32(weights)
    answer = solve(likelihood, scipy.sparse.hstack([x, one_hot(group)]), y, start, weights)
    return Model(loss, (group, x, y, weights), *answer)


def flows(rng, ratio, wide):
    """Poisson's loss on amounts, with an effect for each group, whose sizes differ."""
    rows, count = (20_000, 1200) if wide else (10_000, 60)
    group, x = levels(rng, count, rows), np.float32(rng.normal(size=(rows, 2)))
    true = np.r_[0.3, -0.2, np.log(spread(rng, count, ratio))]
    y = np.exp(true[2 + group] + x @ true[:2]) * rng.gamma(10, 0.1, rows)
    return effects("poisson", group, x, y, true, np.ones(rows))


def weighted(rng, ratio, wide):
    """A logistic model of shares, with an effect for each group, whose weights differ."""
    rows, count = (20_000, 1200) if wide else (10_000, 30)
    group, x = levels(rng, count, rows), np.float32(rng.normal(size=(rows, 2)))
    true = np.r_[0.3, -0.2, rng.normal(size=count)]
    y = expit(true[2 + group] + x @ true[:2] + rng.normal(size=rows))
    return effects("logistic", group, x, y, 0 * true, spread(rng, count, ratio)[group])


KINDS = {kind.__name__: kind for kind in (outputs, slopes, dummies, flows, weighted)}


def draw(kind, seed, ratio, wide=False):
    """`ratio` is that of the loudest output or group to the quietest."""
    return KINDS[kind](np.random.default_rng(seed), ratio, wide)
