"""A split, tried on a few made-up rows against the loss as it was written.

The rules of `rowwise` cannot see into a custom derivative, or know what a later JAX means by an
operation. Numbers can. They are made up, since the user's may be traced, sharded or on disk.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.data import meshes, varying
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.data.sparse import is_sparse
from spidersqn_jax.problem import split
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.problem.loss import Loss, shapes_of
from spidersqn_jax.problem.recent import Recent
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

# Two parts of so many rows each.
PART_ROWS = 3
# Larger inputs may not fit on one device.
MOST_ENTRIES = 2**24

# There is no doubt what these mean, and most losses need no others. JAX's own rules pass too.
_ARITHMETIC = """
    abs add broadcast_in_dim convert_element_type div dot_general eq exp expm1 ge gt integer_pow le
    log log1p logistic lt max min mul ne neg reduce_sum select_n sqrt square stop_gradient sub tanh
    copy call_hi_primitive custom_jvp_call jit add_any cos one_minus_square sin
    concatenate iota reshape slice split squeeze transpose
"""

# From the graphs for both parts and for one, their constants and the inputs: two functions of the
# params that should be equal.
Sides = Callable[..., tuple[ValueFn, ValueFn]]

_verdicts: Recent[bool] = Recent(256)


def is_needed(whole: Graph) -> bool:
    """It takes as long to compile as a pass does."""
    names = {eqn.primitive.name for eqn in whole.equations}
    return whole.rules is not None or not names.issubset(_ARITHMETIC.split())


def refutes(loss: Loss, params: optax.Params, rows: Rows, key: jax.Array) -> bool:
    """Whether the parts' values or gradients do not add up. False if that cannot be tried."""
    return _tried(_in_parts, loss, params, rows, key)


def counts_rows(loss: Loss, params: optax.Params, rows: Rows, key: jax.Array) -> bool:
    """Whether it changes when each row is given twice, as a sum does and no mean. Likewise."""
    return _tried(_twice, loss, params, rows, key)


def _tried(sides: Sides, loss: Loss, params: optax.Params, rows: Rows, key: jax.Array) -> bool:
    if loss.takes_key:  # each part would draw other numbers
        return False
    loss = dataclasses.replace(loss, axes=varying.NONE)
    dense = lambda x, size: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype)
    batch = lambda size: jax.tree.map(lambda x: dense(x, size), rows.shapes(1), is_leaf=is_sparse)
    try:
        (whole, constants), (part, own) = (
            loss.trace(params, batch(size), key, meshes.NO_MESH)
            for size in (2 * PART_ROWS, PART_ROWS)
        )
        if (verdict := _verdicts.get(name := (sides, whole.description))) is None:
            inputs = shapes_of(((params, batch(2 * PART_ROWS), key, loss.arrays), (constants, own)))
            verdict = _can_run(whole, inputs) and _differ(sides, whole, part, *inputs)
            _verdicts.put(name, verdict)
    except Exception:  # a loss need not work on other rows than its own
        return False
    return verdict


def _can_run(whole: Graph, inputs: Tree) -> bool:
    """Made-up numbers must not reach a callback or a loop's test."""
    names = {eqn.primitive.name for eqn in whole.equations}
    if any(eqn.effects for eqn in whole.equations) or names & {"pure_callback", "while"}:
        return False
    return sum(x.size for x in jax.tree.leaves(inputs)) <= MOST_ENTRIES


def _in_parts(whole: Graph, part: Graph, constants: Tree, inputs: Tree) -> tuple[ValueFn, ValueFn]:
    params, batch, *rest = inputs
    found = split.find(whole, part, (2 * PART_ROWS, PART_ROWS), split.leaves(params, batch))
    halves = jax.tree.map(lambda x: x.reshape(2, PART_ROWS, *x.shape[1:]), batch)

    def estimates(point: Tree, totals: Values) -> tuple[jax.Array, Values]:
        one = lambda half: split.estimate(
            found, whole, part, 2.0, constants[0], totals, (point, half, *rest)
        )
        return jax.vmap(one)(halves)

    totals = split.totals(found, whole, lambda totals: estimates(params, totals)[1])
    return (
        lambda point: whole(constants[0], (point, batch, *rest))[0],
        lambda point: estimates(point, totals)[0].mean(),
    )


def _twice(whole: Graph, part: Graph, constants: Tree, inputs: Tree) -> tuple[ValueFn, ValueFn]:
    _, batch, *rest = inputs
    once = jax.tree.map(lambda x: x[:PART_ROWS], batch)
    twice = jax.tree.map(lambda x: jnp.concatenate([x, x]), once)
    return (
        lambda point: whole(constants[0], (point, twice, *rest))[0],
        lambda point: part(constants[1], (point, once, *rest))[0],
    )


def _differ(sides: Sides, whole: Graph, part: Graph, inputs: Tree, constants: Tree) -> bool:
    params, shapes = inputs[0], (inputs, constants)

    def both(inputs: Tree, constants: Tree) -> Tree:
        inputs, constants = _with_keys((inputs, constants), shapes)
        return [jax.value_and_grad(fn)(inputs[0]) for fn in sides(whole, part, constants, inputs)]

    size = sum(x.size for x in jax.tree.leaves(params))
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(meshes.NO_MESH):
        point = jax.tree.map(lambda x: _made_up(x, 1 / size), params)
        rest, constants = jax.tree.map(_made_up, (inputs[1:], constants))
        once = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})
        results = jax.device_get(once(*jax.device_put(((point, *rest), constants))))
    flat = lambda tree: np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(tree)])
    plain, chunked = map(flat, results)
    floats = [t.dtype for t in whole.types if jnp.issubdtype(t.dtype, jnp.floating)]
    share = max(float(jnp.finfo(dtype).eps) for dtype in floats) ** 0.5
    with np.errstate(all="ignore"):  # what is not finite shows nothing
        error, slope = np.abs(chunked - plain), np.abs(plain[1:]).max()
        return bool(error[0] > share * (abs(plain[0]) + slope) or error[1:].max() > share * slope)


def _with_keys(tree: Tree, shapes: Tree) -> Tree:
    """Outside the program, making a random key would compile another."""
    fill = lambda x, like: jnp.zeros(like.shape, like.dtype) if meshes.is_key(like) else x
    return jax.tree.map(fill, tree, shapes)


def _made_up(like: jax.ShapeDtypeStruct, scale: float = 1.0) -> Tree:
    """Fractions, or zeros and ones, at which most losses are defined."""
    if meshes.is_key(like):
        return 0  # `_with_keys` makes it
    wave = np.cos(2 * np.arange(math.prod(like.shape))).reshape(like.shape)
    real = jnp.issubdtype(like.dtype, jnp.inexact)
    return np.asarray(scale * (0.5 + 0.4 * wave) if real else wave > 0).astype(like.dtype)
