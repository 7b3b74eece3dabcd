import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import spidersqn_jax as sq
from spidersqn_jax import theory

CASES = [(1.0, 1.0, 1.0), (7.0, 0.2, 3.0), (0.01, 5.0, 400.0)]
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(36, 3)).astype(np.float32)
FEATURES /= np.linalg.norm(FEATURES, axis=1, keepdims=True)
DATA = jnp.array(FEATURES), jnp.array(RNG.normal(size=36), jnp.float32)
# robust_regression has a second derivative of at most 1, and the rows have length 1.
loss, SMOOTHNESS = sq.losses.robust_regression, 1.0


def printed_constant(eta, L, lo, hi, momentum):
    if momentum:
        return eta * (lo / 2 - 3 * L * eta * hi**2 - 3 * L**2 * eta**2 * hi**3)
    return eta * lo / 2 - L * eta**2 * hi**2 / 2 - L**2 * eta**3 * hi**3 / 2


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize(("L", "lo", "hi"), CASES)
def test_the_step_size_maximises_the_papers_constant(L, lo, hi, momentum):
    eta = theory.step_size(L, (lo, hi), momentum=momentum)
    best = scipy.optimize.minimize_scalar(
        lambda x: -printed_constant(x, L, lo, hi, momentum),
        bounds=(0, 1 / (L * hi)),
        options={"xatol": 1e-12},
    )
    assert eta == pytest.approx(best.x, rel=1e-5)
    constant = theory.descent_constant(eta, L, (lo, hi), momentum=momentum)
    assert constant == pytest.approx(-best.fun) and constant > 0


def test_the_printed_step_sizes_prove_no_descent():
    assert theory.descent_constant((1 + 5**0.5) / 2, 1.0) < 0
    assert theory.descent_constant(1 / (3 + 15**0.5), 1.0, momentum=True) == pytest.approx(0)


@pytest.mark.parametrize(("rows", "root"), [(1, 1), (100, 10), (101, 11), (10**18 + 1, 10**9 + 1)])
def test_a_finite_sum_takes_the_square_root(rows, root):
    settings = theory.finite_sum(rows, 2.0, (0.5, 1.0), momentum=True)
    assert (settings.batch_size, settings.refresh_period) == (root, root)
    assert settings.learning_rate == theory.step_size(2.0, (0.5, 1.0), momentum=True)


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize(("L", "lo", "hi"), CASES)
def test_the_online_sample_is_the_theorems(L, lo, hi, momentum):
    eta, batch, period, sample, batches = theory.online(0.01, 3.0, L, (lo, hi), momentum=momentum)
    c = printed_constant(eta, L, lo, hi, momentum)
    factor = 4 * (1 + eta / c) if momentum else 2 * (eta * hi / c + 2 + L**2 * eta**3 * hi**3 / c)
    assert sample == pytest.approx(factor * 3.0 / 0.01**2, abs=1.001)
    assert period == batch and (batch - 1) ** 2 < sample <= batch**2
    assert (batches - 1) * batch < sample <= batches * batch


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.step_size(0), "smoothness"),
        (lambda: theory.step_size(1, (2, 1)), "lo <= hi"),
        (lambda: theory.step_size(1, (np.nan, 1)), "lo <= hi"),
        (lambda: theory.step_size(1, 1.0), "pair"),
        (lambda: theory.descent_constant(-1, 1), "learning_rate"),
        (lambda: theory.finite_sum(2.5, 1), "rows"),
        (lambda: theory.online(0, 1, 1), "tol"),
        (lambda: theory.online(1e-200, 1, 1), "larger tol"),
        (lambda: theory.online(0.1, np.inf, 1), "variance"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.fixture(scope="module", params=[False, True], ids=["spider_boost", "spider_med"])
def trajectories(request):
    """Means over 2,000 runs of three epochs at the prescribed settings, where H = I."""
    settings = theory.finite_sum(36, SMOOTHNESS, momentum=request.param)
    method = sq.spider_med if request.param else sq.spider_boost
    opt = method(settings.learning_rate, settings.refresh_period)
    start = jnp.array([1.0, -1.0, 0.5])

    def step(carry, indices):
        params, state = carry
        batch = jax.tree.map(lambda x: x[indices], DATA)
        grads, extra = sq.prepare_step(loss, params, batch, DATA)
        updates, state = opt.update(grads, state, params, **extra)
        estimate, moved = state[0].estimate, params + updates
        return (moved, state), {
            "estimate": jnp.sum(estimate**2),
            "error": jnp.sum((estimate - jax.grad(loss)(params, DATA)) ** 2),
            "step": jnp.sum(updates**2),
            "descent": loss(start, DATA) - loss(sq.eval_params(state, moved), DATA),
        }

    shape = 2000, 3 * settings.refresh_period, settings.batch_size
    run = lambda indices: jax.lax.scan(step, (start, opt.init(start)), indices)[1]
    traces = jax.jit(jax.vmap(run))(np.random.default_rng(1).integers(36, size=shape))
    return settings, request.param, {key: np.mean(np.array(x), 0) for key, x in traces.items()}


def test_the_loss_falls_by_at_least_the_descent_constant(trajectories):
    settings, momentum, mean = trajectories
    constant = theory.descent_constant(settings.learning_rate, SMOOTHNESS, momentum=momentum)
    ratio = mean["descent"] / (constant * np.cumsum(mean["estimate"]))
    assert np.all((ratio >= 1) & (ratio < 15))


def test_the_estimators_variance_is_within_the_spider_bound(trajectories):
    settings, _, mean = trajectories
    error, step = (mean[key].reshape(3, -1) for key in ("error", "step"))
    bound = SMOOTHNESS**2 / settings.batch_size * np.cumsum(step, axis=1)[:, :-1]
    assert np.all(error[:, 0] < 1e-12)
    assert np.all((error[:, 1:] <= bound) & (error[:, 1:] > 0.01 * bound))
