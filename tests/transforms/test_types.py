import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import (
    BATCHES,
    DATA,
    METHODS,
    REPRESENTATIVES,
    START,
    build,
    least_logistic,
    logistic,
    train_eagerly,
)

import spidersqn_jax as sq


def awkward():
    return {
        "bfloat16": jnp.array(START[:2], jnp.bfloat16),
        "empty": jnp.zeros((0, 3), jnp.float32),
        "float16": jnp.array(START[2], jnp.float16),
        "float32": jnp.array(START[3:4]).reshape(1, 1),
        "numpy": np.array([0.25]),
        "python": 0.5,
    }


def widened(params, batch):
    return logistic(jax.tree.map(jnp.float32, params), batch)


def layout(tree):
    return jax.tree.map(lambda x: (jnp.shape(x), jnp.result_type(x)), tree)


def update(opt, state, params):
    grads, extra = sq.prepare_step(widened, params, (DATA[0][:8], DATA[1][:8]), DATA)
    return opt.update(grads, state, params, **extra)


@pytest.mark.parametrize("name", REPRESENTATIVES)
@pytest.mark.parametrize(
    ("make", "wide", "rate"),
    [
        pytest.param(lambda: START, True, np.float64(0.1), id="float32 under x64"),
        pytest.param(lambda: START.astype(jnp.bfloat16), False, 1, id="bfloat16, int rate"),
        pytest.param(lambda: START.astype(np.float16), True, lambda k: 1 / (k + 1), id="float16"),
        pytest.param(awkward, True, np.array(0.1), id="mixed"),
    ],
)
def test_the_state_keeps_its_types_and_updates_have_the_params(name, make, wide, rate):
    with jax.enable_x64(wide), jax.numpy_rank_promotion("raise"):
        opt, params = build(name, learning_rate=rate, delta=np.float64(0.5)), make()
        state = jax.eval_shape(opt.init, params)
        updates, new = jax.eval_shape(lambda state: update(opt, state, params), state)
        assert layout(updates) == layout(params)
        assert layout(jax.eval_shape(sq.eval_params, new, params)) == layout(params)
        assert layout(new) == layout(state)
        floats = [x.dtype for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.floating)]
        assert set(map(str, floats)) == {"float32", *["float64"] * (make is awkward)}


@pytest.mark.slow
def test_minimize_trains_an_awkward_tree():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans():
        result = sq.minimize(widened, awkward(), DATA, batch_size=4)
    assert layout(result.params) == layout(awkward())
    assert result.value < least_logistic() + 2e-3
    assert "Warning" not in sq.diagnose(result.state)


def test_the_estimate_keeps_changes_too_small_for_bfloat16():
    opt, params = sq.spider(refresh_period=100), jnp.zeros((), jnp.bfloat16)
    state, loss = opt.init(params), lambda p: p**2 / 2
    for k in range(33):
        params = jnp.bfloat16(k / 1024)
        estimate, state = opt.update(
            params, state, params, value_fn=loss, full_value_fn=lambda p: loss(p) + p
        )
    assert estimate == 1 + 32 / 1024


def test_an_int_learning_rate_on_a_python_scalar():
    opt = sq.spider_sqn(learning_rate=1, refresh_period=2)
    loss = lambda p, batch: 2 * (p - 3.0) ** 2
    assert train_eagerly(opt, loss, 0.0, batches=BATCHES[:2])[0] == pytest.approx(3)


@pytest.mark.parametrize("name", REPRESENTATIVES)
@pytest.mark.parametrize("case", ["ordinary", "at the minimum", "undefined at zero"])
def test_no_operation_of_a_healthy_run_makes_a_nan(name, case):
    """Eager, so that every operation is checked, and not only the step's results."""
    loss, start = {
        "ordinary": (logistic, START),
        "at the minimum": (lambda p, batch: jnp.sum(p**2), 0 * START),
        "undefined at zero": (lambda p, batch: logistic(p / jnp.linalg.norm(p), batch), START),
    }[case]
    with jax.debug_nans():
        params = train_eagerly(build(name), loss, start, batches=BATCHES[:6])[0]
    assert loss(params, DATA) <= loss(start, DATA)


@pytest.mark.parametrize(
    ("leaf", "remedy"),
    [(np.arange(2), "Cast it"), (1, "Cast it"), (len, "keep it out")],
)
def test_leaves_that_are_not_floats_are_named(leaf, remedy):
    params, message = {"fine": START, "odd": leaf}, rf"params\['odd'\].*{remedy}"
    for name in METHODS:
        with pytest.raises(TypeError, match=message):
            build(name).init(params)
    with pytest.raises(TypeError, match=message):
        sq.minimize(logistic, params, DATA, optimizer=optax.sgd(0.1))
    with pytest.raises(TypeError, match=message):
        sq.prepare_step(logistic, params, DATA)
