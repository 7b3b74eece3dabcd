import inspect

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import DATA, METHODS, ONLINE, START, build, logistic, logistic_gradient

import spidersqn_jax as sq

X, Y = DATA
SGD = optax.sgd(1.0)
REFUSED = {
    "learning_rate": [-0.1, np.nan, np.inf, "0.1", None, [0.1, 0.2]],
    "refresh_period": [0, -1, 2.5, np.inf, 2**31, True, None],
    "refresh_batches": [0, -1, 2.5, "2"],
    "memory_size": [0, -1, 2.5, None],
    "delta": [0, -1.0, np.nan, np.inf, 1j, jnp.zeros(())],
    "bounds": [1.0, (0, 1, 2), "positive"],
    "l1": [-0.1, np.nan, -np.inf],
    "penalty": [0.1, abs],
    "measure_curvature": ["yes", None, 1],
}


@pytest.mark.parametrize("name", METHODS)
def test_bad_settings_are_refused_by_name(name):
    for setting in inspect.signature(getattr(sq, name)).parameters:
        for value in REFUSED[setting]:
            with pytest.raises((ValueError, TypeError), match=f"{setting} must be"):
                build(name, **{setting: value}).init(START)


def test_bad_settings_of_momentum_are_refused_by_name():
    with pytest.raises(TypeError, match="schedule must be a function"):
        sq.coupled_momentum(0.9)
    with pytest.raises(ValueError, match=r"boost must be a number in \[0, 1\]"):
        sq.coupled_momentum(lambda k: 0.5, boost=2)


@pytest.mark.parametrize("name", METHODS)
def test_a_missing_argument_of_update_is_named_with_how_to_pass_it(name):
    opt, value_fn = build(name), lambda p: logistic(p, DATA)
    needed = {"params": START, "value_fn": value_fn}
    if name not in [*ONLINE, "sdlbfgs"]:
        needed["full_value_fn"] = value_fn
    for missing in needed:
        given = {k: v for k, v in needed.items() if k != missing}
        with pytest.raises(ValueError, match=f"needs {missing}: (pass|call)"):
            opt.update(START, opt.init(START), **given)
        if missing != "params":
            with pytest.raises(TypeError, match=f"^{missing} must be a function.*lambda"):
                opt.update(START, opt.init(START), **given, **{missing: value_fn(START)})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, Y[:-1]), r"same number of rows.*data\[0\]': 48.*data\[1\]': 47"),
        ((X[:0], Y[:0]), "data has no rows"),
        ((), "data has no rows"),
        ((X, 1.0), r"data\[1\] is a scalar"),
        ((X, Y.astype(str)), r"data\[1\] has dtype.*Encode"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sq.minimize(logistic, START, data)
    with pytest.raises((ValueError, TypeError), match=message):
        sq.prepare_step(logistic, START, DATA, data)


@pytest.mark.parametrize(
    ("loss", "remedy"),
    [
        (lambda p, b: b[0] @ p, "Return the mean"),
        (lambda p, b: p[:1], "Return the mean"),
        (lambda p, b: (p[0], {}), "pass has_aux=True"),
        (lambda p, b: None, "Return the mean"),
    ],
    ids=["per example", "one entry", "with aux", "no return"],
)
def test_a_loss_that_is_not_a_scalar_is_refused(loss, remedy):
    opt, value_fn = build("spider_sqn"), lambda p: loss(p, DATA)
    for call in [
        lambda: sq.minimize(loss, START, DATA),
        lambda: sq.prepare_step(loss, START, DATA),
        lambda: opt.update(
            START, opt.init(START), START, value_fn=value_fn, full_value_fn=value_fn
        ),
    ]:
        with pytest.raises(TypeError, match=f"loss_fn.*scalar.*{remedy}"):
            call()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("batch_size", 0),
        ("batch_size", 0.5),
        ("chunk_size", -1),
        ("max_passes", 0),
        ("tol", np.nan),
        ("key", 0),
        ("optimizer", sq.spider_sqn),
    ],
)
def test_bad_arguments_of_minimize_are_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name} must be"):
        sq.minimize(logistic, START, DATA, **{name: value})


def test_prepare_step_wants_a_key_just_when_the_loss_does():
    with pytest.raises(TypeError, match="Pass key"):
        sq.prepare_step(lambda p, batch, key: logistic(p, batch), START, DATA)
    with pytest.raises(TypeError, match="Pass key"):
        sq.prepare_step(logistic, START, DATA, key=0)


@pytest.mark.parametrize("optimizer", [None, SGD], ids=["default", "sgd"])
class TestWithABatchLargerThanTheData:
    """These share a compiled program."""

    def test_it_just_works(self, optimizer):
        result = sq.minimize(logistic, START, DATA, optimizer=optimizer, batch_size=1000)
        assert result.status == sq.Status.CONVERGED
        assert np.linalg.norm(logistic_gradient(np.array(result.params))) < 1.01e-4

    @pytest.mark.parametrize("where", range(3), ids=["start", "features", "labels"])
    def test_a_nan_gives_non_finite_at_once(self, optimizer, where):
        start, *data = arrays = [START.copy(), X.copy(), Y.copy()]
        arrays[where].flat[-1] = np.nan
        result = sq.minimize(logistic, start, tuple(data), optimizer=optimizer, batch_size=1000)
        assert result.status == sq.Status.NON_FINITE
        assert result.passes == 1
        np.testing.assert_array_equal(result.params, start)


@pytest.mark.parametrize("status", sq.Status)
def test_every_status_says_what_to_try(status):
    assert "try " in status.message.lower()
