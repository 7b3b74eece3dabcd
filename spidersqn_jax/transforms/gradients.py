"""Derivatives of the `value_fn` and `full_value_fn` that callers pass to `update`."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.constraints import Constraints, project
from spidersqn_jax.transforms.vectors import Tree

ValueFn = Callable[[Tree], chex.Numeric]


class Precomputed(NamedTuple):
    """What has been evaluated for a step. A driver passes it to `update` as `precomputed`.

    A driver that reads `refresh_due` knows each step's kind in advance. Saying so removes the
    branch from the compiled step.
    """

    grad: Tree  # of value_fn at the params
    previous_grad: Tree = None  # and at the estimator's point, if the driver has it
    full: tuple[chex.Numeric, Tree] | None = None  # the loss and gradient on all rows, at a refresh


def value_and_grad(fn: ValueFn | None, point: Tree, params: Tree) -> tuple[jax.Array, Tree]:
    """`fn` and its gradient at `point`, evaluated in the dtypes of `params`, then widened."""
    assert fn is not None

    def checked(p: Tree) -> jax.Array:
        value = fn(p)
        check_scalar(value)
        return value

    try:
        with linalg.full_precision():
            value, grad = backend.in_jax(
                jax.value_and_grad(checked), vectors.cast_like(point, params)
            )
    except (TypeError, AttributeError, ValueError) as error:
        if not any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            raise
        raise ValueError(
            "value_fn failed on params whose frozen leaves optax.masked or optax.partition had "
            "removed. Build the arguments of update with spidersqn_jax.prepare_step, which puts "
            "those leaves back."
        ) from error
    return vectors.scalar(value, params), vectors.widen(grad)


def gradient_change(
    fn: ValueFn | None, params: Tree, previous: Tree, known: Precomputed | None
) -> tuple[Tree, int]:
    """The gradient of `fn` at `params` less that at `previous`, and the calls of `fn` it took."""
    now = value_and_grad(fn, params, params)[1] if known is None else restrict(known.grad, params)
    change = optax.tree.sub(now, value_and_grad(fn, previous, params)[1])
    return change, 2 if known is None else 1


def hessian_times(
    fn: ValueFn, params: Tree, step: Tree, constraints: Constraints | None = None
) -> Tree:
    """In reverse mode, which goes through a `custom_vjp`, or failing that by a difference."""
    point, gradient = vectors.widen(params), lambda at: value_and_grad(fn, at, params)[1]
    try:
        with linalg.full_precision():
            return jax.jit(lambda step: jax.vjp(gradient, point)[1](step)[0], inline=True)(step)
    except (TypeError, ValueError, NotImplementedError):
        reach = jnp.maximum(1, vectors.ratio(vectors.norm(point), vectors.norm(step)))
        length = reach * jnp.finfo(reach.dtype).eps ** 0.5
        wanted = vectors.add_scaled(point, length, step)
        # What the bounds cut off the step is taken backwards from the point instead.
        ahead = project(constraints, wanted)
        behind = project(constraints, optax.tree.add(point, optax.tree.sub(ahead, wanted)))
        return vectors.scale(1 / length, optax.tree.sub(gradient(ahead), gradient(behind)))


def check_scalar(value: chex.Numeric) -> None:
    """Refuse a loss that is not one real number."""
    is_array = hasattr(value, "shape") or isinstance(value, float)
    if is_array and jnp.shape(value) == () and jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return
    got = f"shape {jnp.shape(value)} of {jnp.result_type(value)}" if is_array else type(value)
    advice = "Return the mean over the batch, and nothing else."
    if isinstance(value, tuple) and len(value) == 2:
        advice = "For a loss_fn that returns (value, aux), pass has_aux=True."
    raise TypeError(
        f"The loss (loss_fn or value_fn) must return one floating-point scalar, but returned "
        f"{got}. {advice}"
    )


def restrict(tree: Tree, params: Tree) -> Tree:
    """`tree`, widened, without the leaves that `optax.masked` has removed from `params`."""
    return jax.tree.map(
        lambda p, x: p if is_masked(p) else vectors.widen(vectors.cast_like(x, p)),
        params,
        tree,
        is_leaf=is_masked,
    )


def unmasked(fn: ValueFn, params: Tree) -> ValueFn:
    """`fn`, taking from `params` any leaves that `optax.masked` has removed from its argument."""
    return lambda point: fn(
        jax.tree.map(lambda x, p: p if is_masked(x) else x, point, params, is_leaf=is_masked)
    )


def is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)
