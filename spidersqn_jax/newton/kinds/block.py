"""Curvature as a matrix for a block of the parameters, and a diagonal for all others.

In a model with an effect for each group, the block holds the few columns that most rows share. The
effects can nearly absorb such a column, which leaves a narrow valley. So the block's curvature is
measured with the effects following: it is the Schur complement.

Under constraints that leave few parameters free, the block holds those instead.
"""

import chex
import jax

from spidersqn_jax.newton.bases import Block
from spidersqn_jax.newton.interfaces import Curvature, Kind, Oracle, Plan, Request, Shapes, Traits
from spidersqn_jax.newton.kinds import dense, sketch
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import backend, conjugate_gradients, constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.proximal.working_set import FREE_SHARE
from spidersqn_jax.transforms.vectors import Tree

# The most params for which it has room.
MOST = 2**19
# The block has room for so many members. Without constraints, half as many are measured.
MEMBERS = 512
# That times the params is at most this.
BLOCK_ENTRIES = 2**24
# The first so many members may be absorbed.
ABSORBED = 32
# A parameter is shared if it is in this share of the rows that the commonest one is in.
SHARED = 0.25
# It must also be in this share of all the rows.
LEAST_SHARED = 0.05
# It is absorbed only if it is in over this share of the rows. A frequent word makes no valley.
FILLED_SHARE = 0.5
# A column has been absorbed when what more steps would gain is this share of its curvature.
ABSORBED_SHARE = 0.03
# The columns are absorbed in stacks of so many.
PRODUCT_WIDTH = 4
# A product of the Hessian with a stack takes as long as so many passes.
PRODUCT_PASSES = 2
# The columns may take so many passes.
MOST_PASSES = 48
# A param whose effect changes keeps its scale, up to this factor.
KEPT_SCALE = 100.0


