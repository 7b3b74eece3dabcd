"""Convex terms beside the smooth loss, for the argument `penalty` of `minimize` and `sweep`."""

from collections.abc import Callable

import chex
from jax.typing import ArrayLike

from spidersqn_jax.transforms.penalty_arguments import GroupL1, Proximal
from spidersqn_jax.transforms.vectors import Tree

__all__ = ["group_l1", "projection", "proximal"]


def group_l1(weight: ArrayLike, groups: Tree) -> GroupL1:
    """The group lasso: `weight` times the sum of the groups' 2-norms. It sets whole groups to 0.

    It combines with `l1`, and with `bounds` that are 0 or open for the params in a group.

    Args:
        weight: A number, or one for each group in the order of their labels. Infinity holds a
            group at 0.
        groups: An integer label for each parameter, in the forms that `l1` takes. -1 or None is no
            group. A group may span several leaves.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> penalty = sq.penalties.group_l1(0.02, jnp.arange(40) // 4)
        >>> fit = sq.minimize(sq.losses.sigmoid_svm, jnp.zeros(40), data, penalty=penalty)
        >>> fit.status.name, int((fit.params == 0).sum()) % 4
        ('CONVERGED', 0)
    """
    return GroupL1(weight, groups)


def projection(project: Callable[[Tree], Tree]) -> Proximal:
    """Keep the params in a convex set. A start outside is moved in.

    Args:
        project: `project(params)` gives the nearest point of the set, as the functions of
            `optax.projections` do. It must be written in JAX.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> penalty = sq.penalties.projection(optax.projections.projection_simplex)
        >>> fit = sq.minimize(sq.losses.sigmoid_svm, jnp.zeros(40), data, penalty=penalty)
        >>> round(float(fit.params.sum()), 5)
        1.0
    """
    if not callable(project):
        raise TypeError(f"project must be a function project(params), but got {project!r:.200}.")
    return Proximal(lambda params: 0.0, lambda params, step: project(params))


def proximal(
    value: Callable[[Tree], chex.Numeric], prox: Callable[[Tree, chex.Numeric], Tree]
) -> Proximal:
    """Any convex penalty, by its proximal operator. Both functions must be written in JAX.

    Args:
        value: `value(params)` gives the penalty.
        prox: `prox(params, step)`, for a scalar `step`, gives the point z that minimizes
            `step * value(z) + |z - params|^2 / 2`.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> shrink = lambda w, step: jnp.maximum(w - 0.01 * step, 0)
        >>> penalty = sq.penalties.proximal(lambda w: 0.01 * w.sum(), shrink)
        >>> fit = sq.minimize(sq.losses.sigmoid_svm, jnp.zeros(40), data, penalty=penalty)
        >>> float(fit.params.min())
        0.0
    """
    if not (callable(value) and callable(prox)):
        raise TypeError(
            f"Give the functions value(params) and prox(params, step), not {value!r:.200} and "
            f"{prox!r:.200}."
        )
    return Proximal(value, prox)
