"""Which operations of a loss treat every row by itself, read from its graphs for two row counts.

The axis in which a value's two shapes differ runs over the rows. An operation is row-wise only if
it is listed here, and its parameters do not depend on the number of rows.
"""

import math
from typing import NamedTuple

import numpy as np

from spidersqn_jax.problem import graph
from spidersqn_jax.problem.graph import Graph, Node, Slot

Axis = int | None
Sizes = tuple[int, int]  # the rows of the whole graph, and of the part

# These cannot mix rows without changing the length of their axis.
_BY_SHAPE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac
    imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or
    polygamma pow real regularized_incomplete_beta rem round rsqrt select_n shift_left sign sin sinh
    shift_right_arithmetic shift_right_logical sqrt square sub tan tanh xor zeta eq_to le_to lt_to
    acospi asinpi atan2pi atanpi cospi exp2m1 fma fmuladd log2 log2p1 one_minus_square sinpi tanpi
    clz population_count polynomial bitcast_convert_type convert_element_type copy device_put name
    pvary reduce_precision reshard sharding_constraint stop_gradient
    argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    broadcast_in_dim concatenate dynamic_slice slice split squeeze stack tile transpose unstack
    random_bits random_fold_in random_split random_unwrap random_wrap
"""
# The parameters that restate a shape, and so may differ between the two graphs.
_SHAPES = {"shape", "new_sizes", "limit_indices", "slice_sizes", "sizes", "length"}
_PRINTS = ("debug_callback", "debug_print")
_ALONG_AXIS = "cumlogsumexp cummax cummin cumprod cumsum sort rev top_k"
# These act entry by entry, but their bodies hold tables, or loop until the last entry has settled.
_SPECIAL = "_betaincinv _gammaincinv expi sici"
_ON_MATRICES = "cholesky eigh lu qr svd"
_WITH_BODIES = (
    "call_hi_primitive closed_call cond custom_jvp_call custom_vjp_call remat2 scan while"
)


class NotAMean(Exception):
    """The loss surely is no mean over rows. The text completes "loss_fn ..."."""


class Unreadable(Exception):
    """The graph does not show whether the loss is a mean. The text completes "loss_fn ..."."""


class OtherSteps(Unreadable):
    """Nor can chunks show it, since they may all differ from the whole in the same way."""


class Pair(NamedTuple):
    """A function's graphs for all the rows and for a part of them."""

    whole: Graph
    part: Graph
    sizes: Sizes
    axes: list[Axis]
    own: dict[Slot, set[int]]  # see `_own_positions`
    keyed: set[Slot]  # made from the key that each batch gets anew

    def has_rows(self, slots: tuple[Slot, ...]) -> bool:
        return any(self.axes[slot] is not None for slot in slots)


def compare(whole: Graph, part: Graph, sizes: Sizes, keys: set[Slot]) -> Pair:
    """Raise unless each row of each node's outputs comes from that row of its inputs."""
    axes = _row_axes(whole, part, *sizes)
    pair = Pair(whole, part, sizes, axes, _own_positions(whole, axes), whole.downstream(keys))
    for node, twin in zip(whole.nodes, part.nodes, strict=True):
        if has_effects(node):
            raise Unreadable(f"has side effects in its {node.name}")
        if pair.has_rows(node.outputs) and not _is_row_wise(pair, node, twin):
            raise Unreadable(f"may mix rows in its {node.name}")
    return pair


def has_effects(node: Node) -> bool:
    """Others than prints, such as writing to a `Ref`."""
    if not node.jaxpr.effects:
        return False
    bodies = [graph.flatten(body)[0] for body in graph.inner_jaxprs(node.params)]
    inner = (x for body in bodies for x in body.nodes)
    return any(map(has_effects, inner)) if bodies else node.name not in (*_PRINTS, "axis_index")


