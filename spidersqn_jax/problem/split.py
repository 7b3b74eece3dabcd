"""A loss on all the rows, estimated without bias from some of them.

Most losses are linear in sums of row-wise terms. All else in them is either free of the rows (a
penalty, the number of rows) or a *total*, which is free of the params (the sum of the weights).
A batch then gives an estimate: scale its sums up to all the rows, and take the rest from the whole
data. The estimates from a partition of the rows average to the loss exactly.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spidersqn_jax.problem import rowwise
from spidersqn_jax.problem.graph import Graph, Node, Slot, Values
from spidersqn_jax.problem.rowwise import Axis, NotAMean, Unreadable
from spidersqn_jax.transforms.vectors import Tree

# How a total over all the rows follows from those over parts of them.
_COMBINE: dict[str, Callable[..., jax.Array]] = {
    "reduce_sum": jnp.sum,
    "dot_general": jnp.sum,
    "scatter-add": jnp.sum,
    "reduce_max": jnp.max,
    "reduce_min": jnp.min,
    "reduce_or": jnp.any,
    "reduce_and": jnp.all,
}
_LINEAR = """
    add add_any broadcast_in_dim concatenate convert_element_type copy name neg pvary reduce_sum
    reshape scatter-add sharding_constraint slice split squeeze stack sub transpose unstack
"""
# These mix a row's scores even where they keep their shape.
_MIXING = "cumlogsumexp cumsum dot_general gather jit scan scatter-add sort while"


# Evaluates the node of an index.
Call = Callable[[int, Node, Values], Values]


def plain_call(index: int, node: Node, operands: Values) -> Values:
    return node(*operands)


class Leaves(NamedTuple):
    """Among the inputs of a loss's graph: how many params lead them, and which is the key."""

    params: int
    key: int


def leaves(params: Tree, batch: Tree) -> Leaves:
    return Leaves(len(jax.tree.leaves(params)), len(jax.tree.leaves((params, batch))))


class Split(NamedTuple):
    """Nodes of the graph, by their part in the estimate."""

    by_row: frozenset[int]  # run as traced for the batch
    sums: tuple[tuple[int, int, int], ...]  # each with an input that has rows, and their axis
    totals: tuple[int, ...]
    total_rows: tuple[tuple[int, int], ...]  # for each of those, an input with rows and their axis
    rounds: int  # passes that the totals take, since one may need another
    score: int | None  # see `_find_score`
    linear: bool  # whether there is a score, and it is linear in the params
    width: int  # the scores of one row


def find(whole: Graph, part: Graph, sizes: rowwise.Sizes, leaves: Leaves) -> Split:
    """Take the loss apart, or raise `NotAMean` or `Unreadable`."""
    try:
        return _find(rowwise.compare(whole, part, sizes, {whole.inputs[leaves.key]}), leaves.params)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        # The parameters of JAX's operations are not public, and change between its releases.
        raise Unreadable(f"is traced in a form that is not known here ({error!r})") from error


def _find(pair: rowwise.Pair, param_leaves: int) -> Split:
    whole, axes = pair.whole, pair.axes
    varying, summed = whole.downstream(whole.inputs[:param_leaves]), set[Slot]()
    rounds: dict[Slot, int] = {}
    by_row, sums, totals = set(), {}, {}
    for index, node in enumerate(whole.nodes):
        if not node.outputs:  # a print
            by_row.add(index)
            continue
        varies = bool(varying.intersection(node.inputs))
        depth = max((rounds.get(slot, 0) for slot in node.inputs), default=0)
        if summed.intersection(node.inputs):
            if pair.has_rows(node.inputs + node.outputs):
                raise NotAMean("feeds a mean or sum over the rows back into each row")
            if not is_linear(node, summed, whole):
                raise NotAMean(
                    f"is not linear in its means or sums over the rows: it applies {node.name}"
                )
            summed.update(node.outputs)
        elif pair.has_rows(node.outputs):
            by_row.add(index)
        elif pair.has_rows(node.inputs):
            _check_reduction(node, axes, varies, whole)
            by_row.add(index)
            place = max(k for k, slot in enumerate(node.inputs) if axes[slot] is not None)
            if varies:
                sums[index] = index, place, axes[node.inputs[place]] or 0
                summed.update(node.outputs)
            else:
                totals[index] = place, axes[node.inputs[place]] or 0
                depth += 1
        rounds |= dict.fromkeys(node.outputs, depth)
    path = [i for i in sorted(by_row) if varying.intersection(whole.nodes[i].outputs)]
    score = _find_score(whole, path, set(sums), varying, pair.sizes[0])
    linear = score is not None and _is_linear_in_params(whole, score, varying)
    passes = max(rounds.values(), default=0)
    nodes = frozenset(by_row), tuple(sums.values()), tuple(totals), tuple(totals.values())
    width = 1 if score is None else whole.types[whole.nodes[score].outputs[0]].size // pair.sizes[0]
    return Split(*nodes, passes, score, linear, width)


