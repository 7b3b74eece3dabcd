"""Excess risk after one pass over a stream: `python -m benchmarks.streams`. It needs 2 GB."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq
from benchmarks import report

FEATURES, NOISE, SEEDS = 50, 0.1, (10, 11, 12)
RATES = np.geomspace(1e-4, 1e2, 13, dtype=np.float32)
# Averaged SGD leaves out these shares of its first iterates.
BURN_INS = np.array([0.02, 0.1, 0.5])
BLOCK_ROWS = 128_000


class Case(NamedTuple):
    name: str
    logistic: bool
    batches: int
    rows: int = 256
    span: float = 20  # of the features' scales
    rotated: bool = False


CASES = [
    Case("linear", False, 20_000),
    Case("logistic", True, 20_000),
    Case("linear", False, 50),
    Case("logistic", True, 50),
    Case("linear", False, 4000, rows=16),
    Case("logistic", True, 4000, rows=16),
    Case("logistic", True, 250, rows=2048),
    Case("linear, scales 1,000 to 1", False, 2000, span=1000),
    Case("linear, 100 to 1, rotated", False, 2000, span=100, rotated=True),
]


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic(w, batch):
    scores = batch[0] @ w
    return jnp.mean(jax.nn.softplus(scores) - batch[1] * scores)


def sigmoid(t):
    return (1 + np.tanh(t / 2)) / 2


def draw(case, seed):
    """Blocks of batches, the true params, and the function that gives the excess risk."""
    rng = np.random.default_rng(seed)
    mixing = np.diag(np.geomspace(1, 1 / case.span, FEATURES))
    if case.rotated:
        mixing = mixing @ np.linalg.qr(rng.normal(size=mixing.shape))[0]
    truth = rng.normal(size=FEATURES)
    blocks, per_block = [], BLOCK_ROWS // case.rows
    for start in range(0, case.batches, per_block):
        shape = (min(per_block, case.batches - start), case.rows)
        x = rng.standard_normal((*shape, FEATURES), np.float32) @ mixing.astype(np.float32)
        scores = x @ truth
        noisy = scores + NOISE * rng.normal(size=shape)
        y = rng.random(shape) < sigmoid(scores) if case.logistic else noisy
        blocks.append((x, y.astype(np.float32)))
    fresh = rng.normal(size=(20_000, FEATURES)) @ mixing
    best = fresh @ truth

    def excess(w):
        if not case.logistic:
            return np.sum((mixing @ (w - truth)) ** 2) / 2
        t = fresh @ w
        return np.mean(np.logaddexp(0, t) - np.logaddexp(0, best) - sigmoid(best) * (t - best))

    return blocks, truth, excess


def exact_fit(case, blocks, w):
    """Newton's method on all the rows, from the true params."""
    for _ in range(3 if case.logistic else 1):
        grad, hessian = 0, 0
        for x, y in blocks:
            x, y = x.reshape(-1, FEATURES).astype(float), y.ravel()
            mean = sigmoid(x @ w) if case.logistic else x @ w
            grad += (mean - y) @ x
            x = x * np.sqrt(mean * (1 - mean))[:, None] if case.logistic else x
            hessian += x.T @ x
        w = w - np.linalg.solve(hessian, grad)
    return w


@jax.jit(static_argnums=0)
def peers_on_block(loss, carry, block, total):
    """Adam with a cosine decay, and SGD with its running averages, at every rate."""
    grads = jax.vmap(jax.grad(loss), (0, None))

    def step(carry, batch):
        k, adam, moments, sgd, averages = carry
        direction, moments = optax.scale_by_adam().update(grads(adam, batch), moments)
        adam -= RATES[:, None] * (1 + jnp.cos(jnp.pi * k / total)) / 2 * direction
        sgd -= RATES[:, None] * grads(sgd, batch)
        averages += (sgd - averages) / jnp.maximum(1, k + 1 - BURN_INS * total)[:, None, None]
        return (k + 1, adam, moments, sgd, averages), None

    return jax.lax.scan(step, carry, block)[0]


def measure(case, seed):
    blocks, truth, excess = draw(case, seed)
    loss = logistic if case.logistic else squares
    batches = (batch for block in blocks for batch in zip(*block, strict=True))
    ours = sq.minimize_stream(loss, jnp.zeros(FEATURES), batches).params
    zeros = jnp.zeros((len(RATES), FEATURES))
    carry = 0, zeros, optax.scale_by_adam().init(zeros), zeros, jnp.stack([zeros] * len(BURN_INS))
    for block in blocks:
        carry = jax.block_until_ready(peers_on_block(loss, carry, block, case.batches))
    with np.errstate(all="ignore"):  # the largest rates diverge
        return [
            np.nanmin([excess(w) for w in np.asarray(points, float).reshape(-1, FEATURES)])
            for points in (ours, carry[1], carry[4], exact_fit(case, blocks, truth))
        ]


def main():
    rows = []
    for case in CASES:
        risks = zip(*(measure(case, seed) for seed in SEEDS), strict=True)
        ours, *peers = map(report.geometric_mean, risks)
        cells = (report.ratio(peer, ours) for peer in peers)
        rows.append([case.name, f"{case.batches:,} of {case.rows:,}", f"{ours:.1e}", *cells])
    header = ["Stream", "Batches", "Our error", "Tuned Adam", "Tuned averaged SGD", "Exact fit"]
    report.publish("streams", header, rows)


if __name__ == "__main__":
    main()
