"""Losses with `aux`, without data, with frozen leaves, and in complex params."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import spidersqn_jax as sq

slow = pytest.mark.slow
CONVERGED = sq.Status.CONVERGED
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(400, 3)))
DATA = X, np.float32(X @ [1, -2, 0.5] + RNG.normal(size=400))
BEST, START = np.linalg.lstsq(*DATA)[0], np.zeros(3, "f")


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def with_metrics(w, batch):
    return squares(w, batch), {"worst": jnp.abs(batch[0] @ w - batch[1]).max()}


def in_batches(data, size=40):
    return (jax.tree.map(lambda x: x[k : k + size], data) for k in range(0, len(data[0]), size))


@pytest.mark.parametrize(
    "call",
    [
        lambda loss, **aux: sq.minimize(loss, START, DATA, **aux).params,
        lambda loss, **aux: sq.standard_errors(loss, BEST, DATA, **aux),
        lambda loss, **aux: sq.covariance(loss, BEST, DATA, **aux),
        lambda loss, **aux: sq.penalty_grid(loss, START, DATA, **aux)[0]["l1"],
        lambda loss, **aux: sq.sweep(loss, START, DATA, [{}], folds=2, score=loss, **aux).scores,
        lambda loss, **aux: sq.sweep(loss, START, DATA, [{}], folds=2, score=squares, **aux).scores,
        lambda loss, **aux: sq.minimize_stream(loss, START, in_batches(DATA), **aux).params,
    ],
)
def test_aux_changes_nothing(call):
    np.testing.assert_array_equal(call(with_metrics, has_aux=True), call(squares))


def test_prepare_step_gives_the_aux_of_its_batch():
    batch = next(in_batches(DATA))
    grads, extra, aux = sq.prepare_step(with_metrics, START, batch, DATA, has_aux=True)
    np.testing.assert_allclose(grads, -2 * batch[1] @ batch[0] / 40, rtol=1e-5)
    assert aux == {"worst": np.abs(batch[1]).max()}
    np.testing.assert_allclose(extra["full_value_fn"](START), np.mean(DATA[1] ** 2), rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "has_aux", "message"),
    [
        (with_metrics, False, "pass has_aux=True"),
        (squares, True, r"must return \(value, aux\)"),
        (with_metrics, "yes", "True or False"),
    ],
)
def test_a_wrong_has_aux_is_named(loss, has_aux, message):
    with pytest.raises(TypeError, match=message):
        sq.minimize(loss, START, DATA, has_aux=has_aux)


def test_data_of_two_lengths_points_to_args():
    with pytest.raises(ValueError, match="goes in args"):
        sq.minimize(squares, START, (X, X[:7]))


def rosenbrock(x, batch):
    assert batch is None
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.usefixtures("path", "x64")
@pytest.mark.parametrize("size", [2, 40])
def test_a_loss_without_data(size):
    result = sq.minimize(rosenbrock, np.zeros(size), None, max_passes=10_000)
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, 1, atol=1e-6)


@pytest.mark.slow
def test_a_loss_without_data_in_the_other_functions(tmp_path):
    loss = lambda x, _, centre: jnp.sum((x - centre) ** 2 / jnp.array([2.0, 8.0]))
    start, options = np.zeros(2, "f"), {"args": (1.0,)}
    for _ in range(2):
        fit = sq.minimize(loss, start, None, bounds=(None, 0.5), checkpoint=tmp_path, **options)
        np.testing.assert_array_equal(fit.params, 0.5)
    fits = sq.sweep(loss, start, None, [options, {"args": (2.0,)}])
    np.testing.assert_allclose(fits.params, [[1, 1], [2, 2]], rtol=1e-5)
    errors = sq.standard_errors(loss, fits.params[0], None, robust=False, **options)
    np.testing.assert_allclose(errors, [1, 2], rtol=1e-5)
    with pytest.raises(ValueError, match="data is None"):
        sq.standard_errors(loss, fits.params[0], None, **options)
    opt = sq.auto_spider_sqn(measure_curvature=True)
    params, state = start, opt.init(start)
    for _ in range(10):
        grads, extra = sq.prepare_step(loss, params, None, None, **options)
        updates, state = opt.update(grads, state, params, **extra)
        params = optax.apply_updates(params, updates)
    assert sq.converged(state)
    np.testing.assert_allclose(sq.eval_params(state, params), 1, rtol=1e-5)


NETWORK = {"body": np.float32(RNG.normal(size=(3, 400))), "head": START}


def with_frozen_body(params, batch):
    features = jnp.tanh(batch[0] @ jax.lax.stop_gradient(params["body"]))[:, :3]
    return squares(params["head"], (features, batch[1]))


@pytest.mark.parametrize("wrap", [lambda fit: fit, pytest.param(jax.jit, marks=slow)])
@pytest.mark.parametrize("l1", [None, 0.1])
def test_a_frozen_leaf_costs_no_pass(wrap, l1):
    fit = lambda x: sq.minimize(with_frozen_body, x, DATA, l1=l1 and {"body": 0, "head": l1})
    result = wrap(fit)(NETWORK)
    alone = sq.minimize(squares, START, (np.tanh(X @ NETWORK["body"][:, :3]), DATA[1]), l1=l1)
    assert result.status == CONVERGED
    assert result.passes <= alone.passes + 1
    np.testing.assert_allclose(result.params["head"], alone.params, atol=1e-3)
    np.testing.assert_array_equal(result.params["body"], NETWORK["body"])
    jax.tree.map(
        np.testing.assert_array_equal, sq.eval_params(result.state, NETWORK), result.params
    )


def test_a_fit_with_a_frozen_leaf_goes_on_from_its_state_and_its_checkpoint(tmp_path):
    fit = lambda params=NETWORK, **options: sq.minimize(with_frozen_body, params, DATA, **options)
    whole, seen = fit(), []
    stopped = fit(checkpoint=tmp_path, callback=lambda at: not seen.append(at.params))
    assert stopped.status == sq.Status.STOPPED
    np.testing.assert_array_equal(seen[0]["body"], NETWORK["body"])
    np.testing.assert_array_equal(fit(checkpoint=tmp_path).params["head"], whole.params["head"])
    again = fit(stopped.params, state=stopped.state)
    np.testing.assert_allclose(again.params["head"], whole.params["head"], atol=1e-3)
    with pytest.raises(ValueError, match="has changed"):
        fit(NETWORK | {"body": 2 * NETWORK["body"]}, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_checkpoint_that_holds_a_frozen_leaf_resumes(tmp_path, monkeypatch):
    fit = lambda **options: sq.minimize(with_frozen_body, NETWORK, DATA, **options)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("spidersqn_jax.drivers.frozen.find", lambda *args: None)
        stopped = fit(checkpoint=tmp_path, callback=lambda at: at.value < 6)
    resumed = fit(checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.history.value[:2], stopped.history.value[:2])
    np.testing.assert_allclose(resumed.value, fit().value, rtol=1e-5)


OFFSET = {"w": START, "b": np.float32(0.7)}


def with_frozen_offset(params, batch):
    return squares(params["w"], (batch[0], batch[1] - jax.lax.stop_gradient(params["b"])))


def only_w(fn):
    return lambda params: params | {"w": fn(params["w"])}


@slow
@pytest.mark.parametrize(
    "limits, alone",
    [
        ({"l1": 0.1}, None),
        ({"l1": np.inf}, None),
        ({"bounds": (-0.5, 0.5)}, None),
        ({"bounds": (0.7, None)}, None),
        (
            {"l1": 0.1, "penalty": sq.penalties.group_l1(0.1, {"w": 0, "b": None})},
            {"l1": 0.1, "penalty": sq.penalties.group_l1(0.1, 0)},
        ),
        (
            {"penalty": sq.penalties.projection(only_w(jax.nn.relu))},
            {"bounds": (0, None)},
        ),
    ],
)
def test_constraints_spare_a_frozen_leaf(limits, alone):
    expected = sq.minimize(squares, START, (X, DATA[1] - 0.7), **(alone or limits))
    fit = lambda params, loss=with_frozen_offset: sq.minimize(loss, params, DATA, **limits)
    swept = sq.sweep(with_frozen_offset, OFFSET, DATA, [limits])
    swept = jax.tree.map(lambda x: x[0], swept._replace(passes=None))
    for result in fit(OFFSET), fit(OFFSET, jax.checkpoint(with_frozen_offset)), swept:
        assert result.status == CONVERGED
        assert result.params["b"] == OFFSET["b"]
        np.testing.assert_allclose(result.params["w"], expected.params, atol=0.01)
        assert result.value == pytest.approx(float(expected.value), rel=1e-4)


@slow
def test_so_does_a_traced_weight_but_it_takes_an_unused_leaf_to_zero():
    start = OFFSET | {"unused": np.float32(3)}
    fit = lambda l1: sq.minimize(with_frozen_offset, start, DATA, l1=l1).params
    found = jax.vmap(fit)(jnp.array([0.1, 0.2]))
    assert (found["b"] == OFFSET["b"]).all() and not found["unused"].any()


@pytest.mark.parametrize(
    "penalty",
    [sq.penalties.group_l1(0.1, 0), sq.penalties.projection(optax.projections.projection_l2_ball)],
)
def test_a_penalty_that_may_move_a_frozen_leaf_is_refused(penalty):
    with pytest.raises(ValueError, match=r"may move params\['b'\], which loss_fn freezes"):
        sq.minimize(with_frozen_offset, OFFSET, DATA, penalty=penalty)


@slow
def test_a_leaf_that_goes_through_a_ref_is_fitted():
    def loss(params, batch):
        scores = jax.new_ref(batch[0] @ params["w"])
        scores[...] += params["b"]
        return jnp.mean((scores[...] - batch[1] - 5) ** 2)

    result = sq.minimize(loss, OFFSET, DATA)
    expected = np.linalg.lstsq(np.c_[X, np.ones(400)], DATA[1] + 5)[0]
    np.testing.assert_allclose([*result.params["w"], result.params["b"]], expected, atol=0.01)


Z = np.complex64(RNG.normal(size=(400, 3, 2)) @ [1, 1j])
SIGNAL = Z, np.complex64(Z @ [1 + 2j, -1j, 0.5] + 2 + RNG.normal(size=(400, 2)) @ [0.1, 0.1j])
MIXED = {"w": np.zeros(3, "complex64"), "b": np.float32(0)}


def modulus(params, batch):
    return jnp.mean(jnp.abs(batch[0] @ params["w"] + params["b"] - batch[1]) ** 2)


def assert_fits_the_signal(params, atol, most=np.inf):
    design = np.block([[Z.real, -Z.imag, np.ones((400, 1))], [Z.imag, Z.real, np.zeros((400, 1))]])
    targets, upper = np.r_[SIGNAL[1].real, SIGNAL[1].imag], np.r_[np.full(6, np.inf), most]
    best = scipy.optimize.lsq_linear(design, targets, (-np.inf, upper), method="bvls").x
    assert (params["w"].dtype, params["b"].dtype) == (np.complex64, np.float32)
    np.testing.assert_allclose(params["w"], best[:3] + 1j * best[3:6], atol=atol)
    np.testing.assert_allclose(params["b"], best[6], atol=atol)


@pytest.mark.parametrize("wrap", [lambda fit: fit, pytest.param(jax.jit, marks=slow)])
@pytest.mark.parametrize("most", [np.inf, 1.9])
def test_complex_least_squares(wrap, most):
    bounds = (None, {"w": None, "b": most}) if most < np.inf else None
    result = wrap(lambda x: sq.minimize(modulus, x, SIGNAL, bounds=bounds))(MIXED)
    assert result.status == CONVERGED
    assert_fits_the_signal(result.params, 1e-3, most)


@pytest.mark.slow
def test_complex_params_in_checkpoints_sweeps_and_streams(tmp_path):
    whole, seen = sq.minimize(modulus, MIXED, SIGNAL), []

    def interrupt(at):
        seen.append(at.params)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        sq.minimize(modulus, MIXED, SIGNAL, checkpoint=tmp_path, callback=interrupt)
    assert seen[0]["w"].dtype == caught.value.result.params["w"].dtype == np.complex64
    resumed = sq.minimize(modulus, MIXED, SIGNAL, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.params["w"], whole.params["w"])
    fits = sq.sweep(modulus, MIXED, SIGNAL, [{}], folds=2, score=modulus)
    assert_fits_the_signal(jax.tree.map(lambda x: x[0], fits.params), 1e-3)
    batches = [batch for _ in range(20) for batch in in_batches(SIGNAL)]
    streamed = sq.minimize_stream(modulus, MIXED, batches)
    assert streamed.batches == 200
    assert_fits_the_signal(streamed.params, 0.02)


@slow
@pytest.mark.parametrize(
    "opt",
    [
        sq.auto_spider_sqn(),
        sq.auto_spider_sqn(measure_curvature=True),
        sq.online_auto_spider_sqn(),
        sq.spider_sqn_med(0.2, 10),
        sq.online_spider_sqn_m(0.1, 10, 10),
        sq.sdlbfgs_vr(0.2, 10),
        optax.sgd(0.05),
    ],
)
def test_complex_params_in_a_loop_of_one_s_own(opt):
    @jax.jit
    def step(params, state, batch):
        grads, extra = sq.prepare_step(modulus, params, batch, SIGNAL)
        updates, state = optax.with_extra_args_support(opt).update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params, state = MIXED, opt.init(MIXED)
    for batch in [*in_batches(SIGNAL)] * 30:
        params, state = step(params, state, batch)
    assert_fits_the_signal(sq.eval_params(state, params), 0.02)


@slow
def test_a_complex_fit_has_derivatives():
    loss = lambda z, x, scale: jnp.mean(jnp.sum((z - scale * x) * jnp.conj(z - scale * x), 1).real)
    fit = lambda scale: sq.minimize(loss, MIXED["w"], Z, args=(scale,)).params
    np.testing.assert_allclose(jax.jacfwd(fit)(2.0), Z.mean(0), atol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sq.minimize(modulus, MIXED, SIGNAL, l1=0.1),
        lambda: sq.minimize(modulus, MIXED, SIGNAL, bounds=(0, None)),
        lambda: sq.minimize(modulus, MIXED, SIGNAL, penalty=sq.penalties.group_l1(1.0, 0)),
        lambda: sq.auto_spider_sqn(l1=0.1).init(MIXED),
        lambda: sq.standard_errors(modulus, MIXED, SIGNAL),
        lambda: sq.penalty_grid(modulus, MIXED, SIGNAL),
    ],
)
def test_what_cannot_take_complex_params_says_so(call):
    with pytest.raises(TypeError, match="real and imaginary parts"):
        call()
