"""The changes of basis that make measured curvature diagonal. The params are one vector here.

Each is a scaling C and then a rotation. `scale` applies C to a step, `unscale` its inverse, and
`unscale_slope` the transpose of that.
"""

from typing import NamedTuple, Self, TypeAlias

import jax

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul


class Block(NamedTuple):
    """A rotation of some parameters, the `members`, or by default of all.

    The first few members are `shared` by most rows. When one of those moves, the parameters outside
    the block follow by its row of `absorbers`, which undoes as much of that move as they can.
    """

    rotation: jax.Array
    members: jax.Array | None = None  # their positions; a vacant place points past the end
    absorbers: jax.Array | None = None
    shared: jax.Array | None = None
    closed: jax.Array | None = None  # whether it is a working set: any other that is held stays so

    @property
    def block(self) -> Self:
        return self

    def turn(self, vector: jax.Array, back: bool) -> jax.Array:
        rotation = self.rotation.T if back else self.rotation
        return self.put(vector, matmul(self.take(vector), rotation))

    def scale(self, step: jax.Array, scales: jax.Array) -> jax.Array:
        return scales * (step if self.absorbers is None else self.follow(step, -self.take(step)))

    def unscale(self, scaled: jax.Array, scales: jax.Array) -> jax.Array:
        step = scaled / scales
        return self.follow(step, self.take(step))

    def unscale_slope(self, grad: jax.Array, scales: jax.Array) -> jax.Array:
        return self.put(grad, self.pull(self.take(grad), grad)) / scales

    def seen(self, slopes: jax.Array) -> jax.Array:
        return slopes

    def take(self, vectors: jax.Array, vacant: float = 0) -> jax.Array:
        """The members' entries, along the last axis."""
        if self.members is None:
            return vectors
        size = vectors.shape[-1]
        part = vectors[..., xp.minimum(self.members, size - 1)]
        present = xp.broadcast_to(self.members < size, part.shape)
        return xp.where(present, part, xp.asarray(vacant, part.dtype))

    def put(self, vector: jax.Array, part: jax.Array) -> jax.Array:
        return part if self.members is None else backend.with_entries(vector, self.members, part)

    def follow(self, step: jax.Array, part: jax.Array) -> jax.Array:
        """`step`, plus what the others do when the members move by `part`."""
        if (absorbers := self.absorbers) is None or self.shared is None:
            return step
        followed = lambda: step + matmul(part[: len(absorbers)], absorbers)
        return run_if(self.shared > 0, followed, step)

    def pull(self, part: jax.Array, grads: jax.Array) -> jax.Array:
        """The members' slopes `part`, plus those in `grads` of the others as they follow."""
        if (absorbers := self.absorbers) is None or self.shared is None:
            return part

        def pulled() -> jax.Array:
            first = part[..., : len(absorbers)] + matmul(grads, absorbers.T)
            return xp.concatenate([first, part[..., len(absorbers) :]], -1)

        return run_if(self.shared > 0, pulled, part)


class Kronecker(NamedTuple):
    """One rotation of a weight matrix's inputs, and one of its outputs.

    The scales of single entries must not tilt an axis of the outputs that no row sees, such as the
    sum of a softmax's. That one is scaled apart, by the inputs' `units`.
    """

    outputs: jax.Array
    inputs: jax.Array | None  # None for the identity
    units: jax.Array
    unseen: jax.Array  # that axis, or zeros
    places: jax.Array  # the position in the vector of each of the matrix's entries
    entries: jax.Array  # and the other way

    @property
    def block(self) -> None:
        """It mixes all the parameters, and so can hold none still."""

    def turn(self, vector: jax.Array, back: bool) -> jax.Array:
        """Forwards, it also takes a stack."""
        matrix = vector.reshape(self.places.shape) if back else vector[..., self.places]
        if self.inputs is not None:
            matrix = matmul(self.inputs if back else self.inputs.T, matrix)
        turned = matmul(matrix, self.outputs.T if back else self.outputs).reshape(vector.shape)
        return turned[self.entries] if back else turned

    def scale(self, step: jax.Array, scales: jax.Array) -> jax.Array:
        (along, rest), scales = self._split(step[self.places]), scales[self.places]
        excess = vectors.ratio(matmul(scales * rest, self.unseen), matmul(scales, self.unseen**2))
        return self._join(along * self.units, scales * (rest - xp.outer(excess, self.unseen)))

    def unscale(self, scaled: jax.Array, scales: jax.Array) -> jax.Array:
        along, rest = self._split(scaled[self.places])
        return self._join(along / self.units, self._split(rest / scales[self.places])[1])

    def unscale_slope(self, grad: jax.Array, scales: jax.Array) -> jax.Array:
        return self.unscale(grad, scales)

    def seen(self, slopes: jax.Array) -> jax.Array:
        """These along the axes, without those along the unseen one."""
        lost = (xp.arange(len(self.unseen)) == len(self.unseen) - 1) & self.unseen.any()
        return xp.where(lost[None], 0, slopes.reshape(self.places.shape)).ravel()

    def _split(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        along = matmul(matrix, self.unseen)
        return along, matrix - xp.outer(along, self.unseen)

    def _join(self, along: jax.Array, rest: jax.Array) -> jax.Array:
        return (rest + xp.outer(along, self.unseen)).ravel()[self.entries]


Basis: TypeAlias = Block | Kronecker
