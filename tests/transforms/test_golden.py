import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import FINITE_SUM, build, train_eagerly

import spidersqn_jax as sq

svm = jax.jit(sq.losses.sigmoid_svm)


@pytest.fixture(scope="module")
def golden(shared):
    return json.loads((shared / "golden.json").read_text())


def errors(golden, name, dtype, loss=svm):
    """The largest error in the params after each step, then in the point to report."""
    start, *data = (
        jnp.array(golden[key], dtype) for key in ("initial_params", "features", "labels")
    )
    opt, run = build(name, **golden["settings"]), golden["runs"][name]
    params, state, path = train_eagerly(opt, loss, start, tuple(data), np.array(golden["batches"]))
    assert path.dtype == dtype
    expected = np.vstack([run["params_after_each_step"], run["final_x"]])
    return np.abs(np.vstack([path, sq.eval_params(state, params)]) - expected).max(axis=1)


@pytest.mark.parametrize("name", FINITE_SUM)
def test_float64_trajectory_matches_an_independent_implementation(golden, name, x64):
    assert errors(golden, name, np.float64).max() < 1e-8


@pytest.mark.parametrize("name", FINITE_SUM)
def test_float32_trajectory_is_close(golden, name):
    # A pair's y is a small difference of float32 gradients, which costs about two digits.
    bound = np.full(25, 1e-4)
    if name == "spider_sqn_mer":
        bound[20:] = 0.05  # see the next test
    np.testing.assert_array_less(errors(golden, name, np.float32), bound)


def test_the_last_epoch_of_mer_amplifies_any_error_in_the_gradients(golden, x64):
    """Even with the optimizer in float64, so no float32 implementation could stay closer."""
    rounded = jax.jit(lambda *args: svm(*jax.tree.map(jnp.float32, args)))
    error = errors(golden, "spider_sqn_mer", np.float64, rounded)
    assert error[20:].max() > 300 * error[:20].max()
