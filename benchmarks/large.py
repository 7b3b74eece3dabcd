"""Warm solves on sparse text and on large dense data."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

import spidersqn_jax as sq
from benchmarks import peers, problems
from benchmarks.report import geometric_mean, publish
from benchmarks.timing import race

# Half of 1e-5 times the squared norm.
TEXT_DECAY = 5e-6


def _text_loss(w: jax.Array, batch: Any) -> jax.Array:
    scores, labels = batch[0] @ w, batch[1]
    if w.ndim == 1:
        return jnp.mean(jax.nn.softplus(-labels * scores)) + TEXT_DECAY * w @ w
    losses = optax.softmax_cross_entropy_with_integer_labels(scores, labels)
    return losses.mean() + TEXT_DECAY * jnp.sum(w * w)


def text(folder: Path) -> None:
    x, y = load_svmlight_file(str(folder / "news20.bz2"), dtype=np.float32)
    sets = {
        "w8a": sq.datasets.load(folder / "w8a.bz2", sparse=True),
        "news20": (normalize(x), np.where(y > 10, 1, -1).astype(np.float32)),
        "generated": problems.text_like(200_000, 50_000),
        "generated, 77 classes": problems.text_like(10_000, 8000, 77),
    }
    rows, ratios = [], []
    for name, data in sets.items():
        start = np.zeros((data[0].shape[1], 77 if "77" in name else 1), np.float32).squeeze()
        solve = lambda key: sq.minimize(_text_loss, start, data, tol=peers.TOL, key=key)
        keys = list(jax.random.split(jax.random.key(0), 3))
        results = list(map(solve, keys))
        assert all(result.status == sq.Status.CONVERGED for result in results)
        count = peers.fewest_iterations("lbfgs", data, TEXT_DECAY, np.inf)
        peer, *ours = race(
            lambda: peers.scikit_learn_fit("lbfgs", data, TEXT_DECAY, count),
            *(lambda key=key: solve(key) for key in keys),
            rounds=3,
        )
        ratios.append(peer / np.mean(ours))
        shape, passes = "{:,} x {:,}".format(*data[0].shape), np.mean([r.passes for r in results])
        figures = f"{1e3 * np.mean(ours):,.0f}", f"{passes:.0f}", count, f"{ratios[-1]:.1f}"
        rows.append([name, shape, f"{data[0].nnz:,}", *figures])
    rows.insert(3, ["**Geometric mean**", *[""] * 5, f"**{geometric_mean(ratios[:3]):.1f}**"])
    header = ["Data", "Shape", "Nonzeros", "Ours, ms", "Passes", "`lbfgs` iterations", "Its time"]
    publish("text", header, rows)


def reads(folder: Path) -> None:
    rows, plain = [], (jax.jit(jnp.sum), jax.jit(lambda x: x @ x[0]))
    for shape in [(100_000, 200), (1_000_000, 200), (100_000, 2000)]:
        data, start = jax.device_put(problems.large(*shape)), jnp.zeros(shape[1])
        solve = lambda: sq.minimize(problems.convex_logistic, start, data, tol=peers.TOL)
        result = solve()
        assert result.status == sq.Status.CONVERGED
        ours, *floors = race(solve, *(lambda f=f: f(data[0]) for f in plain), rounds=3)
        figures = (
            1e3 * ours,
            float(result.passes),
            ours / min(floors),
            ours / min(floors) / result.passes,
        )
        rows.append(["{:,} x {:,}".format(*shape), *(f"{x:.1f}" for x in figures)])
    publish("reads", ["Data", "Ours, ms", "Passes", "Reads", "Reads for a pass"], rows)
