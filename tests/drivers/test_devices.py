"""What a fit must be on an accelerator, as far as a CPU can show it."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from problems import classification

import spidersqn_jax as sq
from spidersqn_jax.data import devices, meshes, samplers
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.drivers.solvers import batch_size
from spidersqn_jax.newton.kinds import dense
from spidersqn_jax.problem import form, objective, plans
from spidersqn_jax.problem.loss import bind
from spidersqn_jax.transforms import backend

LOSS = sq.losses.nonconvex_logistic
X, Y = classification(3000, 6)
START = {"w": np.zeros((3, 2), np.float32), "b": np.float32(0)}
PLATFORMS = ["cuda", "tpu"]


def affine(params, batch, penalty=1e-3):
    scores = batch[0] @ params["w"].ravel() + params["b"]
    weights = batch[2] if len(batch) > 2 else None
    fit = jnp.average(jax.nn.softplus(-batch[1] * scores), weights=weights)
    return fit + penalty * jnp.sum(params["w"] ** 2)


def lowered(fn, platform, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def own_step(opt, platform):
    def step(params, state, data):
        grads, extra = sq.prepare_step(affine, params, (data[0][:64], data[1][:64]), data)
        return opt.update(grads, state, params, **extra)

    return lowered(step, platform, START, opt.init(START), (X, Y))


@pytest.mark.parametrize("platform", PLATFORMS)
def test_only_the_paper_s_methods_loop_in_a_step(platform):
    defaults = sq.auto_spider_sqn(), sq.auto_spider_sqn(l1=0.1), sq.online_auto_spider_sqn()
    assert not any("stablehlo.while" in own_step(opt, platform) for opt in defaults)
    assert own_step(sq.spider_sqn(0.1, 10), platform).count("stablehlo.while") == 2


@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_large_matrix_of_params_adds_no_loop(platform):
    opt, params, fn = sq.auto_spider_sqn(), jnp.ones((50, 40)), lambda p: jnp.sum(p**4)
    update = lambda p, state: opt.update(p, state, p, value_fn=fn, full_value_fn=fn)
    assert "stablehlo.while" not in lowered(update, platform, params, opt.init(params))
    assert "stablehlo.while" in lowered(update, "cpu", params, opt.init(params))


@pytest.mark.parametrize(
    "shape, options",
    [
        ((6,), {}),
        pytest.param((6,), {"l1": 0.01, "batch_size": 64}, marks=pytest.mark.slow),
        pytest.param((140, 8), {}, marks=pytest.mark.slow),
        pytest.param((5000,), {}, marks=pytest.mark.slow),
    ],
)
def test_a_fit_is_exported_for_accelerators_and_calls_no_host(shape, options, device):
    loss = lambda w, b: jnp.mean(jnp.log(jnp.cosh(b[0] @ w - b[1])))
    fit = jax.jit(lambda w, data: sq.minimize(loss, w, data, **options).params)
    like = [
        jax.ShapeDtypeStruct(x, "float32") for x in (shape, (4000, shape[0]), (4000, *shape[1:]))
    ]
    for platform in PLATFORMS:
        text = lowered(fit, platform, like[0], tuple(like[1:]))
        assert "callback" not in text
        assert "lapack" not in text


CALLS = {
    "defaults": lambda put: ((X, Y), {}),
    "batches": lambda put: ((X, Y), {"batch_size": 64, "tol": put(1e-4), "max_passes": put(99)}),
    "weights": lambda put: ((X, Y, 1 + X[:, 0] ** 2), {"args": (put(0.01),)}),
    "limits": lambda put: ((X, Y), {"l1": put(0.01), "bounds": (None, put(0.3))}),
    "sparse": lambda put: ((scipy.sparse.csr_matrix(X), Y), {"args": (0.01,)}),
    "watched": lambda put: ((X, Y), {"callback": lambda at: None, "progress": True}),
    "adam": lambda put: ((X, Y), {"optimizer": optax.adam(0.03), "tol": 0.02}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_fit_makes_no_implicit_transfer(name, path):
    data, options = CALLS[name](jax.device_put)
    start = jax.device_put(START)
    with jax.transfer_guard("disallow"):
        result = sq.minimize(affine, start, data, **options)
        again = sq.minimize(affine, result.params, data, state=result.state, **options)
    assert result.status == again.status == sq.Status.CONVERGED
    assert again.value <= result.value < 0.99 * np.log(2)


def test_few_params_travel_explicitly_to_either_device(device):
    with jax.transfer_guard("disallow"):
        result = sq.minimize(affine, START, (X, Y), batch_size=64, tol=1e-4)
    assert optax.tree.norm(jax.grad(affine)(result.params, (X, Y))) <= 1.01e-4


@pytest.mark.slow
def test_a_checkpoint_and_data_on_disk_pass_the_transfer_guard(path, tmp_path):
    np.save(tmp_path / "x.npy", X)
    data = np.load(tmp_path / "x.npy", mmap_mode="r"), Y
    with jax.transfer_guard("disallow"):
        solve = lambda **more: sq.minimize(affine, START, data, checkpoint=tmp_path / "run", **more)
        assert solve(callback=lambda at: True).status == sq.Status.STOPPED
        result = solve()
    assert result.value == pytest.approx(float(sq.minimize(affine, START, (X, Y)).value), abs=1e-6)


@pytest.mark.slow
def test_many_params_stay_on_their_device_which_is_waited_for_once_an_epoch(monkeypatch):
    monkeypatch.setattr(devices, "of", lambda tree: devices.ACCELERATOR)
    fetched, to_host = [], backend.to_host
    spy = lambda tree: fetched.append(optax.tree.size(tree)) or to_host(tree)
    monkeypatch.setattr(backend, "to_host", spy)
    loss = lambda w, b: jnp.mean((w[b[0]] - b[1]) ** 2)
    levels = np.arange(40_000, dtype=np.int32) % 5000
    result = sq.minimize(loss, np.zeros(5000), (levels, np.cos(levels)), tol=1e-5)
    np.testing.assert_allclose(result.params, np.cos(np.arange(5000)), atol=0.03)
    checks = len(result.history.value)
    assert result.state.estimator.count > 10 * checks
    assert len(fetched) <= checks + 3  # and once at the start, and twice for the result
    assert max(fetched) < 5000


def test_the_device_is_that_of_the_arrays_and_not_jax_s_default(monkeypatch):
    x = jnp.zeros(3)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert devices.of(x) == devices.of(jax.device_put(x, x.device)) == devices.CPU
    assert devices.of(np.zeros(3)) == devices.ACCELERATOR
    assert rows_of(X, beside=x).device == devices.CPU
    assert meshes.home(x) == x.sharding  # or else it would be copied to the GPU for each call
    for cpu in ("cpu", x.device):
        with jax.default_device(cpu):
            assert devices.of(np.zeros(3)) == devices.CPU
    on_gpu = types.SimpleNamespace(device_set=[types.SimpleNamespace(platform="gpu")])
    assert meshes.platform(on_gpu) == "gpu"


def large(device, count, features):
    """Rows that take no memory."""
    data = np.broadcast_to(np.float32(0), (count, features)), np.zeros(count, np.int32)
    return dataclasses.replace(rows_of(data), device=device)


def chunks(rows, loss, params):
    loss = bind(loss, (), params)
    sizes = objective.sizes_for(loss, params, rows, None, exact=True)
    return (
        rows.count / objective.define(loss, params, rows, jax.random.key(0), sizes).form.chunk_size
    )


def test_an_accelerator_gets_few_large_chunks_that_fit_its_memory():
    w = np.zeros(100, np.float32)
    assert chunks(large(devices.ACCELERATOR, 10**6, 100), LOSS, w) == 1
    assert 2 <= chunks(large(devices.ACCELERATOR, 10**7, 100), LOSS, w) <= 4
    assert chunks(large(devices.CPU, 10**6, 100), LOSS, w) > 100
    wide = lambda w, b: jnp.mean(jnp.cos(jnp.outer(b[0] @ w, np.arange(5000.0))))
    rows = 10**6 / chunks(large(devices.ACCELERATOR, 10**6, 100), wide, w)
    assert form.CHUNK_BYTES / 10 < 4 * 5000 * rows < form.CHUNK_BYTES


def test_one_s_own_step_reads_all_the_rows_at_once_on_an_accelerator(device):
    opt, w = sq.auto_spider_sqn(), np.zeros(100, np.float32)

    def step(state, data):
        grads, extra = sq.prepare_step(LOSS, w, (data[0][:64], data[1][:64]), data)
        return opt.update(grads, state, w, **extra)

    data = [jax.ShapeDtypeStruct(shape, "float32") for shape in ((10**6, 100), (10**6,))]
    assert ("stablehlo.while" in lowered(step, "cuda", opt.init(w), data)) == device.is_host


def test_an_accelerator_gets_exact_steps_or_few_large_batches_of_neighbours():
    cpu, gpu = (large(device, 10**6, 1000) for device in (devices.CPU, devices.ACCELERATOR))
    model = plans.Variables(((1000,),), kinds=(dense.KIND,), tested=False)
    [on_cpu], [on_gpu] = (model.plans(dense.KIND, rows, 4000, 1, 250) for rows in (cpu, gpu))
    assert on_cpu.stage > on_gpu.stage == 0
    size = batch_size.default(gpu, 1000)
    assert size > 3 * batch_size.default(cpu, 1000)
    positions = dataclasses.replace(rows_of(np.arange(10**6)), device=devices.ACCELERATOR)
    batch = samplers.sweep(positions, jnp.zeros(2, jnp.uint32), jnp.uint32(0), size)[0]
    assert len(np.unique(batch)) == size
    assert np.mean(np.diff(batch) == 1) > 0.98
