"""The minimum of a large quadratic model under bounds or L1, while few parameters are free.

`active_set` solves for those and for as many others, the ones that pull hardest. That is repeated
until it gains little.
"""

import jax

from spidersqn_jax.transforms import backend, constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.proximal import active_set

# It ends when a round adds less than this share to the step.
LEAST_GAIN = 0.01
# It has room while the free parameters fill no more than this share of `active_set.MOST`.
FREE_SHARE = 0.8


def has_room(limits: Constraints, point: jax.Array) -> jax.Array:
    return constraints.free(limits, point).sum() <= FREE_SHARE * active_set.MOST


def minimum(
    limits: Constraints, root: jax.Array, start: jax.Array, grad: jax.Array, guess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For a matrix with this `root`, and `grad` at `start`. Also gives the model's gradient there.

    It goes from `guess`, and ends early if it runs out of room.
    """
    lengths, most = vectors.column_norms(root), active_set.MOST

    def one_round(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        point, free = carry[0], constraints.free(limits, carry[0])
        so_far = matmul(root, point - start)
        slope = grad + matmul(so_far, root)
        pull = xp.where(free, xp.inf, constraints.violation(limits, point, slope) / lengths)
        count = backend.length(xp.minimum(2 * free.sum(), most), most)
        members = xp.argsort(-pull, stable=True)[:count]
        own, old = Constraints(*(x[members] for x in limits.separable)), point[members]
        face = active_set.at(own, old, linalg.triangle(root[:, members]))
        new = active_set.proximal(face, own, old, slope[members], xp.zeros_like(old))[0]
        rounding = xp.finfo(point.dtype).eps * vectors.norm(lengths * point) * len(point) ** 0.5
        least = xp.maximum(LEAST_GAIN * vectors.norm(so_far), rounding)
        gains = vectors.norm(matmul(face.root, new - old)) > least
        point = backend.with_entries(point, members, new)
        return point, gains & has_room(limits, point)

    point = backend.while_loop(lambda carry: carry[1], one_round, (guess, xp.array(True)))[0]
    return point, grad + matmul(matmul(root, point - start), root)
