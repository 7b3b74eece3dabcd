"""Dropout and donation. Flax and Equinox are trained in test_recipes.py."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import BATCHES, DATA, METHODS, START, build, least_logistic, logistic

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("optimized")


@jax.jit
def noisy(params, batch, key):
    """Its gradient's noise does not depend on the params, so one key cancels it exactly."""
    return jnp.sum((params - 1) ** 2) / 2 + params @ jax.random.normal(key, (6,))


def dropped(params, batch, key):
    x, y = batch
    return logistic(params, (x * jax.random.bernoulli(key, 0.9, x.shape) / 0.9, y))


@pytest.mark.slow
def test_prepare_step_gives_both_gradients_of_a_step_one_key():
    opt, errors = sq.spider(refresh_period=10), []
    state = opt.init(START)
    for k in range(4):
        params = START + k
        grads, extra = sq.prepare_step(noisy, params, DATA, DATA, key=jax.random.key(k))
        estimate, state = opt.update(grads, state, params, **extra)
        errors.append(estimate - (params - 1))
    np.testing.assert_allclose(errors[1:], [errors[0]] * 3, atol=1e-5)


@pytest.mark.slow
def test_minimize_gives_both_gradients_of_a_step_one_key():
    # The refresh's noise shifts the minimum. Exact steps reach it before the next refresh.
    opt = sq.spider_boost(0.5, refresh_period=30)
    result = sq.minimize(noisy, START, DATA, optimizer=opt, batch_size=8)
    assert result.status == sq.Status.CONVERGED
    assert len(result.history.value) == 2


@pytest.mark.slow
def test_minimize_trains_with_dropout_by_default():
    result = sq.minimize(dropped, START, DATA, batch_size=4)
    assert result.status == sq.Status.CONVERGED
    assert logistic(result.params, DATA) < least_logistic() + 0.05
    assert "Warning" not in sq.diagnose(result.state)


@pytest.mark.parametrize("name", METHODS)
def test_a_new_state_shares_no_buffer_so_it_can_be_donated(name):
    params = jnp.array(START)
    leaves = jax.tree.leaves((params, build(name).init(params)))
    assert len({x.unsafe_buffer_pointer() for x in leaves}) == len(leaves)


@pytest.mark.slow
def test_an_online_step_takes_donated_buffers_again_and_again():
    opt = build("online_spider_sqn")

    def step(params, state, batch):
        grads, extra = sq.prepare_step(logistic, params, batch)
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    donating = jax.jit(step, donate_argnums=(0, 1))
    first = carry = jnp.array(START), opt.init(START)
    expected = START, opt.init(START)
    for rows in BATCHES[:6]:
        batch = DATA[0][rows], DATA[1][rows]
        carry, expected = donating(*carry, batch), step(*expected, batch)
    assert first[0].is_deleted()
    np.testing.assert_allclose(carry[0], expected[0], atol=1e-4)
