"""`auto_spider_sqn` for a stream, where there is no full gradient to refresh from.

Each step is followed by a refresh sample of fresh batches, evaluated at both ends of the step. The
sample judges the step, gives a curvature pair and SPIDER's correction, and is pooled with the
estimate in inverse proportion to their variances. So once the steps are short no batch is
forgotten, and the estimate tends to the gradient of the mean loss on all the batches so far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.stochastic import model, safeguard, scaling, step_size
from spidersqn_jax.stochastic.added_penalty import Quadratic
from spidersqn_jax.transforms import arguments, boundary, front, gradients, memory, vectors
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# The squared gradient falls to the estimate's variance, and the sample is this share of the batches
# that it would take to measure so small a gradient afresh...
SAMPLE_SHARE = 1 / 64
# ...or this share of the batches so far, lest noisy corrections keep it small for ever.
LEAST_SHARE = 1 / 256
MAX_SAMPLE = 2**20
# The noise is a running mean that forgets this many times faster than the estimate, or at least
# at the rate below.
NOISE_HASTE = 4.0
NOISE_RATE = 0.05
# A step is this share of the longest stable one, as in `step_size`.
BOLDNESS = 0.5
# The radius grows after a step that it held back, and shrinks after one that failed.
GROWTH = 1.5
SHRINK = 0.5
# If a step raises the loss on fresh batches by this share, it was fitted to too few rows.
PLAIN_RISE = 0.005
LEAST_RADIUS_ROUNDINGS = 16


class Sample(NamedTuple):
    """Means over the batches of a refresh sample."""

    value: jax.Array  # at the anchor
    grad: Tree
    rise: jax.Array  # of the loss, from the anchor to the params
    y: Tree  # the same for the gradient
    y_square: jax.Array


class Pool(NamedTuple):
    """What all the samples so far say of the gradient at the anchor."""

    estimate: Tree
    variance: jax.Array  # of the estimate, as a squared size
    noise: jax.Array  # the same for one batch's gradient
    last_grad: Tree  # what the last sample says by itself
    last_size: jax.Array
    batches: jax.Array


class OnlineAutoState(NamedTuple):
    """State of `online_auto_spider_sqn`."""

    steps: jax.Array
    anchor: Tree  # where the last step began
    radius: jax.Array  # the longest step allowed
    pool: Pool
    sample: Sample
    gathered: jax.Array  # batches in the sample
    wanted: jax.Array
    rejections: jax.Array
    skipped: jax.Array  # batches that were not finite
    model: model.Model
    memory: memory.CurvatureMemory
    front: Front


def online_auto(memory_size: int) -> optax.GradientTransformationExtraArgs:
    """See `methods.online_auto_spider_sqn`."""
    size = arguments.static_size("memory_size", memory_size)

    def init_fn(params: Tree) -> OnlineAutoState:
        zero, zeros = lambda: vectors.scalar(0, params), lambda: vectors.zeros(params)
        return OnlineAutoState(
            steps=jnp.int32(0),
            anchor=jax.tree.map(jnp.copy, vectors.widen(params)),
            radius=zero(),
            pool=Pool(zeros(), zero(), zero(), zeros(), zero(), zero()),
            sample=Sample(zero(), zeros(), zero(), zeros(), zero()),
            gathered=jnp.int32(0),
            wanted=jnp.int32(1),
            rejections=jnp.int32(0),
            skipped=jnp.int32(0),
            model=model.start(params),
            memory=memory.empty(params, size),
            front=front.start(params),
        )

    def update_fn(
        updates: Tree,
        state: OnlineAutoState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        value: jax.Array | None = None,
        grad: Tree = None,
        **extra_args: object,
    ) -> tuple[Tree, OnlineAutoState]:
        arguments.require("online_auto_spider_sqn", params=params, value_fn=value_fn)
        assert value_fn is not None
        batch, seen = front.observe(state.front, updates, params, value_fn, value, grad)
        assert seen is not None
        value = vectors.scalar(value_fn(params), params) if batch.value is None else batch.value
        state = state._replace(front=seen)
        if batch.reading is None:
            return _update(state, params, (value, batch.grad), value_fn)
        penalty = Quadratic.of(seen, params)

        def shifted(state: OnlineAutoState, sign: int) -> OnlineAutoState:
            pool, slope = state.pool, penalty.gradient(state.anchor)
            estimate, last = (
                vectors.add_scaled(x, sign, slope) for x in (pool.estimate, pool.last_grad)
            )
            return state._replace(pool=pool._replace(estimate=estimate, last_grad=last))

        here = value + penalty.rise(state.anchor, params), vectors.add(batch.grad, penalty.slope)
        step, new = _update(
            shifted(state, 1), params, here, penalty.added_to(value_fn, state.anchor)
        )
        return step, shifted(new, -1)

    return boundary.transformation(init_fn, update_fn, lambda state: state.anchor)


def _update(
    state: OnlineAutoState, params: Tree, here: Tree, value_fn: ValueFn
) -> tuple[Tree, OnlineAutoState]:
    """Given a batch's loss and gradient `here`."""
    z = vectors.cast_like(params, state.anchor)
    state = _gather(state, here, gradients.value_and_grad(value_fn, state.anchor, params))
    complete = (state.gathered >= state.wanted) | ~_finite(state.sample)
    idle = vectors.zeros(z), state
    step, state = run_if(complete, lambda: _step(_refresh(state, z), z), idle)
    return vectors.cast_like(step, params), state


