"""What holds for every method. It is in float64, so that the comparisons can be tight."""

import functools

import chex
import jax
import numpy as np
import pytest
from problems import (
    BATCHES,
    DATA,
    METHODS,
    REPRESENTATIVES,
    START,
    build,
    draw,
    logistic,
    train,
    train_eagerly,
)

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("x64")
STARTS = np.stack([START, 1 - 3 * START]).astype(float)
LANES = np.stack([BATCHES, draw(48, 12, 8, seed=1)])


def run(name, params, batches):
    params, state, path = train(build(name), logistic, params, DATA, batches)
    return path, sq.eval_params(state, params), state


@functools.cache
def separate_runs(name):
    jitted = jax.jit(functools.partial(run, name))
    return [jitted(*lane) for lane in zip(STARTS, LANES, strict=True)]


def nest(w):
    return {"a": [w[:4].reshape(2, 2), None, w[:0]], "b": {"scalar": w[4], "vector": (w[5:],)}}


def flatten(tree):
    return jax.numpy.concatenate([x.ravel() for x in jax.tree.leaves(tree)])


@pytest.mark.parametrize("name", METHODS)
class TestEveryMethod:
    def test_scan_carries_the_state_and_the_loss_falls(self, name):
        opt = build(name)
        for start, (_, reported, state) in zip(STARTS, separate_runs(name), strict=True):
            assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, opt.init(start))
            assert logistic(reported, DATA) < logistic(start, DATA) - 1e-3

    def test_eager_equals_jitted(self, name):
        _, state, path = train_eagerly(build(name), params=STARTS[0])
        expected_path, _, expected_state = separate_runs(name)[0]
        chex.assert_trees_all_close(path, expected_path, rtol=0, atol=1e-9)
        assert sq.diagnose(state) == sq.diagnose(expected_state)
        assert "Warning" not in sq.diagnose(state)

    @pytest.mark.slow
    def test_vmapped_lanes_of_nested_params_equal_separate_flat_runs(self, name):
        def lane(start, batches):
            path, reported, _ = run(name, nest(start), batches)
            return jax.vmap(flatten)(path), flatten(reported)

        paths, reported = jax.jit(jax.vmap(lane))(STARTS, LANES)
        for i, expected in enumerate(separate_runs(name)):
            chex.assert_trees_all_close((paths[i], reported[i]), expected[:2], rtol=0, atol=1e-9)

    def test_unknown_extra_arguments_are_ignored(self, name):
        opt, start = build(name, refresh_batches=1), STARTS[0]
        value_fn = lambda p: logistic(p, DATA)
        update = functools.partial(
            opt.update, start, opt.init(start), start, value_fn=value_fn, full_value_fn=value_fn
        )
        chex.assert_trees_all_equal(update(anything="else", metrics=start), update())


@pytest.mark.parametrize("name", REPRESENTATIVES)
def test_eager_steps_stop_compiling(name, caplog):
    train_eagerly(build(name), params=STARTS[0], batches=BATCHES[:6])
    with jax.log_compiles():
        train_eagerly(build(name), params=STARTS[0], batches=BATCHES[:6])
    assert "Compiling" not in caplog.text
