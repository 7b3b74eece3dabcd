import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import FINITE_SUM, build, train

import spidersqn_jax as sq


def trajectory(golden, name, rounded_to=np.float64):
    """The params after each step, then the point to report."""
    start, *data = (
        jnp.asarray(np.array(golden[key], rounded_to).astype(float))
        for key in ("initial_params", "features", "labels")
    )
    opt, batches = build(name, **golden["settings"]), jnp.array(golden["batches"])
    params, state, path = train(opt, sq.losses.sigmoid_svm, start, tuple(data), batches)
    return np.vstack([path, sq.eval_params(state, params)])


@pytest.mark.parametrize("name", FINITE_SUM)
def test_trajectory_matches_an_independent_implementation(shared, name):
    golden = json.loads((shared / "golden.json").read_text())
    run = golden["runs"][name]
    expected = np.vstack([run["params_after_each_step"], run["final_x"]])
    with jax.enable_x64(True):
        np.testing.assert_allclose(trajectory(golden, name), expected, rtol=0, atol=1e-8)
        # Some runs amplify any error: this is what rounding the inputs alone does to them.
        drift = np.abs(trajectory(golden, name, np.float32) - expected).max()
    single = trajectory(golden, name)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=0, atol=1e-5 + 30 * drift)
