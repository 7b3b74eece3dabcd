"""Whether a loss is a weighted sum of squares, read from its graph."""

from collections.abc import Hashable

from spidersqn_jax.newton.interfaces import Square
from spidersqn_jax.problem import graph, identities
from spidersqn_jax.problem.graph import Graph, Node, Slot
from spidersqn_jax.problem.split import is_linear


def find(whole: Graph, param_leaves: int) -> list[Square]:
    """All of them, or none if the params also reach the loss in another way."""
    params, numbers = set(whole.inputs[:param_leaves]), _value_numbers(whole)
    varying, summed, found = whole.downstream(params), set(whole.outputs), []
    for index, node in reversed(list(enumerate(whole.nodes))):
        if not (summed & varying).intersection(node.outputs):
            continue
        if is_linear(node, varying, whole):
            summed.update(node.inputs)
        elif (square := _square(whole, index, varying, numbers)) and _is_real(whole, square.slot):
            found.append(square)
        else:
            return []
    return [] if summed & params else found


def _square(whole: Graph, index: int, varying: set[Slot], numbers: list[Slot]) -> Square | None:
    node = whole.nodes[index]
    operation = identities.Operation(node.name, node.params, node.inputs)
    if (base := operation.base(whole.literals)) is not None:
        return Square(base, base, (index,))
    if not _multiplies_entries(whole, node):
        return None
    for factor, twin in (node.inputs, node.inputs[::-1]):
        if numbers[factor] == numbers[twin]:
            return Square(factor, twin, (index,))
        # `weight * r @ r` first makes `weight * r`.
        for place, other in enumerate(whole.nodes):
            if other.outputs == (factor,) and other.name in ("mul", "div"):
                alike = [x for x in other.inputs if numbers[x] == numbers[twin]]
                if alike and is_linear(other, varying, whole):
                    return Square(alike[0], twin, (place, index))
    return None


def _multiplies_entries(whole: Graph, node: Node) -> bool:
    """Whether it multiplies each entry of one operand by the other's in that place alone."""
    if node.name != "dot_general":
        return node.name == "mul"
    left, right = ([*a, *b] for a, b in zip(*node.params["dimension_numbers"], strict=True))
    return left == right and all(whole.types[slot].ndim == len(left) for slot in node.inputs)


def _value_numbers(whole: Graph) -> list[Slot]:
    """For each slot, the first that is computed in the same way from the same values."""
    numbers, first = list(range(len(whole.types))), dict[Hashable, Slot]()
    for slot, value in whole.literals.items():
        numbers[slot] = first.setdefault(repr(value), slot)
    for node in (x for x in whole.nodes if not x.jaxpr.effects):
        how = node.name, graph.describe(graph.settings(node.jaxpr.eqns[0]))
        inputs = tuple(numbers[slot] for slot in node.inputs)
        for place, slot in enumerate(node.outputs):
            numbers[slot] = first.setdefault((how, inputs, place), slot)
    return numbers


def _is_real(whole: Graph, slot: Slot) -> bool:
    return whole.types[slot].dtype.kind != "c"
