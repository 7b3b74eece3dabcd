"""The arguments `bounds`, `l1` and `penalty`, checked and laid over the params' tree."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from spidersqn_jax.transforms import complex_params, penalty_arguments
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.overlay import Argument, is_known, lay_over
from spidersqn_jax.transforms.penalty_arguments import GroupL1, PenaltyArgument, Proximal
from spidersqn_jax.transforms.vectors import Tree

Bounds = tuple[Tree, Tree]


def define(
    params: Tree, bounds: Bounds | None, l1: Tree, penalty: PenaltyArgument | None = None
) -> Constraints | None:
    """None if there are none. Traced values pass unchecked."""
    if bounds is None and l1 is None and penalty is None:
        return None
    if flags := complex_params.which(params):
        return _beside_complex(
            define(jax.tree.map(lambda x: x.real, params), bounds, l1, penalty), flags
        )
    lower, upper = (None, None) if bounds is None else _sides(bounds, params)
    given = (
        lay_over(Argument("The lower bound", -np.inf), lower, params),
        lay_over(Argument("The upper bound", np.inf), upper, params),
        lay_over(Argument("l1", 0), l1, params),
    )
    jax.tree.map_with_path(_check_values, *given)
    limits = Constraints(*(given if l1 is None else _with_zeros_held(*given)))
    if penalty is None:
        return limits
    if isinstance(penalty, GroupL1):
        return penalty_arguments.with_groups(limits, params, penalty)
    if not isinstance(penalty, Proximal):
        raise TypeError(
            "penalty must be a group_l1, projection or proximal of sq.penalties. Got "
            f"{penalty!r:.200}. A smooth penalty belongs in the loss."
        )
    if bounds is not None or l1 is not None:
        raise ValueError(
            "A projection or proximal penalty does not combine with bounds or l1, since the "
            "operator of their sum is not known. Write one prox for both."
        )
    return limits._replace(penalty=penalty_arguments.operator(params, penalty))


def unconstrained(lower: Tree, upper: Tree, l1: Tree) -> list[bool]:
    """For each leaf, whether these are known to leave it alone."""
    idle = lambda x, absent: is_known(x) and bool(np.all(jax.device_get(x) == absent))
    leaves = zip(*map(jax.tree.leaves, (lower, upper, l1)), strict=True)
    return [all(map(idle, three, (-np.inf, np.inf, 0))) for three in leaves]


def _beside_complex(limits: Constraints | None, flags: complex_params.Flags) -> Constraints:
    """From those of the params' real parts, for the params as the optimizer sees them."""
    assert limits is not None
    if limits.penalty or not np.array(unconstrained(*limits.separable))[list(flags)].all():
        raise TypeError(
            "bounds and l1 take only real leaves, and a penalty only real params. Give a complex "
            "leaf None, or store its real and imaginary parts as two real leaves."
        )
    return Constraints(
        *(complex_params.each(lambda x: x[..., None], x, flags) for x in limits.separable)
    )


def _with_zeros_held(lower: Tree, upper: Tree, l1: Tree) -> tuple[Tree, ...]:
    """An infinite weight becomes bounds of 0, which cross any that exclude 0."""

    def held(x: jax.Array, weight: jax.Array, side: str | None) -> jax.Array:
        library: Tree = np if is_known(x) and is_known(weight) else jnp
        if is_known(weight) and not np.isposinf(weight).any():
            return x
        return library.where(weight == np.inf, getattr(library, side)(x, 0) if side else 0, x)

    pairs = (lower, "maximum"), (upper, "minimum"), (l1, None)
    return tuple(jax.tree.map(functools.partial(held, side=side), x, l1) for x, side in pairs)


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


def _check_values(path: KeyPath, *leaves: jax.Array | np.ndarray) -> None:
    readable = lambda x: (
        is_known(x) or (not isinstance(x, jax.core.Tracer) and x.is_fully_addressable)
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
        (~(l1 >= 0), "l1 must be at least 0, but is {l1:g} for {}."),
        (
            (l1 == np.inf) & ((lower > 0) | (upper < 0)),
            "An l1 of infinity holds {} at 0, which is outside its bounds.",
        ),
    ]:
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            name = f"params{keystr(path)}{list(at) if wrong.size > 1 else ''}"
            raise ValueError(fault.format(name, lower=lower[at], upper=upper[at], l1=l1[at]))
