"""The compiled programs of a kind of problem, which are kept while it is among the recent ones."""

import contextlib
import functools
from collections.abc import Callable, Hashable

import jax
from jax import lax

from spidersqn_jax import jit_cache
from spidersqn_jax.transforms import backend
from spidersqn_jax.transforms.vectors import Tree

Function = Callable[..., Tree]


def program(fn: Function, donate: tuple[int, ...] = (), afresh: bool = False) -> Function:
    """`fn`, compiled, for use outside any `jit`. JAX frees it with the function returned here.

    `afresh` is for a loss with derivative rules, which JAX calls only while it traces `fn`.
    """

    @functools.wraps(fn)
    def traced(*args: Tree) -> Tree:
        # An unused argument may be the only one that says on which devices to run, so it is tied
        # to the others. With `keep_unused`, JAX 0.12 would never free the program.
        args = lax.optimization_barrier(args)
        with backend.on_host(False), jit_cache.bypassed() if afresh else contextlib.nullcontext():
            return fn(*args)

    return jax.jit(traced, donate_argnums=donate)


def kept(
    known: dict[Hashable, Function], fn: Function, donate: tuple[int, ...], afresh: bool
) -> Function:
    """The `program` of `fn`, from among those that are `known` for a kind of problem."""
    return known[fn] if fn in known else known.setdefault(fn, program(fn, donate, afresh))


def call(fn: Function, *args: Tree, name: Hashable, on_host: bool, has_rules: bool) -> Tree:
    """`fn(*args)` as one program, also under `jit` or `grad`. The first argument sets its kind."""
    whole: Function = jax.jit(fn)
    # A program that reads a host array must keep it alive, so that one is the caller's to keep.
    # Rules have been compared as a run uses them, but a derivative of the run asks more of them.
    if not (on_host or has_rules):
        whole = of_kind(jax.tree.structure(args[0])).setdefault(name, whole)
    with jit_cache.bypassed() if has_rules else contextlib.nullcontext():
        return whole(*args)


@functools.lru_cache(maxsize=32)
def of_kind(kind: Hashable) -> dict[Hashable, Function]:
    """A place for the programs of all problems of this `kind`."""
    return {}
