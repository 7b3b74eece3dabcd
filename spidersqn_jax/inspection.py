"""Reading the state of any chain that holds our transformations."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.newton.stopping import Verdict
from spidersqn_jax.stages import MeasuredAutoState
from spidersqn_jax.stochastic.safeguard import SafeguardState
from spidersqn_jax.transforms import complex_params, packing, vectors
from spidersqn_jax.transforms.gradients import is_masked
from spidersqn_jax.transforms.momentum import MomentumState
from spidersqn_jax.transforms.vectors import Tree


def outermost(state: optax.OptState, kinds: type | tuple[type, ...]) -> list[Tree]:
    """The parts of `state` that are instances of `kinds`, and lie within no other that is."""
    wanted = lambda node: isinstance(node, kinds)
    return list(filter(wanted, jax.tree.leaves(state, is_leaf=wanted)))


def find(state: optax.OptState, kinds: type | tuple[type, ...]) -> list[Tree]:
    """Every part of `state` that is an instance of `kinds`, outer parts first."""
    return [part for node in outermost(state, kinds) for part in (node, *find(tuple(node), kinds))]


def replace(
    state: optax.OptState, kind: type | tuple[type, ...], change: Callable[[Tree], Tree]
) -> optax.OptState:
    """`state`, with a `change` to every part that is an instance of `kind`."""
    wanted = lambda node: isinstance(node, kind)
    return jax.tree.map(lambda x: change(x) if wanted(x) else x, state, is_leaf=wanted)


def unboxed(state: optax.OptState) -> optax.OptState:
    """`nnx.Optimizer` wraps each array in a Variable."""
    boxed = lambda node: hasattr(node, "get_value")
    return jax.tree.map(lambda x: x.get_value() if boxed(x) else x, state, is_leaf=boxed)


def converged(state: optax.OptState) -> jax.Array:
    """Whether the point that `eval_params` returns has passed the test of `minimize(tol=None)`.

    It is a boolean array, so it can end a `lax.while_loop`, and has an entry for each run of a
    vmapped state. A loss with a kink or without a minimum may never pass, so limit the steps too.
    Nor does a run with a transform in front that does more than rescale; see `diagnose`.

    Args:
        state: That of `auto_spider_sqn(measure_curvature=True)`, or of a chain that holds it.

    Examples:
        >>> opt = sq.auto_spider_sqn(measure_curvature=True)
        >>> bool(sq.converged(opt.init(jnp.zeros(3))))
        False
    """
    parts = find(unboxed(state), MeasuredAutoState)
    if not parts:
        raise TypeError(
            "This state cannot know whether its run has converged. That of "
            "auto_spider_sqn(measure_curvature=True) can. For a run of minimize, see result.status."
        )
    passed = (
        (jnp.asarray(x.solver.verdict) == Verdict.CONVERGED.value) & ~x.steps.front.adds
        for x in parts
    )
    return functools.reduce(operator.and_, passed)


def eval_params(state: optax.OptState, params: Tree) -> Tree:
    """The point to report or to evaluate, which is not always the point that is being stepped.

    Under momentum it is the paper's x. Under `auto_spider_sqn` it is the best point whose full
    loss was checked. Otherwise it is `params`. Go on training from `params`, not from this.

    Examples:
        >>> params, opt = jnp.ones(2), sq.spider_sqn_med(0.1, refresh_period=10)
        >>> sq.eval_params(opt.init(params), params).tolist()
        [1.0, 1.0]
    """
    given, (state, params) = params, unboxed((state, params))
    flags = complex_params.which(params)
    params = complex_params.to_real(params)
    for part in find(state, SafeguardState):
        # A copy outlives a step to which the state is donated.
        params = _overlay(lambda p, anchor: anchor.copy(), params, part.anchor)
    for part in find(state, MomentumState):
        params = _overlay(lambda p, offset: p + offset, params, part.offset)
    leaves = jax.tree.leaves(complex_params.to_complex(params, flags))
    return jax.tree.unflatten(jax.tree.structure(given), leaves)


def _overlay(
    combine: Callable[[jax.Array, jax.Array], jax.Array], params: Tree, part: Tree
) -> Tree:
    """Combine the leaves of `params` with those of `part`, from which some may be masked out."""
    part = packing.as_tree(part, params)
    merged = jax.tree.map(
        lambda x, p: p if is_masked(x) else combine(p, x), part, params, is_leaf=is_masked
    )
    return vectors.cast_like(merged, params)
