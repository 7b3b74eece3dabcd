"""What bounds and an L1 penalty change in a step of `auto_spider_sqn`.

The rest of the optimizer sees the smooth problem on the current face: a subgradient for the
gradient, and pairs that say nothing of the held parameters. Its step is then brought back to the
feasible pieces in the metric that the two-loop recursion starts from.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import linalg, vectors
from spidersqn_jax.transforms.auto import active_set, curvature
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


class Region(NamedTuple):
    """The constraints, and what a measured matrix adds to them."""

    constraints: Constraints
    face: Face | None = None
    slopes: tuple[Tree, Tree] | None = None  # `least_slope` at a checked point and at the anchor


class Move(NamedTuple):
    """A quasi-Newton step that takes no notice of the corners."""

    slope: Tree  # that it goes down
    rate: jax.Array  # with no pairs, `newton` is this multiple of the step in the face's metric
    newton: Tree
    step: Tree  # as much of that as the safeguard allows


def least_slope(
    constraints: Constraints | None, axes: Curvature | None, point: Tree, grad: Tree
) -> Tree:
    """The subgradient g whose g.M^-1 g is least. That bounds twice the fall that M promises."""
    least = corners.subgradient(constraints, point, grad)
    if constraints is None or axes is None or axes.rotation is None:
        return least

    def by_matrix() -> Tree:
        (x, unravel), g = vectors.ravel(vectors.widen(point)), vectors.ravel(grad)[0]
        lower, upper, l1 = corners.as_vectors(constraints, point)
        # Seen from so near that no other corner is in reach, with the point as the origin.
        origin = xp.zeros_like(x)
        low, high = xp.where(x <= lower, origin, -xp.inf), xp.where(x >= upper, origin, xp.inf)
        cone = Constraints(low, high, xp.where(x == 0, l1, 0))
        face = active_set.at(cone, origin, curvature.root(axes, axes.roots))
        step = active_set.proximal(face, cone, origin, g + l1 * xp.sign(x), origin)[0]
        return corners.subgradient(constraints, point, grad, unravel(-active_set.times(face, step)))

    return run_if(axes.age >= 0, by_matrix, least)


def slope(region: Region | None, point: Tree, grad: Tree) -> Tree:
    """What to step along. With a face, `land` frees parameters, and so this need not."""
    if region is None:
        return grad
    least = corners.subgradient(region.constraints, point, grad)
    if (face := region.face) is None:
        return least
    vector, unravel = vectors.ravel(least)
    return unravel(run_if(face.known, lambda: active_set.restrict(face, vector), vector))


def on_face(region: Region | None, point: Tree, s: Tree, y: Tree) -> Tree:
    """The change `y` in the gradient over a step `s` to `point`, as the free parameters see it."""
    if region is None:
        return y
    moving = vectors.each(
        lambda free, s: free | (s != 0), corners.free(region.constraints, point), s
    )
    plain = corners.only(moving, y)
    if (face := region.face) is None:
        return plain

    def by_matrix() -> Tree:
        change, unravel = vectors.ravel(y)
        expected = active_set.times(face, vectors.ravel(s)[0])
        return unravel(expected + active_set.restrict(face, change - expected))

    return run_if(face.known, by_matrix, plain)


def begin_epoch(region: Region, axes: Curvature | None, point: Tree, diagonal: Tree) -> Region:
    """With the face of `point`, in the metric whose inverse has this `diagonal` along the axes."""
    if region.face is None or axes is None:
        return region
    root = lambda: curvature.root(axes, vectors.each(lambda d: d**-0.5, diagonal))
    old = region.face._replace(known=xp.array(False))
    new = run_if(axes.age >= 0, lambda: _face_at(region.constraints, point, root()), old)
    return region._replace(face=new)


def land(region: Region, point: Tree, grad: Tree, move: Move) -> tuple[Tree, Face | None]:
    """Where a `move` from `point` ends, and on which face."""
    constraints, face = region.constraints, region.face
    piece = corners.piece(constraints, point, move.slope)
    cut = corners.clip(vectors.add(point, move.step), *piece)
    if face is None:
        return cut, None
    rate = move.rate * vectors.ratio(vectors.norm(move.step), vectors.norm(move.newton), 1)

    def by_matrix() -> tuple[Tree, Face]:
        (x, unravel), flat = vectors.ravel(point), corners.as_vectors(constraints, point)
        # The step already answers to the slope, so only the rest of the gradient acts again.
        rest, step = (vectors.ravel(x)[0] for x in (vectors.sub(grad, move.slope), move.step))
        scaled = flat._replace(l1=rate * flat.l1)
        new, reached = active_set.proximal(
            face, scaled, x, rate * rest, active_set.along(face, step)
        )
        return unravel(new), reached

    return run_if(face.known & (rate > 0), by_matrix, (cut, face))


def rises(region: Region, start: Tree, grad: Tree, end: Tree) -> jax.Array:
    """Whether the objective would be higher at `end` even if the loss had no curvature."""
    change = vectors.dot(grad, vectors.sub(end, start))
    return change + corners.penalty_change(region.constraints, start, end) > 0


def whitening(
    axes: Curvature | None, free: Tree | None
) -> tuple[Callable[[Tree], Tree], Callable[[Tree], Tree]]:
    """`curvature.whiten` and `unwhiten`, for the parameters that are `free`; by default all."""
    if free is None or axes is None or axes.rotation is None:
        whiten = lambda x: corners.only(free, curvature.whiten(axes, x))
        return whiten, lambda x: corners.only(free, curvature.unwhiten(axes, x))
    basis = active_set.basis(curvature.root(axes, axes.roots), vectors.ravel(free)[0])

    def times(matrix: jax.Array, tree: Tree) -> Tree:
        vector, unravel = vectors.ravel(tree)
        return unravel(linalg.matmul(matrix, vector))

    return lambda x: times(basis.T, x), lambda x: times(basis, x)


def _face_at(constraints: Constraints, point: Tree, root: jax.Array) -> Face:
    vector = vectors.ravel(vectors.widen(point))[0]
    return active_set.at(corners.as_vectors(constraints, point), vector, root)
