"""Generated models whose outputs or groups are unequal: the runs that are solved, and the false."""

import runpy
from pathlib import Path

import numpy as np

import spidersqn_jax as sq
from benchmarks.report import publish

draw = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "unequal.py"))["draw"]
RATIOS, SEEDS = (1, 1e2, 1e5), range(10, 22)
# A run is right if no parameter is further off than this, in its robust standard errors.
RIGHT = 0.5
NAMES = {
    "outputs": "Least squares, several outputs",
    "slopes": "A line for each group",
    "dummies": "An intercept and dummies",
    "flows": "Poisson, an effect for each group",
    "weighted": "Logistic, weighted groups",
}


def verdicts(folder: Path) -> None:
    rows = []
    for wide in (False, True):
        for kind, name in NAMES.items():
            runs = np.array([[_run(kind, seed, x, wide) for seed in SEEDS] for x in RATIOS])
            converged, right, passes, size = np.moveaxis(runs, -1, 0)
            counts = (
                (converged * right).sum(),
                (converged * (1 - right)).sum(),
                (1 - converged).sum(),
            )
            medians = ", ".join(f"{x:.0f}" for x in np.median(passes, 1))
            rows.append([name, f"{size.max():,.0f}", *map(int, counts), medians])
            print(*rows[-1], sep=" | ", flush=True)
    rows.append(["**All**", "", *(f"**{sum(row[k] for row in rows)}**" for k in (2, 3, 4)), ""])
    header = ["Model", "Params", "Solved", "False", "Not converged", "Median passes, by ratio"]
    publish("verdicts", header, rows)


def _run(kind: str, seed: int, ratio: float, wide: bool) -> tuple[float, ...]:
    model = draw(kind, seed, ratio, wide)
    result = sq.minimize(model.loss, np.zeros(model.best.shape, np.float32), model.data)
    right = model.miss(result.params) <= RIGHT
    return result.status == sq.Status.CONVERGED, right, float(result.passes), model.best.size
