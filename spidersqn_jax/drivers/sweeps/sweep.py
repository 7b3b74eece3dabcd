"""`sweep`: its arguments and defaults."""

import contextlib
import functools
import warnings
from collections.abc import Mapping, Sequence

import jax
import optax
from jax.typing import ArrayLike

from spidersqn_jax.data import host, meshes
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.drivers import host_loop, options, tasks
from spidersqn_jax.drivers.results import Sweep
from spidersqn_jax.drivers.sweeps.job import SweepJob
from spidersqn_jax.drivers.sweeps.settings import KEYS, check_settings
from spidersqn_jax.problem.folds import fold_labels
from spidersqn_jax.problem.loss import Loss, LossFn, bind
from spidersqn_jax.transforms import backend, blas, complex_params
from spidersqn_jax.transforms.vectors import Tree


@options.standard_promotion
def sweep(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    settings: Sequence[Mapping[str, Tree]],
    *,
    folds: ArrayLike | None = None,
    score: LossFn | None = None,
    key: jax.Array | None = None,
    tol: float | None = None,
    max_passes: float = 200,
    progress: bool = False,
    chunk_size: int | None = None,
    has_aux: bool = False,
    **defaults: Tree,
) -> Sweep:
    """`minimize` for each of several settings and, with `folds`, their cross-validation.

    Each fit starts from the answer to the setting before it, on the same rows. After Ctrl-C the
    finished settings are the exception's attribute `result`. It does not work under `jit`.

    Args:
        loss_fn: As for `minimize`.
        params: The start of the first setting's fits.
        data: As for `minimize`.
        settings: A dict for each fit, with some of `minimize`'s `args`, `l1`, `bounds` and
            `penalty`. It is quickest if neighbours are alike, and the strongest comes first.
        folds: A count, for random folds, or an integer label for each row. A fold's fit is that of
            `minimize` on the rows with the other labels.
        score: `score(params, rows)`, a mean over the rows that a fold holds out. Less is better.
        key: Seeds the folds and the fits.
        tol: As for `minimize`.
        max_passes: The budget of each fit.
        progress: Show a bar on standard error. It needs the `cli` extra.
        chunk_size: As for `minimize`.
        has_aux: As for `minimize`. The score may then return an `aux` too.
        **defaults: Any of those four, for the settings that do not have their own.

    Returns:
        A `Sweep`. Check its `status`.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> loss = lambda w, batch: jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))
        >>> settings = [dict(l1=weight) for weight in (1e-1, 1e-2, 1e-3)]
        >>> fits = sq.sweep(loss, jnp.zeros(40), data, settings, folds=5, score=loss)
        >>> fits.scores.shape, fits.best
        ((3, 5), 2)
    """
    if backend.is_tracing():
        raise TypeError("sweep does not work under jit, vmap or grad. There, vmap minimize.")
    if unknown := [name for name in defaults if name not in KEYS]:
        raise TypeError(f"sweep has no option {unknown[0]!r}.")
    if (folds is None) != (score is None):
        raise ValueError(
            "folds and score go together. Give the folds, and score(params, rows): a mean over "
            "rows, such as the loss without its penalty."
        )
    params, key = options.check_params(params), options.check_key(key)
    rows = rows_of(data, beside=params)
    checked = check_settings(loss_fn, params, settings, defaults, has_aux, rows, key)
    options.check_goal(max_passes, tol)
    options.check_watchers(None, progress)
    labels = None if folds is None else fold_labels(folds, rows.count, key)
    scorer = None if score is None else _bind_score(score, params, has_aux)
    chosen = tasks.Choices(key, max_passes, tol, chunk_size=chunk_size)
    with host.lending(rows) as lent, blas.one_thread():
        placed = meshes.settle(lent, meshes.home((rows, params)))
        job = SweepJob(checked, complex_params.to_real(params), placed, labels, scorer, chosen)
        with contextlib.closing(job):
            shown = functools.partial(host_loop.with_given_params, checked[0].loss)
            found = host_loop.drive(job, None, progress, None, shown)
    if labels is not None and found.best is None:
        warnings.warn("No setting has converged and scored, so best is None.", stacklevel=3)
    return found


def _bind_score(score: LossFn, params: optax.Params, has_aux: bool) -> Loss:
    with contextlib.suppress(TypeError):
        bound = bind(score, (), params, None if has_aux else False)
        if not bound.takes_key or bound.names_a_key:
            return bound
    raise TypeError(f"score must be a function score(params, rows), with no args. Got {score!r}.")
