"""The named optimizers, each a short chain of the pieces in `transforms`.

The arguments that they share are explained under `spider_sqn` and `online_spider_sqn`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias

import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax.stages import auto
from spidersqn_jax.stochastic.online import online_auto
from spidersqn_jax.transforms import arguments, momentum, vectors
from spidersqn_jax.transforms.constraint_arguments import Bounds
from spidersqn_jax.transforms.estimators import of_finite_sum
from spidersqn_jax.transforms.momentum import coupled_momentum
from spidersqn_jax.transforms.online import online_spider
from spidersqn_jax.transforms.penalty_arguments import PenaltyArgument
from spidersqn_jax.transforms.sdlbfgs import of_batches, scale_by_sdlbfgs
from spidersqn_jax.transforms.vectors import Tree

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
P = ParamSpec("P")


def _method(factory: Callable[P, Optimizer]) -> Callable[P, Optimizer]:
    """Label the optimizer for `describe`, and give equal plain arguments the same optimizer.

    `minimize` then compiles only once for them.
    """

    def labelled(*args: Any, **kwargs: Any) -> Optimizer:
        optimizer = factory(*args, **kwargs)
        bound = inspect.signature(factory).bind(*args, **kwargs)
        bound.apply_defaults()
        vars(optimizer.update)["method"] = {"name": factory.__name__, **bound.arguments}
        return optimizer

    cached = functools.lru_cache(maxsize=256, typed=True)(labelled)

    @functools.wraps(factory)
    def wrapper(*args: Any, **kwargs: Any) -> Optimizer:
        args = tuple(map(arguments.real, args))
        kwargs = {name: arguments.real(x) for name, x in kwargs.items()}
        plain = all(isinstance(x, int | float | None) for x in (*args, *kwargs.values()))
        return (cached if plain else labelled)(*args, **kwargs)

    return wrapper


def describe(optimizer: optax.GradientTransformation) -> dict[str, object]:
    """The name and arguments of one of our methods, for JSON; empty for any other optimizer."""

    def plain(x: Any) -> object:
        if callable(x):  # a schedule
            return [float(x(jnp.int32(4**power - 1))) for power in range(12)]
        return x if isinstance(x, str) else np.asarray(x).item()

    # A driver runs the same method whatever `measure_curvature` is.
    given = label(optimizer) | {"measure_curvature": None}
    return {name: plain(x) for name, x in given.items() if x is not None}


def without_constraints(
    optimizer: optax.GradientTransformation | None, **given: Tree
) -> tuple[optax.GradientTransformation, dict[str, Tree]]:
    """The optimizer for a driver to run, and these arguments, wherever they were given."""
    optimizer = auto_spider_sqn() if optimizer is None else optimizer
    settings = label(optimizer)
    for name, value in given.items():
        if value is not None and settings.get("name") != "auto_spider_sqn":
            raise ValueError(
                f"This optimizer cannot honour {name}. Only auto_spider_sqn, the default, can, and "
                "not when it is chained or wrapped."
            )
        if value is not None and settings[name] is not None:
            raise ValueError(f"{name} was given to both minimize and its optimizer. Give it once.")
    if own := {name: settings[name] for name in given if settings.get(name) is not None}:
        size, measures = int(settings["memory_size"]), settings["measure_curvature"]
        optimizer, given = auto_spider_sqn(size, measure_curvature=measures), given | own
    return optimizer, given


def label(optimizer: optax.GradientTransformation) -> dict[str, Any]:
    """Likewise, as they were given."""
    return getattr(getattr(optimizer, "update", None), "method", {})


def _descend(learning_rate: optax.ScalarOrSchedule) -> Optimizer:
    """Optax's learning rate, kept from widening the updates when it is a wider array."""
    if not callable(learning_rate):
        arguments.check_number(
            "learning_rate", learning_rate, lambda x: 0 <= x < float("inf"), "finite and at least 0"
        )
    inner = optax.scale_by_learning_rate(learning_rate)

    def update_fn(
        updates: optax.Updates, state: optax.OptState, params: vectors.Tree = None, **_: object
    ) -> tuple[optax.Updates, optax.OptState]:
        scaled, state = inner.update(updates, state)
        return vectors.cast_like(scaled, updates), state

    return Optimizer(inner.init, update_fn)


