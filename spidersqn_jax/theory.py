"""The settings under which the paper's theorems hold.

They are safe for the worst case, and slow in practice. The shared arguments are explained under
`descent_constant`. Everything here takes and returns plain numbers.
"""

import math
from typing import NamedTuple

from spidersqn_jax.transforms import arguments

__all__ = ["Settings", "descent_constant", "finite_sum", "online", "step_size"]


class Settings(NamedTuple):
    """What a theorem prescribes.

    Attributes:
        learning_rate: The result of `step_size`.
        batch_size: Examples in a step.
        refresh_period: Steps from one refresh to the next.
        sample_size: The least number of examples in a refresh: for a finite sum, all of them.
        refresh_batches: The batches that make up such a sample, for the online methods.
    """

    learning_rate: float
    batch_size: int
    refresh_period: int
    sample_size: int
    refresh_batches: int


def descent_constant(
    learning_rate: float,
    smoothness: float,
    eigenvalues: tuple[float, float] = (1.0, 1.0),
    *,
    momentum: bool = False,
) -> float:
    """The c in E f(x_K) <= f(x_0) - c sum_k E |v_k|^2. The theorems need it to be positive.

        plain:     eta lo / 2 - L eta^2 hi^2 / 2 - L^2 eta^3 hi^3 / 2
        momentum:  eta lo / 2 - 3 L eta^2 hi^2 - 3 L^2 eta^3 hi^3

    It holds when the batch size is at least the refresh period.

    Args:
        learning_rate: eta.
        smoothness: L, a Lipschitz constant of the gradient of every single example's loss.
        eigenvalues: (lo, hi), bounds on the eigenvalues of every inverse Hessian estimate H.
            The default is H = I, as in `spider_boost` and `spider_med`.
        momentum: Whether the method has one of the momentum schemes.

    Examples:
        >>> sq.theory.descent_constant(0.5, smoothness=1.0)
        0.0625
    """
    arguments.check_positive("learning_rate", learning_rate)
    lo, hi = _check(smoothness, eigenvalues)
    u = smoothness * learning_rate * hi
    return float(learning_rate * (lo / 2 - _weight(momentum) * hi * (u + u * u)))


def step_size(
    smoothness: float, eigenvalues: tuple[float, float] = (1.0, 1.0), *, momentum: bool = False
) -> float:
    """The learning rate with the greatest `descent_constant`.

    It replaces the step sizes that the paper prints, whose constant need not be positive.

    Examples:
        >>> round(sq.theory.step_size(smoothness=1.0), 4)
        0.3333
    """
    lo, hi = _check(smoothness, eigenvalues)
    w, ratio = _weight(momentum), lo / hi
    # The positive root of ratio / 2 - 2 w u - 3 w u^2, in the form that does not cancel.
    u = ratio / 2 / (w + math.sqrt(w * w + 1.5 * w * ratio))
    return float(u / (smoothness * hi))


def finite_sum(
    rows: int,
    smoothness: float,
    eigenvalues: tuple[float, float] = (1.0, 1.0),
    *,
    momentum: bool = False,
) -> Settings:
    """Settings that reach a gradient norm of eps in O(rows + sqrt(rows) / eps^2) evaluations.

    The batch size and the refresh period are sqrt(rows), rounded up.

    Examples:
        >>> settings = sq.theory.finite_sum(10_000, smoothness=2.0)
        >>> settings.batch_size, settings.refresh_period
        (100, 100)
        >>> opt = sq.spider_boost(settings.learning_rate, settings.refresh_period)
    """
    arguments.check_number("rows", rows, lambda x: x >= 1 and x % 1 == 0, "a positive whole number")
    return _settings(step_size(smoothness, eigenvalues, momentum=momentum), int(rows))


def online(
    tol: float,
    variance: float,
    smoothness: float,
    eigenvalues: tuple[float, float] = (1.0, 1.0),
    *,
    momentum: bool = False,
) -> Settings:
    """Settings that reach a gradient norm of `tol` on a stream in O(1 / tol^3) evaluations.

    With c the descent constant, the sample size is variance / tol^2 times

        plain:     2 (2 + (eta hi + L^2 eta^3 hi^3) / c)
        momentum:  4 (1 + eta / c)

    The batch size and the refresh period are its square root, rounded up.

    Args:
        tol: The expected gradient norm to reach.
        variance: A bound on E |g_i - g|^2, for the gradient g_i of a single example.
        smoothness: As for `descent_constant`.
        eigenvalues: As for `descent_constant`.
        momentum: As for `descent_constant`.

    Examples:
        >>> settings = sq.theory.online(tol=0.03, variance=1.0, smoothness=1.0)
        >>> settings.sample_size, settings.batch_size, settings.refresh_batches
        (13334, 116, 115)
    """
    arguments.check_positive("tol", tol)
    arguments.check_positive("variance", variance)
    eta = step_size(smoothness, eigenvalues, momentum=momentum)
    c = descent_constant(eta, smoothness, eigenvalues, momentum=momentum)
    step = eta * eigenvalues[1]
    factor = 4 * (1 + eta / c) if momentum else 2 * (2 + step * (1 + (smoothness * step) ** 2) / c)
    size = factor * variance / tol / tol
    if not math.isfinite(size):
        raise ValueError(f"The sample size overflows at tol={tol!r}. Ask for a larger tol.")
    return _settings(eta, max(1, math.ceil(size)))


def _settings(learning_rate: float, sample_size: int) -> Settings:
    root = math.isqrt(sample_size - 1) + 1
    return Settings(learning_rate, root, root, sample_size, -(-sample_size // root))


def _weight(momentum: bool) -> float:
    return 3.0 if momentum else 0.5


def _check(smoothness: float, eigenvalues: tuple[float, float]) -> tuple[float, float]:
    arguments.check_positive("smoothness", smoothness)
    wanted = f"eigenvalues must be a pair (lo, hi) with 0 < lo <= hi, but got {eigenvalues!r}."
    try:
        lo, hi = map(float, eigenvalues)
    except (TypeError, ValueError):
        raise TypeError(wanted) from None
    if not 0 < lo <= hi < math.inf:
        raise ValueError(wanted)
    return lo, hi
