"""Programs written against release 0.1.0 keep working, and what they stored opens and goes on."""

import json
import pickle
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.optimize
import stored
from stored import LOSS, START, X, Y

import spidersqn_jax as sq

RELEASE = Path(__file__).parents[1] / "fixtures" / "0.1.0"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())


@pytest.fixture(scope="module")
def least():
    def loss(w):
        return np.mean(np.logaddexp(0, -Y * (X @ w))) + 1e-3 * np.sum(w**2 / (1 + w**2))

    return scipy.optimize.minimize(loss, np.zeros(3)).fun


@pytest.mark.parametrize("name", INTERFACE)
def test_a_call_that_worked_still_binds_alike(name):
    then, now = INTERFACE[name], stored.interface()[name]
    if isinstance(then, dict):
        assert then.items() <= now.items()
    elif all(isinstance(field, str) for field in then):
        assert now == then
    else:
        positional = [p for p in then if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional
        # CHANGELOG.md announces the one default that has changed.
        then = [[*p[:2], "None"] if (name, p[0]) == ("minimize", "tol") else p for p in then]
        assert all(p in now for p in then)
        assert all(p[2] != "required" for p in now if p not in then)


def test_a_pickled_result_goes_on(least):
    old = pickle.loads((RELEASE / "results.pickle").read_bytes())["minimize"]
    params, value, _, passes, status, history, state = old
    assert status is sq.Status.MAX_PASSES
    assert history.passes[-1] == passes
    assert value == pytest.approx(float(LOSS(params, (X, Y))), rel=1e-6)
    assert f"Refreshes: {len(history.value)}." in sq.diagnose(state)
    result = sq.minimize(LOSS, params, (X, Y), state=state)
    assert result.status is sq.Status.CONVERGED
    assert result.value == pytest.approx(least, abs=1e-6)


def test_a_pickled_result_of_a_stream_goes_on(least):
    old = pickle.loads((RELEASE / "results.pickle").read_bytes())["minimize_stream"]
    assert (old.batches, old.skipped) == (stored.SAVED_STEPS, 0)
    result = sq.minimize_stream(LOSS, old.params, stored.batches(old.batches, 40), state=old.state)
    assert result.state.pool.batches == 40
    assert LOSS(result.params, (X, Y)) < least + 1e-3


@pytest.mark.parametrize("name", stored.OPTIMIZERS)
def test_a_state_saved_with_orbax_goes_on(name, least):
    opt = stored.OPTIMIZERS[name]
    with ocp.StandardCheckpointer() as orbax:
        saved = orbax.restore(RELEASE / name, {"params": START, "state": opt.init(START)})
    assert LOSS(saved["params"], (X, Y)) > least + 1e-3
    params, state = stored.own_loop(opt, saved["params"], saved["state"], stored.SAVED_STEPS, 40)
    assert LOSS(sq.eval_params(state, params), (X, Y)) < least + 1e-3


def test_fit_writes_the_arrays_that_it_wrote(tmp_path):
    with np.load(RELEASE / "weights.npz") as then, np.load(stored.fit_command(tmp_path)) as now:
        assert now.files == then.files
        for name in then.files:
            assert now[name].dtype == then[name].dtype
            if name == "weights":
                np.testing.assert_allclose(now[name], then[name], atol=5e-3)
            else:
                np.testing.assert_array_equal(now[name], then[name])
