"""The losses that `--loss` names, and the penalty on the weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from spidersqn_jax import losses
from spidersqn_jax.readers.table import Matrix


class Loss(NamedTuple):
    """A function of `losses`, and what the commands need to know of it."""

    function: Callable[..., jax.Array]
    curvature: float  # its greatest second derivative with respect to a score
    has_penalty: bool = False  # the paper's, unless it is given another


LOSSES = {
    "svm": Loss(losses.sigmoid_svm, 0.77, has_penalty=True),
    "robust": Loss(losses.robust_regression, 1.0),
    "logistic": Loss(losses.nonconvex_logistic, 0.25, has_penalty=True),
    "squared": Loss(losses.squared, 1.0),
    "softmax": Loss(losses.softmax, 0.5),
    "poisson": Loss(losses.poisson, 1.0),  # for a mean of 1
}


def loss_fn(name: str, l2: np.ndarray | None) -> Partial:
    """The loss as it is, or with sum(l2 x^2) in place of its own penalty."""
    if l2 is None:
        return Partial(LOSSES[name].function)
    return Partial(_penalised, without_penalty(name), l2)


def without_penalty(name: str) -> Partial:
    loss = LOSSES[name]
    return Partial(loss.function, **({"penalty": 0.0} if loss.has_penalty else {}))


def smoothness(name: str, features: Matrix, targets: np.ndarray, l2: float | None) -> float:
    """A bound on the mean loss's curvature, from the mean squared length of a row.

    The Poisson loss has none, so its curvature is taken where it predicts the labels' mean.
    """
    values = features if isinstance(features, np.ndarray) else features.data[None]
    mean_square = float(np.einsum("ij,ij->", values, values, dtype=float)) / features.shape[0]
    level = max(1, float(targets.mean(dtype=float))) if name == "poisson" else 1
    bound = LOSSES[name].curvature * level * mean_square + 2 * max(losses.PENALTY, l2 or 0)
    return min(bound, float(np.finfo(np.float32).max))


def _penalised(bare: Partial, l2: jax.Array, params: jax.Array, batch: losses.Batch) -> jax.Array:
    return bare(params, batch) + jnp.sum(l2 * jnp.square(params))
