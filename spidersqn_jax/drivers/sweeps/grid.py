"""`penalty_grid`: the weights of an L1 or group penalty that are worth trying."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from spidersqn_jax.drivers import options
from spidersqn_jax.drivers.minimize import minimize
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.problem.loss import LossFn
from spidersqn_jax.transforms import (
    arguments,
    backend,
    constraint_arguments,
    constraints,
    overlay,
    vectors,
)
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.penalties import Groups
from spidersqn_jax.transforms.penalty_arguments import GroupL1
from spidersqn_jax.transforms.vectors import Tree

# The first weight is larger by this share, so that rounding frees no parameter there.
MARGIN = 5e-4
# The fit from which it follows goes on for so many passes after it has converged.
POLISH_PASSES = 8


def penalty_grid(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    *,
    args: Sequence[object] = (),
    l1: Tree = None,
    penalty: GroupL1 | None = None,
    count: int = 20,
    ratio: float = 1e-3,
    has_aux: bool = False,
) -> list[dict[str, Tree]]:
    """Settings for `sweep`: multiples of `l1` and `penalty`, from the least that leaves zeros.

    That follows from the gradient where the penalised params are 0, and the others are fitted.

    Args:
        loss_fn: As for `minimize`.
        params: The start of that fit.
        data: As for `minimize`.
        args: As for `minimize`. Each setting has them too.
        l1: The params' relative weights, in the forms that `minimize` takes. Give an intercept 0,
            and raw columns their standard deviations. By default all are 1, unless there is a
            `penalty`.
        penalty: A `group_l1`, with the groups' relative weights. Any `l1` is multiplied too.
        count: How many settings, evenly spaced in their logarithms.
        ratio: Of the last multiple to the first.
        has_aux: As for `minimize`.

    Returns:
        A list of dicts, the strongest penalty first. Each `l1` has the params' tree.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> settings = sq.penalty_grid(sq.losses.sigmoid_svm, jnp.zeros(40), data, l1=1, count=3)
        >>> len(settings), list(settings[0])
        (3, ['l1'])
    """
    params, count = options.check_params(params), arguments.static_size("count", count)
    options.refuse_complex("penalty_grid", params)
    arguments.check_number("ratio", ratio, lambda x: 0 < x <= 1, "a number above 0, up to 1")
    if not isinstance(penalty, GroupL1 | None):
        raise TypeError(f"penalty_grid takes only a group_l1 as its penalty, not {penalty!r:.200}.")
    l1 = 1 if l1 is None and penalty is None else l1
    limits = jax.device_get(constraint_arguments.define(params, None, l1, penalty))
    assert limits is not None
    with backend.on_host():
        flat = constraints.as_vectors(limits, params)
        grouped = flat.penalty.weights if isinstance(flat.penalty, Groups) else 0
        penalised, unravel = flat.l1 + grouped > 0, vectors.Unravel.to(params)
        lower, upper = (unravel(xp.where(penalised, 0, x)) for x in (flat.lower, flat.upper))
    if not penalised.any():
        name = "l1" if penalty is None else "The weight of group_l1"
        raise ValueError(f"{name} is 0 for every parameter, so no multiple leaves only zeros.")
    solve = functools.partial(
        minimize, loss_fn, data=data, args=args, bounds=(lower, upper), has_aux=has_aux
    )
    fit = solve(params)
    if (status := Status(int(fit.status))) != Status.CONVERGED:
        raise ValueError(
            f"The fit with all penalised params at 0 ended in {status.name}. {status.message}"
        )
    # What is left of an intercept's gradient shows in those of uncentred columns.
    fit = solve(fit.params, tol=0, max_passes=POLISH_PASSES)
    with backend.on_host():
        grad = vectors.ravel(jax.device_get(fit.state.safeguard.anchor_grad))[0] * penalised
        most = (1 + MARGIN) * _least_multiple(flat, grad)
    weights = overlay.lay_over(overlay.Argument("l1", 0), l1, params)

    def setting(factor: float) -> dict[str, Tree]:
        found: dict[str, Tree] = {"args": tuple(args)} if args else {}
        if l1 is not None:
            found["l1"] = jax.tree.map(lambda x: factor * x, weights)
        if penalty is not None:
            found["penalty"] = GroupL1(factor * np.asarray(penalty.weight), penalty.groups)
        return found

    return list(map(setting, np.geomspace(most, ratio * most, count).tolist()))


def _least_multiple(limits: Constraints, grad: jax.Array) -> float:
    """Of the penalty, that holds all the params at 0 against `grad`. It is found by bisection."""
    if not grad.any():
        raise ValueError(
            "The loss has no slope where the penalised params are 0, so they stay there under any "
            "penalty. Choose the weights yourself, and start from other params."
        )
    low, high, grad = -300.0, 300.0, grad.astype(float)
    while high - low > 1e-7:
        middle = (low + high) / 2
        held = not constraints.subgradient(limits, 0 * grad, grad / 2**middle).any()
        low, high = (low, middle) if held else (middle, high)
    return 2**high
