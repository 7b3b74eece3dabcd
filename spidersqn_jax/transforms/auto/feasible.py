"""What constraints change in a step: it minimizes the quadratic model plus their penalty.

There are two ways to do that. `splitting` takes the model as it is, and any penalty.

Bounds and an L1 penalty have a quicker way, unless a large matrix is measured. The rest of the
optimizer sees the smooth problem on the current face: a subgradient for the gradient, and pairs
that say nothing of the held parameters. Its step is then brought back to the feasible pieces in
the metric that the two-loop recursion starts from: by `active_set` for the members of a measured
block, and one by one for any others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import constraints, linalg, vectors
from spidersqn_jax.transforms.auto import active_set, curvature, splitting
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.bases import Basis, Block
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


class FeasibleSet(NamedTuple):
    """The constraints, and what a measured matrix adds to them."""

    constraints: Constraints
    face: Face | None = None  # of the members
    basis: Basis | None = None

    @property
    def block(self) -> Block | None:
        return None if self.basis is None else self.basis.block

    @property
    def splits(self) -> bool:
        return needs_splitting(self.constraints, self.block)

    @property
    def restricts_pairs(self) -> bool:
        """Whether `on_face` can. A matrix mixes the parameters, and `splitting` has no face."""
        return self.basis is None or not self.splits


class Move(NamedTuple):
    """A quasi-Newton step that takes no notice of the corners."""

    slope: Tree  # that it goes down
    rate: jax.Array  # with no pairs, `newton` is this multiple of the step in the face's metric
    newton: Tree
    step: Tree  # as much of that as the safeguard allows


def needs_splitting(limits: Constraints, block: Block | None) -> bool:
    large = block is not None and len(block.rotation) > active_set.MOST
    return large or limits.penalty is not None


def least_slope(
    limits: Constraints | None, axes: Curvature | None, point: Tree, grad: Tree
) -> Tree:
    """The subgradient g whose g.M^-1 g is least. That bounds twice the fall that M promises."""
    least = constraints.subgradient(limits, point, grad)
    if limits is None or axes is None:
        return least
    if needs_splitting(limits, block := axes.block):
        return run_if(
            axes.age >= 0, lambda: splitting.least_slope(limits, axes, point, grad, least), least
        )
    if block is None:
        return least

    def by_matrix() -> Tree:
        x, g = (_members(block, x) for x in (vectors.widen(point), grad))
        others, unravel = vectors.ravel(least)
        lower, upper, l1 = _limits(limits, block, point).separable
        # Seen from so near that no other corner is in reach, with the point as the origin.
        origin = xp.zeros_like(x)
        low, high = xp.where(x <= lower, origin, -xp.inf), xp.where(x >= upper, origin, xp.inf)
        cone = Constraints(low, high, xp.where(x == 0, l1, 0))
        face = active_set.at(cone, origin, curvature.root(axes, axes.roots))
        pull = block.pull(g + l1 * xp.sign(x), others)
        step = active_set.proximal(face, cone, origin, pull, origin)[0]
        near = _with_slopes(block, others, -active_set.times(face, step))
        return constraints.subgradient(limits, point, grad, unravel(near))

    return run_if(axes.age >= 0, by_matrix, least)


def slope(inside: FeasibleSet | None, point: Tree, grad: Tree) -> Tree:
    """What to step along. With a face, `land` frees parameters, and so this need not."""
    if inside is None:
        return grad
    least = constraints.subgradient(inside.constraints, point, grad)
    if (face := inside.face) is None or (block := inside.block) is None:
        return least

    def by_matrix() -> Tree:
        vector, unravel = vectors.ravel(least)
        if block.closed is not None:
            free = vectors.ravel(constraints.free(inside.constraints, point))[0]
            vector = block.put(xp.where(free | ~block.closed, vector, 0), block.take(vector))
        part = active_set.restrict(face, block.pull(block.take(vector), vector))
        return unravel(_with_slopes(block, vector, part))

    return run_if(face.known, by_matrix, least)


def on_face(inside: FeasibleSet | None, point: Tree, s: Tree, y: Tree) -> Tree:
    """The change `y` in the gradient over a step `s` to `point`, as the free parameters see it."""
    if inside is None or not inside.restricts_pairs:
        return y
    free = constraints.free(inside.constraints, point)
    if inside.splits:
        free = vectors.each(lambda free, x: free & (x != 0), free, point)
    plain = constraints.only(vectors.each(lambda free, s: free | (s != 0), free, s), y)
    if (face := inside.face) is None or (block := inside.block) is None:
        return plain

    def by_matrix() -> Tree:
        others, unravel = vectors.ravel(plain)
        change = block.pull(_members(block, y), others)
        expected = active_set.times(face, _members(block, s))
        part = expected + active_set.restrict(face, change - expected)
        return unravel(_with_slopes(block, others, part))

    return run_if(face.known, by_matrix, plain)


def face_of(
    inside: FeasibleSet, axes: Curvature | None, point: Tree, diagonal: Tree
) -> Face | None:
    """That of `point`, in the metric whose inverse has this `diagonal` along the axes."""
    if inside.splits or inside.face is None or axes is None or (block := inside.block) is None:
        return inside.face

    def new() -> Face:
        root = curvature.root(axes, vectors.each(lambda d: d**-0.5, diagonal))
        limits = _limits(inside.constraints, block, point)
        return active_set.at(limits, _members(block, vectors.widen(point)), root)

    return run_if(axes.age >= 0, new, inside.face._replace(known=xp.array(False)))


def land(inside: FeasibleSet, point: Tree, grad: Tree, move: Move) -> tuple[Tree, Face | None]:
    """Where a `move` from `point` ends, and on which face."""
    limits, face, block = inside.constraints, inside.face, inside.block
    piece = constraints.piece(limits, point, move.slope)
    cut = constraints.clip(vectors.add(point, move.step), *piece)
    if face is None or block is None:
        return cut, None
    rate = move.rate * vectors.ratio(vectors.norm(move.step), vectors.norm(move.newton), 1)

    def by_matrix() -> tuple[Tree, Face]:
        x, flat = _members(block, point), _limits(limits, block, point)
        # The step already answers to the slope, so only the rest of the gradient acts again.
        rest, step = (_members(block, x) for x in (vectors.sub(grad, move.slope), move.step))
        scaled = flat._replace(l1=rate * flat.l1)
        new, reached = active_set.proximal(
            face, scaled, x, rate * rest, active_set.along(face, step)
        )
        end, unravel = vectors.ravel(vectors.add(point, move.step))
        end = constraints.clip(unravel(block.follow(end, new - x - step)), *piece)
        return unravel(block.put(vectors.ravel(end)[0], new)), reached

    return run_if(face.known & (rate > 0), by_matrix, (cut, face))


def outside(
    limits: Constraints | None, axes: Curvature, slope: Tree, decrement: jax.Array
) -> jax.Array:
    """The share of the `slope`'s `decrement` that lies outside a working set."""
    if not limits or (block := axes.block) is None or block.closed is None:
        return xp.zeros_like(decrement)
    vector, unravel = vectors.ravel(slope)
    others = unravel(block.put(vector, 0 * block.take(vector)))
    return block.closed * vectors.ratio(curvature.decrement(axes, others), decrement)


