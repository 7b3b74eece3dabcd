"""Whether a loss is a weighted sum of squares, read from its graph."""

from spidersqn_jax.problem.graph import Graph, Node, Slot
from spidersqn_jax.problem.split import is_linear
from spidersqn_jax.transforms.auto.oracle import Square


def find(whole: Graph, param_leaves: int) -> list[Square]:
    """All of them, or none if the params also reach the loss in another way."""
    params = set(whole.inputs[:param_leaves])
    varying, summed, found = whole.downstream(params), set(whole.outputs), []
    roots = {node.outputs[0]: node.inputs for node in whole.nodes if node.name == "sqrt"}
    for index, node in reversed(list(enumerate(whole.nodes))):
        if not (summed & varying).intersection(node.outputs):
            continue
        if is_linear(node, varying, whole):
            summed.update(node.inputs)
        elif _power(whole, node) == 2 and node.inputs[0] in roots:  # a norm's square
            summed.update(roots[node.inputs[0]])
        elif (square := _square(whole, index, varying)) and _is_real(whole, square.slot):
            found.append(square)
        else:
            return []
    return [] if summed & params else found


def _square(whole: Graph, index: int, varying: set[Slot]) -> Square | None:
    node = whole.nodes[index]
    if _power(whole, node) == 2:
        return Square(node.inputs[0], (index,))
    of_vectors = all(whole.types[slot].ndim == 1 for slot in node.inputs)
    if not (node.name == "mul" or (node.name == "dot_general" and of_vectors)):
        return None
    if node.inputs[0] == node.inputs[1]:
        return Square(node.inputs[0], (index,))
    for place, other in enumerate(whole.nodes):  # `weight * r @ r` first makes `weight * r`
        scales = other.name in ("mul", "div") and is_linear(other, varying, whole)
        for slot in varying.intersection(other.inputs):
            if scales and set(node.inputs) == {slot, *other.outputs}:
                return Square(slot, (place, index))
    return None


def _power(whole: Graph, node: Node) -> object:
    if node.name == "pow":
        return whole.literals.get(node.inputs[1])
    return {"square": 2, "integer_pow": node.params.get("y")}.get(node.name)


def _is_real(whole: Graph, slot: Slot) -> bool:
    return whole.types[slot].dtype.kind != "c"
