"""Measured curvature, as the matrix that the two-loop recursion starts from.

Only its factors are ever formed, so float32 holds a condition number that it could not hold in the
matrix itself. With a basis, the params are one vector.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax

from spidersqn_jax.newton.bases import Basis, Block
from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.proximal import active_set
from spidersqn_jax.transforms.vectors import Tree

Linear = Callable[[Tree], Tree]


class Metric(NamedTuple):
    """The matrix M = C^T V S^2 V^T C, for a diagonal S, an orthogonal V and a nearly diagonal C.

    The columns of C^-1 V are called the axes.
    """

    scales: Tree  # the diagonal of C
    basis: Basis | None  # V and the rest of C, or None for neither
    roots: Tree  # S; infinite for an axis that is to take no step

    @classmethod
    def identity(cls, params: Tree, basis: Basis | None) -> Self:
        return cls(vectors.ones(params), basis, vectors.ones(params))

    @property
    def block(self) -> Block | None:
        """The basis, if it can hold some of its parameters still, as bounds and L1 need."""
        return None if self.basis is None else self.basis.block

    def whiten(self, grad: Tree) -> Tree:
        """A vector whose squared norm is g.M^-1 g."""
        if (basis := self.basis) is None:
            return vectors.div(vectors.div(grad, self.scales), self.roots)
        return basis.turn(basis.unscale_slope(grad, self.scales), back=False) / self.roots

    def unwhiten(self, x: Tree) -> Tree:
        """The transpose of `whiten`: the step that `x` stands for."""
        if (basis := self.basis) is None:
            return self.whiten(x)
        return basis.unscale(basis.turn(x / self.roots, back=True), self.scales)

    def solve(self, grad: Tree) -> Tree:
        return self.unwhiten(self.whiten(grad))

    def norm(self, step: Tree) -> jax.Array:
        """The root of the curvature along it."""
        if (basis := self.basis) is None:
            return vectors.norm(vectors.mul(self.roots, vectors.mul(self.scales, step)))
        along = basis.turn(basis.scale(step, self.scales), back=False)
        return vectors.norm(xp.where(self.roots < xp.inf, self.roots, 0) * along)

    def root(self) -> jax.Array:
        """S V^T C, for the members of its block."""
        block = self.block
        assert block is not None
        return block.take(self.roots, 1)[:, None] * block.rotation.T * block.take(self.scales, 1)

    def whitening(self, free: Tree | None, among: jax.Array | None = None) -> tuple[Linear, Linear]:
        """`whiten` and `unwhiten` for the params that are `free`, or else for all.

        `among` is the basis that `active_set` has for the block's, if that is at hand.
        """
        if free is None or (block := self.block) is None:
            whiten = lambda x: self.whiten(constraints.only(free, x))
            return whiten, lambda x: constraints.only(free, self.unwhiten(x))
        roots = self.scales * self.roots
        basis = active_set.basis(self.root(), block.take(free)) if among is None else among

        def of_slopes(grad: jax.Array) -> jax.Array:
            grad = xp.where(free, grad, 0)
            return block.put(grad / roots, matmul(block.pull(block.take(grad), grad), basis))

        def to_step(x: jax.Array) -> jax.Array:
            part = matmul(basis, block.take(x))
            return xp.where(free, block.follow(block.put(x / roots, part), part), 0)

        return of_slopes, to_step
