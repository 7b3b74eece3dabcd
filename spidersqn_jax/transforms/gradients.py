"""Derivatives of the `value_fn` and `full_value_fn` that callers pass to `update`."""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.transforms import backend, linalg, sharing, vectors
from spidersqn_jax.transforms.constraints import Constraints, project
from spidersqn_jax.transforms.vectors import Tree

ValueFn = Callable[[Tree], chex.Numeric]


class Precomputed(NamedTuple):
    """What has been evaluated for a step. A driver passes it to `update` as `precomputed`.

    A driver that reads `refresh_due` knows each step's kind in advance. Saying so removes the
    branch from the compiled step.
    """

    previous_grad: Tree = None  # of value_fn at the estimator's point, if the driver has it
    full: tuple[chex.Numeric, Tree] | None = None  # the loss and gradient on all rows, at a refresh


@dataclasses.dataclass(frozen=True, eq=False)
class FullValue:
    """The `full_value_fn` of `prepare_step`, which knows its data."""

    fn: ValueFn
    data: sharing.Note
    oracle: Callable[..., Tree]  # for an optimizer that measures curvature

    def __call__(self, params: Tree) -> chex.Numeric:
        return self.fn(params)


def ignoring_ours(fn: ValueFn) -> ValueFn:
    """A `value_fn` for Optax's line searches, which refuse any argument that it does not name."""

    def value_fn(
        params: Tree,
        full_value_fn: object = None,
        batch_fraction: object = None,
        precomputed: object = None,
        limits: object = None,
        oracle: object = None,
        goal: object = None,
    ) -> chex.Numeric:
        return fn(params)

    return value_fn


def converted(
    updates: Tree, extra: dict[str, Tree], inward: Callable[..., Tree], outward: Callable[..., Tree]
) -> tuple[Tree, dict[str, Tree]]:
    """These arguments of `update`, for the params in another form. `outward` undoes `inward`."""
    new, extra = inward(updates), dict(extra)
    if (grad := extra.get("grad")) is not None:
        extra["grad"] = new if is_same(updates, grad) else inward(grad)
    if (known := extra.get("precomputed")) and known.full:
        extra["precomputed"] = known._replace(full=(known.full[0], inward(known.full[1])))
    for name in ("value_fn", "full_value_fn"):
        if callable(fn := extra.get(name)):
            extra[name] = composed(fn, outward)
    return new, extra


def composed(fn: ValueFn, convert: Callable[[Tree], Tree]) -> ValueFn:
    """`fn` of the converted params."""
    if isinstance(fn, FullValue):
        return dataclasses.replace(fn, fn=composed(fn.fn, convert))
    return lambda params: fn(convert(params))


def is_same(updates: Tree, grad: Tree) -> bool:
    """Whether they are the very same arrays, so that no transform has touched them."""
    return updates is grad or all(map(operator.is_, *map(jax.tree.leaves, (updates, grad))))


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


def hessian_times(
    fn: ValueFn, params: Tree, step: Tree, constraints: Constraints | None = None
) -> Tree:
    """In reverse mode, which goes through a `custom_vjp`, or failing that by a difference."""
    gradient = lambda at: (value_and_grad(fn, at, params)[1], None)
    return change_of(gradient, vectors.widen(params), step, constraints)[0]


def change_of(
    gradient: Callable[[Tree], tuple[Tree, Tree]],
    point: Tree,
    step: Tree,
    constraints: Constraints | None = None,
) -> tuple[Tree, Tree]:
    """Likewise given the `gradient`, with whatever else that returns."""

    def exact(step: Tree) -> tuple[Tree, Tree]:
        _, pull, aux = jax.vjp(gradient, point, has_aux=True)
        return pull(step)[0], aux

    try:
        with linalg.full_precision():
            return jax.jit(exact, inline=True)(step)
    except Exception:  # JAX has no one kind for what it cannot differentiate twice
        reach = jnp.maximum(1, vectors.ratio(vectors.norm(point), vectors.norm(step)))
        length = reach * jnp.finfo(reach.dtype).eps ** 0.5
        wanted = vectors.add_scaled(point, length, step)
        # What the bounds cut off the step is taken backwards from the point instead.
        ahead = project(constraints, wanted)
        behind = project(constraints, optax.tree.add(point, optax.tree.sub(ahead, wanted)))
        (after, _), (before, aux) = gradient(ahead), gradient(behind)
        return vectors.scale(1 / length, optax.tree.sub(after, before)), aux


def row_slopes(
    by_row: Callable[[jax.Array], jax.Array], point: jax.Array, step: jax.Array, rows: int
) -> jax.Array:
    """Each row's gradient times the step: a mixed second derivative of their weighted sum."""
    zeros, weighted = jnp.zeros(rows, point.dtype), lambda x: jnp.sum(x[1] * by_row(x[0]))
    return hessian_times(weighted, (point, zeros), (step, zeros))[1]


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


def without_masked(tree: Tree, like: Tree) -> Tree:
    """`tree`, without the leaves that `optax.masked` has removed from `like`."""
    if not any(map(is_masked, jax.tree.leaves(like, is_leaf=is_masked))):
        return tree
    return jax.tree.map(lambda p, x: p if is_masked(p) else x, like, tree, is_leaf=is_masked)


def unmasked(fn: ValueFn, params: Tree) -> ValueFn:
    """`fn`, taking from `params` any leaves that `optax.masked` has removed from its argument."""
    return lambda point: fn(
        jax.tree.map(lambda x, p: p if is_masked(x) else x, point, params, is_leaf=is_masked)
    )


def is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)
