"""How a loss will be evaluated: in chunks where its graph shows that to be exact, else whole."""

import dataclasses
import math
from collections.abc import Callable

from jax.core import ShapedArray

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.newton.interfaces import Plan
from spidersqn_jax.problem import graph, plans, split
from spidersqn_jax.problem.graph import Graph, Node, Slot, Values
from spidersqn_jax.problem.recent import Recent
from spidersqn_jax.problem.rowwise import NotAMean, OtherSteps, Unreadable
from spidersqn_jax.problem.split import Split

# A loss is evaluated whole only if that makes no array larger than this, for each device, or than
# one that the devices hold anyway.
WHOLE_BYTES = 2**30
# On an accelerator, a chunk and all that is computed from it may fill so many bytes.
CHUNK_BYTES = 2**31

Tracer = Callable[[int], tuple[Graph, Values]]
Constants = dict[int, Values]  # by the rows of the graph that reads them


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The rows that are wanted in a batch and in a chunk."""

    batch: int
    chunk: int
    keep_batch: bool  # even if the loss is no mean, so that a batch gives no estimate of it
    keep_chunk: bool  # even if the loss may be no mean, and would fit in memory whole
    model: plans.Variables = plans.Variables()  # noqa: RUF009
    quick_chunk: int | None = None  # to be taken for `chunk` if the loss surely is a mean
    cross_checked: bool = True  # or else a loss that may be no mean is never put in chunks

    def batch_for(self, plan: Plan | None, rows: int) -> int:
        return rows if plan and not plan.stage else self.batch


@dataclasses.dataclass(frozen=True)
class Form:
    """All that a compiled program needs to know of the loss."""

    graphs: tuple[tuple[int, Graph], ...]  # for each number of rows that it is shown
    batch_size: int
    chunk_size: int
    split: Split | None = None  # without one, a batch or chunk gets the loss as it was written
    caveat: str | None = None  # why the mean over chunks may not be the loss, if it may not
    refused: bool = False  # it surely is not, or no cross-check will tell
    plan: Plan | None = None  # if curvature is measured

    @property
    def has_rules(self) -> bool:
        """Whether derivative rules of the user's have a say."""
        return any(traced.rules for _, traced in self.graphs)

    def graph(self, rows: int) -> Graph:
        return dict(self.graphs)[rows]


_splits: Recent[Form] = Recent(32)


def choose(
    trace: Tracer,
    rows: Rows,
    sizes: Sizes,
    leaves: split.Leaves,
    refuted: Callable[[], bool],
    counts_rows: Callable[[], bool],
) -> tuple[Form, Constants]:
    """The form of the loss that `trace(rows)` gives, and its constants.

    `refuted()` says whether numbers speak against splitting it, and `counts_rows()` whether they
    show that a batch, as the loss was written, has another scale than all the rows.
    """
    count = rows.count
    whole, constants = trace(count)
    key = whole, sizes, rows.shards, rows.device, leaves
    if known := _splits.get(key):
        return known, {count: constants}
    obstacle: Exception | None = None
    chunk = min(sizes.quick_chunk, _most_rows(whole, rows)) if sizes.quick_chunk else sizes.chunk
    for plan in plans.to_try(sizes.model, leaves, rows, max(sizes.chunk, chunk), whole):
        shown = {
            sizes.batch_for(plan, count),
            *chunk_sizes(rows, chunk),
            *_group_sizes(plan, count),
        }
        try:
            parts = {size: trace(size)[0] for size in sorted(shown - {count})}
        except Exception:  # it works on all the rows, and may read an array that is as long as they
            obstacle = None
            continue
        try:
            found = [split.find(whole, parts[size], (count, size), leaves) for size in parts]
            if found and refuted():
                raise NotAMean("has another value or gradient in parts than as a whole")
        except (NotAMean, Unreadable) as error:
            obstacle = error
            continue
        graphs, first = ((count, whole), *parts.items()), next(iter(found), None)
        if plan and not plans.suits(plan, first, whole):
            continue
        form = Form(graphs, sizes.batch_for(plan, count), chunk, first, plan=plan)
        if not whole.holds_code:
            _splits.put(key, form)
        return form, {count: constants}
    if obstacle is None:
        plan = plans.without_rows(sizes.model, rows)
        return Form(((count, whole),), count, count, plan=plan), {count: constants}
    return _without_split(trace, rows, sizes, plan, obstacle, counts_rows)


