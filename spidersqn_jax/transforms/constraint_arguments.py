"""The arguments `bounds` and `l1`, checked and laid over the params' tree."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

Bounds = tuple[Tree, Tree]


class _Argument(NamedTuple):
    name: str
    absent: float  # what None stands for


def define(params: Tree, bounds: Bounds | None, l1: Tree) -> Constraints | None:
    """None if there are none. Traced values pass unchecked."""
    if bounds is None and l1 is None:
        return None
    lower, upper = (None, None) if bounds is None else _sides(bounds, params)
    constraints = Constraints(
        _lay_over(_Argument("The lower bound", -np.inf), lower, params),
        _lay_over(_Argument("The upper bound", np.inf), upper, params),
        _lay_over(_Argument("l1", 0), l1, params),
    )
    jax.tree.map_with_path(_check_values, *constraints)
    return constraints


def _sides(bounds: Bounds, params: Tree) -> Bounds:
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise _other_form(bounds)
    if sum(map(jnp.size, jax.tree.leaves(params))) != 2 or not _may_be_pairs(bounds):
        return bounds
    # For two parameters, SciPy's form passes for ours, and means something else.
    advice = "For two parameters, write it as a tuple of two arrays, or of two dicts."
    tuples = hasattr(params, "shape") and all(isinstance(side, tuple) for side in bounds)
    if isinstance(bounds, list) or tuples:
        raise _other_form(bounds, f" {advice}")
    if any(isinstance(side, tuple | list) for side in bounds):
        warnings.warn(
            f"bounds={bounds!r:.200} is read as (lower, upper), and not as SciPy's pair for each "
            f"parameter. {advice}",
            stacklevel=5,
        )
    return bounds


def _other_form(bounds: object, advice: str = "") -> TypeError:
    return TypeError(
        "bounds must be (lower, upper), each of them None, a number, an array or a tree like the "
        f"params, and not a pair for each parameter. Got {bounds!r:.200}.{advice}"
    )


def _may_be_pairs(bounds: Bounds) -> bool:
    """Whether it makes sense as SciPy's form for two parameters, and another sense than as ours."""
    is_pair = lambda x: (
        len(x) == 2 if isinstance(x, tuple | list) else getattr(x, "shape", None) == (2,)
    )
    if not all(is_pair(side) for side in bounds):
        return False
    try:
        (a, b), (c, d) = ([np.nan if x is None else float(x) for x in side] for side in bounds)
    except (TypeError, ValueError):  # they are traced, or no numbers
        return True
    impossible = a > b or c > d or np.inf in (a, c) or -np.inf in (b, d)
    return not (impossible or b == c or (a == b and c == d))


def _lay_over(argument: _Argument, given: Tree, params: Tree, path: KeyPath = ()) -> Tree:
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
        _lay_over(argument, ours[key], child, path + key) for key, child in theirs.items()
    )


def _children(node: Tree) -> tuple[dict[KeyPath, Tree], Tree]:
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    return dict(children), structure


def _leaf(argument: _Argument, given: Tree, x: jax.Array, path: KeyPath) -> jax.Array | np.ndarray:
    """With the values that `x` can take, in its rank, and in at least float32."""
    where = f"{argument.name} of params{keystr(path)}"
    given = jax.tree.map(
        lambda v: argument.absent if v is None else v, given, is_leaf=lambda v: v is None
    )
    library = np if all(map(_is_known, jax.tree.leaves(given))) else jnp
    try:
        leaf = library.asarray(jax.device_get(given) if library is np else given)
    except (TypeError, ValueError):
        leaf = np.asarray(None)
    if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{where} must be None, a real number or an array, but is {given!r:.200}.")
    shape = (1,) * (jnp.ndim(x) - leaf.ndim) + leaf.shape
    pairs = zip(shape, jnp.shape(x), strict=False)
    if len(shape) > jnp.ndim(x) or any(n not in (1, m) for n, m in pairs):
        raise ValueError(f"{where} has shape {leaf.shape}, which does not fit {jnp.shape(x)}.")
    dtype = jnp.result_type(x)
    wide = jnp.promote_types(dtype, jnp.float32)
    with np.errstate(over="ignore"):  # a bound beyond the dtype's range is an open side
        return leaf.astype(wide if argument.name == "l1" else dtype).astype(wide).reshape(shape)


def _is_known(x: object) -> bool:
    """Whether it is neither traced nor spread over devices."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, jax.Array) or x.is_fully_replicated


def _check_values(path: KeyPath, *leaves: jax.Array | np.ndarray) -> None:
    readable = lambda x: (
        _is_known(x) or (not isinstance(x, jax.core.Tracer) and x.is_fully_addressable)
    )
    lower, upper, l1 = np.broadcast_arrays(
        *(
            jax.device_get(x) if readable(x) else absent
            for x, absent in zip(leaves, (-np.inf, np.inf, 0), strict=True)
        )
    )
    for wrong, fault in [
        (np.isnan(lower) | np.isnan(upper), "A bound of {} is NaN. None leaves a side open."),
        (lower > upper, "The bounds of {} are crossed: {lower:g} is above {upper:g}."),
        ((lower == np.inf) | (upper == -np.inf), "The bounds of {} allow no finite value."),
        (~((l1 >= 0) & (l1 < np.inf)), "l1 must be finite and at least 0, but is {l1:g} for {}."),
    ]:
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            name = f"params{keystr(path)}{list(at) if wrong.size > 1 else ''}"
            raise ValueError(fault.format(name, lower=lower[at], upper=upper[at], l1=l1[at]))
