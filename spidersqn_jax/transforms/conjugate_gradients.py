"""The method of conjugate gradients, for one system or a stack of them with one matrix."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree


class Solve(NamedTuple):
    solution: Tree
    residual: Tree
    square: jax.Array  # of the residual
    direction: Tree  # the next, or the one that has ended the solve
    bend: jax.Array  # the curvature along the last direction, times its square
    products: jax.Array


def solve(
    product: Callable[[Tree], Tree],
    target: Tree,
    unsolved: Callable[[Solve], jax.Array],
    most: chex.Numeric,
    least_bend: float = 0,
    dot: Callable[[Tree, Tree], jax.Array] = vectors.dot,
) -> Solve:
    """Solve `product(x) = target`, while that is `unsolved`, in at `most` so many products.

    A direction that bends by no more than `least_bend` ends the solve, and is not followed. For a
    stack, `dot` gives a column with a number for each system.
    """

    def step(old: Solve) -> Solve:
        image = product(old.direction)
        bend = dot(old.direction, image)
        length = xp.where(bend > least_bend, old.square / bend, 0)
        residual = vectors.add_scaled(old.residual, -length, image)
        square = dot(residual, residual)
        direction = vectors.add_scaled(residual, vectors.ratio(square, old.square), old.direction)
        direction = vectors.each(lambda a, b: xp.where(length != 0, a, b), direction, old.direction)
        solution = vectors.add_scaled(old.solution, length, old.direction)
        return Solve(solution, residual, square, direction, bend, old.products + 1)

    going = lambda now: (unsolved(now) & (now.bend > least_bend)).any() & (now.products + 1 <= most)
    square = dot(target, target)
    first = Solve(vectors.zeros(target), target, square, target, xp.ones_like(square), xp.int32(0))
    return backend.while_loop(going, step, first)
