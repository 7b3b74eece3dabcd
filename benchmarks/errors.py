"""A fit and its standard errors against statsmodels, each in a new process."""

import warnings
from pathlib import Path

import numpy as np
import optax
import statsmodels.api as sm

import spidersqn_jax as sq
from benchmarks import problems
from benchmarks.report import publish, ratio
from benchmarks.timing import alone, timed

SHAPES = (10_000, 10), (100_000, 100), (1_000_000, 100)
ROUNDS = 3


def _seconds(solver: str, shape: tuple[int, int], robust: bool) -> tuple[float, np.ndarray]:
    """Each gets the data in the precision that it works in."""
    x, signs = problems.large(*shape)
    y = (signs > 0).astype(np.float32)

    def ours() -> np.ndarray:
        loss = lambda w, batch: optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()
        fit = sq.minimize(loss, np.zeros(shape[1], np.float32), (x, y))
        return np.asarray(sq.standard_errors(loss, fit.params, (x, y), robust=robust))

    def peer() -> np.ndarray:
        options = {"cov_type": "HC0" if robust else "nonrobust", "maxiter": 1000, "disp": False}
        with warnings.catch_warnings(action="ignore"):
            return sm.Logit(y, x, check_rank=False).fit(method=solver, **options).bse

    if solver != "ours":
        x = x.astype(float)
    return timed(ours if solver == "ours" else peer)


def errors(folder: Path) -> None:
    rows, solvers = [], ("ours", "newton", "lbfgs")
    for shape in SHAPES:
        for robust in (True, False):
            runs = [[alone(_seconds, x, shape, robust) for x in solvers] for _ in range(ROUNDS)]
            ours, *peers = (min(x[0] for x in column) for column in zip(*runs, strict=True))
            off = np.abs(runs[0][0][1] / runs[0][1][1] - 1).max()
            ratios = [ratio(peer, ours) for peer in peers]
            rows.append(["{:,} x {}".format(*shape), robust, f"{ours:.1f}", *ratios, f"{off:.0e}"])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["Data", "`robust`", "Ours, s", "`newton`", "`lbfgs`", "Largest difference"]
    publish("errors", header, rows)
