"""A penalty of the user's, read as it is now. Like the loss, it then shares compiled programs."""

import jax
from jax.tree_util import Partial

from spidersqn_jax.data import meshes
from spidersqn_jax.problem import tracing
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.transforms import linalg, vectors
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.penalties import Operator
from spidersqn_jax.transforms.vectors import Tree


def read_penalty(limits: Constraints | None, params: Tree) -> Constraints | None:
    """With a graph for each of its functions, and the arrays that they close over as leaves."""
    if limits is None or not isinstance(limits.penalty, Operator):
        return limits
    dtype = vectors.scalar_dtype(params)
    x, step = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((vectors.size(params),), ()))
    pairs = zip(limits.penalty, [(x,), (x, step), (x, step, x)], strict=True)
    with jax.sharding.use_abstract_mesh(meshes.NO_MESH), linalg.full_precision():
        functions = [Partial(_evaluate, *tracing.as_written(fn, *shapes)) for fn, shapes in pairs]
    return limits._replace(penalty=Operator(*functions))


def penalty_digests(limits: Constraints) -> list[str]:
    """Those of the graphs that `read_penalty` has made."""
    nodes = jax.tree.leaves(limits.penalty, is_leaf=lambda x: isinstance(x, Graph))
    return [x.digest for x in nodes if isinstance(x, Graph)]


def _evaluate(traced: Graph, constants: Values, *inputs: jax.Array) -> jax.Array:
    return traced(constants, inputs)[0]