def rises(inside: FeasibleSet, start: Tree, grad: Tree, end: Tree) -> jax.Array:
    """Whether the objective would be higher at `end` even if the loss had no curvature."""
    change = vectors.dot(grad, vectors.sub(end, start))
    return change + constraints.penalty_change(inside.constraints, start, end) > 0


def whitening(
    axes: Curvature | None, free: Tree | None
) -> tuple[Callable[[Tree], Tree], Callable[[Tree], Tree]]:
    """`curvature.whiten` and `unwhiten`, for the parameters that are `free`; by default all."""
    whiten = lambda x: curvature.whiten(axes, constraints.only(free, x))
    unwhiten = lambda x: constraints.only(free, curvature.unwhiten(axes, x))
    if free is None or axes is None or (block := axes.block) is None:
        return whiten, unwhiten
    mask = vectors.ravel(free)[0]
    roots, unravel = vectors.ravel(vectors.mul(axes.scales, axes.roots))
    basis = active_set.basis(curvature.root(axes, axes.roots), block.take(mask))

    def of_slopes(grad: Tree) -> Tree:
        vector = xp.where(mask, vectors.ravel(grad)[0], 0)
        part = linalg.matmul(block.pull(block.take(vector), vector), basis)
        return unravel(block.put(vector / roots, part))

    def to_step(x: Tree) -> Tree:
        vector = vectors.ravel(x)[0]
        part = linalg.matmul(basis, block.take(vector))
        return unravel(xp.where(mask, block.follow(block.put(vector / roots, part), part), 0))

    return of_slopes, to_step


def _members(block: Block, tree: Tree) -> jax.Array:
    return block.take(vectors.ravel(tree)[0])


def _limits(limits: Constraints, block: Block, point: Tree) -> Constraints:
    """The members'. A vacant place is held at 0."""
    lower, upper, l1 = map(block.take, constraints.as_vectors(limits, point).separable)
    return Constraints(lower, upper, l1)


def _with_slopes(block: Block, grad: jax.Array, part: jax.Array) -> jax.Array:
    """`grad`, with the members' entries for which `block.pull` gives `part`."""
    return block.put(grad, block.pull(part, -grad))