def estimate(
    split: Split,
    whole: Graph,
    part: Graph,
    scale: float,
    constants: Values,
    totals: Sequence[jax.Array],
    inputs: Tree,
    on_score: Callable[[jax.Array], jax.Array] | None = None,
    weights: jax.Array | None = None,
    kept: jax.Array | None = None,
    call: Call = plain_call,
) -> tuple[jax.Array, Values]:
    """The estimate from a batch that has 1 / `scale` of the rows, and the batch's own totals.

    `on_score`, if given, is shown the rows' scores, and gives those to go on with. `weights`, if
    given, multiply the rows' terms in the sums. Rows that are not `kept` must be copies of one that
    is, so that they change no maximum and give no NaN. They are left out of all that adds up.
    """
    own_totals, sums = [], {index: (place, axis) for index, place, axis in split.sums}
    reductions = sums | dict(zip(split.totals, split.total_rows, strict=True))

    def apply(index: int, operands: Values) -> Values:
        node = (part if index in split.by_row else whole).nodes[index]
        if weights is not None and index in sums:
            place, axis = sums[index]
            operands[place] = weighted(operands[place], axis, weights)
        if kept is not None and index in reductions and _COMBINE[node.name] is jnp.sum:
            place, axis = reductions[index]
            operands[place] = weighted(operands[place], axis, kept)
        results = call(index, node, operands)
        if index == split.score and on_score:
            return [on_score(results[0])]
        if index in split.totals:
            own_totals.append(results[0])
            return [totals[split.totals.index(index)]]
        return [scale * results[0]] if index in sums else results

    return whole(constants, inputs, apply)[0], own_totals


