"""A loss on some of the rows, which copies none of them and compiles nothing of its own.

Each row has a label, as one more column of the data. A loss that has been split leaves the other
rows out of its sums and totals, and takes its numbers of rows from a trace for those that it keeps.
"""

import dataclasses
import functools

import jax
import numpy as np
import optax

from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Batch, Rows, rows_of
from spidersqn_jax.problem import graph, programs, split
from spidersqn_jax.problem.fold import Fold, row_at, rows_at
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.problem.rowwise import NotAMean, Unreadable
from spidersqn_jax.transforms.vectors import Tree

# The label of no row, so that all the others are all the rows.
NO_LABEL = -1


def fold_labels(folds: Tree, count: int, key: jax.Array) -> np.ndarray:
    """For each of `count` rows, from 0 up and with no gap, given the argument `folds`."""
    given = np.asarray(jax.device_get(folds))
    if given.dtype.kind not in "iu" or given.ndim > 1:
        raise TypeError(
            f"folds must be a count, or an integer label for each row, but got {folds!r:.200}."
        )
    if not given.ndim:
        if not 2 <= given <= count:
            raise ValueError(f"folds must be from 2 to the {count:,} rows, but is {given}.")
        rng = np.random.default_rng(jax.device_get(meshes.without_keys(key)))
        return rng.permutation(np.arange(count, dtype=np.int32) % np.int32(given))
    if len(given) != count:
        raise ValueError(f"folds has {len(given):,} labels, but the data has {count:,} rows.")
    names, places = np.unique(given, return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"folds must have at least two labels, but all are {names[0]}.")
    return places.astype(np.int32)


def labelled(loss: Loss, rows: Rows, labels: np.ndarray) -> tuple[Loss, Rows]:
    """The rows with their labels, and the loss that takes them and reads no label."""

    @functools.wraps(loss.fn)
    def fn(params: optax.Params, batch: Batch, *rest: Tree) -> Tree:
        return loss.fn(params, batch[0], *rest)

    return dataclasses.replace(loss, fn=fn), dataclasses.replace(rows, data=(rows.data, labels))


def masks(
    problem: Objective, loss: Loss, params: optax.Params, labels: np.ndarray, within: bool
) -> dict[int, tuple[Fold, Values]] | None:
    """For each label: the fold `within` it or else without it, and the constants of its graph.

    None if the loss is not known to be the same sums for those rows as for all.
    """
    rows, found, whole = problem.rows, problem.form.split, problem.form.graph(problem.rows.count)
    mesh = meshes.auto_mesh((params, rows, loss.arrays))
    counts, traces = dict(enumerate(np.bincount(labels).tolist())), {}
    sizes = counts if within else {k: rows.count - x for k, x in ({NO_LABEL: 0} | counts).items()}
    for size in set(sizes.values()):
        try:
            traces[size] = loss.trace(params, rows.shapes(size), problem.key, mesh)
        except Exception as error:
            raise ValueError(
                f"The function works on all {rows.count:,} rows, but not on a fold's {size:,} "
                f"({error}). Pass each array that has an entry for each row in data."
            ) from error
    leaves = split.leaves(params, rows.shapes(1))
    others = ((x, (rows.count, size)) for size, (x, _) in traces.items() if size < rows.count)
    if found is None or not all(_is_alike(found, whole, *other, leaves) for other in others):
        return None
    differs = lambda slot: any(x.literals[slot] != whole.literals[slot] for x, _ in traces.values())
    slots = list(filter(differs, whole.literals))

    def mask(label: int, size: int) -> tuple[Fold, Values]:
        own, constants = traces[size]
        literals = {slot: np.asarray(own.literals[slot], own.types[slot].dtype) for slot in slots}
        place = np.uint32(np.argmax((labels == label) == within))
        row = programs.call(row_at, rows, place, name=row_at, on_host=rows.on_host, has_rules=False)
        return Fold(np.int32(label), np.bool_(within), literals, place, row), constants

    return {label: mask(label, size) for label, size in sizes.items()}


def masked(problem: Objective, fold: Fold, constants: Values) -> Objective:
    return dataclasses.replace(problem, fold=fold, constants={problem.rows.count: constants})


def check_copyable(rows: Rows) -> None:
    if rows.on_host:
        raise ValueError(
            "The function is not known to be a mean over the rows, so each fold needs a copy of "
            "them, but the data stays on disk. Write it as a mean, or load the data."
        )


def copied(rows: Rows, kept: np.ndarray) -> Rows:
    """The rows that are `kept`, for a loss that no mask serves. See `check_copyable`."""
    return rows_of(rows_at(rows, np.flatnonzero(kept).astype(np.uint32)))


def _is_alike(
    found: split.Split, whole: Graph, other: Graph, sizes: tuple[int, int], leaves: split.Leaves
) -> bool:
    """Whether only its literals and constants tell that the `other` is for fewer rows."""
    try:
        split.find(whole, other, sizes, leaves)
    except (NotAMean, Unreadable):
        return False

    def rest(of: Graph) -> str:
        nodes = (node for index, node in enumerate(of.nodes) if index not in found.by_row)
        return graph.describe([graph.settings(node.jaxpr.eqns[0]) for node in nodes]).text

    return rest(whole) == rest(other)
