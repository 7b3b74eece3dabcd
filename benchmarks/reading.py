"""`datasets.load` against `pandas.read_csv`, on CSV files of numbers."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import spidersqn_jax as sq
from benchmarks.report import publish, ratio
from benchmarks.timing import alone

BLOCK_ROWS, COLUMNS, ROUNDS = 50_000, 21, 3


def _cost(ours: bool, path: Path) -> tuple[float, float]:
    """The CPU seconds of one reading, and how far it raises the process's peak memory."""
    peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    before, start = peak(), time.process_time()
    (sq.datasets.load if ours else pd.read_csv)(path)
    return time.process_time() - start, peak() - before


def reading(folder: Path) -> None:
    rng, rows = np.random.default_rng(0), []
    table = pd.DataFrame(rng.normal(size=(BLOCK_ROWS, COLUMNS - 1))).add_prefix("x")
    table["label"] = rng.integers(2, size=BLOCK_ROWS)
    for digits, blocks in ((3, 10), (6, 10), (6, 100)):
        header, body = table.to_csv(index=False, float_format=f"%.{digits}f").split("\n", 1)
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "table.csv")
            with path.open("w") as file:
                file.writelines([header, "\n", *[body] * blocks])
            runs = [[alone(_cost, ours, path) for ours in (True, False)] for _ in range(ROUNDS)]
        ours, peer = np.min(runs, 0)
        shape = f"{blocks * BLOCK_ROWS:,} x {COLUMNS}, {digits} decimals"
        rows.append([shape, f"{ours[0]:.1f}", *map(ratio, peer, ours)])
    header = ["File", "Ours, CPU seconds", "pandas' time", "pandas' memory"]
    publish("reading", header, rows)