def _gather(state: OnlineAutoState, here: Tree, at_anchor: Tree) -> OnlineAutoState:
    """Add a batch's loss and gradient at both ends of the step to the sample.

    The anchor was finite on earlier batches, so if it is not on this one the batch is at fault.
    """
    (value, grad), (rise, y) = at_anchor, optax.tree.sub(here, at_anchor)
    y_square, grad_square = vectors.dots(
        scaling.gradient_square(state.model.scaling, y), (grad, grad)
    )
    usable = jnp.isfinite(value) & jnp.isfinite(grad_square)
    change = optax.tree.sub(Sample(value, grad, rise, y, y_square), state.sample)
    mean = vectors.add_scaled(state.sample, 1 / vectors.scalar(state.gathered + 1, y), change)
    return state._replace(
        sample=optax.tree.where(usable, mean, state.sample),
        gathered=state.gathered + usable,
        skipped=state.skipped + ~usable,
    )


def _refresh(state: OnlineAutoState, z: Tree) -> OnlineAutoState:
    """Learn from a complete sample, and move the anchor to `z` unless the step failed."""
    sample, old, first = state.sample, state.model, state.steps == 0
    s = optax.tree.sub(z, state.anchor)
    accepted, radius = _judge(state, z, s)
    # Two samples' gradients at one point differ by noise alone, even if the estimate has drifted.
    scatter = optax.tree.sub(sample.grad, state.pool.last_grad)
    scatter_square = jnp.where(first, 0, _square(old, scatter))
    pool = _pool(state, scatter_square, accepted)

    yhy = memory.quadratic_form(state.memory, sample.y, lambda q: scaling.apply(old.scaling, q))
    learnt = old._replace(
        scaling=scaling.observe_noise(old.scaling, scatter, scatter_square),
        step_size=step_size.measure(old.step_size, vectors.dot(s, sample.y), yhy),
        s=s,
        y=optax.tree.where(_finite(sample), sample.y, vectors.zeros(s)),
    )
    learnt, pairs = model.store_pair(learnt, state.memory, ~first, jnp.array(False))
    scale = _rebuild(learnt.scaling)
    # With no pair yet, the step goes as far as the radius allows.
    reach = vectors.ratio(radius, vectors.norm(pool.estimate), 1)
    scale = scale._replace(scalar=jnp.where(scale.pairs_seen > 0, scale.scalar, reach))
    # The pool's squared sizes are in the metric of the diagonal, which has just changed.
    sizes = vectors.dots((scale.diagonal, scale.noise), (old.scaling.diagonal, scale.noise))
    units = vectors.ratio(sizes[0], sizes[1], 1)

    worth = vectors.ratio(pool.noise, pool.variance)
    wanted = jnp.fmax(SAMPLE_SHARE * worth, 1 + LEAST_SHARE * pool.batches)
    return OnlineAutoState(
        steps=optax.safe_increment(state.steps),
        anchor=optax.tree.where(accepted, z, state.anchor),
        radius=radius,
        pool=pool._replace(variance=units * pool.variance, noise=units * pool.noise),
        sample=optax.tree.zeros_like(sample),
        gathered=jnp.int32(0),
        wanted=jnp.minimum(wanted, jnp.minimum(2 * state.wanted, MAX_SAMPLE)).astype(jnp.int32),
        rejections=state.rejections + ~accepted,
        skipped=state.skipped,
        model=learnt._replace(scaling=scale),
        memory=pairs,
        front=state.front,
    )