@_method
def auto_spider_sqn(
    memory_size: int = 20,
    *,
    bounds: Bounds | None = None,
    l1: Tree = None,
    penalty: PenaltyArgument | None = None,
    measure_curvature: bool = False,
) -> Optimizer:
    """The default: SPIDER under a quasi-Newton step, with every setting taken from what it sees.

    It measures its step size, and rolls back an epoch that raised the loss. With large batches it
    turns into full-batch L-BFGS, as it does with `measure_curvature` for most models. The paper's
    theorems do not cover it. It follows weight decay in front of it, except with
    `measure_curvature`, and takes no notice of clipping.

    `update` needs `params`, `value_fn` and `full_value_fn`. It also takes `batch_fraction`, the
    batch's share of the rows, to space its refreshes; without it, it assumes 1/64. `prepare_step`
    gives all of these. `eval_params` gives the best checked point.

    Args:
        memory_size: How many curvature pairs to keep. The state holds 2 memory_size + 12 copies
            of the params. Static.
        bounds: `(lower, upper)`, as in `minimize`. No update leads outside them. Chain nothing
            after it that changes the updates.
        l1: The weight of an L1 penalty, as in `minimize`. Leave the term out of the loss.
        penalty: One of `sq.penalties`, likewise.
        measure_curvature: Also measure the curvature and test for convergence, as `minimize` does:
            see `converged`. Columns may then have any units. It needs the arguments of
            `prepare_step`. The state then has room for each kind of curvature that the params
            allow: three square matrices for up to 1,024 of them, one for up to 4,096, and 60 to
            120 more copies of the params.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> opt = sq.auto_spider_sqn(memory_size=10)
        >>> sq.minimize(sq.losses.sigmoid_svm, jnp.zeros(40), data, optimizer=opt).status.name
        'CONVERGED'
    """
    return auto(memory_size, bounds, l1, penalty, measure_curvature)


@_method
def online_auto_spider_sqn(memory_size: int = 20) -> Optimizer:
    """The default of `minimize_stream`: `auto_spider_sqn` for batches that are seen only once.

    Call `update` once per batch, with `params` and `value_fn`, on batches of one size. A step is
    taken when a refresh sample is complete, and the other calls return zero updates. The sample
    starts at one batch and grows as the gradient shrinks. A batch that is not finite is skipped,
    and a step that overshoots is taken back. The paper's theorems do not cover it.

    Args:
        memory_size: How many curvature pairs to keep. The state holds 2 memory_size + 13 copies
            of the params. Static.

    Examples:
        >>> params, opt = jnp.zeros(20), sq.online_auto_spider_sqn()
        >>> batch = sq.datasets.synthetic(100, 20)
        >>> grads, extra = sq.prepare_step(sq.losses.sigmoid_svm, params, batch)
        >>> updates, state = jax.jit(lambda s: opt.update(grads, s, params, **extra))(
        ...     opt.init(params)
        ... )
        >>> params = optax.apply_updates(params, updates)
    """
    return online_auto(memory_size)


