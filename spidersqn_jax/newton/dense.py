"""The whole Hessian, from a sample that doubles at each measurement.

It is measured along the axes of the last one, each as long as makes its curvature 1. So its error
grows only with the root of the condition number, which is what lets float32 take raw columns.
"""

from typing import NamedTuple, Self

import jax

from spidersqn_jax.newton.interfaces import Findings, Noise, Oracle, Point
from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul

# On a CPU, a Hessian takes as long as (params + ROW_PARAMS) / PASS_PARAMS passes over its rows.
ROW_PARAMS, PASS_PARAMS = 64, 10
# The error of a long sum, in roundings.
ROUNDINGS = 32
# An axis has at least this share of the curvature that the gradients of all the rows suggest.
LEAST_SEEN = 0.01
# An axis of low curvature waits while its slope promises under this share of the gain, until
# the gradient is within its noise.
LEAST_GAIN = 0.01
# With up to so many rows times squared params, a Hessian takes no longer than a step's other work.
SMALL = 2**21
# Of the search for the damping.
DAMPING_STEPS = 6


class Dense(NamedTuple):
    """A `Curvature`. With the params times `units`, it is `roots`² along the rows of `turn`."""

    units: jax.Array
    turn: jax.Array
    roots: jax.Array
    axes: jax.Array  # the inverse is their square: damped, corrected, and without the flat ones
    draws: jax.Array  # that it was measured on
    sharp: jax.Array  # whether its basis was good enough to resolve it
    found: Findings

    @classmethod
    def start(cls, params: jax.Array) -> Self:
        eye, zeros = xp.eye(len(params), dtype=params.dtype), xp.zeros_like(params)
        found = Findings(zeros, zeros, zeros, zeros, zeros.sum(), xp.array(False))
        return cls(zeros + 1, eye, zeros + 1, 0 * eye, zeros.sum(), xp.array(False), found)

    def cost(self, oracle: Oracle) -> jax.Array:
        size = len(self.units)
        passes = self._next_draws(oracle) / oracle.draws * (size + ROW_PARAMS) / PASS_PARAMS
        return xp.where(self.sharp, 1 if _is_small(oracle, size) else passes, 0)

    def measure(self, oracle: Oracle, at: Point, noise: Noise, radius: jax.Array) -> Self:
        eps, draws = xp.finfo(self.units.dtype).eps, self._next_draws(oracle)
        units = xp.where(self.draws == 0, _first_units(at, noise, oracle.rows), self.units)
        basis = self.turn / self.roots[:, None]
        images, felt, passes = _products(oracle, at.params, basis, units, draws, noise)
        # Each entry is there twice. That from the longer axis's product has more digits.
        white, longer = matmul(images, basis.T), self.roots[:, None] < self.roots
        factor, down, sharp = _factor(xp.where(longer, white, white.T))
        root, down = matmul(factor, self.turn * self.roots[:, None]), matmul(down, basis) / units
        growth = vectors.column_norms(root)
        units, (roots, turn) = units * growth, linalg.svd(root / growth)

        # Less negative curvature than this may be rounding.
        down = xp.where(vectors.norm(down * units) < eps**-0.25, down, 0)
        scales = xp.where(felt, units, 0)
        peak = xp.maximum(self.found.peak, scales)
        found = self.found._replace(scales=scales, peak=peak, downhill=down, passes=passes)
        measured = type(self)(units, turn, roots, self.axes, draws, sharp, found)
        return measured._inverted(oracle, at, noise, radius)

    def _inverted(self, oracle: Oracle, at: Point, noise: Noise, radius: jax.Array) -> Self:
        """With the `axes` of a new measurement."""
        units, turn, roots = self.units, self.turn, self.roots
        peak, down, eps = self.found.peak, self.found.downhill, xp.finfo(units.dtype).eps
        slopes = matmul(turn, at.grad / units)
        flat, held, seen = _classify(roots, turn, slopes, noise.grads / units, oracle.rows)
        roots = xp.maximum(roots, ROUNDINGS * eps)
        curvatures = xp.maximum(roots**2, xp.where(self.draws < oracle.draws, LEAST_SEEN * seen, 0))
        axes = xp.where(held, 0, curvatures**-0.5)[:, None] * turn / units
        size = vectors.norm(peak * matmul(matmul(axes, at.grad), axes))
        damped = down.any() | (size > radius)
        root = xp.where(held, 1, xp.sqrt(curvatures))[:, None] * turn * units
        shorter = lambda: _damped(root, at.grad, xp.maximum(peak, units), radius, down)
        axes = run_if(damped, shorter, axes)
        found = self.found._replace(
            flat=matmul(xp.where(flat, -slopes / roots**2, 0), turn) / units,
            whole=self.sharp & ~damped & (held == flat).all(),
        )
        return self._replace(roots=roots, axes=axes, found=found)

    def correct(self, step: jax.Array, grad: jax.Array, change: jax.Array) -> Self:
        """BFGS. A pair without positive curvature is dropped."""
        image, bend = -matmul(self.axes, grad), vectors.dot(step, change)
        length, unit = vectors.norm(image), vectors.ratio(1, xp.sqrt(xp.abs(bend)))
        good = (bend > xp.finfo(bend.dtype).eps * -vectors.dot(step, grad)) & (length > 0)
        miss = xp.where(good, image / length - matmul(self.axes, unit * change), 0)
        return self._replace(axes=self.axes + xp.outer(miss, unit * step))

    def solve(self, grads: jax.Array) -> jax.Array:
        return -matmul(matmul(grads, self.axes.T), self.axes)

    def norm(self, step: jax.Array) -> jax.Array:
        return vectors.norm(self.roots * matmul(self.turn, step * self.units))

    def blur(self, errors: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = self.turn * self.roots[:, None]
        blur = matmul(xp.abs(matmul(root.T, root)), errors * self.units)
        return blur * self.units, blur * vectors.column_norms(self.axes)

    def _next_draws(self, oracle: Oracle) -> jax.Array:
        """The same again if they have not been resolved."""
        least = oracle.draws if _is_small(oracle, len(self.units)) else 1
        return xp.clip(xp.where(self.sharp, 2 * self.draws, self.draws), least, oracle.draws)


def _is_small(oracle: Oracle, size: int) -> bool:
    return oracle.rows * size**2 <= SMALL


def _first_units(at: Point, noise: Noise, rows: int) -> jax.Array:
    """Those of a sum of squares. They only have to keep the first products within range."""
    slopes = vectors.column_norms(noise.grads) * rows**0.5 + xp.abs(at.grad)
    return xp.where(slopes > 0, vectors.ratio(slopes, xp.sqrt(xp.abs(at.value)), slopes), 1)


def _products(
    oracle: Oracle,
    params: jax.Array,
    basis: jax.Array,
    units: jax.Array,
    draws: jax.Array,
    noise: Noise,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The Hessian times the `basis`, which params have any curvature, and the passes.

    Those that the sample has missed get theirs from one product on all the rows. Any that still
    have none keep their units.
    """
    times = lambda steps, draws: (
        oracle.hessian_times(params, steps / units, xp.int32(draws)) / units
    )
    images = times(basis, draws)
    seen = (images != 0).any(0)
    missed = ~seen & (draws < oracle.draws) & (noise.grads != 0).any(0)
    on_all = lambda: xp.abs(times(missed[None].astype(basis.dtype), oracle.draws)[0])
    rare = missed * run_if(missed.any(), on_all, xp.zeros_like(params))
    images = xp.where(seen, images, basis * xp.where(rare > 0, rare, 1))
    return images, seen | (rare > 0), draws / oracle.draws + missed.any()


def _classify(
    roots: jax.Array, turn: jax.Array, slopes: jax.Array, grads: jax.Array, rows: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which axes are flat, which take no step, and the curvature that the noise suggests.

    Collinear columns leave a curvature of a rounding's square. Where terms cancel, as a softmax's
    do along a shift of its logits, they leave one of a rounding, and no row has a slope there.
    """
    eps, size = xp.finfo(roots.dtype).eps, vectors.norm(slopes)
    tiny, spreads = ROUNDINGS * eps, vectors.column_norms(matmul(grads, turn.T))
    terms = matmul(xp.abs(turn), vectors.column_norms(grads))
    level = xp.abs(slopes) <= tiny * (terms * rows**0.5 + size)  # sorted rows' roundings add up
    cancels = (roots**2 < tiny) & (spreads <= xp.minimum(tiny, roots / 4) * terms)
    flat = level & ((roots <= tiny) | cancels)
    waits = (roots**2 < eps**0.5) & (xp.abs(slopes) <= LEAST_GAIN**0.5 * roots * size)
    waits &= size > vectors.norm(grads)
    return flat, flat | waits, vectors.ratio(spreads, terms) ** 2


def _factor(white: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A root with negative curvature reflected, the lowest such axis, and whether it is sharp."""
    tiny = ROUNDINGS * xp.finfo(white.dtype).eps
    units = xp.sqrt(xp.maximum(xp.abs(xp.diagonal(white)), tiny**2 * xp.abs(white).max(1)))
    units = xp.where(units > 0, units, tiny)
    values, turn = linalg.eigh(white / units / units[:, None])
    least = tiny * xp.maximum(xp.abs(values).max(), 1)
    down = xp.where(values[0] < -least, turn[:, 0] / units / xp.sqrt(-values[0]), 0)
    factor = xp.sqrt(xp.maximum(xp.abs(values), least))[:, None] * turn.T * units
    return factor, down, ((xp.abs(values) > ROUNDINGS * least) | (values == 0)).all()


def _damped(
    root: jax.Array, grad: jax.Array, metric: jax.Array, radius: jax.Array, down: jax.Array
) -> jax.Array:
    """The axes with Levenberg's damping, by Moré and Sorensen's search for the `radius`.

    It is no less than the negative curvature along `down`. As in MINPACK, the `metric` never
    shrinks, or a param would be free to run off where its curvature has died away.
    """
    roots, turn = linalg.svd(root / metric)
    slopes = matmul(turn, grad / metric)

    def improve(_: jax.Array, damping: jax.Array) -> jax.Array:
        steps = slopes / (roots**2 + damping)
        length = vectors.norm(steps)
        rate = xp.sum((steps / length) ** 2 / (roots**2 + damping))
        return xp.where(length > radius, damping + (length / radius - 1) / rate, damping)

    least = vectors.ratio(1, vectors.norm(down * metric)) + xp.finfo(roots.dtype).eps * roots[0]
    damping = backend.fori_loop(0, DAMPING_STEPS, improve, least**2)
    return (roots**2 + damping)[:, None] ** -0.5 * turn / metric