def _judge(state: OnlineAutoState, z: Tree, s: Tree) -> tuple[jax.Array, jax.Array]:
    """Whether to keep the step `s`, which led to `z`, and the next step's radius.

    Nearly all the noise in the sample's rise is in its linear term, so the pool supplies that.
    """
    sample, length, size = state.sample, vectors.norm(s), vectors.norm(z)
    sy, slope, noisy_slope = vectors.dots((s, sample.y), (s, state.pool.estimate), (s, sample.grad))
    eps = jnp.finfo(sy.dtype).eps
    bend = sample.rise - noisy_slope
    # The trapezoid rule still holds when the loss has run out of digits.
    rounding = safeguard.NOISE_ROUNDINGS * eps * jnp.abs(sample.value)
    bend = jnp.where(jnp.abs(bend - sy / 2) <= rounding, sy / 2, bend)
    accepted = _finite(sample) & ((slope + bend <= 0) | (length == 0))

    held_back = (length > state.radius / 2) & (sample.rise <= 0)
    radius = jnp.where(held_back, GROWTH * state.radius, state.radius)
    rose = sample.rise > PLAIN_RISE * jnp.abs(sample.value)
    radius = jnp.where(rose, SHRINK * state.radius, radius)
    radius = jnp.where(accepted, radius, SHRINK * jnp.fmin(length, state.radius))
    radius = jnp.where(state.steps == 0, safeguard.FIRST_STEP * jnp.maximum(1, size), radius)
    return accepted, jnp.fmax(radius, LEAST_RADIUS_ROUNDINGS * eps * size)


def _pool(state: OnlineAutoState, scatter_square: jax.Array, accepted: jax.Array) -> Pool:
    """Blend the sample into the estimate, and carry that along the step if it is `accepted`."""
    pool, sample = state.pool, state.sample
    size = state.gathered.astype(pool.noise.dtype)
    y = optax.tree.where(accepted, sample.y, vectors.zeros(sample.y))
    spread = jnp.maximum(sample.y_square - _square(state.model, y), 0)
    error = vectors.ratio(spread, size - 1, model.ERROR_SHARE * sample.y_square)
    seen = scatter_square / (1 / size + vectors.ratio(1, pool.last_size))
    # A sample's weight must not depend on its own noise, or skewed noise would bias the estimate.
    noise, variance = optax.tree.where(state.steps > 1, (pool.noise, pool.variance), (seen, seen))
    variance = variance + jnp.where(accepted, error, 0)
    weight = vectors.ratio(variance, variance + noise / size, 1)
    noise = noise + jnp.clip(NOISE_HASTE * weight, NOISE_RATE, 1) * (seen - noise)
    pooled = vectors.add_scaled(pool.estimate, weight, optax.tree.sub(sample.grad, pool.estimate))
    return Pool(
        estimate=optax.tree.add(pooled, y),
        variance=(1 - weight) ** 2 * variance + weight**2 * noise / size,
        noise=noise,
        last_grad=optax.tree.add(sample.grad, y),
        last_size=size,
        batches=pool.batches + size,
    )


def _rebuild(scale: scaling.ScalingState) -> scaling.ScalingState:
    """The usual diagonal, held between 1 and the inverse of the gradient noise.

    Refitted at every step, it would otherwise feed on its own steps along flat directions.
    """
    known = jax.tree.map(lambda n: (n > 0).astype(n.dtype), scale.noise)
    log = jax.tree.map(lambda n: jnp.log(jnp.where(n > 0, n, 1)), scale.noise)
    centre = vectors.ratio(vectors.dot(log, known), vectors.dot(known, known))

    def hold(diagonal: jax.Array, log: jax.Array, known: jax.Array) -> jax.Array:
        bound = jnp.exp(known * (centre.astype(log.dtype) - log))
        return jnp.clip(diagonal, jnp.minimum(1, bound), jnp.maximum(1, bound))

    return scale._replace(diagonal=jax.tree.map(hold, scaling.rebuild(scale).diagonal, log, known))


def _step(state: OnlineAutoState, z: Tree) -> tuple[Tree, OnlineAutoState]:
    """The update that takes `z` to the end of a quasi-Newton step from the anchor."""
    size = vectors.ratio(BOLDNESS, state.model.step_size.smoothness, 1)
    initial = lambda q: scaling.apply(state.model.scaling, q)
    direction = memory.two_loop(state.memory, state.pool.estimate, initial)
    length = vectors.norm(direction)
    size = jnp.minimum(jnp.minimum(1, size), vectors.ratio(state.radius, length))
    step = optax.tree.where(jnp.isfinite(length), vectors.scale(-size, direction), vectors.zeros(z))
    return optax.tree.add(optax.tree.sub(state.anchor, z), step), state


def _square(learnt: model.Model, grad: Tree) -> jax.Array:
    return vectors.dot(*scaling.gradient_square(learnt.scaling, grad))


def _finite(sample: Sample) -> jax.Array:
    return jnp.isfinite(sample.rise) & jnp.isfinite(sample.y_square)
