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


class Quadratic(NamedTuple):
    centre: Tree
    slope: Tree  # there
    curvature: jax.Array

    @classmethod
    def of(cls, front: Front, params: Tree) -> "Quadratic":
        """Zero unless the penalty is steady. Noise would tilt a flat valley without end."""
        model = front.penalty_grad, front.curvature
        return cls(
            vectors.widen(params), *vectors.where(front.is_steady, model, vectors.zeros(model))
        )

    def gradient(self, point: Tree) -> Tree:
        away = vectors.sub(vectors.widen(point), self.centre)
        return vectors.add_scaled(self.slope, self.curvature, away)

    def rise(self, start: Tree, end: Tree) -> jax.Array:
        slopes = vectors.add(self.gradient(start), self.gradient(end))
        return vectors.dot(slopes, vectors.sub(vectors.widen(end), start)) / 2

    def added_to(self, fn: ValueFn, zero_at: Tree) -> ValueFn:
        return lambda point: fn(point) + self.rise(zero_at, point)
