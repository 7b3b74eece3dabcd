"""Axes in the space of the params, as the rows of a matrix, each with a curvature of about 1.

An axis is long where the loss hardly changes along it. Its length is taken with every parameter
scaled to a curvature of 1, so it does not depend on their units.
"""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import backend
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.linalg import eigh, matmul

# A parameter is undetermined if undetermined axes would add this share to its variance.
UNDETERMINED_SHARE = 1e-2
# An eigenvalue is known to so many roundings of the largest.
EIGEN_ROUNDINGS = 16


class Space(NamedTuple):
    """The params' scales, and what can be resolved among them."""

    scales: jax.Array  # the roots of the Hessian's diagonal
    free: jax.Array  # not held on a bound
    eps: jax.Array  # of the loss's arithmetic

    def squares(self, axes: jax.Array) -> jax.Array:
        """Of their lengths."""
        return xp.sum(xp.square(axes * self.scales[None]), 1)

    def least_curvature(self, axes: jax.Array) -> jax.Array:
        """More than rounding leaves along collinear columns. With less, an axis is flat."""
        return (self.eps ** (2 / 3) / 16) ** 2 * self.squares(axes)

    def sure_curvature(self, axes: jax.Array) -> jax.Array:
        """Likewise where terms cancel, as a softmax's do. With less, an axis is weak."""
        return self.eps ** (2 / 3) * self.squares(axes)

    def resolution(self, eigenvalues: jax.Array) -> jax.Array:
        return EIGEN_ROUNDINGS * self.eps * xp.maximum(xp.abs(eigenvalues).max(), 1)

    def only_free(self, axes: jax.Array) -> jax.Array:
        return xp.where(self.free[None], axes, 0)

    def by_length(self, axes: jax.Array) -> jax.Array:
        """The rotation of the `axes` that gathers their length in few, leaving the rest short."""
        scaled = axes * self.scales[None]
        return eigh(matmul(scaled, scaled.T))[1].T

    def without(self, axes: jax.Array, flat: jax.Array) -> jax.Array:
        """With the others made as short as moves along the `flat` ones can make them.

        Those are so long that the least part of one would cost the others their digits.
        """
        scaled = axes * self.scales[None]
        units = xp.where(flat[:, None], scaled / xp.sqrt(self.squares(axes))[:, None], 0)
        sizes, turn = eigh(matmul(units, units.T))
        lengths = xp.where(sizes > self.resolution(sizes), xp.abs(sizes) ** -0.5, 0)
        units = matmul((turn * lengths[None]).T, units)
        parts = matmul(matmul(scaled, units.T), units) / self.scales[None]
        return xp.where(flat[:, None], axes, axes - parts)

    def symmetric(self, axes: jax.Array, matrix: jax.Array) -> jax.Array:
        """A `matrix` in the basis of the `axes`, each of whose rows is from that axis's product.

        Each entry is there twice. The one from the longer axis's product has more digits.
        """
        squares = self.squares(axes)
        longer = xp.sign(squares[:, None] - squares[None])
        return ((1 + longer) * matrix + (1 - longer) * matrix.T) / 2

    def moved(self, axes: jax.Array, chosen: jax.Array) -> jax.Array:
        """The free params that the `chosen` axes move, beside the others."""
        squares = xp.square(axes * self.scales[None])
        theirs, others = (xp.where(x[:, None], squares, 0).sum(0) for x in (chosen, ~chosen))
        return self.free & (theirs > UNDETERMINED_SHARE * others)


def same_block(hessian: jax.Array, free: jax.Array) -> jax.Array:
    """For each two params, whether a chain of nonzero entries among the `free` ones links them.

    Axes mix the blocks, such as those of two outputs, and so pass one's rounding to the other.
    """
    linked = ((hessian != 0) | (hessian.T != 0)) & free[None] & free[:, None]

    def spread(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        _, old = carry
        least = xp.minimum(old, xp.where(linked, old[None], len(old)).min(1))
        return old, least[least]

    own = xp.arange(len(free))
    labels = backend.while_loop(lambda x: (x[0] != x[1]).any(), spread, (own + 1, own))[1]
    return labels[:, None] == labels[None]
