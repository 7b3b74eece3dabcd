import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import BATCHES, DATA, START, build, draw, logistic, logistic_gradient, train_eagerly

import spidersqn_jax as sq

UNPAIRED = "Most likely value_fn uses another batch or random key"
SUMMED = "Most likely the batch loss is a sum"
ESTIMATORS = ["spider_sqn", "sdlbfgs_vr", "online_spider_sqn", "auto_spider_sqn"]


def on(rows, loss=logistic):
    return lambda p: loss(p, (DATA[0][rows], DATA[1][rows]))


def warnings(opt, source=on, value_fn=on, full=logistic, params=START, batches=BATCHES[:10]):
    """The warnings after a run, in which `source(rows)` is the function that gives the grads."""
    state = opt.init(params)
    for rows in batches:
        extra = {"value_fn": value_fn(rows), "full_value_fn": on(slice(None), full)}
        grads = jax.grad(source(rows))(params)
        updates, state = opt.update(grads, state, params, batch_fraction=1 / 6, **extra)
        params = optax.apply_updates(params, updates)
    return [line for line in sq.diagnose(state).splitlines() if line.startswith("Warning")]


def with_dropout(seed):
    def source(rows):
        keep = np.random.default_rng([seed, *rows]).random((len(rows), 6)) < 0.9
        return lambda p: logistic(p, (DATA[0][rows] * keep, DATA[1][rows]))

    return source


@pytest.mark.parametrize("name", ESTIMATORS)
class TestMisuse:
    @pytest.mark.parametrize(
        "first", [optax.add_decayed_weights(1e-4), optax.clip_by_global_norm(0.1)]
    )
    def test_is_not_a_transform_before_the_estimator(self, name, first):
        assert not warnings(optax.chain(first, build(name)))

    def test_another_batch(self, name):
        (warning,) = warnings(build(name), value_fn=lambda rows: on(47 - rows))
        assert UNPAIRED in warning

    def test_another_key(self, name):
        (warning,) = warnings(build(name), with_dropout(0), with_dropout(1))
        assert UNPAIRED in warning
        assert not warnings(build(name), with_dropout(0), with_dropout(0))


@pytest.mark.parametrize("name", ["spider_sqn", "sdlbfgs_vr", "auto_spider_sqn"])
def test_a_batch_loss_that_is_a_sum(name):
    summed = lambda rows: on(rows, lambda p, batch: len(rows) * logistic(p, batch))
    (warning,) = warnings(build(name), summed, summed)
    assert SUMMED in warning


class TestNoFalseAlarm:
    OPT = sq.spider_boost(0.01, refresh_period=1)

    def test_with_batches_of_one_row(self):
        assert not warnings(self.OPT, params=5 * START, batches=draw(48, 20, 1))

    @pytest.mark.parametrize("seed", range(4))
    def test_with_a_loss_of_either_sign_whose_mean_is_near_zero(self, seed):
        level = logistic(START, DATA) - 1e-4
        loss = lambda p, batch: logistic(p, batch) - level
        source, opt = lambda rows: on(rows, loss), sq.spider_boost(1e-6, refresh_period=1)
        assert not warnings(opt, source, source, loss, batches=draw(48, 10, 8, seed))

    def test_when_the_two_gradients_are_rounded_differently_in_bfloat16(self):
        rounded = lambda rows: lambda p: on(rows)(p.astype(jnp.bfloat16).astype(jnp.float32))
        assert not warnings(self.OPT, rounded, params=jnp.array(START))

    def test_at_a_solution_where_the_gradients_are_all_rounding_error(self):
        targets = DATA[0].astype(float) @ START
        by_product = lambda r: lambda p: jnp.mean((DATA[0][r] @ p - targets[r]) ** 2)
        by_sum = lambda r: lambda p: jnp.mean(((DATA[0][r] * p)[:, ::-1].sum(1) - targets[r]) ** 2)
        assert not warnings(self.OPT, by_product, by_sum, lambda p, _: by_sum(slice(None))(p))


def test_the_estimators_error_is_that_of_the_last_refresh():
    _, state, path = train_eagerly(sq.spider_boost(0.5, 2), batches=BATCHES[:3])
    points = [START, *path[:2]]
    estimate = logistic_gradient(START) + sum(
        logistic_gradient(points[k], BATCHES[k]) - logistic_gradient(points[k - 1], BATCHES[k])
        for k in (1, 2)
    )
    exact = logistic_gradient(points[2])
    error = np.linalg.norm(estimate - exact) / np.linalg.norm(exact)
    assert f"Refreshes: 2.\nEstimator error at the last refresh: {error:.2g} " in sq.diagnose(state)


@pytest.mark.parametrize("name", [*ESTIMATORS, "sdlbfgs"])
@pytest.mark.parametrize("steps", [2, 10])
def test_a_run_on_nan_is_not_reported_as_healthy(name, steps):
    data = DATA[0] * np.nan, DATA[1]
    state = train_eagerly(build(name), data=data, batches=BATCHES[:steps])[1]
    assert re.search("Warning: .* not finite", sq.diagnose(state))


def test_states_that_cannot_be_described():
    assert "nothing to report" in sq.diagnose(optax.adam(0.1).init(START))
    for opt in (build("spider_sqn"), build("auto_spider_sqn")):
        with pytest.raises(ValueError, match="pick a lane"):
            sq.diagnose(jax.eval_shape(jax.vmap(opt.init), np.stack([START, START])))
        with pytest.raises(ValueError, match="outside jit"):
            jax.eval_shape(lambda p: sq.diagnose(opt.init(p)), START)
