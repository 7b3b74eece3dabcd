"""What the transforms in front of a method have made of the batch gradient g.

SPIDER and L-BFGS subtract one gradient of a batch from another, so they must work on raw gradients.
The incoming updates are read as t (g + p): a scale t, as from clipping, and the gradient p of a
penalty, such as weight decay. The method then applies both to its own estimate of g. Whatever else
differs from batch to batch, as under `optax.MultiSteps`, is averaged away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

# Running means: of the sizes over about five calls, and of the curvature, which is noisier, of 30.
SIZE_DECAY = 0.8
CURVATURE_DECAY = 0.97
# Updates are a multiple of g + p if the squared sine of their angle to it is under this share of
# the last step's. Along a single direction, a scale cannot be told from a penalty.
PARALLEL = 0.1
# What so many roundings of an inner product can do is no evidence.
ROUNDINGS = 16


class Front(NamedTuple):
    """What the calls so far have shown."""

    penalty_grad: Tree  # p
    last_params: Tree
    calls: jax.Array
    update_square: jax.Array  # running means of the squared sizes of the updates,
    gradient_square: jax.Array  # of g + p,
    error_square: jax.Array  # and of the error with which the last p foretold the next
    peak_square: jax.Array  # the largest of g + p
    sy: jax.Array  # running means of s.y and s.s, for steps s that change p by y
    ss: jax.Array
    adds: jax.Array  # whether the updates were ever other than a multiple of g
    computes_grad: jax.Array  # whether g comes from `value_fn`, for want of the argument `grad`

    @property
    def curvature(self) -> jax.Array:
        """The penalty's, along the recent steps."""
        return vectors.ratio(xp.maximum(self.sy, 0), self.ss)


class Reading(NamedTuple):
    """Of one call's updates."""

    scale: jax.Array  # t; 0 for updates of 0, and for a gradient that is not finite
    penalty_grad: Tree
    curvature: jax.Array
    changed: jax.Array  # whether they differ from g by more than rounding

    def gradient(self, raw: Tree) -> Tree:
        """What the transforms would make of another `raw` gradient at these params."""
        return vectors.scale(self.scale, vectors.add(raw, self.penalty_grad))

    def change(self, s: Tree, raw: Tree) -> Tree:
        """Likewise of the `raw` change in the gradient over a step `s`."""
        return vectors.scale(self.scale, vectors.add_scaled(raw, self.curvature, s))


class Batch(NamedTuple):
    """A call's batch, as it was before any transform."""

    value: jax.Array | None
    grad: Tree  # widened
    evaluations: int  # the calls of `value_fn` that this took
    reading: Reading | None  # None if the updates are this very gradient

    def unless_dropped(self, new: Tree, old: Tree) -> Tree:
        """`old` if a transform, such as `optax.zero_nans`, has made nothing of this batch."""
        if self.reading is None:
            return new
        dropped = (self.reading.scale == 0) & ~xp.isfinite(vectors.dot(self.grad, self.grad))
        return vectors.where(dropped, old, new)


def start(params: Tree) -> Front:
    sums = (vectors.scalar(0, params) for _ in range(6))
    trees = vectors.zeros(params), vectors.zeros(params)
    return Front(*trees, xp.int32(0), *sums, xp.array(False), xp.array(False))  # type: ignore[call-arg]


def observe(
    front: Front | None,
    updates: Tree,
    params: Tree,
    value_fn: ValueFn | None,
    value: jax.Array | None,
    grad: Tree,
) -> tuple[Batch, Front | None]:
    """Compare the `updates` with `grad`, or failing that with the gradient of `value_fn`."""
    value = None if value is None else vectors.scalar(value, params)
    if computes := grad is None:
        value, grad = gradients.value_and_grad(value_fn, params, params)
    raw, reading = vectors.widen(vectors.cast_like(grad, params)), None
    if front is not None and not gradients.is_same(updates, grad):  # or no reading is compiled
        dtypes = map(jnp.result_type, jax.tree.leaves(params))
        eps = max((float(jnp.finfo(dtype).eps) for dtype in dtypes), default=0)
        front = front._replace(computes_grad=xp.array(computes))
        reading, front = _read(
            front, vectors.cast_like(updates, raw), raw, vectors.widen(params), eps
        )
    return Batch(value, raw, int(computes), reading), front


def _read(old: Front, u: Tree, g: Tree, z: Tree, eps: float) -> tuple[Reading, Front]:
    """For updates `u` at `z`, which were rounded to `eps`."""
    s = vectors.where(old.calls > 0, vectors.sub(z, old.last_params), vectors.zeros(z))
    p, d = old.penalty_grad, vectors.add(g, old.penalty_grad)
    uu, dd, ud, ds, ss, pp = vectors.dots((u, u), (d, d), (u, d), (d, s), (s, s), (p, p))
    mean = lambda mean, new, decay=SIZE_DECAY: decay * mean + (1 - decay) * new
    sine = lambda ab, aa, bb: 1 - vectors.ratio(ab, aa) * vectors.ratio(ab, bb)  # squared
    rounding = ROUNDINGS * jnp.finfo(uu.dtype).eps

    # 1. The scale: that of this call if it explains the updates, and otherwise the usual one. That
    # is at most 1, since longer updates may be the doing of a penalty.
    sizes = mean(old.update_square, uu), mean(old.gradient_square, dd)
    parallel = (ud > 0) & (sine(ud, uu, dd) < PARALLEL * sine(ds, dd, ss) - rounding)
    usual = xp.sqrt(xp.minimum(1, vectors.ratio(*sizes, 1)))
    scale = xp.where(parallel, vectors.ratio(ud, dd), usual)

    # 2. The rest is the error of p. Rounding alone must not make one up.
    error = vectors.sub(vectors.scale(vectors.ratio(1, scale), u), d)
    ee, es, ed = vectors.dots((error, error), (error, s), (error, d))
    unexplained = ee - xp.where(parallel, ed * vectors.ratio(ed, dd), 0)
    adds = old.adds | (unexplained > (2 * eps + rounding) ** 2 * xp.maximum(dd, sizes[1]))

    # 3. A p that foretells the next is replaced by it. Any other is averaged over all the calls,
    # with weights that grow in proportion to their number.
    calls = xp.minimum(old.calls, 2**31 - 2) + 1
    noise = mean(old.error_square, xp.where(adds, ee, 0))
    gain = xp.maximum(vectors.ratio(pp, pp + noise) ** 2, 2 / calls.astype(pp.dtype))
    new = old._replace(
        penalty_grad=vectors.add_scaled(p, xp.where(adds, xp.minimum(1, gain), 0), error),
        last_params=z,
        calls=calls,
        update_square=sizes[0],
        gradient_square=sizes[1],
        error_square=noise,
        peak_square=xp.maximum(old.peak_square, dd),
        sy=mean(old.sy, xp.where(adds, es, 0), CURVATURE_DECAY),
        ss=mean(old.ss, ss, CURVATURE_DECAY),
        adds=adds,
    )
    usable = (scale > 0) & ((uu > 0) | (dd == 0)) & xp.isfinite(uu + dd + ee + ss)
    new, scale = vectors.where(usable, (new, scale), (old, 0 * uu))  # NaN is passed on
    changed = new.adds | (xp.abs(scale - 1) > 2 * eps + rounding)
    return Reading(scale, new.penalty_grad, new.curvature, changed), new
