import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import (
    BATCHES,
    DATA,
    REPRESENTATIVES,
    START,
    build,
    logistic,
    logistic_gradient,
    sdlbfgs_matrix,
    step_fn,
    train,
    train_eagerly,
)

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("x64")
W = START.astype(float)


def path(opt, loss=logistic, batches=BATCHES[:6]):
    return train_eagerly(opt, loss, W, DATA, batches)[2]


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def prepared_run(opt, loss, params):
    state = opt.init(params)
    for rows in BATCHES[:6]:
        grads, extra = sq.prepare_step(loss, params, (DATA[0][rows], DATA[1][rows]), DATA)
        updates, state = opt.update(grads, state, params, **extra)
        params = optax.apply_updates(params, updates)
    return sq.eval_params(state, params), state


def test_weight_decay_after_the_estimator_equals_a_penalty_in_the_loss():
    decay = optax.add_decayed_weights(0.2)
    opt = optax.chain(sq.spider(4), decay, sq.scale_by_sdlbfgs(3, 0.5), optax.scale(-0.05))
    penalised = lambda p, batch: logistic(p, batch) + 0.1 * p @ p
    assert_same(path(opt), path(build("spider_sqn"), penalised))


def test_clipping_after_sdlbfgs_shortens_the_steps_and_keeps_the_pairs_true():
    clip = optax.clip_by_global_norm(0.01)
    opt = optax.chain(sq.spider(1), sq.scale_by_sdlbfgs(3, 0.5), clip, optax.scale(-1))
    points = np.vstack([W, path(opt)])
    gradients = [logistic_gradient(w) for w in points[:-1]]
    d = sdlbfgs_matrix(points[:-1], gradients, 3, 0.5) @ gradients[-1]
    assert_same(points[-1] - points[-2], -0.01 * d / np.linalg.norm(d))


def test_a_schedule_sets_each_steps_rate():
    opt = sq.spider_boost(optax.piecewise_constant_schedule(0.5, {3: 0.25}), refresh_period=1)
    points = np.vstack([W, path(opt)])
    for k, rate in enumerate([0.5] * 3 + [0.125] * 3):
        assert_same(points[k + 1], points[k] - rate * logistic_gradient(points[k]))


@pytest.mark.parametrize("name", REPRESENTATIVES)
def test_inject_hyperparams_changes_no_step(name):
    injected = optax.inject_hyperparams(getattr(sq, name), static_args="memory_size")
    opt = build(name, factory=injected)
    assert_same(path(opt), path(build(name)))


def test_an_injected_rate_can_be_changed_between_steps():
    opt = optax.inject_hyperparams(sq.spider_boost)(0.1, refresh_period=1)
    state = optax.tree.set(opt.init(W), learning_rate=0.5)
    params = step_fn(opt, logistic, DATA)((W, state), BATCHES[0])[1]
    assert_same(params, W - 0.5 * logistic_gradient(W))


@pytest.mark.parametrize("name", REPRESENTATIVES)
@pytest.mark.parametrize("wrapper", ["partition", "masked"])
def test_frozen_leaves_act_as_constants_of_the_loss(name, wrapper):
    loss = lambda p, batch: logistic(p["w"] * p["gain"], batch)
    if wrapper == "partition":
        groups = {"w": build(name), "gain": optax.set_to_zero()}
        opt = optax.partition(groups, {"w": "w", "gain": "gain"})
    else:
        opt = optax.chain(
            optax.masked(build(name), {"w": True, "gain": False}),
            optax.masked(optax.set_to_zero(), {"w": False, "gain": True}),
        )
    params, state = prepared_run(opt, loss, {"w": W, "gain": 1.5})
    expected, _ = prepared_run(build(name), lambda w, batch: logistic(w * 1.5, batch), W)
    assert_same(params["w"], expected)
    assert params["gain"] == 1.5
    assert "Warning" not in sq.diagnose(state)


def test_a_value_fn_that_misses_its_frozen_leaves_is_pointed_to_the_helper():
    opt = optax.masked(build("spider_sqn"), {"w": True, "gain": False})
    loss = lambda p, batch: logistic(p["w"] * p["gain"], batch)
    with pytest.raises(ValueError, match="prepare_step"):
        train_eagerly(opt, loss, {"w": jnp.array(W), "gain": 1.5})


def test_apply_if_finite_skips_a_bad_batch_as_if_it_had_not_come():
    opt = optax.apply_if_finite(build("spider_sqn_med"), max_consecutive_errors=1)

    @jax.jit
    def step(params, state, batch):
        grads, extra = sq.prepare_step(logistic, params, batch, DATA)
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    carry = W, opt.init(W)
    for rows in BATCHES[:6]:
        carry = step(*carry, (DATA[0][rows] * np.nan, DATA[1][rows]))
        carry = step(*carry, (DATA[0][rows], DATA[1][rows]))
    assert carry[1].total_notfinite == 6
    assert_same(carry[0], path(build("spider_sqn_med"))[-1])


@pytest.mark.parametrize("name", REPRESENTATIVES)
def test_tree_get_and_set_work_on_the_state(name):
    state = train_eagerly(build(name, refresh_batches=1), params=W, batches=BATCHES[:3])[1]
    assert optax.tree.get(state, "count") == 3
    assert optax.tree.get(optax.tree.set(state, count=7), "count") == 7
    chex.assert_shape(optax.tree.get(state, "estimate"), W.shape)


@pytest.mark.parametrize("source", [optax.identity(), optax.ema(0.5), optax.scale_by_adam()])
def test_sdlbfgs_follows_any_source_of_gradients(source):
    opt = optax.chain(source, sq.scale_by_sdlbfgs(3, 0.5), optax.scale(-0.05))
    points, inputs, state, alone = [W], [], opt.init(W), source.init(W)
    for rows in BATCHES[:6]:
        grads = logistic_gradient(points[-1], rows)
        v, alone = source.update(grads, alone)
        inputs.append(np.array(v))
        updates, state = opt.update(grads, state, points[-1])
        assert_same(updates, -0.05 * sdlbfgs_matrix(points, inputs, 3, 0.5) @ inputs[-1])
        points.append(points[-1] + np.array(updates))


def test_multi_steps_around_sdlbfgs_equals_larger_batches():
    inner = optax.chain(sq.scale_by_sdlbfgs(3, 0.5), optax.scale(-0.05))
    found = train(optax.MultiSteps(inner, 2), logistic, W, DATA, BATCHES)[2]
    expected = path(inner, batches=BATCHES.reshape(6, 16))
    np.testing.assert_allclose(found[1::2], expected, atol=1e-4)  # it accumulates in float32
