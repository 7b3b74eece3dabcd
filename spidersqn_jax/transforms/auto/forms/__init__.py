"""The forms in which curvature is measured. Each is a module that has the functions of `Form`."""

from typing import Protocol

import jax

from spidersqn_jax.transforms.auto.curvature import Curvature, Measurement
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.vectors import Tree


class Form(Protocol):
    def cost(self, oracle: Oracle, size: int, draws: jax.Array | int) -> tuple[Tree, Tree]:
        """In passes: of evaluations besides the samples, and the time of all other work."""

    def measure(
        self,
        oracle: Oracle,
        params: Tree,
        grad: Tree,
        old: Curvature,
        turn: jax.Array,
        draws: jax.Array,
    ) -> Measurement:
        """At `params`, whose full gradient is `grad`, on so many `draws` of a sample."""
