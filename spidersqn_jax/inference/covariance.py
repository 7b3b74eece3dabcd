"""`covariance` and `standard_errors`: their arguments, refusals and warnings."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spidersqn_jax.data import host, meshes, varying
from spidersqn_jax.data.devices import suits_host
from spidersqn_jax.data.rows import Rows, rows_of
from spidersqn_jax.drivers import options
from spidersqn_jax.inference import clusters as clustering
from spidersqn_jax.inference import jumps, sandwich
from spidersqn_jax.inference.clusters import Clusters
from spidersqn_jax.inference.faults import Fault
from spidersqn_jax.inference.sandwich import Estimate
from spidersqn_jax.newton.kinds import dense
from spidersqn_jax.problem import objective, programs
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.loss import Loss, LossFn, bind
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import backend, blas, constraint_arguments, vectors
from spidersqn_jax.transforms.constraint_arguments import Bounds
from spidersqn_jax.transforms.vectors import Tree

# Time grows with the cube of the parameters, and memory with their square.
MOST_PARAMETERS = 6000
# A longer sum loses digits that nearly collinear columns need.
CHUNK_ROWS = 2048
# A warning lists so many parameters.
MOST_NAMES = 20

NOT_A_MEAN = (
    "loss_fn is not a mean over the rows, or does not show that it is, so its rows have no "
    "gradients of their own. If it is a negative log-likelihood divided by the number of rows, as "
    "Cox's is, pass robust=False. If it reads an array with an entry for each row, such as "
    "weights, put that in data."
)


@options.standard_promotion
def covariance(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    *,
    args: Sequence[object] = (),
    robust: bool = True,
    bounds: Bounds | None = None,
    clusters: ArrayLike | None = None,
    has_aux: bool = False,
) -> jax.Array:
    """The covariance matrix of fitted params, over samples of independent rows or clusters.

    With H the Hessian of the loss and G the covariance of its n rows' gradients, that is
    H⁻¹GH⁻¹ / n. Both are exact, and taken at the minimum that Newton's steps reach from `params`.
    A parameter that the data does not determine gets an infinite variance, and a warning names it.
    One that rounding has blurred, or that one cluster decides, gets NaN and a warning. It
    works under `jax.jit` and `jax.vmap`, where nothing warns, and a refused point gives NaN.

    Args:
        loss_fn: As for `minimize`.
        params: A minimum of the loss, such as `result.params`, with at most 6,000 entries.
        data: As for `minimize`. It is read in chunks.
        args: Further arguments of the loss, as for `minimize`.
        robust: False gives H⁻¹ / n, which is right only if the loss is a mean negative
            log-likelihood and its model is true. It also takes a loss that is no mean over rows.
        bounds: Those of the fit. A parameter on one of them is held there, and gets NaN.
        clusters: A label for each row, such as a person's id, if rows with the same label may
            depend on each other. G then comes from the sums over each of the c clusters, times
            c / (c - 1). It needs `robust`, and warns of fewer than 30.
        has_aux: As for `minimize`.

    Returns:
        A d x d matrix, in the order of `jax.flatten_util.ravel_pytree(params)`.

    Raises:
        ValueError: If `params` is no minimum or too large, if `robust` is set for a loss that is
            no mean over rows, or if `clusters` has the wrong length, gaps, or just one label.

    Examples:
        >>> loss = lambda mean, x: jnp.mean(jnp.sum((x - mean) ** 2, axis=1))
        >>> x = jnp.array([[0.0, 0.0], [2.0, 4.0]])
        >>> sq.covariance(loss, x.mean(axis=0), x).round(3).tolist()
        [[0.5, 1.0], [1.0, 2.0]]
    """
    return _covariance(
        loss_fn, params, data, args, robust, bounds, clusters, has_aux, as_errors=False
    )


@options.standard_promotion
def standard_errors(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    *,
    args: Sequence[object] = (),
    robust: bool = True,
    bounds: Bounds | None = None,
    clusters: ArrayLike | None = None,
    has_aux: bool = False,
) -> Tree:
    """The roots of the diagonal of `covariance`, which has the same arguments, in the params' tree.

    Examples:
        >>> loss = lambda params, x: jnp.mean((x - params["mean"]) ** 2)
        >>> x = jnp.array([1.0, 1.0, 5.0, 5.0])
        >>> fit = sq.minimize(loss, {"mean": 0.0}, x)
        >>> round(float(sq.standard_errors(loss, fit.params, x)["mean"]), 3)
        1.0
    """
    return _covariance(
        loss_fn, params, data, args, robust, bounds, clusters, has_aux, as_errors=True
    )


def _covariance(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    args: Sequence[object],
    robust: bool,
    bounds: Bounds | None,
    labels: ArrayLike | None,
    has_aux: bool,
    as_errors: bool,
) -> Tree:
    given = options.check_params(params)
    options.refuse_complex("A covariance", given)
    if data is None and robust:
        raise ValueError(
            "Robust errors come from the rows, and data is None. If the loss is a whole negative "
            "log-likelihood, pass robust=False."
        )
    if (size := vectors.size(given)) > MOST_PARAMETERS:
        raise ValueError(
            f"A covariance is limited to {MOST_PARAMETERS:,} parameters, but params has {size:,}."
        )
    if not isinstance(robust, bool | np.bool_):
        raise TypeError(f"robust must be True or False, and static under jit, but got {robust!r}.")
    if labels is not None and not robust:
        raise ValueError("clusters needs robust=True: the other form assumes independent rows.")
    params = jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, np.float32)), given)
    rows = rows_of(data, beside=params)
    constraints = constraint_arguments.define(given, bounds, None)
    clusters = None if labels is None else clustering.define(labels, rows.count)
    eps = max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(given))

    def estimate(params: Tree) -> Estimate:
        loss = bind(loss_fn, args, params, has_aux)
        if jax.sharding.get_abstract_mesh().manual_axes:
            axes = varying.of((params, rows, loss.arrays, constraints, clusters))
            key = options.check_key(None)
            loss = loss.within_shard_map(params, rows.shapes(rows.count), key, axes)
        problem = dataclasses.replace(_define(loss, params, rows, robust), constraints=constraints)
        jumps.refuse(problem)
        if backend.is_tracing():
            solve = functools.partial(_compiled, robust=robust, params_eps=eps)
            return varying.on_each_device(solve, loss.axes, problem, params, clusters)
        with host.lending(problem) as lent:
            run = _on_host if suits_host(params, lent) else _compiled
            return jax.block_until_ready(run(lent, params, clusters, robust, eps))

    found = estimate(params)
    if not backend.is_tracing():
        if np.any(found.imprecise) and rows.device.is_host and found.covariance.itemsize < 8:
            found = _sharpened(found, estimate, params)
        _report(found, params)
    with backend.on_host(isinstance(found.covariance, np.ndarray)):
        xp = backend.xp
        result = found.covariance
        if as_errors:
            result = vectors.Unravel.to(params)(xp.sqrt(xp.diagonal(result)))
    return backend.to_device(result, meshes.home((rows, params)))


def _sharpened(found: Estimate, estimate: Callable[[Tree], Estimate], params: Tree) -> Estimate:
    """With its numbers from float64, if the loss allows. What the fit leaves undetermined stays."""
    try:
        with jax.enable_x64(True):
            wide = jax.device_get(estimate(jax.tree.map(lambda x: x.astype(np.float64), params)))
    except (TypeError, ValueError):  # it insists on float32, as the carry of a scan may
        return found
    old = jax.device_get(found)
    known = old.imprecise | np.isfinite(np.diagonal(old.covariance))
    known &= np.isfinite(np.diagonal(wide.covariance))
    covariance = np.where(known[:, None] & known, wide.covariance, old.covariance)
    return old._replace(
        covariance=covariance.astype(old.covariance.dtype), imprecise=old.imprecise & ~known
    )


def _define(loss: Loss, params: Tree, rows: Rows, robust: bool) -> Objective:
    """Taken apart by row if its graph allows. If not, `robust` shows the loss one row at a time."""
    sizes = objective.sizes_for(loss, params, rows, None, exact=False)
    chunk = min(sizes.chunk, rows.even_chunk_size(CHUNK_ROWS * rows.shards))
    # Each chunk has a key of its own, so a loss with a key keeps those of `minimize`.
    sizes = dataclasses.replace(sizes, quick_chunk=None if loss.takes_key else chunk)
    define = lambda **changes: objective.define(
        loss, params, rows, options.check_key(None), dataclasses.replace(sizes, **changes)
    )
    problem = define(batch=min(chunk, rows.round_up(-(-rows.count // 2))))
    if problem.form.split:
        return problem
    if not robust:
        return define(chunk=rows.count) if problem.form.refused else problem
    problem = define(batch=1)
    if problem.form.refused or problem.form.batch_size == rows.count:
        raise ValueError(NOT_A_MEAN)
    return problem


def _estimate(
    problem: Objective, params: Tree, clusters: Clusters | None, robust: bool, params_eps: float
) -> Estimate:
    whole, point = problem.form.graph(problem.rows.count), vectors.ravel(params)[0]
    inner = (whole.types[slot] for slot in whole.downstream(problem.param_slots(whole)))
    singles = (x for x in inner if x.dtype == np.float32)  # as from a cast within float64
    rounded = (*jax.tree.leaves(params), whole.types[whole.outputs[0]], *singles)
    eps = vectors.scalar(max(float(jnp.finfo(x.dtype).eps) for x in rounded), point)
    evaluator = Evaluator(problem.packed(params), backend.is_host())
    if problem.setup_passes:
        totals = evaluator.run(_totals, point)
        evaluator = dataclasses.replace(
            evaluator, objective=dataclasses.replace(evaluator.objective, totals=totals)
        )
    return sandwich.estimate(evaluator, point, robust, clusters, eps, params_eps)


def _totals(problem: Objective, params: jax.Array) -> list[jax.Array]:
    return problem.totals


def _on_host(
    problem: Objective, params: Tree, clusters: Clusters | None, robust: bool, params_eps: float
) -> Estimate:
    """With NumPy for the linear algebra, so that only the loss is compiled."""
    constraints, home = backend.to_host(problem.constraints), meshes.home((problem, params))
    problem = dataclasses.replace(meshes.settle(problem, home), constraints=constraints)
    small = vectors.size(params) <= dense.MOST
    with blas.one_thread() if small else contextlib.nullcontext(), backend.on_host():
        return _estimate(problem, backend.to_host(params), clusters, robust, params_eps)


def _compiled(
    problem: Objective, params: Tree, clusters: Clusters | None, robust: bool, params_eps: float
) -> Estimate:
    def whole(*inputs: Tree) -> Estimate:
        estimate = functools.partial(_estimate, robust=robust, params_eps=params_eps)
        return meshes.with_auto_axes(estimate, *inputs)

    name = _compiled, robust, params_eps
    on_host, rules = problem.rows.on_host, problem.form.has_rules
    return programs.call(
        whole, problem, params, clusters, name=name, on_host=on_host, has_rules=rules
    )


def _report(found: Estimate, params: Tree) -> None:
    messages = {
        Fault.OUTSIDE: "params lies outside the bounds. Pass those of the fit.",
        Fault.NOT_A_MEAN: NOT_A_MEAN,
        Fault.NOT_FINITE: "The loss, its gradient or its Hessian is not finite at these params.",
        Fault.FAR: (
            "params is not a minimum of the loss: Newton's step from it is "
            f"{float(found.verdict.distance):.3g} standard errors long. Pass the params of a fit "
            "that has converged, with the same data, args and bounds, and with no l1. A loss with "
            "kinks, or with classes that can be separated, has no standard errors."
        ),
        Fault.SADDLE: "params is not a minimum of the loss, which curves downwards there.",
        Fault.KINK: (
            "The loss is not smooth at params: its slope changes far more than its Hessian says. "
            "Smooth any abs, max or ReLU."
        ),
        Fault.EXTREME: (
            "The fit depends on a maximum or a minimum over the rows, which too few of them decide "
            "for a standard error to describe. Compute it outside the loss and pass it in args, "
            "which gives the errors with it held fixed."
        ),
        Fault.ONE_CLUSTER: clustering.JUST_ONE,
    }
    if found.verdict.fault:
        raise ValueError(messages[Fault(int(found.verdict.fault))])
    warn = functools.partial(warnings.warn, stacklevel=5)
    if np.any(found.undetermined):
        warn(
            f"The data does not determine {_names(params, found.undetermined)}, so the standard "
            "error is infinite. Look for collinear columns, a category with no rows or with only "
            "one label, or parameters that can stand in for each other. If rounding is the cause, "
            "centre the columns or use float64."
        )
    if np.any(found.imprecise):
        warn(
            f"The standard error of {_names(params, found.imprecise)} is NaN, since rounding lets "
            "in the noise of far noisier rows. Centre the columns or use float64."
        )
    if np.any(found.nested):
        warn(
            f"The standard error of {_names(params, found.nested)} is NaN, since a single "
            "cluster decides it, as it does its own dummy. The others' errors hold."
        )
    if 0 < found.clusters < clustering.FEW:
        warn(
            f"There are only {int(found.clusters)} clusters. With fewer than {clustering.FEW}, "
            "the standard errors are rough, and tend to be too small."
        )


def _names(params: Tree, chosen: jax.Array) -> str:
    names = [
        f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, x in jax.tree.leaves_with_path(params)
        for index in np.ndindex(x.shape)
    ]
    names = [names[k] for k in np.flatnonzero(chosen)]
    more = f" and {len(names) - MOST_NAMES:,} more" if len(names) > MOST_NAMES else ""
    return ", ".join(names[:MOST_NAMES]) + more
