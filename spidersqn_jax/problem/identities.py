"""The square of a modulus or of a norm, as the sum of squares that it is.

Its root and its square then cancel. So the loss shows as a sum over the rows, and has a slope at 0.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
from jax import lax

from spidersqn_jax.transforms.vectors import Tree

Slot = int


class Operation(NamedTuple):
    name: str
    params: Mapping[str, Tree]
    inputs: tuple[Slot, ...]

    def base(self, literals: dict[Slot, jax.Array]) -> Slot | None:
        """What it squares, if it does."""
        name, params, inputs = self
        power = literals.get(inputs[1]) if name == "pow" else params.get("y")
        squares = name == "square" or (name in ("pow", "integer_pow") and power == 2)
        return inputs[0] if squares or (name == "mul" and inputs[0] == inputs[1]) else None


class Known(NamedTuple):
    """Of a graph so far."""

    makers: dict[Slot, Operation]
    literals: dict[Slot, jax.Array]

    def simpler(self, new: Operation) -> tuple[Callable[[jax.Array], jax.Array], Slot] | None:
        """A function and its argument that may stand in for a `new` operation with real values."""
        if new.name == "real" and (factors := self._inputs(new.inputs[0], "mul")):
            pairs = (x for x, y in (factors, factors[::-1]) if self._inputs(y, "conj") == (x,))
            return next(((_squared_modulus, x) for x in pairs), None)
        if (base := new.base(self.literals)) is None:
            return None
        if inner := self._inputs(base, "abs"):
            return _squared_modulus, inner[0]
        if (inner := self._inputs(base, "sqrt")) and self._sums_squares(inner[0]):
            return (lambda x: x), inner[0]
        return None

    def _sums_squares(self, slot: Slot) -> bool:
        """With positive weights, so that it surely has a root."""
        if slot not in self.makers:
            return slot in self.literals and bool(self.literals[slot] > 0)
        name, _, inputs = maker = self.makers[slot]
        adds = name in ("add", "div", "mul", "reduce_sum")
        return maker.base(self.literals) is not None or (
            adds and all(map(self._sums_squares, inputs))
        )

    def _inputs(self, slot: Slot, name: str) -> tuple[Slot, ...]:
        maker = self.makers.get(slot)
        return maker.inputs if maker and maker.name == name else ()


def _squared_modulus(x: jax.Array) -> jax.Array:
    if x.dtype.kind != "c":
        return lax.square(x)
    return lax.square(lax.real(x)) + lax.square(lax.imag(x))
