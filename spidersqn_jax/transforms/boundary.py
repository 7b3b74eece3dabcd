"""From the params and arguments that users give to those that a transformation works on."""

from collections.abc import Callable
from typing import TypeAlias

import optax

from spidersqn_jax.transforms import arguments, complex_params, gradients, packing, sharing
from spidersqn_jax.transforms.vectors import Tree

Update: TypeAlias = optax.TransformUpdateExtraArgsFn


def transformation(
    init: optax.TransformInitFn, update: Update, vector_of: Callable[[Tree], Tree]
) -> optax.GradientTransformationExtraArgs:
    """For functions that treat all leaves alike. They get real params, in one vector if possible.

    `vector_of(state)` is any part that has the form in which `init` saw the params.
    """
    return with_leaves(lambda x: init(packing.packed(x)), packing.on_vector(update, vector_of))


def with_leaves(
    init: optax.TransformInitFn, update: Update, check: Callable[[Tree], object] = lambda _: None
) -> optax.GradientTransformationExtraArgs:
    """For functions that tell the leaves apart. Complex params must pass the `check`."""

    def init_fn(params: Tree) -> optax.OptState:
        params = arguments.concrete(params)
        arguments.check_params(params)
        if complex_params.which(params):
            check(params)
        return init(complex_params.to_real(params))

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        if extra.get("grad") is not None:
            extra["grad"] = gradients.without_masked(extra["grad"], updates)
        call = lambda: complex_params.on_real(update)(updates, state, params, **extra)
        if isinstance(full := extra.get("full_value_fn"), gradients.FullValue):
            return sharing.with_one_copy(full.data, call)
        return call()

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
