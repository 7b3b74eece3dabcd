"""Whether the rows' terms follow the loss's totals without a jump, which no derivative shows."""

from collections.abc import Callable, Iterator

from spidersqn_jax.problem import graph
from spidersqn_jax.problem.graph import Graph, Node, Slot
from spidersqn_jax.problem.objective import Objective

# Only these may take what depends on a total. A test for equality holds on no interval.
_CONTINUOUS = """
    abs acos acosh add add_any asin asinh atan atanh cbrt clamp cos cosh digamma div erf erf_inv
    erfc exp exp2 expm1 integer_pow lgamma log log1p log2 logistic max min mul neg one_minus_square
    pow rsqrt sin sinh sqrt square sub tan tanh
    cumlogsumexp cumprod cumsum dot_general reduce_max reduce_min reduce_prod reduce_sum
    cholesky custom_linear_solve eigh lu lu_pivots_to_permutation qr svd triangular_solve
    broadcast_in_dim concatenate convert_element_type copy device_put dynamic_slice gather name pad
    dynamic_update_slice pvary reshape reshard rev scatter scatter-add select_n sharding_constraint
    slice split squeeze stack tile transpose unstack
    and eq is_finite ne not or reduce_and reduce_or
"""
# Apart from the rows, these guard against a count or a spread of 0, and a new sample flips none.
_GUARDS = "ge gt le lt"
_LOOPS = ("scan", "while")


def refuse(objective: Objective) -> None:
    """Raise unless the standard errors can include how each total varies."""
    whole, found = objective.form.graph(objective.rows.count), objective.form.split
    if found is None:
        return
    totals = {whole.nodes[index].outputs[0] for index in found.totals}
    # `totals` sees through a `stop_gradient`, but not through one within a body.
    outer = lambda index: "stop_gradient " + _GUARDS * (index not in found.by_row)
    for name in _jumps(whole, totals, set(objective.param_slots(whole)), outer):
        raise refusal(name)


def refusal(name: str) -> ValueError:
    return ValueError(
        f"loss_fn puts a total over the rows through {name}, as when it compares a column "
        "with its mean. So no derivative says how the fit varies with that total. Compute it "
        "outside the loss and pass it in args, which gives the errors with it held fixed."
    )


def _jumps(
    of: Graph, totals: set[Slot], params: set[Slot], also: Callable[[int], str] = lambda _: ""
) -> Iterator[str]:
    """The operations that may jump. Those that read the params too are tested as kinks."""
    moved, varying = of.downstream(totals), of.downstream(params)
    for index, node in enumerate(of.nodes):
        eqn, trusted = node.jaxpr.eqns[0], _CONTINUOUS + also(index)
        if not (node.outputs and moved.intersection(node.inputs)):
            continue
        known = graph.library_function(eqn) or graph.is_sparse_product(eqn)
        if known or (node.name in trusted.split() and not _truncates(of, node)):
            continue
        bodies = [graph.flatten(body)[0] for body in graph.inner_jaxprs(node.params)]
        for body in bodies:
            inputs = dict(zip(body.inputs[::-1], node.inputs[::-1], strict=False))
            # A loop may pass a total on to any real number that it carries.
            real = {x for x in inputs if body.is_real(x)}
            own, curved = ({x for x in inputs if inputs[x] in y} for y in (moved, varying))
            yield from _jumps(body, own | real if node.name in _LOOPS else own, curved)
        if not (bodies or varying.intersection(node.inputs)):
            yield node.name


def _truncates(of: Graph, node: Node) -> bool:
    cast = node.name == "convert_element_type"
    return cast and of.is_real(node.inputs[0]) and not of.is_real(node.outputs[0])