@_method
def spider_sqn(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """SpiderSQN: z_{k+1} = z_k - learning_rate H_k v_k, with v from `spider` and H from SdLBFGS.

    Choose it, or a momentum variant, to run the paper's method exactly. `auto_spider_sqn` is
    faster and needs no tuning. `update` needs `params`, `value_fn` and `full_value_fn`.

    Args:
        learning_rate: A number or an Optax schedule.
        refresh_period: Steps from one full gradient to the next. The paper uses 2n / batch size.
        memory_size: How many curvature pairs to keep. Static.
        delta: The least curvature assumed; see `scale_by_sdlbfgs`.

    Examples:
        >>> data = sq.datasets.synthetic(2000, 40)
        >>> opt = sq.spider_sqn(learning_rate=0.1, refresh_period=16, delta=0.1)
        >>> result = sq.minimize(sq.losses.nonconvex_logistic, jnp.zeros(40), data, optimizer=opt)
        >>> bool(result.value < 0.5)
        True

    References:
        Zhang, Huang, Deng and Huang, "Faster Stochastic Quasi-Newton Methods".
    """
    return of_finite_sum(refresh_period).chain(
        scale_by_sdlbfgs(memory_size, delta), _descend(learning_rate)
    )


@_method
def spider_sqn_m(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`spider_sqn` with momentum that diminishes at every step: alpha_k = 2 / (k + 1)."""
    return of_finite_sum(refresh_period).chain(
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.diminishing),
    )


@_method
def spider_sqn_mer(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`spider_sqn` with momentum restarted each epoch: alpha_k = 2 / (k mod q + 1)."""
    return of_finite_sum(refresh_period).chain(
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_restart(refresh_period)),
    )


@_method
def spider_sqn_med(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`spider_sqn` with momentum diminishing by epoch: alpha_k = 2 / (ceil(k / q) + 1)."""
    return of_finite_sum(refresh_period).chain(
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_diminishing(refresh_period)),
    )


@_method
def online_spider_sqn(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    refresh_batches: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """SpiderSQN for a stream: a refresh averages fresh batches in place of the full gradient.

    Call `update` once per batch, with `params` and `value_fn`. The first `refresh_batches - 1`
    calls of a refresh return zero updates and advance no schedule; the last takes the step.

    Args:
        learning_rate: As for `spider_sqn`.
        refresh_period: Steps from one refresh to the next.
        refresh_batches: Batches that a refresh averages. Their size bounds the final accuracy.
        memory_size: As for `spider_sqn`.
        delta: As for `spider_sqn`. The pair formed at a refresh holds the sample's noise. If the
            loss jumps, raise `delta` and `learning_rate` by the same factor.

    Examples:
        >>> opt = sq.online_spider_sqn(0.05, refresh_period=32, refresh_batches=32)
    """
    step = optax.chain(scale_by_sdlbfgs(memory_size, delta), _descend(learning_rate))
    return online_spider(step, refresh_period, refresh_batches)


@_method
def online_spider_sqn_m(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    refresh_batches: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`online_spider_sqn` with the momentum of `spider_sqn_m`."""
    step = optax.chain(
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.diminishing),
    )
    return online_spider(step, refresh_period, refresh_batches)


@_method
def online_spider_sqn_mer(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    refresh_batches: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`online_spider_sqn` with the momentum of `spider_sqn_mer`."""
    step = optax.chain(
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_restart(refresh_period)),
    )
    return online_spider(step, refresh_period, refresh_batches)


@_method
def online_spider_sqn_med(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    refresh_batches: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`online_spider_sqn` with the momentum of `spider_sqn_med`."""
    step = optax.chain(
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_diminishing(refresh_period)),
    )
    return online_spider(step, refresh_period, refresh_batches)


@_method
def spider_boost(learning_rate: optax.ScalarOrSchedule, refresh_period: ArrayLike) -> Optimizer:
    """SpiderBoost (Wang et al.), a baseline: plain steps along the SPIDER estimate."""
    return of_finite_sum(refresh_period).chain(_descend(learning_rate))


@_method
def spider_med(learning_rate: optax.ScalarOrSchedule, refresh_period: ArrayLike) -> Optimizer:
    """SpiderMED (Zhou et al.), a baseline: `spider_boost` with the momentum of `spider_sqn_med`."""
    return of_finite_sum(refresh_period).chain(
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_diminishing(refresh_period)),
    )


@_method
def sdlbfgs(
    learning_rate: optax.ScalarOrSchedule, memory_size: int = 5, delta: ArrayLike = 1.0
) -> Optimizer:
    """SdLBFGS (Wang et al.), a baseline: batch gradients as they are. Needs `value_fn`."""
    return of_batches(memory_size, delta).chain(_descend(learning_rate))


@_method
def sdlbfgs_vr(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """SdLBFGS-VR (Wang et al.), a baseline: `sdlbfgs` on the SVRG estimate."""
    return of_finite_sum(refresh_period, recursive=False).chain(
        scale_by_sdlbfgs(memory_size, delta, same_batch=True),
        _descend(learning_rate),
    )
