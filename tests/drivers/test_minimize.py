import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from problems import classification, rows_seen

import spidersqn_jax as sq

LOSS = sq.losses.nonconvex_logistic
DATA = classification(3000, 8)
START = np.zeros(8, np.float32)


def assert_exact(result, data=DATA):
    value, grad = jax.value_and_grad(LOSS)(result.params, data)
    np.testing.assert_allclose(result.value, value, rtol=1e-5)
    rounding = 1e-6 * np.std(data[0])
    np.testing.assert_allclose(result.grad_norm, np.linalg.norm(grad), rtol=1e-3, atol=rounding)


def test_default_reaches_the_minimum_that_scipy_finds():
    evaluate = jax.jit(jax.value_and_grad(LOSS))
    peer = scipy.optimize.minimize(evaluate, START, (DATA,), "L-BFGS-B", jac=True)
    result = sq.minimize(LOSS, START, DATA)
    assert result.status is sq.Status.CONVERGED
    assert result.grad_norm <= 1e-4
    assert result.value == pytest.approx(peer.fun, abs=1e-5)
    assert_exact(result)
    passes, values, norms = result.history
    assert values[0] == pytest.approx(np.log(2))
    assert (passes[-1], values[-1], norms[-1]) == (result.passes, result.value, result.grad_norm)
    assert np.all(np.diff(passes) >= 1)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        sq.spider_sqn_med(0.05, 7),
        sq.sdlbfgs_vr(0.05, 7),
        sq.online_spider_sqn(0.05, 5, 3),
        sq.online_auto_spider_sqn(),
        optax.adam(0.01),
        optax.lbfgs(),
    ],
    ids=["auto", "spider_sqn_med", "sdlbfgs_vr", "online", "online_auto", "adam", "lbfgs"],
)
@pytest.mark.slow
def test_passes_are_the_rows_that_the_loss_saw(optimizer):
    seen = []

    def counting(params, batch):
        jax.debug.callback(lambda _: seen.append(len(batch[1])), params)
        return LOSS(params, batch)

    # Features this large make the default reject epochs, which have to be counted too.
    data = (1e5 * DATA[0], DATA[1]) if optimizer is None else DATA
    sizes = {"chunk_size": 1700, "batch_size": 96 if optimizer is None else None}
    result = sq.minimize(counting, START, data, optimizer=optimizer, tol=0, max_passes=14, **sizes)
    jax.effects_barrier()
    assert result.passes == pytest.approx(rows_seen(seen, 2048) / 3000, rel=1e-3)
    assert result.status is sq.Status.MAX_PASSES
    assert 11 < result.passes <= 14
    assert result.value < np.log(2)
    assert_exact(result, data)
    if optimizer is None:
        assert result.state.safeguard.rejections > 0


@pytest.mark.slow
def test_a_refresh_serves_the_stopping_test():
    result = sq.minimize(LOSS, START, DATA, optimizer=sq.spider_sqn(0.05, 10), batch_size=30)
    np.testing.assert_allclose(np.diff(result.history.passes[:5]), 1 + 10 * 2 * 0.01, rtol=1e-5)


def test_a_second_call_does_not_compile_again(compiles):
    first = sq.minimize(LOSS, START, DATA, batch_size=3000, tol=1e-4)
    other = classification(3000, 8, seed=1)
    options = {"key": jax.random.key(3), "tol": 1e-3, "max_passes": 90.0, "batch_size": 10**6}
    start = START + 1
    compiles.clear()
    second = sq.minimize(LOSS, start, other, optimizer=sq.auto_spider_sqn(), **options)
    assert not compiles
    assert first.value != second.value
    assert_exact(second, other)


@pytest.mark.slow
def test_under_jit_the_history_repeats_its_last_entry(capsys):
    plain = sq.minimize(LOSS, START, DATA)
    result = jax.jit(lambda data: sq.minimize(LOSS, START, data, progress=True))(DATA)
    assert result.status == sq.Status.CONVERGED
    entries = len(plain.history.value)
    np.testing.assert_allclose(result.history.value[:entries], plain.history.value, rtol=1e-5)
    assert np.all(result.history.passes[entries:] == result.passes)
    jax.effects_barrier()
    shown = capsys.readouterr()
    assert shown.out == ""
    assert f"{float(result.passes):.0f}/200 passes" in shown.err


