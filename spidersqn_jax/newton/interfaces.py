"""What the solver asks of a loss, and of each kind of curvature. The params are one vector."""

from typing import NamedTuple, Protocol, Self

import jax

from spidersqn_jax.transforms.backend import xp

# Of the bootstrap. Together they take as long as about two passes.
REPLICATES = 8


class Point(NamedTuple):
    """With the loss and its gradient on all the rows."""

    params: jax.Array
    value: jax.Array
    grad: jax.Array


class Noise(NamedTuple):
    """How the gradient would vary over new samples of the data."""

    grads: jax.Array  # a wild bootstrap, scaled so that its columns' norms are standard errors
    penalty: jax.Array  # the roots of the Hessian's diagonal, for the part that reads no row

    @classmethod
    def none(cls, params: jax.Array) -> Self:
        return cls(xp.zeros((REPLICATES, len(params)), params.dtype), xp.zeros_like(params))


class Oracle(Protocol):
    """A smooth loss whose rows can be sampled, in draws of one size."""

    @property
    def rows(self) -> int: ...

    @property
    def draws(self) -> int:
        """So many hold all the rows."""

    @property
    def linear(self) -> bool:
        """Whether it sums losses of single scores, which are linear in the params."""

    def value_and_grad(self, params: jax.Array) -> tuple[jax.Array, jax.Array]: ...

    def hessian_times(self, params: jax.Array, steps: jax.Array, draws: jax.Array) -> jax.Array:
        """For each row of `steps`, on a sample of so many `draws`."""

    def noise(self, params: jax.Array) -> Noise:
        """On all the rows, so that it misses no rare category."""

    def slope(self, params: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Along it, and its standard error. It sums the rows' own, and so keeps its digits."""


class Findings(NamedTuple):
    """Of the last measurement."""

    scales: jax.Array  # the roots of the Hessian's diagonal, which are 0 for a param with no effect
    peak: jax.Array  # the largest that each has been
    downhill: jax.Array  # a step along which the curvature is -1, or else zeros
    flat: jax.Array  # the step along axes that `solve` leaves out, as they seem to be flat
    passes: jax.Array
    whole: jax.Array  # whether `solve` is undamped and leaves out only flat axes, as a test needs


class Curvature(Protocol):
    """A positive estimate of the Hessian. It is a pytree, and a part of the solver's state."""

    @property
    def found(self) -> Findings: ...

    def cost(self, oracle: Oracle) -> jax.Array:
        """The time of the next measurement, in that of a pass."""

    def measure(self, oracle: Oracle, at: Point, noise: Noise, radius: jax.Array) -> Self:
        """Anew, and damped until the next step times `peak` is within the `radius`."""

    def correct(self, step: jax.Array, grad: jax.Array, change: jax.Array) -> Self:
        """For the `change` of the gradient over a `step` along what `solve` gave for `grad`."""

    def solve(self, grads: jax.Array) -> jax.Array:
        """The step to the minimum of the model, for a gradient or for each of a stack."""

    def norm(self, step: jax.Array) -> jax.Array:
        """The root of the curvature along it."""

    def blur(self, errors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The most that such `errors` in each row's view of the params do to a slope and a step."""
