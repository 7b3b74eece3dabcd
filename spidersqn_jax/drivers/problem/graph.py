"""A function as a flat list of JAX's operations, with the arrays that it reads as inputs.

Two traces that compute the same have equal graphs, whichever Python objects they came from. That
is what lets a compiled program be reused for a new lambda, and not for a changed global.
"""

import dataclasses
import functools
import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
import optax
from jax import lax
from jax.core import ShapedArray
from jax.extend import core

from spidersqn_jax.data import meshes, sparse
from spidersqn_jax.transforms.vectors import Tree

Slot = int
Values = list[jax.Array]

# A function's name changes nothing, and `trace` covers what its derivative rules do.
_UNREAD_PARAMS = {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# A product that is written twice, as in `exp(x @ w) - y * (x @ w)`, is made once. Its two gradients
# then cancel row by row, and not as two large sums over the rows, which have lost their digits.
_SHARED = {"dot_general", "slice", "reshape", "transpose", "convert_element_type"}
# The functions in these folders read no variable of the user's.
_LIBRARIES = tuple(os.path.dirname(str(m.__file__)) + os.sep for m in (jax, optax, sparse))
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# `jit`, `scan` and their like keep one trace of a function for each value of this.
_reading = jax.make_user_context(0)
_readings = itertools.count(1)


class Node(NamedTuple):
    """One operation, and the slots that it reads and writes."""

    jaxpr: core.Jaxpr  # of this operation alone
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]

    @property
    def name(self) -> str:
        return self.jaxpr.eqns[0].primitive.name

    @property
    def params(self) -> dict[str, Tree]:
        return self.jaxpr.eqns[0].params

    def __call__(self, *inputs: jax.Array) -> Values:
        return jax.core.eval_jaxpr(self.jaxpr, (), *inputs)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Each value has a numbered slot. It holds no array but scalars written in the code."""

    types: list[ShapedArray]  # of each slot
    inputs: list[Slot]
    constants: list[Slot]
    literals: dict[Slot, jax.Array]
    nodes: list[Node]
    outputs: list[Slot]
    derivative: str = ""  # the digest of the gradient, if the user's own rules have a say in it

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __call__(
        self,
        constants: Sequence[jax.Array],
        inputs: Tree,
        apply: Callable[[int, Values], Values] | None = None,
    ) -> Values:
        """Evaluate. `apply(index, operands)`, if given, stands in for each node."""
        values = self.literals | dict(zip(self.constants, constants, strict=True))
        values |= zip(self.inputs, jax.tree.leaves(inputs), strict=True)
        for index, node in enumerate(self.nodes):
            operands = [values[slot] for slot in node.inputs]
            results = apply(index, operands) if apply else node(*operands)
            values |= zip(node.outputs, results, strict=True)
        return [values[slot] for slot in self.outputs]

    @functools.cached_property
    def holds_code(self) -> bool:
        """Whether it will call the user's Python objects later: a callback or a derivative rule."""
        return bool(self.derivative) or bool(_ADDRESS.search(self._text(placed=False)))

    @functools.cached_property
    def digest(self) -> str:
        """The same in any process and on any devices, given the same libraries."""
        text = _ADDRESS.sub("", self._text(placed=False))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @functools.cached_property
    def _key(self) -> bytes:
        return hashlib.sha256(self._text(placed=True).encode()).digest()

    def _text(self, placed: bool) -> str:
        types = [(t.shape, str(t.dtype), t.weak_type) for t in self.types]
        nodes = [(n.name, _describe(n.params, placed), n.inputs, n.outputs) for n in self.nodes]
        meshes = {str(n.jaxpr.eqns[0].ctx) for n in self.nodes[:1] if placed}
        rest = self.inputs, self.constants, _describe(self.literals, placed), self.outputs
        return repr((types, nodes, meshes, rest, self.derivative))


def trace(fn: Callable[..., Tree], *shapes: Tree) -> tuple[Graph, Values]:
    """What `fn` does now to arrays of these `shapes`, and the arrays that it reads besides."""

    def afresh() -> core.ClosedJaxpr:
        return jax.make_jaxpr(lambda *args: fn(*args))(*shapes)

    closed = afresh()
    foreign = set(_users_functions(closed.jaxpr))
    if not foreign:
        return flatten(closed)
    with _reading(next(_readings)):
        closed = afresh()
        graph, constants = flatten(closed)
        if foreign & {"custom_jvp_call", "custom_vjp_call"} and closed.out_avals[0].shape == ():
            gradient = jax.grad(lambda first, rest, c: graph(c, (first, rest))[0], allow_int=True)
            backward = jax.make_jaxpr(gradient)(shapes[0], shapes[1:], constants)
            text = repr(_describe(backward, placed=False)).encode()
            graph = dataclasses.replace(graph, derivative=hashlib.sha256(text).hexdigest())
    return graph, constants


