"""Reading the state of any chain that holds our transformations."""

from collections.abc import Callable

import jax
import optax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.gradients import is_masked
from spidersqn_jax.transforms.momentum import MomentumState
from spidersqn_jax.transforms.vectors import Tree


def find(state: optax.OptState, kinds: type | tuple[type, ...]) -> list[Tree]:
    """Every part of `state` that is an instance of `kinds`, outer parts first."""
    wanted = lambda node: isinstance(node, kinds)
    found = filter(wanted, jax.tree.leaves(state, is_leaf=wanted))
    return [part for node in found for part in (node, *find(tuple(node), kinds))]


def eval_params(state: optax.OptState, params: Tree) -> Tree:
    """The point to report or to evaluate, which is not always the point that is being stepped.

    Under momentum it is the paper's x. Under `auto_spider_sqn` it is the best point whose full
    loss was checked. Otherwise it is `params`. Go on training from `params`, not from this.

    Examples:
        >>> params, opt = jnp.ones(2), sq.spider_sqn_med(0.1, refresh_period=10)
        >>> sq.eval_params(opt.init(params), params).tolist()
        [1.0, 1.0]
    """
    for part in find(state, SafeguardState):
        params = _overlay(lambda p, anchor: anchor, params, part.anchor)
    for part in find(state, MomentumState):
        params = _overlay(lambda p, offset: p + offset, params, part.offset)
    return params


def _overlay(
    combine: Callable[[jax.Array, jax.Array], jax.Array], params: Tree, part: Tree
) -> Tree:
    """Combine the leaves of `params` with those of `part`, from which some may be masked out."""
    merged = jax.tree.map(
        lambda x, p: p if is_masked(x) else combine(p, x), part, params, is_leaf=is_masked
    )
    return vectors.cast_like(merged, params)
