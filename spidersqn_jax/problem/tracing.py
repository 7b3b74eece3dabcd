"""Reading a function as it is now, with any derivative rules of the user's."""

import contextlib
import dataclasses
from collections.abc import Callable

import jax
from jax.extend import core

from spidersqn_jax import jit_cache
from spidersqn_jax.problem import graph, rules
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.transforms import linalg
from spidersqn_jax.transforms.vectors import Tree


def trace(fn: Callable[..., Tree], *shapes: Tree) -> tuple[Graph, Values]:
    """What `fn` does now to arrays of these `shapes`, and the arrays that it reads besides."""
    traced, constants = as_written(fn, *shapes)
    if any(map(rules.is_users, traced.equations)):
        with linalg.full_precision():  # JAX keeps this first trace of each rule
            traced = dataclasses.replace(traced, rules=_derivatives(traced, constants, *shapes))
    return traced, constants


def as_written(fn: Callable[..., Tree], *shapes: Tree) -> tuple[Graph, Values]:
    """Likewise for a function that is not to be differentiated."""
    stage = lambda: jax.make_jaxpr(lambda *args: fn(*args))(*shapes)
    closed, keep_jit = None, _needs_jit(stage().jaxpr)
    with jit_cache.bypassed():
        # JAX would keep this trace of each jitted function for ever, and all of jax.numpy is.
        if not keep_jit:
            with contextlib.suppress(Exception), jax.disable_jit():
                closed = stage()
        closed = stage() if closed is None else closed
    return graph.flatten(closed)


def _needs_jit(jaxpr: core.Jaxpr) -> bool:
    """Whether `disable_jit` would unroll a loop, or hand a function a constant for a tracer."""
    constants = set(jaxpr.constvars)
    for eqn in jaxpr.eqns:
        if graph.is_sparse_product(eqn):
            continue
        inner = [body.jaxpr for body in graph.inner_jaxprs(eqn.params)]
        fixed = any(isinstance(x, core.Literal) or x in constants for x in eqn.invars)
        foreign = fixed and not all(graph.source(x).startswith(rules.JAX) for x in inner)
        if foreign or eqn.primitive.name in ("scan", "while") or any(map(_needs_jit, inner)):
            return True
    return False


def _derivatives(traced: Graph, constants: Values, first: Tree, *rest: Tree) -> graph.Description:
    """The gradient and a product with the Hessian, which is all that a run asks of the rules."""
    gradient = jax.grad(lambda first, rest, c: traced(c, (first, rest))[0])
    both = lambda first, *others: jax.vjp(lambda x: gradient(x, *others), first)[1](first)
    found: list[object] = []
    for derivative in (gradient, both):
        with contextlib.suppress(Exception), jit_cache.bypassed():  # a rule may not allow it
            found.append(jax.make_jaxpr(derivative)(first, rest, constants))
    return graph.describe(found or object())