def _row_axes(whole: Graph, part: Graph, rows: int, part_rows: int) -> list[Axis]:
    """For each slot, the axis that holds one or more entries for each row in turn."""
    wiring = lambda g: [(n.name, n.inputs, n.outputs) for n in g.nodes]
    layout = lambda g: (wiring(g), g.constants, g.outputs, [(t.ndim, t.dtype) for t in g.types])
    if layout(whole) != layout(part):
        raise OtherSteps("takes other steps for other numbers of rows")
    used = {slot for node in whole.nodes for slot in node.inputs + node.outputs}
    axes: list[Axis] = []
    for slot, (large, small) in enumerate(zip(whole.types, part.types, strict=True)):
        differing = [i for i in range(large.ndim) if large.shape[i] != small.shape[i]]
        axes.append(differing[0] if differing and slot in used else None)
        if (axis := axes[-1]) is None:
            continue
        if len(differing) > 1:
            raise NotAMean("compares every row with every other")
        if divmod(large.shape[axis], rows) != (small.shape[axis] / part_rows, 0):
            raise NotAMean("picks rows by their position")
        if slot in whole.constants:
            raise Unreadable("makes a NumPy array with an entry for each row")
    return axes


def _own_positions(whole: Graph, axes: list[Axis]) -> dict[Slot, set[int]]:
    """The index arrays that hold each row's own position, and in which of their columns.

    That is how `scores[jnp.arange(len(y)), y]` is traced. Positions may serve nothing else.
    """
    own: dict[Slot, set[int]] = {}
    wrapping: dict[Slot, str] = {}  # of a negative index, which a position never is
    for node in whole.nodes:
        slots, name = node.inputs, node.name
        if name == "iota" and axes[node.outputs[0]] == node.params["dimension"]:
            own[node.outputs[0]] = {0}
        elif not any(slot in own or slot in wrapping for slot in slots):
            continue
        elif name in ("lt", "add") and slots[0] in own and slots[1] in whole.literals:
            wrapping[node.outputs[0]] = name if whole.literals[slots[1]] == 0 else "other"
        elif name == "select_n" and wrapping.get(slots[0]) == "lt" and slots[1] in own:
            own[node.outputs[0]] = own[slots[1]]
        elif name in ("broadcast_in_dim", "convert_element_type") and own.get(slots[0]) == {0}:
            if whole.types[node.outputs[0]].dtype.kind not in "iu":
                raise NotAMean("depends on the position of each row")
            own[node.outputs[0]] = {0}
        elif name == "concatenate" and all(
            slot not in wrapping and whole.types[slot].shape[-1] == 1 for slot in slots
        ):
            own[node.outputs[0]] = {i for i, slot in enumerate(slots) if slot in own}
        elif not (name == "gather" and slots[1] in own and slots[0] not in own | wrapping):
            raise Unreadable("uses the position of each row")
    if wrapping.keys() & whole.outputs:
        raise Unreadable("uses the position of each row")
    return own