def flatten(closed: core.ClosedJaxpr | core.Jaxpr) -> tuple[Graph, Values]:
    """The graph with `jit` calls inlined and unused operations dropped, and its constants."""
    types: list[ShapedArray] = []
    constants: dict[Slot, jax.Array] = {}
    literals: dict[Slot, jax.Array] = {}
    nodes: list[Node] = []
    made: dict[object, list[Slot]] = {}
    negated: dict[Slot, Slot] = {}

    def new(var: core.Var | core.Literal) -> Slot:
        types.append(cast(ShapedArray, var.aval))
        return len(types) - 1

    def add(alone: core.Jaxpr, operands: list[Slot]) -> list[Slot]:
        name, params = alone.eqns[0].primitive.name, alone.eqns[0].params
        if name == "dot_general" and negated.keys() & operands:  # -x @ w is -(x @ w)
            product = add(alone, [negated.get(slot, slot) for slot in operands])
            if all(slot in negated for slot in operands):
                return product
            return add(jax.make_jaxpr(lax.neg)(types[product[0]]).jaxpr, product)
        key = (name, repr(params), *operands) if name in _SHARED else len(nodes)
        if key not in made:
            made[key] = list(map(new, alone.outvars))
            nodes.append(Node(alone, tuple(operands), tuple(made[key])))
        if name == "neg":
            negated[made[key][0]] = operands[0]
        return made[key]

    def inline(closed: core.ClosedJaxpr, inputs: list[Slot]) -> list[Slot]:
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[var] = new(var)
            constants[slots[var]] = _plain(value)

        def read(atom: core.Var | core.Literal) -> Slot:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            slot = new(atom)
            (constants if types[slot].shape else literals)[slot] = (
                _plain(atom.val) if types[slot].shape else atom.val
            )
            return slot

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            if eqn.primitive.name == "jit" and eqn.params["name"] not in sparse.ROW_WISE:
                results = inline(eqn.params["jaxpr"], operands)
            else:
                results = add(_alone(eqn, jaxpr), operands)
            slots |= zip(eqn.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    closed = closed if isinstance(closed, core.ClosedJaxpr) else core.ClosedJaxpr(closed, ())
    inputs = list(map(new, closed.jaxpr.invars))
    outputs = inline(closed, inputs)
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if node.jaxpr.effects or needed.intersection(node.outputs):
            needed.update(node.inputs)
            kept.append(node)
    graph = Graph(types, inputs, list(constants), literals, kept[::-1], outputs)
    return graph, list(constants.values())


def inner_jaxprs(params: dict[str, Tree]) -> list[core.ClosedJaxpr | core.Jaxpr]:
    """The bodies and branches of an operation."""
    values = (x for p in params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [x for x in values if isinstance(x, core.ClosedJaxpr | core.Jaxpr)]


def _plain(x: jax.Array | np.ndarray) -> jax.Array:
    """A constant in one type for all its values, which a weak type would not be."""
    if not isinstance(x, jax.Array):
        return np.asarray(x)  # type: ignore[return-value]
    return lax.convert_element_type(x, x.dtype) if getattr(x, "weak_type", False) else x


def _alone(eqn: core.JaxprEqn, parent: core.Jaxpr) -> core.Jaxpr:
    inputs, outputs = ([core.Var(x.aval) for x in xs] for xs in (eqn.invars, eqn.outvars))
    eqns, info = [eqn.replace(invars=[*inputs], outvars=outputs)], parent.debug_info
    return core.Jaxpr([], inputs, outputs, eqns, eqn.effects, info.with_unknown_names())


def _users_functions(jaxpr: core.Jaxpr) -> Iterator[str]:
    """The operations that hold a function of the user's, whose trace JAX may have kept."""
    for eqn in jaxpr.eqns:
        for inner in core.jaxprs_in_params(eqn.params):
            if not (inner.debug_info.func_filename or "").startswith(_LIBRARIES):
                yield eqn.primitive.name
            yield from _users_functions(inner)


def _describe(x: object, placed: bool) -> object:
    """An operation's parameter, in a form whose `repr` tells it from others."""
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):
        graph, constants = flatten(x)
        return graph._text(placed), _describe(constants, placed)
    if isinstance(x, dict):
        return [(k, _describe(v, placed)) for k, v in x.items() if k not in _UNREAD_PARAMS]
    if isinstance(x, tuple | list):
        return [_describe(item, placed) for item in x]
    if isinstance(x, jax.sharding.Sharding) and not placed:
        return None
    if getattr(x, "shape", None) and hasattr(x, "__array__") and not isinstance(x, jax.core.Tracer):
        x = meshes.without_keys(x)
        return hashlib.sha256(np.asarray(x).tobytes()).hexdigest()
    if callable(x) and not isinstance(x, type) and not _ADDRESS.search(repr(x)):
        return f"{type(x).__name__} at {id(x):#x}"
    return np.asarray(x).item() if isinstance(x, np.ndarray | np.number) else x
