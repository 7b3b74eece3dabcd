"""A Kronecker product whose inputs' factor is a diagonal, for inputs that are sparse or many."""

import dataclasses

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.bases import Kronecker
from spidersqn_jax.transforms.auto.forms import kronecker, two_level
from spidersqn_jax.transforms.vectors import Tree


def fits(params: Tree, constrained: bool) -> bool:
    found = kronecker.layout(vectors.shapes(params))
    return found is not None and not constrained and two_level.fits(params, constrained)


def start(params: Tree, constrained: bool) -> Kronecker:
    return kronecker.room(params, rotate_inputs=False)


FORM = dataclasses.replace(
    kronecker.FORM, name="outputs", fits=fits, start=start, saves_steps=False, takes_penalty=False
)
