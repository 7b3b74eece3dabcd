"""An argument that has a number for each parameter, laid over the params' tree."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from spidersqn_jax.transforms.vectors import Tree


class Argument(NamedTuple):
    name: str
    absent: float  # what None stands for
    whole: bool = False  # whether it has integers


def lay_over(argument: Argument, given: Tree, params: Tree, path: KeyPath = ()) -> Tree:
    """`given`, a prefix of the params' tree, with a leaf for each of theirs."""
    is_leaf = lambda node: jax.tree_util.all_leaves([node])
    if given is None or is_leaf(given) or is_leaf(params) or not jax.tree.leaves(params):
        return jax.tree.map_with_path(lambda at, x: _leaf(argument, given, x, path + at), params)
    (ours, _), (theirs, structure) = _children(given), _children(params)
    if ours.keys() != theirs.keys():
        name = lambda keys: ", ".join(f"params{keystr(path + key)}" for key in keys) or "nothing"
        raise ValueError(
            f"{argument.name} does not match the params' tree: it lacks "
            f"{name(k for k in theirs if k not in ours)}, and has "
            f"{name(k for k in ours if k not in theirs)} too many. Give None for a part that is to "
            "go without."
        )
    return structure.unflatten(
        lay_over(argument, ours[key], child, path + key) for key, child in theirs.items()
    )


def _children(node: Tree) -> tuple[dict[KeyPath, Tree], Tree]:
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    return dict(children), structure


def _leaf(argument: Argument, given: Tree, x: jax.Array, path: KeyPath) -> jax.Array | np.ndarray:
    """With the values that `x` can take, in its rank, and in at least float32."""
    where = f"{argument.name} of params{keystr(path)}"
    given = jax.tree.map(
        lambda v: argument.absent if v is None else v, given, is_leaf=lambda v: v is None
    )
    leaf = as_array(where, given)
    if argument.whole and not jnp.issubdtype(leaf.dtype, jnp.integer):
        raise TypeError(f"{where} must be integer labels, but has the dtype {leaf.dtype}.")
    shape = (1,) * (jnp.ndim(x) - leaf.ndim) + leaf.shape
    pairs = zip(shape, jnp.shape(x), strict=False)
    if len(shape) > jnp.ndim(x) or any(n not in (1, m) for n, m in pairs):
        raise ValueError(f"{where} has shape {leaf.shape}, which does not fit {jnp.shape(x)}.")
    if argument.whole:
        return leaf.astype(int if is_known(leaf) else jnp.int32).reshape(shape)
    dtype = jnp.result_type(x)
    wide = jnp.promote_types(dtype, jnp.float32)
    with np.errstate(all="ignore"):  # a bound beyond the dtype's range is an open side
        return leaf.astype(wide if argument.name == "l1" else dtype).astype(wide).reshape(shape)


def as_array(name: str, given: Tree) -> jax.Array | np.ndarray:
    """NumPy's, if its numbers are known."""
    library = np if all(map(is_known, jax.tree.leaves(given))) else jnp
    try:
        leaf = library.asarray(jax.device_get(given) if library is np else given)
    except (TypeError, ValueError):
        leaf = np.asarray(None)
    if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be a real number or an array, but is {given!r:.200}.")
    return leaf


def is_known(x: object) -> bool:
    """Whether it is neither traced nor spread over devices."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, jax.Array) or x.is_fully_replicated