def weighted(terms: jax.Array, axis: int, weights: jax.Array) -> jax.Array:
    """Each row's times its weight. A row may have several along the `axis` of the rows."""
    terms = jnp.moveaxis(terms, axis, -1)
    each = jnp.repeat(weights, terms.shape[-1] // len(weights)).astype(terms.dtype)
    return jnp.moveaxis(terms * each, -1, axis)


def totals(split: Split, whole: Graph, of_parts: Callable[[Values], Values]) -> Values:
    """Those of all the rows. `of_parts` stacks those of each part, given the last round's."""
    nodes = [whole.nodes[index] for index in split.totals]
    found = [jnp.ones(t.shape, t.dtype) for t in (whole.types[n.outputs[0]] for n in nodes)]
    for _ in range(split.rounds):
        stacks = zip(nodes, of_parts(found), strict=True)
        found = [_COMBINE[node.name](x, axis=0).astype(x.dtype) for node, x in stacks]
    return found


def without_rows(
    split: Split,
    whole: Graph,
    constants: Values,
    totals: Sequence[jax.Array],
    inputs: Tree,
    call: Call,
) -> jax.Array:
    """The loss with its sums at zero: the penalty, which reads no row of `inputs`."""

    def apply(index: int, operands: Values) -> Values:
        node = whole.nodes[index]
        if index in split.totals:
            return [totals[split.totals.index(index)]]
        if any(index == found for found, *_ in split.sums):
            return [
                jnp.zeros(whole.types[slot].shape, whole.types[slot].dtype) for slot in node.outputs
            ]
        return (
            [jnp.zeros(())] * len(node.outputs)
            if index in split.by_row
            else call(index, node, operands)
        )

    return whole(constants, inputs, apply)[0]


def _find_score(
    whole: Graph, path: list[int], sums: set[int], varying: set[Slot], rows: int
) -> int | None:
    """The first node that gives one number for each row, on which alone the row's loss depends.

    That is a model's prediction. It is of no use if the loss is linear in it. A linear model may
    have several for each row, if each has a loss of its own, as the targets of a regression do.
    """
    for place, index in enumerate(path):
        node, later = whole.nodes[index], [whole.nodes[i] for i in path[place + 1 :]]
        if index in sums:
            break
        made = {slot for other in (node, *later) for slot in other.outputs}
        if len(node.outputs) > 1 or any(varying.intersection(x.inputs) - made for x in later):
            continue
        curved = [other for other in later if not is_linear(other, made, whole)]
        if (kind := whole.types[node.outputs[0]]).size == rows:
            return index if curved and whole.is_real(node.outputs[0]) else None
        linear = kind.shape[:1] == (rows,) and _is_linear_in_params(whole, index, varying)
        if linear and curved and _keeps_apart(whole, kind.shape, later, curved):
            return index
    return None


def _keeps_apart(
    whole: Graph, shape: tuple[int, ...], nodes: list[Node], curved: list[Node]
) -> bool:
    """Whether each of the `curved` nodes takes scores of this `shape` one by one."""
    mixing = (
        x for x in nodes if x.name in _MIXING.split() or whole.types[x.outputs[0]].shape != shape
    )
    mixed = whole.downstream(slot for node in mixing for slot in node.outputs)
    return not any(mixed.intersection(node.outputs) for node in curved)


def _is_linear_in_params(whole: Graph, index: int, varying: set[Slot]) -> bool:
    moving = (node for node in whole.nodes if varying.intersection(node.outputs))
    curved = [x for node in moving if not is_linear(node, varying, whole) for x in node.outputs]
    return whole.nodes[index].outputs[0] not in whole.downstream(curved)


def _check_reduction(node: Node, axes: list[Axis], varies: bool, whole: Graph) -> None:
    if node.name in ("slice", "dynamic_slice"):
        raise NotAMean("picks rows by their position")
    if node.name not in _COMBINE:
        raise Unreadable(f"combines the rows inside its {node.name}")
    if node.name == "dot_general":
        pairs = zip(*node.params["dimension_numbers"][0], strict=True)
        if tuple(axes[slot] for slot in node.inputs) not in pairs:
            raise Unreadable("may mix rows in its dot_general")
    if node.name == "scatter-add" and not _sums_by_group(node, axes, whole):
        raise Unreadable("may mix rows in its scatter-add")
    if varies and (_COMBINE[node.name] is not jnp.sum or not whole.is_real(node.outputs[0])):
        raise NotAMean(f"takes a {node.name} over the rows that is no sum of real numbers")


def _sums_by_group(scatter: Node, axes: list[Axis], whole: Graph) -> bool:
    """Whether it adds each row's terms to zeros, in any order, as `bincount` does."""
    start, indices, terms = scatter.inputs
    fills = [
        x.inputs[0] for x in whole.nodes if x.outputs == (start,) and x.name == "broadcast_in_dim"
    ]
    promises = scatter.params["indices_are_sorted"] or scatter.params["unique_indices"]
    by_row = None not in (axes[indices], axes[terms])
    return by_row and not promises and [whole.literals.get(x) for x in fills] == [0]


def is_linear(node: Node, slots: set[Slot], whole: Graph) -> bool:
    """In those of its inputs that are among the `slots`."""
    first, *others = (slot in slots for slot in node.inputs)
    if node.name in ("mul", "dot_general"):
        linear = first != others[0]
    elif node.name == "jit":  # a sparse product, as all others are inlined
        linear = True
    elif node.name in ("div", "gather", "dynamic_slice"):
        linear = not any(others)
    else:
        linear = node.name in _LINEAR.split() or (node.name == "select_n" and not first)
    return linear and whole.is_real(node.outputs[0])
