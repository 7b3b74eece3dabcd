"""The local model of the loss, and what one batch teaches it."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.stochastic import scaling, step_size
from spidersqn_jax.transforms import backend, memory, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# The share of a batch's squared gradient change that is counted as error in the estimate.
ERROR_SHARE = 0.3


class Model(NamedTuple):
    """What is known of the loss around the current point, besides the curvature memory."""

    scaling: scaling.ScalingState
    step_size: step_size.StepSizeState
    variance: jax.Array  # of the gradient estimate, as a squared size
    s: Tree  # the pair that is being summed over steps
    y: Tree
    pairs: jax.Array  # offered to the memory
    skipped: jax.Array  # for want of positive curvature


def start(params: Tree) -> Model:
    return Model(
        scaling=scaling.start(params),
        step_size=step_size.start(params),
        variance=vectors.scalar(0, params),
        s=vectors.zeros(params),
        y=vectors.zeros(params),
        pairs=xp.int32(0),
        skipped=xp.int32(0),
    )


def observe(
    model: Model,
    pairs: memory.CurvatureMemory,
    estimate: Tree,
    grads: Tree,
    s: Tree,
    y: Tree,
    on_face: Callable[[Tree, Tree], Tree] | None = None,
) -> tuple[Tree, Model]:
    """The new estimate and model, after a step `s` changed the batch gradient by `y` to `grads`.

    SPIDER's estimate is blended with the batch gradient in inverse proportion to their variances.
    That matters on the first long moves. Near a solution the batch gradient's weight vanishes.
    """
    estimate = vectors.add(estimate, y)
    deviation = vectors.sub(grads, estimate)
    y = on_face(s, y) if on_face else y
    noise, yy, sy = vectors.dots(
        scaling.gradient_square(model.scaling, deviation),
        scaling.gradient_square(model.scaling, y),
        (s, y),
    )
    variance, felt = model.variance + ERROR_SHARE * yy, noise
    if on_face:  # held parameters add no noise to a step, but need a scale for when they are freed
        rest = on_face(vectors.zeros(s), deviation)
        felt = vectors.dot(*scaling.gradient_square(model.scaling, rest))
    weight = vectors.ratio(variance, variance + felt)
    yhy = memory.quadratic_form(pairs, y, lambda q: scaling.apply(model.scaling, q))
    return vectors.add_scaled(estimate, weight, deviation), model._replace(
        scaling=scaling.observe_noise(model.scaling, deviation, noise),
        step_size=step_size.measure(model.step_size, sy, yhy),
        variance=(1 - weight) * variance,
        s=vectors.add(model.s, s),
        y=vectors.add(model.y, y),
    )


def store_pair(
    model: Model,
    pairs: memory.CurvatureMemory,
    complete: jax.Array,
    exact: jax.Array,
) -> tuple[Model, memory.CurvatureMemory]:
    """If the summed pair is `complete`, begin another. Store it if its curvature is positive."""
    if backend.is_host() and not complete:  # in JAX a branch would copy the memory
        return model, pairs
    pair = model.s, model.y
    products = scaling.pair_products(model.scaling, *pair)
    sy = products[0]
    # The last test always holds. It makes this write wait for `observe` to finish reading the
    # memory, which XLA would otherwise copy.
    keep = complete & memory.usable(sy) & (model.step_size.smoothness >= 0)
    s, y = (vectors.where(complete, vectors.zeros(x), x) for x in (model.s, model.y))
    scale, valid = scaling.rescale(model.scaling, products, keep, exact)
    return model._replace(
        scaling=scaling.observe_pair(scale, *pair, sy, valid),
        s=s,
        y=y,
        pairs=model.pairs + complete,
        skipped=model.skipped + (complete & ~keep),
    ), memory.push(pairs, model.s, model.y, sy, keep)
