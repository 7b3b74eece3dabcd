"""Convex penalties that tie parameters together. The params are one vector here."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp

# From a gradient to the least subgradient that bounds and an L1 penalty make of it.
Least = Callable[[jax.Array], jax.Array]

# A projection has found an entry inside if so many roundings of the point would move it as far.
INSIDE_ROUNDINGS = 32
# A subgradient is read off a proximal step of this share of the point's size.
PROBE_SHARE = 1 / 16


class Groups(NamedTuple):
    """The weighted sum of their 2-norms. Each array has an entry for each parameter."""

    labels: jax.Array  # from 0 up; a parameter in no group has one to itself
    weights: jax.Array

    def value(self, x: jax.Array) -> jax.Array:
        return xp.sum(self.weights * x * vectors.ratio(x, self._norms(x)))

    def prox(self, x: jax.Array, steps: jax.Array | float) -> jax.Array:
        """With a step for each parameter, which `even` has made."""
        cut, norms = steps * self.weights, self._norms(x)
        return xp.where(cut > 0, x * vectors.ratio(xp.maximum(norms - cut, 0), norms), x) + 0

    def derivative(self, x: jax.Array, steps: jax.Array, change: jax.Array) -> jax.Array:
        """That of `prox`, along a `change` of x."""
        cut, norms = steps * self.weights, self._norms(x)
        unit = vectors.ratio(x, norms)
        across = change - unit * self._sums(unit * change)
        return xp.where(norms >= cut, change - vectors.ratio(cut, norms) * across, 0)

    def even(self, scales: jax.Array) -> jax.Array:
        """The nearest scales in whose metric `prox` is known: those equal within each group."""
        return xp.exp(self._sums(xp.log(scales)) / self._sums(xp.ones_like(scales)))

    def slope(self, x: jax.Array, at_zero: jax.Array | float) -> jax.Array:
        """The gradient, and what stands for it in a group of zeros."""
        return vectors.ratio(
            self.weights * x, self._norms(x), xp.where(self.weights > 0, at_zero, 0)
        )

    def subgradient(self, x: jax.Array, grad: jax.Array, least: Least) -> jax.Array:
        """The objective's least."""
        slope = least(grad + self.slope(x, 0.0))
        return xp.where(self._norms(x) > 0, slope, self.prox(slope, 1.0))

    def _norms(self, x: jax.Array) -> jax.Array:
        return xp.sqrt(self._sums(x * x))

    def _sums(self, x: jax.Array) -> jax.Array:
        return backend.segment_sums(x, self.labels)[self.labels]


class Operator(NamedTuple):
    """One that is known only by the user's functions, which only JAX can run. See `Groups`."""

    value_fn: jax.tree_util.Partial
    prox_fn: jax.tree_util.Partial
    derivative_fn: jax.tree_util.Partial

    def value(self, x: jax.Array) -> jax.Array:
        return backend.compiled(self.value_fn, x)

    def prox(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        return backend.compiled(self.prox_fn, x, xp.max(steps).astype(x.dtype))

    def derivative(self, x: jax.Array, steps: jax.Array, change: jax.Array) -> jax.Array:
        """A norm of zeros has NaN for its derivative, and holds its parameters still."""
        found = backend.compiled(self.derivative_fn, x, xp.max(steps).astype(x.dtype), change)
        return xp.where(xp.isfinite(found), found, 0)

    def even(self, scales: jax.Array) -> jax.Array:
        return xp.exp(xp.log(scales).mean()) * xp.ones_like(scales)

    def project(self, x: jax.Array) -> jax.Array:
        """To where the penalty is finite. A point there stays, or rounding would free its zeros."""
        numbers = xp.finfo(x.dtype)
        step = vectors.scalar(numbers.tiny**0.5, x)
        near, share = self.prox(x, step), INSIDE_ROUNDINGS * numbers.eps
        # Each entry has a rounding of its own, from those alone that the operator ties to it.
        tied = xp.abs(self.prox(x * (1 - share), step) - near)
        outside = xp.abs(near - x) > tied + share * xp.abs(x) + xp.sqrt(step)
        # From far away, one projection is rounded at the size of the start.
        return xp.where(outside, self.prox(near, step), x)

    def subgradient(self, x: jax.Array, grad: jax.Array, least: Least) -> jax.Array:
        """The gradient mapping, which tends to the least subgradient as its step shrinks.

        The step is short for the entries on which the operator acts, however large the others are.
        """
        value = xp.abs(self.value(x))

        def step_for(x: jax.Array, grad: jax.Array) -> jax.Array:
            return short_step(x, vectors.norm(grad) + vectors.ratio(value, vectors.norm(x)))

        def pull(step: jax.Array) -> jax.Array:
            moved = x - step * grad
            return (moved - self.prox(moved, step)) / step

        acts = pull(longest := step_for(x, grad)) != 0
        step = step_for(xp.where(acts, x, 0), xp.where(acts, grad, 0))
        return grad + pull(xp.minimum(step, longest))


Penalty: TypeAlias = Groups | Operator


def short_step(x: jax.Array, steepness: jax.Array) -> jax.Array:
    """One that moves `x` a little along a slope of this norm, but by far more than a rounding."""
    step = PROBE_SHARE * vectors.ratio(vectors.norm(x), steepness)
    return xp.where(step > 0, step, vectors.scalar(1, x))
