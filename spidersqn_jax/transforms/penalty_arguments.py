"""The argument `penalty`, checked and laid over the params as one vector."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from spidersqn_jax.transforms import backend, overlay, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.penalties import Groups, Operator
from spidersqn_jax.transforms.vectors import Tree

_WEIGHTS = "Give one number, or one for each group."
_CONES = "group_l1 combines only with bounds that are 0 or open for the params in a group."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GroupL1:
    """See `sq.penalties.group_l1`."""

    weight: ArrayLike
    groups: Tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Proximal:
    """See `sq.penalties.proximal`."""

    value: Callable[[Tree], chex.Numeric]
    prox: Callable[[Tree, chex.Numeric], Tree]


PenaltyArgument: TypeAlias = GroupL1 | Proximal


def with_groups(limits: Constraints, params: Tree, penalty: GroupL1) -> Constraints:
    """An infinite weight becomes bounds of 0. Traced numbers that make no sense give NaN."""
    labels = overlay.lay_over(overlay.Argument("groups", -1, whole=True), penalty.groups, params)
    weight = overlay.as_array("The weight of group_l1", penalty.weight)
    if weight.ndim > 1 or not weight.size:
        raise ValueError(f"The weight of group_l1 has shape {weight.shape}. {_WEIGHTS}")
    known = all(map(overlay.is_known, jax.tree.leaves((labels, weight, limits))))
    like = jax.eval_shape(vectors.widen, params)
    with backend.on_host(known):
        spread = lambda leaf, x: xp.broadcast_to(leaf, x.shape).ravel()
        flat = lambda tree: xp.concatenate(jax.tree.leaves(jax.tree.map(spread, tree, like)))
        labels, lower, upper = map(flat, (labels, limits.lower, limits.upper))
        is_cone = ((lower == 0) | (lower == -np.inf)) & ((upper == 0) | (upper == np.inf))
        groups = _groups(labels, weight.astype(lower.dtype), is_cone)
        held = groups.weights == np.inf
        lower, upper = (vectors.Unravel.to(like)(xp.where(held, 0, x)) for x in (lower, upper))
        groups = groups._replace(weights=xp.where(held, 0, groups.weights))
    return Constraints(lower, upper, limits.l1, groups)


def _groups(labels: jax.Array, weight: Tree, is_cone: jax.Array) -> Groups:
    """The weights go by the labels' order or, where some labels are not used, by the labels."""
    grouped, ordered = labels >= 0, xp.sort(labels)
    ranks = xp.cumsum(xp.diff(xp.maximum(ordered, -1), prepend=-1) > 0) - 1
    ranks, count = ranks[xp.searchsorted(ordered, labels)], ranks[-1] + 1
    fits = (weight.size == count) | (weight.size == ordered[-1] + 1) | (weight.ndim == 0)
    faults = {
        "groups has the label {label}. Labels are from 0 up, and -1 is no group.": ordered[0] < -1,
        "group_l1 has {weights} weights, but {count} groups. " + _WEIGHTS: ~fits,
        "The weight of group_l1 must be at least 0, but is {least}.": ~(weight.min() >= 0),
        _CONES: (grouped & ~is_cone).any(),
    }
    for fault, holds in faults.items():
        if backend.is_host() and holds:
            facts = {"label": ordered[0], "weights": weight.size, "least": weight.min()}
            raise ValueError(fault.format(count=count, **facts))
    weights = xp.take(weight.ravel(), xp.where(weight.size == count, ranks, labels), mode="clip")
    weights = xp.where(xp.array([*faults.values()]).any(), np.nan, xp.where(grouped, weights, 0))
    labels = xp.where(grouped, ranks, count + xp.cumsum(~grouped) - 1)
    return Groups(labels.astype(np.int32), weights)


def operator(params: Tree, penalty: Proximal) -> Operator:
    """What its functions return is checked whenever they are traced."""
    unravel = vectors.Unravel.to(jax.eval_shape(vectors.widen, params))
    layout = lambda tree: jax.tree.map(jnp.shape, tree)

    def call(fn: Callable[..., Tree], x: jax.Array, *rest: jax.Array) -> Tree:
        with jax.default_matmul_precision("highest"):
            return fn(unravel(x), *rest)

    def value(x: jax.Array) -> jax.Array:
        found = call(penalty.value, x)
        if found is None or layout(found) != () or jnp.iscomplexobj(found):
            raise TypeError(f"The penalty's value must be one real number, not {found!r:.200}.")
        return jnp.asarray(found, x.dtype)

    def prox(x: jax.Array, step: jax.Array) -> jax.Array:
        found = call(penalty.prox, x, step)
        if jax.tree.structure(found) != unravel.structure or layout(found) != layout(unravel(x)):
            raise ValueError(
                f"The penalty's prox or projection must return the params' tree and shapes, "
                f"{layout(unravel(x))}, but returned {layout(found)}."
            )
        return vectors.ravel(found)[0].astype(x.dtype)

    def derivative(x: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: prox(x, step), (x,), (change,))[1]

    return Operator(Partial(value), Partial(prox), Partial(derivative))
