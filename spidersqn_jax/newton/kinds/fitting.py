"""Which kinds some params and their constraints allow, whatever the loss."""

from spidersqn_jax.newton.interfaces import Kind
from spidersqn_jax.newton.kinds import block, dense, diagonal, gauss_newton, kronecker, matrix
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

# These pay also in a run that has no use for the convergence test.
SAVE_STEPS = dense.KIND, matrix.KIND, kronecker.KIND, gauss_newton.KIND


def kinds(params: Tree, limits: Constraints | None = None) -> tuple[Kind, ...]:
    size, layout = vectors.size(params), kronecker.layout(vectors.shapes(params))
    if not size:
        return ()
    wide, penalty = size > dense.MOST and vectors.is_unsharded(params), limits and limits.penalty
    # Bounds and L1 need a basis that can hold a param still, and a penalty one that only rotates.
    allowed = {
        dense.KIND: size <= dense.MOST,
        matrix.KIND: wide and size <= matrix.MOST,
        kronecker.KIND: wide
        and layout
        and layout[0] <= kronecker.MOST_SIDE
        and (penalty or not limits),
        kronecker.OUTPUTS: wide and layout and size <= block.MOST and not limits,
        block.KIND: wide and size <= block.MOST and not penalty,
        gauss_newton.KIND: size <= gauss_newton.MOST
        and vectors.is_unsharded(params)
        and not penalty,
        diagonal.KIND: True,
    }
    return tuple(kind for kind, fits in allowed.items() if fits)