def _is_row_wise(pair: Pair, node: Node, twin: Node) -> bool:
    name, params, axes = node.name, node.params, pair.axes
    first, *others = (axes[slot] for slot in node.inputs or node.outputs)
    shape = lambda slot: pair.whole.types[slot].shape
    lengths = {shape(s)[axis] for s in node.inputs + node.outputs if (axis := axes[s]) is not None}
    if graph.is_sparse_product(node.jaxpr.eqns[0]):
        known = all(axis is None for axis in others[4:])
    elif graph.library_function(node.jaxpr.eqns[0]) in _SPECIAL.split():
        known = True
    elif name in _WITH_BODIES.split():
        known = _bodies_are_row_wise(pair, node, twin)
    elif not _are_alike(node, twin, _SHAPES):
        known = False
    elif not pair.has_rows(node.inputs):
        drawn = name in ("random_bits", "random_split") and node.inputs[0] in pair.keyed
        if not (drawn or name in ("broadcast_in_dim", "iota")):
            raise NotAMean(f"gives each row a value by its position, with {name}")
        known = True
    elif name == "reshape":
        before = {math.prod(shape(s)[: axes[s]]) for s in (node.inputs[0], node.outputs[0])}
        known = len(before) == 1 and params["dimensions"] is None
    elif len(lengths) > 1:
        known = False
    elif name in _ALONG_AXIS.split():
        [along] = (params[key] for key in ("axis", "dimension", "dimensions") if key in params)
        if first in np.ravel(along):
            raise NotAMean(f"runs along the rows, with {name}")
        known = True
    elif name == "dot_general":
        contracted = params["dimension_numbers"][0]
        known = first not in contracted[0] and others[0] not in contracted[1]
    elif name == "gather":
        known = _gathers_own_rows(node, first, others[0], pair.own.get(node.inputs[1], set()))
    elif name.startswith("scatter"):
        numbers = params["dimension_numbers"]
        batched = first in numbers.operand_batching_dims
        in_windows = others[0] is None and first not in numbers.scatter_dims_to_operand_dims
        known = first is not None and others[1] is not None and (batched or in_windows)
    elif name == "dynamic_update_slice":
        known = first == others[0]
    elif name == "pad":
        known = not any(params["padding_config"][first])
    elif name == "conv_general_dilated":
        known = first == params["dimension_numbers"].lhs_spec[0] and others[0] is None
        known = known and params["batch_group_count"] == 1
    elif name.startswith("reduce_window"):
        known = params["window_dimensions"][first] == 1 and not any(params["padding"][first])
    elif name == "triangular_solve":
        rank = len(shape(node.inputs[0]))
        solved = rank - 2 if params["left_side"] else rank - 1
        known = others[0] != solved and (first is None or first < rank - 2)
    elif name in _ON_MATRICES.split():
        known = first is not None and first < len(shape(node.inputs[0])) - 2
    else:
        known = name in _BY_SHAPE.split()
    return known


def _are_alike(node: Node, twin: Node, but_for: set[str]) -> bool:
    ours, theirs = (graph.settings(x.jaxpr.eqns[0]) | dict.fromkeys(but_for) for x in (node, twin))
    return graph.describe(ours).text == graph.describe(theirs).text


def _gathers_own_rows(node: Node, operand: Axis, indices: Axis, own_columns: set[int]) -> bool:
    numbers = node.params["dimension_numbers"]
    indexed = [numbers.start_index_map[column] for column in own_columns]
    if indexed or operand in numbers.start_index_map:
        return indexed == [operand] and operand in numbers.collapsed_slice_dims
    return operand is None or indices is None or operand in numbers.operand_batching_dims


def _bodies_are_row_wise(outer: Pair, node: Node, twin: Node) -> bool:
    bodies = list(zip(*(graph.inner_jaxprs(n.params) for n in (node, twin)), strict=True))
    for jaxprs in bodies:
        (whole, constants), (part, _) = map(graph.flatten, jaxprs)
        if node.name == "scan" and node.params["length"] != twin.params["length"]:
            # It runs over the rows. An output that is not stacked is carried from row to row.
            outputs = zip(node.outputs, whole.outputs, strict=True)
            if any(outer.whole.types[a].ndim == whole.types[b].ndim for a, b in outputs):
                return False
            if not outer.has_rows(node.inputs):
                return False
        inputs = zip(node.inputs[::-1], whole.inputs[::-1], strict=False)
        try:
            pair = compare(whole, part, outer.sizes, {b for a, b in inputs if a in outer.keyed})
        except (NotAMean, Unreadable):
            return False
        if constants or pair.own.keys() & whole.outputs or _knows_its_rows(pair):
            return False
    return bool(bodies)


def _knows_its_rows(body: Pair) -> bool:
    """Whether it combines or counts them. It must not, since the batch's own body is what runs."""
    read = set(body.whole.outputs)
    for node, twin in zip(body.whole.nodes, body.part.nodes, strict=True):
        rowless = node.outputs and not body.has_rows(node.outputs)
        if rowless and (body.has_rows(node.inputs) or not _are_alike(node, twin, set())):
            return True
        read.update(() if body.own.keys() & node.inputs else node.inputs)
    literals = body.whole.literals.items()
    return any(repr(x) != repr(body.part.literals[slot]) for slot, x in literals if slot in read)