def partition(rows: Rows, chunk_size: int) -> tuple[int, int, int]:
    """For each shard: how many equal chunks, their rows, and the rows of a last one."""
    size = chunk_size // rows.shards
    chunks, rest = divmod(rows.per_shard, size)
    # JAX traces a lone row in other ways than several.
    return (chunks - 1, size, size + 1) if rest * rows.shards == 1 else (chunks, size, rest)


def chunk_sizes(rows: Rows, chunk_size: int) -> set[int]:
    chunks, size, rest = partition(rows, chunk_size)
    return {size * rows.shards if chunks else 0, rest * rows.shards} - {0}


def cross_size(rows: Rows, chunk_size: int) -> int:
    """The chunks of a second partition, for the cross-check."""
    return rows.round_up(-(-chunk_size // 2))


def largest_array(of: Graph, nodes: list[Node]) -> int:
    """The bytes of the largest that these `nodes` make."""
    sizes = [_bytes(of.types[slot]) for node in nodes for slot in node.outputs]
    for node in nodes:
        for body, _ in map(graph.flatten, graph.inner_jaxprs(node.params)):
            # A scan keeps what its body makes, at each of its steps, for the backward pass.
            sizes.append(node.params.get("length", 1) * largest_array(body, body.nodes))
    return max(sizes, default=0)


def bytes_made(of: Graph, among: set[Slot] | None = None) -> int:
    """About those of all that it computes, or of what is `among` these, if none is fused away."""
    nodes = (node for node in of.nodes if among is None or among.intersection(node.outputs))
    return sum(largest_array(of, [node]) for node in nodes)


def _most_rows(whole: Graph, rows: Rows) -> int:
    """Those of a chunk that fills an accelerator's room for one, if no array is fused away."""
    if rows.device.is_host:
        return rows.count
    read = 0 if rows.sparse else sum(_bytes(whole.types[slot]) for slot in whole.inputs)
    chunks = -(-(bytes_made(whole) + read) // (CHUNK_BYTES * rows.shards))
    return rows.round_up(max(2, -(-rows.count // max(1, chunks))))


def _group_sizes(plan: Plan | None, rows: int) -> set[int]:
    if plan is None or not plan.size:
        return set()
    if squares := plan.squares:
        return {plan.size, 1, squares.drawn if squares.share(rows) < 1 else 1}
    return {plan.size}


def _without_split(
    trace: Tracer,
    rows: Rows,
    sizes: Sizes,
    plan: Plan | None,
    obstacle: Exception,
    counts_rows: Callable[[], bool],
) -> tuple[Form, Constants]:
    count, surely = rows.count, isinstance(obstacle, NotAMean)
    checkable = sizes.cross_checked and not surely
    spare_memory = sizes.keep_chunk and checkable and not isinstance(obstacle, OtherSteps)
    chunked = sizes.chunk < count and (spare_memory or not _fits(trace(count)[0], rows))
    biased = surely or (not chunked and counts_rows())  # chunks have their cross-check
    plan = plans.without_rows(sizes.model, rows) if biased else plan
    batch = count if biased and not sizes.keep_batch else sizes.batch_for(plan, count)
    if not chunked:
        shown = {batch}
        form = Form((), batch, count)
    else:
        shown = chunk_sizes(rows, sizes.chunk) | chunk_sizes(rows, cross_size(rows, sizes.chunk))
        shown.add(batch := sizes.batch_for(plan, count))
        form = Form((), batch, sizes.chunk, None, str(obstacle), not checkable)
    traces = {size: trace(size) for size in {count, *_group_sizes(plan, count), *shown}}
    graphs = tuple((size, traces[size][0]) for size in sorted(traces))
    constants = {size: values for size, (_, values) in traces.items()}
    return dataclasses.replace(form, graphs=graphs, plan=plan), constants


def _fits(whole: Graph, rows: Rows) -> bool:
    read = max(_bytes(whole.types[slot]) for slot in whole.inputs)
    most = max(0 if rows.on_host else read, WHOLE_BYTES * rows.shards)
    return max(read, largest_array(whole, whole.nodes)) <= most


def _bytes(array: ShapedArray) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0
