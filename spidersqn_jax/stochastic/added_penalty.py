"""How the defaults follow a penalty whose gradient is added in front of them.

They set their own step, so they take the raw gradient and no notice of a scale. They judge a point
by its loss, so they need the penalty's values too, which a quadratic model around the params gives.
A state holds what is true of the loss alone. The model is added to that for one call at a time.
"""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

# A mean that is so many of its standard errors from 0 is no noise.
SURE_ERRORS = 3
# A gradient follows the params if its changes have this cosine with the steps, or are under this
# share of its size.
LEAST_COSINE = 0.3
SETTLED = 1e-3


def is_sure(front: Front) -> jax.Array:
    """Whether what is added is more than the noise that is left in it, or there is none."""
    square = vectors.dot(front.penalty_grad, front.penalty_grad)
    return square * front.calls.astype(square.dtype) >= SURE_ERRORS**2 * front.error_square


def is_penalty(front: Front) -> jax.Array:
    """Whether it shrinks the params or follows them.

    Anything else, such as what momentum in front adds, would tilt a flat valley without end.
    """
    p = front.penalty_grad
    square, outward = vectors.dots((p, p), (p, front.last_params))
    follows = front.sy >= LEAST_COSINE * (front.ss * front.error_square) ** 0.5
    return (outward >= 0) | follows | (front.error_square <= SETTLED**2 * square)


class Quadratic(NamedTuple):
    centre: Tree
    slope: Tree  # there
    curvature: jax.Array

    @classmethod
    def of(cls, front: Front, params: Tree) -> "Quadratic":
        """Zero unless there surely is a penalty."""
        model, found = (front.penalty_grad, front.curvature), is_sure(front) & is_penalty(front)
        return cls(vectors.widen(params), *vectors.where(found, model, vectors.zeros(model)))

    def gradient(self, point: Tree) -> Tree:
        away = vectors.sub(vectors.widen(point), self.centre)
        return vectors.add_scaled(self.slope, self.curvature, away)

    def rise(self, start: Tree, end: Tree) -> jax.Array:
        slopes = vectors.add(self.gradient(start), self.gradient(end))
        return vectors.dot(slopes, vectors.sub(vectors.widen(end), start)) / 2

    def added_to(self, fn: ValueFn, zero_at: Tree) -> ValueFn:
        return lambda point: fn(point) + self.rise(zero_at, point)
