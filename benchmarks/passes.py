"""Passes over the data: the default against SciPy's L-BFGS-B, and against Adam on networks."""

from collections.abc import Iterable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq
from benchmarks import peers, problems
from benchmarks.problems import Problem
from benchmarks.report import geometric_mean, publish

CAP = 600
SEEDS = range(3)
ADAM_RATES = (1e-3, 3e-3, 1e-2)


def suite(folder: Path) -> None:
    _against_lbfgs("suite", problems.suite(folder))


def held_out(folder: Path) -> None:
    _against_lbfgs("held_out", problems.held_out(folder))


def _against_lbfgs(table: str, cells: Iterable[Problem]) -> None:
    rows, ratios = [], []
    for cell in cells:
        peer_passes, peer_value = peers.scipy_passes(cell, CAP)
        data = jax.device_put(cell.data)
        results = [
            sq.minimize(
                cell.loss, cell.start, data, key=jax.random.key(seed), max_passes=CAP, tol=peers.TOL
            )
            for seed in SEEDS
        ]
        passes = [float(r.passes) if r.status == sq.Status.CONVERGED else CAP for r in results]
        ratios.append([peer_passes / p for p in passes])
        worst = max(float(r.value) for r in results)
        ours = ", ".join(f"{p:.0f}" for p in passes)
        rows.append([cell.name, peer_passes, ours, f"{peer_value:.5f}", f"{worst:.5f}"])
        print(*rows[-1], sep=" | ", flush=True)
    scores = ", ".join(f"{geometric_mean(seed):.2f}" for seed in np.transpose(ratios))
    rows.append(["**Peer / ours: geometric mean**", "", f"**{scores}**", "", ""])
    rows.append(["**Peer / ours: worst cell**", "", f"**{np.min(ratios):.2f}**", "", ""])
    header = ["Problem", "L-BFGS-B", "Ours, by seed", "Its loss", "Our highest loss"]
    publish(table, header, rows)


def networks(folder: Path) -> None:
    rows = []
    for cell in problems.networks(folder):
        start, data = jax.device_put((cell.start, cell.data))
        adam = jax.jit(jax.vmap(lambda lr, data: _adam(cell, start, lr, data), (0, None)))
        best = np.min(adam(jnp.array(ADAM_RATES), data))
        keys = map(jax.random.key, SEEDS)
        ours = [sq.minimize(cell.loss, start, data, key=key, tol=0).value for key in keys]
        rows.append([cell.name, f"{best:.5f}", ", ".join(f"{value:.5f}" for value in ours)])
    publish("networks", ["Problem", "Adam's loss", "Ours, by seed"], rows)


def _adam(cell: Problem, start: object, learning_rate: jax.Array, data: object) -> jax.Array:
    """The least loss at any check. The checks come on top of Adam's 200 passes."""
    optimizer = optax.adam(learning_rate)
    return sq.minimize(
        cell.loss, start, data, optimizer=optimizer, batch_size=128, max_passes=251, tol=0
    ).value
