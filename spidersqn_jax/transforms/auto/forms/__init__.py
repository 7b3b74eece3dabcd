"""The forms in which curvature is measured. Each is a module that has the names of `Form`."""

from typing import Protocol

import chex
import jax

from spidersqn_jax.transforms.auto.bases import Basis
from spidersqn_jax.transforms.auto.curvature import Curvature, Measurement
from spidersqn_jax.transforms.auto.forms import dense, diagonal, kronecker, outputs, two_level
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.vectors import Tree


class Form(Protocol):
    def fits(self, params: Tree, constrained: bool) -> bool:
        """Whether these params allow it, whatever the loss."""

    def start(self, params: Tree, constrained: bool) -> Basis | None:
        """Room for its basis."""

    def cost(self, oracle: Oracle, old: Curvature, draws: jax.Array | int) -> tuple[Tree, Tree]:
        """In passes: the evaluations that a measurement needs, and the time of all other work."""

    def measure(
        self,
        oracle: Oracle,
        params: Tree,
        grad: Tree,
        old: Curvature,
        turn: jax.Array,
        draws: jax.Array,
        spare: chex.Numeric,
    ) -> tuple[Measurement, chex.Numeric]:
        """At `params`, whose full gradient is `grad`, on so many `draws` of a sample.

        Also gives the passes that it took beyond its cost, which are at most those to `spare`.
        """


FORMS: dict[str, Form] = {
    "dense": dense,
    "kronecker": kronecker,
    "outputs": outputs,
    "two_level": two_level,
    "diagonal": diagonal,
}


def fitting(params: Tree, constrained: bool) -> tuple[str, ...]:
    return tuple(name for name, form in FORMS.items() if form.fits(params, constrained))
