"""Memory and communication: sparse data, growth, data on disk, and several devices."""

import os
import re
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import spidersqn_jax as sq
from benchmarks.report import publish
from benchmarks.timing import alone, compiled, race, timed

LOSS = sq.losses.nonconvex_logistic


def _megabytes(field: str) -> float:
    """A figure of this process, on Linux."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _fit_sparse(path: Path | None) -> list[str]:
    data = sq.datasets.load(path, positive=1) if path else sq.datasets.synthetic(100_000, 5_000)
    rows, features = data[0].shape
    result = sq.minimize(LOSS, np.zeros(features, np.float32), data, tol=1e-4)
    sizes = f"{data[0].nnz:,}", f"{4 * rows * features / 2**20:,.0f}", f"{_megabytes('VmHWM'):,.0f}"
    return [f"{rows:,} x {features:,}", *sizes, f"{result.status.name}, {result.passes:.0f} passes"]


def sparse(folder: Path) -> None:
    rows = [["news20", *alone(_fit_sparse, folder / "news20.bz2")]]
    rows.append(["synthetic", *alone(_fit_sparse, None)])
    header = ["Data", "Shape", "Nonzeros", "MB if dense", "Peak MB of the process", "Outcome"]
    publish("sparse", header, rows)


def growth(folder: Path) -> None:
    shapes, runs, memory = [(100_000, 200), (1_000_000, 200), (100_000, 2000)], [], []
    for rows, features in shapes:
        x = jnp.asarray(np.random.default_rng(0).random((rows, features), np.float32) - 0.5)
        args = jnp.zeros(features), (x, jnp.sign(x[:, :20].sum(1)))
        program = compiled(lambda w, d: sq.minimize(LOSS, w, d, tol=0, max_passes=7), *args)[1]
        runs.append(lambda program=program, args=args: program(*args))
        stats = program.memory_analysis()
        memory.append(np.array([stats.argument_size_in_bytes, stats.temp_size_in_bytes]) / 2**20)
    times = [t / float(run().passes) for t, run in zip(race(*runs, rounds=3), runs, strict=True)]
    table = [
        [f"{n:,} x {d:,}", f"{1e3 * t:.0f}", f"{data:,.0f}", f"{working:.1f}"]
        for (n, d), t, (data, working) in zip(shapes, times, memory, strict=True)
    ]
    header = ["Dense data", "A pass, ms", "Data, MB", "Working memory, MB"]
    publish("growth", header, table)


def _fit_file(folder: str, mode: Any) -> tuple[float, float, float, float]:
    peak = [0.0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], _megabytes("RssAnon"))
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    data = tuple(np.load(os.path.join(folder, name), mode) for name in ("x.npy", "y.npy"))
    seconds, result = timed(
        lambda: sq.minimize(LOSS, np.zeros(data[0].shape[1], np.float32), data, tol=1e-4)
    )
    return peak[0], float(result.value), float(result.passes), seconds


def memmap(folder: Path) -> None:
    rows, features, rng = 2_000_000, 400, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        x = np.lib.format.open_memmap(f"{scratch}/x.npy", "w+", np.float32, (rows, features))
        for part in np.split(x, 100):
            part[:] = rng.random(part.shape, np.float32) - 0.5
        np.save(f"{scratch}/y.npy", np.sign(x[:, :20].sum(1) + rng.normal(size=rows)))
        mapped, loaded = (alone(_fit_file, scratch, mode) for mode in ("r", None))
    table = [
        [label, f"{peak:,.0f}", f"{value:.7f}", f"{passes:.1f}", f"{seconds:.1f}"]
        for label, (peak, value, passes, seconds) in [("Loaded", loaded), ("Mapped", mapped)]
    ]
    header = [f"A file of {x.nbytes / 2**20:,.0f} MB", "Allocated MB", "Loss", "Passes", "Seconds"]
    publish("memmap", header, table)


def _collectives() -> list[list[Any]]:
    jax.config.update("jax_num_cpu_devices", 4)
    by_rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    pattern = r"= (.*) (?:all-[\w-]+|collective-\w+|reduce-scatter)\("
    size = lambda shape: int(np.prod([int(n) for n in shape.split(",") if n]))
    rows = []
    for count, width in [(8000, 100), (80_000, 100), (8000, 2000)]:
        data = jax.device_put(sq.datasets.synthetic(count, width), by_rows)
        fit = lambda data: sq.minimize(LOSS, jnp.zeros(width), data, tol=1e-4)
        found = re.findall(pattern, compiled(fit, data)[1].as_text())
        sizes = [sum(map(size, re.findall(r"\[(.*?)\]", shapes))) for shapes in found]
        rows.append([f"{count:,} x {width:,}", len(sizes), f"{max(sizes):,}"])
    return rows


def collectives(folder: Path) -> None:
    header = ["Data, on 4 devices", "Collectives in the program", "Numbers in the largest"]
    publish("collectives", header, alone(_collectives))
