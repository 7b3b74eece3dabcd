"""A function as a flat list of JAX's operations, with the arrays that it reads as inputs.

Two traces that compute the same have equal graphs, whichever Python objects they came from. That
is what lets a compiled program be reused for a new lambda, and not for a changed global.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeGuard, cast

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend import core

from spidersqn_jax.data import meshes, sparse, varying
from spidersqn_jax.problem import hijax, identities, rules
from spidersqn_jax.transforms.vectors import Tree

Slot = int
Values = list[jax.Array]

# A product that is written twice, as in `exp(x @ w) - y * (x @ w)`, is made once. Its two gradients
# then cancel row by row, and not as two large sums over the rows, which have lost their digits.
_SHARED = {"dot_general", "slice", "reshape", "transpose", "convert_element_type"}
_ADDRESS = re.compile(r"0x[0-9a-fA-F]{6}")


class Description(NamedTuple):
    """Two are equal only if what they describe surely is."""

    text: str  # the same in any process and on any devices, given the same libraries
    objects: tuple[object, ...]  # of which the text may not tell all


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
        """Inside `shard_map`, it takes and gives arrays that seem not to vary; see `varying`."""
        axes = (varying.of_type(x.aval) for x in self.jaxpr.invars)
        typed = map(varying.retyped, inputs, axes)
        return varying.retyped(jax.core.eval_jaxpr(self.jaxpr, (), *typed), varying.NONE)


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
    rules: Description | None = None  # of its derivatives, if the user's rules have a say in them

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.description == other.description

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

    def is_real(self, slot: Slot) -> bool:
        return _is_real(self.types[slot])

    def downstream(self, slots: Iterable[Slot]) -> set[Slot]:
        """These slots, and all that depend on them."""
        reached = set(slots)
        for node in self.nodes:
            if reached.intersection(node.inputs):
                reached.update(node.outputs)
        return reached

    @functools.cached_property
    def equations(self) -> list[core.JaxprEqn]:
        """Those of the nodes, and all within them but for a sparse product's."""
        return [eqn for node in self.nodes for eqn in _equations(node.jaxpr)]

    @property
    def holds_code(self) -> bool:
        """Whether it will call the user's Python objects later: a callback or a derivative rule."""
        return self.rules is not None or any(map(callable, self.description.objects))

    @functools.cached_property
    def digest(self) -> str:
        """The same in any process and on any devices, given the same libraries."""
        return hashlib.sha256(self.description.text.encode()).hexdigest()[:16]

    @functools.cached_property
    def description(self) -> Description:
        """It alone decides whether two graphs are the same, and so share a program."""
        eqns = [node.jaxpr.eqns[0] for node in self.nodes]
        wiring = [(n.name, n.inputs, n.outputs) for n in self.nodes], self.inputs, self.outputs
        types = [(getattr(t, "shape", None), str(getattr(t, "dtype", ""))) for t in self.types]
        text, objects = describe([[settings(eqn) for eqn in eqns], self.literals, self.rules])
        # Two primitives may have one name, as when a notebook's cell is run again.
        kinds = [(eqn.primitive, str(eqn.ctx)) for eqn in eqns]
        return Description(
            repr((wiring, types, self.constants, text)), (*objects, *self.types, *kinds)
        )


def describe(x: object) -> Description:
    """Of the parameters of operations. What is not plain is compared as JAX's own caches would."""
    objects: list[object] = []

    def text(x: object) -> object:
        if x is None or isinstance(x, int | float | complex | str | np.dtype):
            return repr(x)
        if isinstance(x, Description):
            objects.extend(x.objects)
            return x.text
        if isinstance(x, Graph):
            return text(x.description)
        if isinstance(x, core.ClosedJaxpr | core.Jaxpr):
            return text(flatten(x))
        if isinstance(x, dict | tuple | list):
            return [*map(text, x.items() if isinstance(x, dict) else x)]
        if _is_known_array(x):
            bits = np.asarray(jax.device_get(meshes.without_keys(x)))
            return str(bits.dtype), bits.shape, hashlib.sha256(bits.tobytes()).hexdigest()
        objects.append(x if _is_hashable(x) else lambda: None)  # which equals no other
        varies = callable(x) or isinstance(x, jax.sharding.Sharding) or _ADDRESS.search(repr(x))
        return None if varies else repr(x)

    return Description(str(text(x)), tuple(objects))


