"""The forms in which curvature is measured."""

from spidersqn_jax.transforms.auto.forms import dense, diagonal, kronecker, outputs, two_level
from spidersqn_jax.transforms.auto.oracle import CurvatureForm
from spidersqn_jax.transforms.vectors import Tree

FORMS = dense.FORM, kronecker.FORM, outputs.FORM, two_level.FORM, diagonal.FORM


def fitting(params: Tree, constrained: bool) -> tuple[CurvatureForm, ...]:
    return tuple(form for form in FORMS if form.fits(params, constrained))
