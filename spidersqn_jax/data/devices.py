"""The kind of device that computes on a problem's arrays, and the sizes that suit it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.data import meshes
from spidersqn_jax.transforms import backend
from spidersqn_jax.transforms.vectors import Tree


@dataclasses.dataclass(frozen=True)
class Device:
    """The sizes of an accelerator follow from its memory's bandwidth, and are not measured."""

    is_host: bool  # whether it is the CPU that runs Python and NumPy
    # The dense entries that a pass gets through in the time that one step of the optimizer takes.
    pace: int
    # A batch grows until it takes longer than its step, as long as the data makes so many.
    least_batches: int
    # A batch reads neighbouring rows in runs of up to so many entries.
    run_entries: int
    # With more params than these, a compiled step is so much quicker that it repays its compiling.
    host_parameters: int


CPU = Device(is_host=True, pace=2**20, least_batches=96, run_entries=192, host_parameters=2**14)
ACCELERATOR = Device(
    is_host=False, pace=2**28, least_batches=32, run_entries=2**24, host_parameters=2**12
)


def of(tree: Tree) -> Device:
    """That of the arrays in `tree`. If they are traced or NumPy's, JAX's default device."""
    return CPU if meshes.platform(meshes.home(tree)) == "cpu" else ACCELERATOR


def suits_host(params: Tree, others: Tree) -> bool:
    """Whether an optimizer may run on NumPy, for these params and the `others` of a problem."""
    leaves = jax.tree.leaves(params)
    return (
        not backend.is_tracing()
        and jax.sharding.get_abstract_mesh().empty
        and not meshes.any_spread((params, others))
        and 0 < sum(map(np.size, leaves)) <= of((others, params)).host_parameters
        and all(jnp.result_type(x) in (np.float32, np.float64) for x in leaves)
    )