@pytest.mark.slow
def test_going_on_from_a_result_keeps_what_was_learnt():
    # With so many params, no measured curvature makes up for the memory.
    x = np.pad(DATA[0] * np.logspace(-1.5, 1.5, 8, dtype=np.float32), ((0, 0), (0, 1100)))
    data, start = (x, DATA[1]), np.zeros(1108)
    first = sq.minimize(LOSS, start, data, tol=3e-2)
    warm = sq.minimize(LOSS, first.params, data, state=first.state, tol=1e-4)
    cold = sq.minimize(LOSS, first.params, data, tol=1e-4)
    assert warm.status is cold.status is sq.Status.CONVERGED
    assert warm.passes < cold.passes
    with pytest.raises(ValueError, match="state does not belong"):
        sq.minimize(LOSS, start, data, state=first.state, optimizer=optax.adam(0.1))


def test_a_stalled_state_can_go_on_with_other_data():
    stalled = sq.minimize(LOSS, START, DATA, tol=0)
    assert stalled.status is sq.Status.STALLED
    harder = DATA[0], np.where(np.arange(3000) % 5, DATA[1], -DATA[1])
    result = sq.minimize(LOSS, stalled.params, harder, state=stalled.state)
    assert result.status is sq.Status.CONVERGED
    assert_exact(result, harder)


def test_divergence_returns_the_best_finite_point():
    squares = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
    result = sq.minimize(squares, START, DATA, optimizer=optax.sgd(50.0))
    assert result.status is sq.Status.NON_FINITE
    assert result.value == 1
    np.testing.assert_array_equal(result.params, START)


@pytest.mark.parametrize("chunk_size", [7, 1000, 2999])
@pytest.mark.slow
def test_a_chunked_gradient_is_the_whole_gradient(x64, chunk_size):
    data = classification(3000, 8, dtype=float)
    params = np.linspace(-1, 1, 8)
    extra = sq.prepare_step(LOSS, params, data, data, chunk_size=chunk_size)[1]
    value, grad = jax.value_and_grad(extra["full_value_fn"])(params)
    np.testing.assert_allclose(value, LOSS(params, data), rtol=1e-13)
    np.testing.assert_allclose(grad, jax.grad(LOSS)(params, data), atol=1e-14)


@pytest.mark.slow
def test_the_library_imports_without_its_extras():
    blocked = ["sklearn", "pandas", "tqdm", "matplotlib", "orbax", "flax", "equinox"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); import spidersqn_jax as sq;"
        "sq.minimize(lambda w, x: w, 0.0, sq.datasets.synthetic(9, 3), progress=True)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert 'pip install "spidersqn-jax[cli]"' in run.stderr.splitlines()[-1]


@pytest.mark.slow
def test_both_drivers_work_under_strict_promotion():
    x = np.linspace(1, 3, 2000, dtype=np.float32)
    loss = lambda w, x: jnp.mean((x - w) ** 2)
    with jax.numpy_dtype_promotion("strict"):
        fit = sq.minimize(loss, 0.0, x, l1=1.0)
        stream = sq.minimize_stream(loss, 0.0, [x] * 50)
    assert fit.status is sq.Status.CONVERGED
    np.testing.assert_allclose([fit.params, stream.params], [1.5, 2], atol=0.01)


def test_a_result_shows_in_a_few_lines():
    loss = lambda params, x: jnp.mean((x - params["mean"] - params["idle"].sum()) ** 2)
    result = sq.minimize(loss, {"mean": 0.0, "idle": np.zeros(11)}, np.float32([1, 3]))
    assert re.fullmatch(
        r"Result\(\s+status: CONVERGED\s+value: 1\.\s+grad_norm: \S+\s+passes: \S+\s+"
        r"params: \['idle'\] float32\[11\], \['mean'\] \S+\s\)",
        repr(result),
    )
    assert len(repr(result._replace(params=[np.zeros(3)] * 1000))) < 500
