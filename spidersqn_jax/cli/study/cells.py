"""One cell of the study: a method on a data set and a loss, swept and then run on fresh seeds."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import spidersqn_jax as sq
from spidersqn_jax.cli import runs
from spidersqn_jax.cli.runs import Job, Run
from spidersqn_jax.cli.study import setup
from spidersqn_jax.cli.study.setup import LOSSES, Setting
from spidersqn_jax.data.rows import Batch

# Compiling takes longer than running on most of the data sets. So every call has this many lanes,
# and the loss is an argument: one program then serves a method on a data set.
LANES = len(setup.TITLES)
SWEEP_SEED = 0
# The default method goes on for longer, to find the loss that gaps are measured from.
REFERENCE_BUDGETS = 4
TOL = 1e-6


class Cell(NamedTuple):
    """By the names of `setup.TITLES`, the settings and a run for each seed; and the lowest loss."""

    settings: dict[str, Setting]
    runs: dict[str, list[Run]]
    lowest: float


def run(name: str, data: Batch, loss: str, method: str, seeds: int, max_passes: float) -> Cell:
    """Run a cell. `data` is from `runs.on_device`."""
    rows, width = data[0].shape
    loss_fn = Partial(loss_at, list(LOSSES).index(loss))
    problem = loss_fn, setup.start(name, loss, width), data, TOL
    if method == setup.AUTO:
        job = Job(sq.auto_spider_sqn, (), None, REFERENCE_BUDGETS * max_passes)
        long = runs.run_lanes(job, *problem, _fresh(seeds))
        cut = [_cut(run, max_passes) for run in long]
        return Cell({"tuned": {}}, {"tuned": cut}, runs.lowest(long))
    period = ("refresh_period", max(1, 2 * rows // setup.BATCH_SIZE))
    job = Job(getattr(sq, method), (period,), setup.BATCH_SIZE, max_passes)
    return tune(name, method, seeds, functools.partial(runs.run_lanes, job, *problem))


def tune(name: str, method: str, seeds: int, run_lanes: Callable[..., list[Run]]) -> Cell:
    """Sweep, then run the best setting and the paper's, with `run_lanes(seed, varied)`."""

    def run_all(settings: list[Setting], seed: int) -> list[Run]:
        found = []
        for first in range(0, len(settings), LANES):
            lanes = [settings[(first + lane) % len(settings)] for lane in range(LANES)]
            varied = {key: [lane[key] for lane in lanes] for key in lanes[0]}
            found += run_lanes(seed, varied)
        return found[: len(settings)]

    grid = setup.DATA_SETS[name].grid.settings(method)
    sweep = run_all(grid, SWEEP_SEED)
    chosen = {key: setup.paper_setting(method, delta) for key, delta in setup.DELTAS.items()}
    chosen["tuned"] = grid[best_index(sweep)]
    by_seed = [run_all(list(chosen.values()), seed) for seed in _fresh(seeds)]
    by_setting = {key: [lanes[i] for lanes in by_seed] for i, key in enumerate(chosen)}
    return Cell(
        chosen, by_setting, runs.lowest(run for lanes in (sweep, *by_seed) for run in lanes)
    )


def best_index(sweep: list[Run]) -> int:
    """The run that ends lowest without diverging; of those that tie, the one that was faster."""
    best = runs.lowest(sweep)
    merits = [(run.diverged, runs.gap(run, best), np.sum(runs.gaps(run, best))) for run in sweep]
    return merits.index(min(merits))


def _fresh(seeds: int) -> range:
    return range(SWEEP_SEED + 1, SWEEP_SEED + 1 + seeds)


def _cut(run: Run, max_passes: float) -> Run:
    """The part of a longer run that lies within the budget."""
    if run.passes <= max_passes:
        return run
    entries = max(1, sum(passes <= max_passes for passes in run.history["passes"]))
    history = {key: values[:entries] for key, values in run.history.items()}
    best = np.argmin(np.nan_to_num(history["value"], nan=np.inf))
    point = history["value"][best], history["grad_norm"][best]
    return Run(sq.Status.MAX_PASSES.name, *point, history["passes"][-1], history)


class _Multiplied(NamedTuple):
    """Stands in for features whose product with the params is known."""

    shape: tuple[int, int]
    product: jax.Array

    def __matmul__(self, params: jax.Array) -> jax.Array:
        return self.product


def loss_at(index: jax.Array, params: jax.Array, batch: Batch) -> jax.Array:
    """The loss at a traced position in `LOSSES`, for the price of one matrix product."""
    features, labels = batch
    known = _Multiplied(features.shape, features @ params)
    return jnp.stack([loss(params, (known, labels)) for loss in LOSSES.values()])[index]