def flatten(closed: core.ClosedJaxpr | core.Jaxpr) -> tuple[Graph, Values]:
    """The graph with `jit` calls inlined and unused operations dropped, and its constants."""
    types: list[ShapedArray] = []
    constants: dict[Slot, jax.Array] = {}
    literals: dict[Slot, jax.Array] = {}
    nodes: list[Node] = []
    made: dict[object, list[Slot]] = {}
    negated: dict[Slot, Slot] = {}
    known = identities.Known({}, literals)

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
        operation = identities.Operation(name, params, tuple(operands))
        if all(map(_is_real, alone.out_avals)) and (simpler := known.simpler(operation)):
            return inline(jax.make_jaxpr(simpler[0])(types[simpler[1]]), [simpler[1]])
        key = (name, repr(params), *operands) if name in _SHARED else len(nodes)
        if key not in made:
            made[key] = list(map(new, alone.outvars))
            nodes.append(Node(alone, tuple(operands), tuple(made[key])))
            known.makers.update(dict.fromkeys(made[key], operation))
        if name == "neg" and _is_real(alone.out_avals[0]):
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
            if _is_mere_call(eqn):
                results = inline(inner_jaxprs(eqn.params)[0], operands)
            else:
                results = add(_alone(eqn, jaxpr), operands)
            slots |= zip(eqn.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    closed = _closed(closed)
    inputs = list(map(new, closed.jaxpr.invars))
    outputs = inline(closed, inputs)
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if node.jaxpr.effects or needed.intersection(node.outputs):
            needed.update(node.inputs)
            kept.append(node)
    graph = Graph(types, inputs, list(constants), literals, kept[::-1], outputs)
    return graph, list(constants.values())


def inner_jaxprs(params: dict[str, Tree]) -> list[core.ClosedJaxpr]:
    """The bodies and branches of an operation."""
    if hijax.OBJECT in params:
        return hijax.bodies(params[hijax.OBJECT])
    values = (x for p in params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [_closed(x) for x in values if isinstance(x, core.ClosedJaxpr | core.Jaxpr)]


def settings(eqn: core.JaxprEqn) -> dict[str, object]:
    """Its parameters, with a mark for each rule, which is a new object in every trace."""
    if is_sparse_product(eqn):
        return {"body": _describe_once(*core.jaxprs_in_params(eqn.params))}
    mark = "the user's" if rules.is_users(eqn) else "a library's"
    if eqn.primitive.name == hijax.NAME and (bodies := inner_jaxprs(eqn.params)):
        return {"kind": type(eqn.params[hijax.OBJECT]).__name__, "body": bodies, "rule": mark}
    return {name: mark if name in rules.PARAMS else x for name, x in eqn.params.items()}


def is_sparse_product(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name == "jit" and eqn.params.get("name") in sparse.ROW_WISE


def library_function(eqn: core.JaxprEqn) -> str | None:
    """Its name, if it is a call of a function that has a derivative rule of JAX's."""
    is_jax_s = eqn.primitive.name == "custom_jvp_call" and not rules.is_users(eqn)
    return _name(_body(eqn)) if is_jax_s else None


def source(function: object) -> str:
    """The file of a jaxpr or a rule, or "" if JAX does not say."""
    return getattr(getattr(function, "debug_info", None), "func_filename", None) or ""


def _body(eqn: core.JaxprEqn) -> core.Jaxpr | None:
    return next(core.jaxprs_in_params(eqn.params), None)


def _name(jaxpr: object) -> str | None:
    return getattr(getattr(jaxpr, "debug_info", None), "func_name", None)


def _is_mere_call(eqn: core.JaxprEqn) -> bool:
    """Whether its one body may stand in for it. The rule of `softmax` only saves memory."""
    if eqn.primitive.name not in ("jit", "eval_jaxpr", "custom_jvp_call"):
        return False
    bodies = [body.jaxpr for body in inner_jaxprs(eqn.params)]
    if [(len(x.invars), len(x.outvars)) for x in bodies] != [(len(eqn.invars), len(eqn.outvars))]:
        return False
    if eqn.primitive.name == "custom_jvp_call":
        return _name(bodies[0]) == "_softmax" and not rules.is_users(eqn)
    return not is_sparse_product(eqn)


def _is_real(kind: object) -> bool:
    return jax.dtypes.issubdtype(getattr(kind, "dtype", bool), np.floating)


def _closed(jaxpr: core.ClosedJaxpr | core.Jaxpr) -> core.ClosedJaxpr:
    return jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())


def _plain(x: jax.Array | np.ndarray) -> jax.Array:
    """A constant in one type for all its values, which a weak type would not be."""
    if isinstance(x, jax.Ref):
        raise TypeError(
            "loss_fn uses a jax.Ref that was made outside it, and so need not give the same value "
            "twice. Pass the Ref's value, ref[...], in args."
        )
    if not isinstance(x, jax.Array):
        return np.asarray(x)  # type: ignore[return-value]
    return lax.convert_element_type(x, x.dtype) if getattr(x, "weak_type", False) else x


def _alone(eqn: core.JaxprEqn, parent: core.Jaxpr) -> core.Jaxpr:
    inputs, outputs = ([core.Var(x.aval) for x in xs] for xs in (eqn.invars, eqn.outvars))
    eqns, info = [eqn.replace(invars=[*inputs], outvars=outputs)], parent.debug_info
    return core.Jaxpr([], inputs, outputs, eqns, eqn.effects, info.with_unknown_names())


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in () if is_sparse_product(eqn) else inner_jaxprs(eqn.params):
            yield from _equations(inner.jaxpr)


@functools.lru_cache(maxsize=64)
def _describe_once(body: core.Jaxpr) -> Description:
    """For a long one that JAX hands out again, and that reads no array."""
    return describe(body)


def _is_known_array(x: object) -> TypeGuard[jax.Array]:
    if isinstance(x, jax.core.Tracer | type):
        return False
    return hasattr(x, "__array__") and hasattr(x, "dtype") and not meshes.spans_processes(x)


def _is_hashable(x: object) -> bool:
    try:
        hash(x)
    except TypeError:
        return False
    return True
