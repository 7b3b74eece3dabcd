"""The forms in which curvature is measured."""

from spidersqn_jax.transforms.auto.forms import dense, diagonal, kronecker, outputs, two_level
from spidersqn_jax.transforms.auto.oracle import CurvatureForm
from spidersqn_jax.transforms.constraints import Constraints, penalty_of
from spidersqn_jax.transforms.vectors import Tree

FORMS = (
    dense.FORM,
    kronecker.FORM,
    outputs.FORM,
    two_level.FORM,
    diagonal.FORM,
    diagonal.WITH_SQUARES,
)


def fitting(params: Tree, limits: Constraints | None) -> tuple[CurvatureForm, ...]:
    if penalty_of(limits):  # its steps hold no parameter still, and so need no `Block`
        return tuple(form for form in FORMS if form.takes_penalty and form.fits(params, False))
    return tuple(form for form in FORMS if form.fits(params, limits is not None))