def room(size: int) -> int:
    return max(ABSORBED, min(MEMBERS, BLOCK_ENTRIES // size))


def start(params: jax.Array, shapes: Shapes) -> Curvature:
    size, count, dtype = len(params), room(len(params)), params.dtype
    members, absorbers = xp.full(count, size, xp.int32), xp.zeros((ABSORBED, size), dtype)
    basis = Block(xp.eye(count, dtype=dtype), members, absorbers, xp.int32(0), xp.array(False))
    return Curvature.unknown(params, Metric.identity(params, basis))


def price(plan: Plan, traits: Traits) -> tuple[float, float]:
    return (sketch.passes(plan, traits),) * 2


def measure(oracle: Oracle, old: Curvature, asked: Request) -> Curvature:
    (params, _, slope), (old_scales, basis, _) = asked.at, old.metric
    assert isinstance(basis, Block)
    found = sketch.sweep(oracle, params, old_scales, old.turns)[0]
    common = found.touched >= xp.maximum(SHARED * found.touched.max(), LEAST_SHARED)
    scales = _scales(found, common, old_scales)
    kept = xp.clip(old_scales, scales / KEPT_SCALE, scales * KEPT_SCALE)
    scales = xp.where(old.turns == 0, scales, kept)
    diagonal = found.filled(slope, scales, oracle.traits.rows)
    block, others = _choose(oracle, params, slope, basis, found, common, diagonal)
    assert block.members is not None
    sweep = sketch.passes(oracle.plan, oracle.traits)
    spare = asked.budget - 2 * sweep

    def with_block() -> Tree:
        new, passes = _absorb(oracle, params, block, others / diagonal**2, diagonal, spare)
        new, roots, found = _factor(oracle, params, slope, new, scales, old.turns)
        return new, roots, found, passes + sweep

    vacant = xp.full_like(block.members, len(slope))
    empty = block._replace(members=vacant, shared=xp.int32(0), closed=xp.array(False))
    without = empty, diagonal / scales, found, vectors.scalar(0, params)
    wanted = (block.members < vacant).any() & (spare >= 0)
    block, roots, found, passes = run_if(wanted, with_block, without)
    new = found.curvature(oracle, old, asked, Metric(scales, block, roots), found.penalty_share(1))
    return new._replace(passes=new.passes + passes)


def _scales(found: sketch.Summary, common: jax.Array, old: jax.Array) -> jax.Array:
    """How far each parameter moves a row that it is in. Rare ones are pooled."""
    squares, touched = (xp.where(common, 0, x) for x in (found.scatter**2, found.touched))
    own = xp.sqrt(vectors.ratio(found.scatter**2, found.touched))
    pooled = vectors.ratio(squares.sum(), touched.sum(), xp.mean(own**2))
    scales = xp.where(common, own, xp.sqrt(pooled))
    return xp.where(scales > 0, scales, old)


def _choose(
    oracle: Oracle,
    params: Tree,
    grad: Tree,
    old: Block,
    found: sketch.Summary,
    common: jax.Array,
    diagonal: jax.Array,
) -> tuple[Block, jax.Array]:
    """The members, with the absorbers that they had, and the others that may follow them."""
    assert old.members is not None and old.absorbers is not None
    size, count = len(diagonal), len(old.members)
    # This is 1 for a column that is nearly constant, which makes the narrowest valley.
    rank = vectors.ratio(found.sizes, found.scatter) + (found.touched > FILLED_SHARE)
    rank = xp.where(common, rank, -xp.inf)
    others, few = ~common, xp.array(False)
    if limits := oracle.constraints:
        free = vectors.ravel(constraints.free(limits, params))[0]
        pull = vectors.ravel(constraints.violation(limits, params, grad))[0] / diagonal
        few = free.sum() <= FREE_SHARE * count
        rank = xp.where(few, xp.where(free, xp.inf, pull), rank + 2 * free.astype(rank.dtype))
        others = others & free & ~few
    order = xp.argsort(-rank, stable=True)[:count].astype(xp.int32)
    measurable = oracle.plan.draws * oracle.plan.count // dense.PARAM_ROWS
    chosen = (rank[order] > -xp.inf) & (few | (xp.arange(count) < max(measurable, MEMBERS // 2)))
    members = xp.where(chosen, order, xp.int32(size))
    filled = (found.touched[order] > FILLED_SHARE) & (members < size)
    shared = xp.minimum(filled.sum(dtype=xp.int32), ABSORBED) * others.any()
    same = (members[:ABSORBED, None] == old.members[None, :ABSORBED]).astype(diagonal.dtype)
    others = others.astype(diagonal.dtype)
    absorbers = linalg.matmul(same, old.absorbers) * others
    return Block(old.rotation, members, absorbers, shared, few), others


def _directions(block: Block, size: int) -> jax.Array:
    """For each member, its step of 1 with the others following."""
    assert block.members is not None and block.absorbers is not None
    steps = (block.members[:, None] == xp.arange(size)[None]).astype(block.rotation.dtype)
    return xp.concatenate([steps[:ABSORBED] + block.absorbers, steps[ABSORBED:]])


def _absorb(
    oracle: Oracle,
    params: Tree,
    block: Block,
    inverse: jax.Array,
    diagonal: jax.Array,
    budget: chex.Numeric,
) -> tuple[Block, jax.Array]:
    """Minimize each shared member's curvature over the others, given their `inverse` diagonal."""
    assert block.members is not None and block.shared is not None
    dot, budget = lambda a, b: xp.sum(a * b, 1, keepdims=True), xp.minimum(budget, MOST_PASSES)
    first, units = block._replace(members=block.members[:ABSORBED]), xp.sqrt(inverse)
    floors = (sketch.KEPT_SHARE * first.take(diagonal) ** 2).reshape(-1, PRODUCT_WIDTH, 1)
    product = lambda x: units * oracle.hessian_times_each(params, units * x)

    def solve(carry: Tree) -> Tree:
        index, stacks, spent = carry
        steps = stacks[index]
        images = oracle.hessian_times_each(params, steps)
        bends, target = dot(steps, images), units * images

        def unsolved(now: conjugate_gradients.Solve) -> jax.Array:
            left = xp.maximum(bends - dot(target, now.solution), 0) + floors[index]
            return now.square > ABSORBED_SHARE * left

        most = xp.minimum(budget - spent, 2 * MOST_PASSES // 3) / PRODUCT_PASSES - 1
        found = conjugate_gradients.solve(product, target, unsolved, most, dot=dot)
        spent = spent + PRODUCT_PASSES * (1 + found.products.astype(spent.dtype))
        return index + 1, backend.with_row(stacks, index, steps - units * found.solution), spent

    stacks = _directions(first, len(inverse)).reshape(len(floors), PRODUCT_WIDTH, -1)
    more = lambda x: (x[0] * PRODUCT_WIDTH < block.shared) & (x[2] + PRODUCT_PASSES <= budget)
    start = xp.int32(0), stacks, vectors.scalar(0, params)
    _, stacks, passes = backend.while_loop(more, solve, start)
    absorbers = xp.where(inverse > 0, stacks.reshape(ABSORBED, -1), 0)
    return block._replace(absorbers=absorbers), passes


def _factor(
    oracle: Oracle, params: Tree, slope: jax.Array, block: Block, scales: Tree, turn: jax.Array
) -> tuple[Block, jax.Array, sketch.Summary]:
    """Measure the block. Gives it with its rotation, all the roots, and the sweep's summary."""
    assert block.members is not None
    seen = lambda rows: block.pull(block.take(rows), rows)
    add = lambda root, rows: linalg.triangle(root, seen(rows))
    found, root = sketch.sweep(oracle, params, scales, turn, add, xp.zeros_like(block.rotation))
    diagonal = found.filled(slope, scales, oracle.traits.rows)
    penalty = sketch.root_of(seen(oracle.rest_hessian(params, _directions(block, len(slope)))))
    kept = xp.diag(block.take(xp.where(found.diagonal > 0, sketch.KEPT_SHARE**0.5, 1) * diagonal))
    root = linalg.triangle(found.factor * root, penalty, kept)
    roots, turned = linalg.svd(root / block.take(scales, 1))
    # The vacant places come last, as do their axes, which have no curvature.
    present = block.members < len(slope)
    rotation = xp.where(present[:, None] & present, turned.T, xp.eye(len(root), dtype=root.dtype))
    return block._replace(rotation=rotation), block.put(diagonal / scales, roots), found


KIND = Kind("block", start, measure, price, sketched=True)
