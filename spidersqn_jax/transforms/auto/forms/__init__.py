"""The forms in which curvature is measured."""

from spidersqn_jax.transforms.auto.forms import dense, diagonal, kronecker, outputs, two_level
from spidersqn_jax.transforms.auto.oracle import CurvatureForm
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

FORMS = dense.FORM, kronecker.FORM, outputs.FORM, two_level.FORM, diagonal.FORM


def fitting(params: Tree, limits: Constraints | None) -> tuple[CurvatureForm, ...]:
    forms = (x for x in FORMS if x.takes_penalty or not (limits and limits.penalty))
    return tuple(form for form in forms if form.fits(params, limits is not None))
