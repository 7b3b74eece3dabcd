"""The smooth problem that a penalty leaves near a point, from its proximal operator's derivative.

That derivative P holds still what the penalty holds. A change w of the operator's argument moves
the params by P w, and the penalty's subgradient by the rest of w.
"""

from typing import NamedTuple

from spidersqn_jax.newton.metric import Linear, Metric
from spidersqn_jax.transforms import constraints, noise, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree


class Linearisation(NamedTuple):
    """Around a step down the gradient."""

    trial: Tree  # where that ends
    steps: Tree  # its sizes
    pull: Tree  # the penalty's subgradient at the operator's image of the `trial`
    prox: Linear
    move: Linear  # P

    def slope(self, grad: Tree) -> Tree:
        """P^T `grad`."""
        return vectors.div(self.move(vectors.mul(self.steps, grad)), self.steps)

    def hessian(self, of_loss: Linear) -> Linear:
        """In terms of w, with the penalty's own curvature. It is positive where P w is 0."""

        def times(change: Tree) -> Tree:
            move = self.move(change)
            rest = vectors.div(vectors.sub(change, move), self.steps)
            return vectors.add(self.slope(of_loss(move)), rest)

        return times

    def stiffened(self, axes: Metric, movable: Tree) -> Metric:
        """With the penalty's mean curvature among the `movable` params added along each axis."""
        probe = constraints.only(movable, vectors.div(noise.signs(self.steps, 0), axes.scales))
        rest = vectors.div(vectors.sub(probe, self.move(probe)), self.steps)
        level = vectors.ratio(
            vectors.dot(probe, rest), vectors.norm(vectors.mul(probe, axes.scales)) ** 2
        )
        return axes._replace(
            roots=vectors.each(lambda x: xp.sqrt(x**2 + xp.abs(level)), axes.roots)
        )


def around(limits: Constraints, params: Tree, grad: Tree, diagonal: Tree) -> Linearisation:
    """Given the root of the curvature's `diagonal`, which is 0 where it is not known."""
    (point, unravel), flat = vectors.ravel(vectors.widen(params)), lambda x: vectors.ravel(x)[0]
    limits, roots = constraints.as_vectors(limits, params), flat(diagonal)
    assert limits.penalty is not None
    steps = limits.penalty.even(xp.where(roots > 0, roots, roots.mean() + ~roots.any())) ** -2
    trial = point - steps * flat(grad)
    prox = lambda x: unravel(constraints.prox(limits, flat(x), steps))
    move = lambda w: unravel(constraints.prox_derivative(limits, trial, steps, flat(w)))
    first = constraints.prox(limits, trial, steps)
    pull = constraints.pull(limits, first, (trial - first) / steps)
    return Linearisation(unravel(trial), unravel(steps), unravel(pull), prox, move)
