"""The named optimizers, each a short chain of the pieces in `transforms`.

The arguments that they share are explained under `spider_sqn` and `online_spider_sqn`.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec

import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, momentum, vectors
from spidersqn_jax.transforms.estimators import spider, svrg
from spidersqn_jax.transforms.momentum import coupled_momentum
from spidersqn_jax.transforms.online import online_spider
from spidersqn_jax.transforms.sdlbfgs import scale_by_sdlbfgs

Optimizer = optax.GradientTransformationExtraArgs
P = ParamSpec("P")


def _interned(factory: Callable[P, Optimizer]) -> Callable[P, Optimizer]:
    """Give equal plain arguments the same optimizer, for which `minimize` compiles only once."""
    cached: Callable[..., Optimizer] = functools.lru_cache(maxsize=256, typed=True)(factory)

    @functools.wraps(factory)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Optimizer:
        plain = all(isinstance(x, int | float) for x in (*args, *kwargs.values()))
        return cached(*args, **kwargs) if plain else factory(*args, **kwargs)

    return wrapper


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


@_interned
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
    return optax.chain(
        spider(refresh_period), scale_by_sdlbfgs(memory_size, delta), _descend(learning_rate)
    )


@_interned
def spider_sqn_m(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`spider_sqn` with momentum that diminishes at every step: alpha_k = 2 / (k + 1)."""
    return optax.chain(
        spider(refresh_period),
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.diminishing),
    )


@_interned
def spider_sqn_mer(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`spider_sqn` with momentum restarted each epoch: alpha_k = 2 / (k mod q + 1)."""
    return optax.chain(
        spider(refresh_period),
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_restart(refresh_period)),
    )


@_interned
def spider_sqn_med(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """`spider_sqn` with momentum diminishing by epoch: alpha_k = 2 / (ceil(k / q) + 1)."""
    return optax.chain(
        spider(refresh_period),
        scale_by_sdlbfgs(memory_size, delta),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_diminishing(refresh_period)),
    )


@_interned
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
        delta: As for `spider_sqn`.

    Examples:
        >>> opt = sq.online_spider_sqn(0.05, refresh_period=32, refresh_batches=32)
    """
    step = optax.chain(scale_by_sdlbfgs(memory_size, delta), _descend(learning_rate))
    return online_spider(step, refresh_period, refresh_batches)


@_interned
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


@_interned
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


@_interned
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


@_interned
def spider_boost(learning_rate: optax.ScalarOrSchedule, refresh_period: ArrayLike) -> Optimizer:
    """SpiderBoost (Wang et al.), a baseline: plain steps along the SPIDER estimate."""
    return optax.chain(spider(refresh_period), _descend(learning_rate))


@_interned
def spider_med(learning_rate: optax.ScalarOrSchedule, refresh_period: ArrayLike) -> Optimizer:
    """SpiderMED (Zhou et al.), a baseline: `spider_boost` with the momentum of `spider_sqn_med`."""
    return optax.chain(
        spider(refresh_period),
        _descend(learning_rate),
        coupled_momentum(momentum.epoch_diminishing(refresh_period)),
    )


@_interned
def sdlbfgs(
    learning_rate: optax.ScalarOrSchedule, memory_size: int = 5, delta: ArrayLike = 1.0
) -> Optimizer:
    """SdLBFGS (Wang et al.), a baseline: batch gradients as they are. Needs `value_fn`."""
    return optax.chain(
        scale_by_sdlbfgs(memory_size, delta, same_batch=True), _descend(learning_rate)
    )


@_interned
def sdlbfgs_vr(
    learning_rate: optax.ScalarOrSchedule,
    refresh_period: ArrayLike,
    memory_size: int = 5,
    delta: ArrayLike = 1.0,
) -> Optimizer:
    """SdLBFGS-VR (Wang et al.), a baseline: `sdlbfgs` on the SVRG estimate."""
    return optax.chain(
        svrg(refresh_period),
        scale_by_sdlbfgs(memory_size, delta, same_batch=True),
        _descend(learning_rate),
    )
