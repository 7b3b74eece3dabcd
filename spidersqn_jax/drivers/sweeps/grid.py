"""`penalty_grid`: the L1 weights that are worth trying."""

from collections.abc import Sequence

import jax
import numpy as np

from spidersqn_jax.drivers import options
from spidersqn_jax.drivers.minimize import minimize
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.problem.loss import LossFn
from spidersqn_jax.transforms import arguments, constraint_arguments
from spidersqn_jax.transforms.vectors import Tree

# The first weight is larger by this share, so that rounding frees no parameter there.
MARGIN = 5e-4


def penalty_grid(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    *,
    args: Sequence[object] = (),
    l1: Tree = None,
    count: int = 20,
    ratio: float = 1e-3,
) -> list[dict[str, Tree]]:
    """Settings for `sweep`: multiples of `l1`, from the least that leaves only zeros.

    That follows from the gradient where the penalised params are 0, and the others are fitted.

    Args:
        loss_fn: As for `minimize`.
        params: The start of that fit.
        data: As for `minimize`.
        args: As for `minimize`. Each setting has them too.
        l1: The params' relative weights, in the forms that `minimize` takes. Give an intercept 0,
            and raw columns their standard deviations. By default all are 1.
        count: How many settings, evenly spaced in their logarithms.
        ratio: Of the last multiple to the first.

    Returns:
        A list of dicts, the strongest penalty first. Each `l1` has the params' tree.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> settings = sq.penalty_grid(sq.losses.sigmoid_svm, jnp.zeros(40), data, l1=1, count=3)
        >>> len(settings), list(settings[0])
        (3, ['l1'])
    """
    params, count = options.check_params(params), arguments.static_size("count", count)
    arguments.check_number("ratio", ratio, lambda x: 0 < x <= 1, "a number above 0, up to 1")
    limits = constraint_arguments.define(params, None, 1 if l1 is None else l1)
    assert limits is not None
    weights = jax.device_get(limits.l1)
    if not any(x.any() for x in jax.tree.leaves(weights)):
        raise ValueError("l1 is 0 for every parameter, so no multiple of it leaves only zeros.")
    side = lambda end: jax.tree.map(lambda x: np.where(x > 0, 0, end), weights)
    fit = minimize(loss_fn, params, data, args=args, bounds=(side(-np.inf), side(np.inf)))
    if (status := Status(int(fit.status))) != Status.CONVERGED:
        raise ValueError(
            f"The fit with all penalised params at 0 ended in {status.name}. {status.message}"
        )
    slopes = jax.device_get(fit.state.safeguard.anchor_grad)
    pull = lambda slope, weight: np.max(
        np.abs(slope) / np.where(weight > 0, weight, np.inf), initial=0
    )
    most = (1 + MARGIN) * float(max(jax.tree.leaves(jax.tree.map(pull, slopes, weights))))
    if not most:
        raise ValueError(
            "The loss has no slope where the penalised params are 0, so they stay there under any "
            "penalty. Choose the weights yourself, and start from other params."
        )
    shared = {"args": tuple(args)} if args else {}
    multiples = np.geomspace(most, ratio * most, count).tolist()
    return [shared | {"l1": jax.tree.map(lambda x: factor * x, weights)} for factor in multiples]
