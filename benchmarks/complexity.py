"""How the gradient evaluations to a fixed accuracy grow with the number of rows.

Run `python -m benchmarks.complexity`. It rewrites the table and the figure of docs/reproduction.md.
"""

import numpy as np
import optax
from jax.tree_util import Partial

import spidersqn_jax as sq
from benchmarks import report
from spidersqn_jax.cli import plots, runs

SIZES = 4 ** np.arange(5, 10)
FEATURES = 20
TOL = 1e-3
SEEDS = range(3)
# Rows have length 1, so this bounds the curvature of every example's loss, with the penalty.
SMOOTHNESS = 0.25 + 0.002
# With delta = L, damping keeps each pair's curvature at L / 4 or more. These are the eigenvalues
# that such a pair suggests for H; the paper's proven bounds are far wider.
EIGENVALUES = (1 / SMOOTHNESS, 4 / SMOOTHNESS)
FULL_BATCH = "gradient descent"


def sample(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of length 1 and noisy labels, from one distribution whatever their number."""
    rng = np.random.default_rng(rows)
    features = rng.normal(size=(rows, FEATURES)) * np.geomspace(1, 0.1, FEATURES)
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    labels = np.sign(2 * features.sum(1) + rng.logistic(size=rows))
    return features.astype(np.float32), labels.astype(np.float32)


def jobs(rows: int) -> dict[str, runs.Job]:
    def prescribed(settings: sq.theory.Settings) -> tuple:
        names = "learning_rate", "refresh_period"
        return tuple((name, getattr(settings, name)) for name in names)

    plain = sq.theory.finite_sum(rows, SMOOTHNESS)
    scaled = sq.theory.finite_sum(rows, SMOOTHNESS, EIGENVALUES)
    with_delta = (*prescribed(scaled), ("delta", SMOOTHNESS))
    budget = 4000
    return {
        "spider_sqn": runs.Job(sq.spider_sqn, with_delta, scaled.batch_size, budget),
        "spider_boost": runs.Job(sq.spider_boost, prescribed(plain), plain.batch_size, budget),
        FULL_BATCH: runs.Job(optax.sgd, (("learning_rate", 1 / SMOOTHNESS),), rows, budget),
    }


def measure() -> dict[str, np.ndarray]:
    """Per-example gradient evaluations, by method, seed and size."""
    counts: dict[str, list[list[float]]] = {}
    loss_fn, start = Partial(sq.losses.nonconvex_logistic), np.zeros(FEATURES, np.float32)
    for rows in SIZES.tolist():
        data = runs.on_device(sample(rows))
        for name, job in jobs(rows).items():
            seeds = runs.run_lanes(job, loss_fn, start, data, TOL, SEEDS)
            if any(run.status != "CONVERGED" for run in seeds):
                raise RuntimeError(f"{name} did not reach {TOL} on {rows} rows.")
            counts.setdefault(name, []).append([run.passes * rows for run in seeds])
    return {name: np.transpose(x) for name, x in counts.items()}


def slope(sizes: np.ndarray, counts: np.ndarray) -> str:
    return f"{np.polyfit(np.log(sizes), np.log(counts), 1)[0]:.2f}"


def main() -> None:
    counts = measure()
    bound = SIZES + np.sqrt(SIZES) / TOL**2
    columns = {name: np.median(x, 0) for name, x in counts.items()} | {"n + sqrt(n) / eps^2": bound}
    rows = [[f"{n:,}", *(f"{x[i]:,.0f}" for x in columns.values())] for i, n in enumerate(SIZES)]
    rows.append(["Slope, all sizes", *(slope(SIZES, x) for x in columns.values())])
    rows.append(["Slope, last two", *(slope(SIZES[-2:], x[-2:]) for x in columns.values())])
    report.publish("complexity", ["n", *columns], rows)

    figure, ((axes,),) = plots.panels(1, 1)
    for name in ("spider_sqn", "spider_boost"):
        plots.band(axes, name, SIZES, counts[name])
    axes.plot(SIZES, columns[FULL_BATCH], color="0.3", linestyle="-.", label=FULL_BATCH)
    shifted = bound * columns["spider_sqn"][0] / bound[0] * 1.2
    axes.plot(SIZES, shifted, ":", color="0.3", label=r"$n + \sqrt{n} / \epsilon^2$, scaled")
    axes.set(xscale="log", xlabel="rows, n", ylabel=f"gradient evaluations to reach {TOL:g}")
    plots.save(figure, report.DOCS / "figures" / "complexity.png")


if __name__ == "__main__":
    main()
