"""Tests that need four devices. test_sharding.py runs them in a process of their own."""

import asyncio
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from problems import classification

import spidersqn_jax as sq

LOSS = sq.losses.nonconvex_logistic
START = np.zeros(8, np.float32)
X, Y = classification(8000, 8)
DATA = X[np.argsort(Y)], np.sort(Y)  # so that no device has a fair sample


@pytest.fixture(params=["Mesh", "make_mesh"])
def place(request):
    assert jax.device_count() == 4
    mesh = Mesh(jax.devices(), "d") if request.param == "Mesh" else jax.make_mesh((4,), ("d",))
    return lambda tree: jax.device_put(tree, NamedSharding(mesh, P("d")))


def test_rows_stay_on_their_devices(place):
    data = place(DATA)
    program = jax.jit(lambda d: sq.minimize(LOSS, START, d, chunk_size=3000)).lower(data).compile()
    pattern = r"= (.*) (all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\("
    collectives = re.findall(pattern, program.as_text())
    sizes = {s for shapes, _ in collectives for s in re.findall(r"\[(.*?)\]", shapes)}
    # Nothing is larger than a triangle of the curvature from each device, and the penalty's.
    assert max(np.prod([int(n) for n in s.split(",") if n]) for s in sizes) <= 5 * 8 * 8
    result, single = program(data), sq.minimize(LOSS, START, DATA)
    assert result.status == sq.Status.CONVERGED
    assert result.value == pytest.approx(float(single.value), abs=1e-6)
    assert result.passes < 1.5 * single.passes


@pytest.mark.parametrize("options", [{}, {"bounds": (-0.5, None)}])
def test_several_leaves_beside_sharded_rows(place, options):
    loss = lambda params, batch: LOSS(jnp.concatenate(params), batch)
    result = sq.minimize(loss, [START[:3], START[3:]], place(DATA), **options)
    single = sq.minimize(LOSS, START, DATA, **options)
    assert result.status == sq.Status.CONVERGED
    assert result.value == pytest.approx(float(single.value), abs=1e-6)


def test_constraints_on_sharded_rows_and_params(place):
    options = {"bounds": (-0.5, None), "l1": np.linspace(0, 0.1, 8)}
    single = sq.minimize(LOSS, START, DATA, **options)
    assert (single.params == 0).any() and (single.params == -0.5).any()
    spread = jax.jit(lambda data: sq.minimize(LOSS, START, data, **options))(place(DATA))
    assert spread.status == sq.Status.CONVERGED
    assert spread.value == pytest.approx(float(single.value), abs=1e-6)
    np.testing.assert_array_equal(spread.params == 0, single.params == 0)

    loss = lambda w, x: jnp.mean(x) * jnp.sum((w - 3) ** 2)
    upper = place(np.arange(8, dtype=np.float32))
    result = sq.minimize(loss, place(START), np.ones(10), bounds=(None, upper), l1=1.0)
    np.testing.assert_allclose(result.params, np.minimum(np.arange(8), 2.5), atol=1e-4)
    assert not result.params.is_fully_replicated


@pytest.mark.parametrize("kind", ["groups", "simplex"])
def test_a_penalty_on_sharded_rows_and_params(place, kind):
    penalty = sq.penalties.projection(optax.projections.projection_simplex)
    if kind == "groups":
        penalty = sq.penalties.group_l1(0.05, np.arange(8) // 2)
    single = sq.minimize(LOSS, START, DATA, penalty=penalty)
    spread = sq.minimize(LOSS, place(START), place(DATA), penalty=penalty)
    assert spread.status == sq.Status.CONVERGED
    assert spread.value == pytest.approx(float(single.value), abs=1e-6)
    np.testing.assert_array_equal(spread.params == 0, single.params == 0)


def test_sharded_params_keep_their_sharding_in_the_state(place):
    loss = lambda w: jnp.sum(jnp.arange(1, 9) * (w - 1) ** 2)
    opt, params = sq.auto_spider_sqn(), place(START)

    @jax.jit
    def step(params, state):
        extra = {"value_fn": loss, "full_value_fn": loss}
        updates, state = opt.update(jax.grad(loss)(params), state, params, **extra)
        return optax.apply_updates(params, updates), state

    first = opt.init(params)
    state = first
    for _ in range(10):
        params, state = step(params, state)
    assert loss(params) < loss(START) / 2
    result = sq.minimize(lambda w, x: jnp.mean(x) * loss(w), place(START), np.ones(10))
    np.testing.assert_allclose(result.params, 1, atol=1e-4)
    for leaf in jax.tree.leaves((first, state, result.state, result.params)):
        if leaf.shape[-1:] == (8,):
            assert leaf.sharding.shard_shape(leaf.shape)[-1] == 2


def test_several_sharded_leaves_keep_their_sharding_and_open_on_one_device(place, tmp_path):
    loss = lambda p, x: jnp.mean(x) * sum(jnp.sum((w - 1) ** 2) for w in p.values())
    opt = optax.chain(optax.add_decayed_weights(2.0), sq.spider_sqn_m(0.3, 4))
    start = {"a": START, "b": np.zeros((8, 3), "f")}

    @jax.jit
    def step(params, state):
        grads, extra = sq.prepare_step(loss, params, jnp.ones(2), jnp.ones(4))
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    spread, single = ((x, opt.init(x)) for x in (place(start), start))
    for _ in range(3):
        spread, single = step(*spread), step(*single)
    assert all(not x.is_fully_replicated for x in jax.tree.leaves(spread) if 8 in x.shape)
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "spread", spread)
        orbax.save(tmp_path / "single", single)
    for name, like in (("spread", single), ("single", spread)):
        found = sq.load_state(tmp_path / name, like)
        for x, y in zip(*map(jax.tree.leaves, (found, like)), strict=True):
            np.testing.assert_allclose(x, y, rtol=1e-3, atol=1e-4)
            assert x.sharding.is_equivalent_to(y.sharding, x.ndim)


@pytest.mark.parametrize("opt", [None, sq.spider_sqn_m(0.3, 8)], ids=["default", "paper's"])
def test_a_checkpoint_of_several_leaves_goes_to_a_mesh_and_back(place, tmp_path, opt):
    loss = lambda params, batch: LOSS(jnp.concatenate(params), batch)
    start, options = [START[:4], START[4:]], {"optimizer": opt, "tol": 0, "checkpoint": tmp_path}
    values = []
    for passes, put in ((6, lambda x: x), (12, place), (18, lambda x: x)):
        result = sq.minimize(loss, put(start), put((X, Y)), max_passes=passes, **options)
        assert list(result.history.value[: len(values)]) == values
        assert len(result.history.value) > len(values)
        values = list(result.history.value)
    assert result.value < values[1]


def test_float64_is_saved_and_resumed_inside_an_event_loop(place, tmp_path):
    loss, options = lambda w, x: jnp.mean((x - w) ** 2), {"tol": 1e-12, "checkpoint": tmp_path}

    async def cell():
        with jax.enable_x64(True):
            x = place(np.arange(48) / 7)
            fit = lambda: sq.minimize(loss, 0.0, x, optimizer=optax.sgd(0.4), **options).params
            return np.array([fit(), fit()])

    np.testing.assert_allclose(asyncio.run(cell()), 23.5 / 7, rtol=1e-11)


def test_a_weighted_mean_of_sharded_rows_compiles_once_and_resumes_on_one_device(
    place, tmp_path, compiles
):
    weights = np.exp(np.linspace(0, 6, 8000, dtype=np.float32))
    loss = lambda w, b: jnp.average((b[0] @ w - b[1]) ** 2, weights=b[2])
    data, options = (*DATA, weights), {"chunk_size": 3000, "checkpoint": tmp_path}
    counts = []
    watch = lambda at: counts.append(len(compiles)) or len(counts) == 3
    stopped = sq.minimize(loss, START, place(data), tol=0, callback=watch, **options)
    assert stopped.status is sq.Status.STOPPED
    assert counts[1] == counts[2]
    assert stopped.value == pytest.approx(float(loss(np.asarray(stopped.params), data)), rel=1e-5)
    result = sq.minimize(loss, START, data, **options)
    assert result.status is sq.Status.CONVERGED
    np.testing.assert_array_equal(result.history.value[:3], stopped.history.value)
    root = np.sqrt(weights)
    exact = np.linalg.lstsq(root[:, None] * data[0], root * data[1])[0]
    np.testing.assert_allclose(result.params, exact, atol=1e-4)
    assert sq.minimize(loss, START, place(data), **options).value == result.value

    # JAX 0.10.0 has no gradient for explicitly sharded rows, so there the batch is the host's.
    batch = lambda placed: data if jax.__version__ == "0.10.0" else placed
    extra = lambda w, data: sq.prepare_step(loss, w, batch(data), data, chunk_size=3000)[1]
    with jax.set_mesh(place(weights).sharding.mesh):
        full = jax.jit(lambda w, data: extra(w, data)["full_value_fn"](w))(START, place(data))
        assert sq.minimize(loss, START, place(data), max_passes=1).value == pytest.approx(
            float(full)
        )
    assert full == pytest.approx(float(loss(START, data)), rel=1e-5)


def test_a_stream_of_sharded_batches_with_a_short_last_one(place):
    batches = [(X[i : i + n], Y[i : i + n]) for i, n in [(0, 64), (64, 64), (128, 64), (192, 8)]]
    solve = lambda batches: (
        sq.minimize_stream(LOSS, START, batches, optimizer=optax.sgd(1.0)).params
    )
    np.testing.assert_allclose(solve(map(place, batches)), solve(batches), atol=1e-6)


def test_a_fit_to_sharded_rows_has_a_derivative(place):
    x = place(np.linspace(1, 3, 16, dtype=np.float32))
    loss = lambda w, x, penalty: jnp.mean((x - w) ** 2) + penalty * w**2
    fit = lambda k: sq.minimize(loss, 0.0, x, args=(k,), optimizer=optax.sgd(0.2), tol=1e-4).params
    with jax.set_mesh(x.sharding.mesh):
        assert jax.grad(fit)(1.0) == pytest.approx(-0.5, rel=1e-4)  # of 2 / (1 + penalty)


@pytest.mark.parametrize("traced", [False, True])
def test_standard_errors_of_sharded_rows_and_params(place, traced):
    x = np.random.default_rng(0).gamma(2, size=(20_004, 8)).astype("f")
    mask = np.arange(len(x)) < 15_000
    loss = lambda w, batch: jnp.mean(jnp.sum((batch[0] - w) ** 2, 1), where=batch[1])
    errors = lambda *args: sq.standard_errors(loss, *args)
    found = (jax.jit(errors) if traced else errors)(*place((x[mask].mean(0), (x, mask))))
    np.testing.assert_allclose(found, x[mask].std(0) / 15_000**0.5, rtol=1e-3)


def test_clusters_of_sharded_rows(place):
    rng = np.random.default_rng(0)
    labels = rng.integers(50, size=20_004)
    x = np.float32(rng.normal(size=50)[labels] + rng.normal(size=len(labels)))
    loss = lambda w, x: jnp.mean((x - w) ** 2)
    expected = np.linalg.norm(np.bincount(labels, x - x.mean())) / len(x) * (50 / 49) ** 0.5
    found = sq.standard_errors(loss, x.mean(), place(x), clusters=labels)
    assert found == pytest.approx(expected, rel=1e-3)


def test_standard_errors_stay_on_the_device_of_the_data():
    loss, device = lambda w, x: jnp.mean((x - w) ** 2), jax.devices()[1]
    x = np.arange(50, dtype="f")
    errors = sq.standard_errors(loss, x.mean(), jax.device_put(x, device))
    assert errors.device == device and errors == pytest.approx(x.std() / 50**0.5)


class TestInsideShardMap:
    """Each device makes a ridge regression of its own."""

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(80, 3)).astype("f"), rng.normal(size=80).astype("f")

    @staticmethod
    def ridge(w, batch, penalty):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) + penalty * w @ w

    @staticmethod
    def exact(x, y, penalty):
        return jnp.linalg.solve(x.T @ x / len(x) + penalty * jnp.eye(3), x.T @ y / len(x))

    def mapped(self, fn, specs, kind=AxisType.Auto):
        mesh = jax.make_mesh((2, 2), ("d", "unused"), axis_types=(kind, kind))
        inner = jax.shard_map(lambda *a: fn(*a)[None], mesh=mesh, in_specs=specs, out_specs=P("d"))
        place = lambda x, spec: jax.device_put(x, NamedSharding(mesh, spec))
        return lambda *args: jax.jit(inner)(*map(place, args, specs))

    @pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
    def test_on_its_own_rows(self, kind):
        fit = lambda *data: sq.minimize(self.ridge, jnp.zeros(3), data, args=(0.1,), bounds=(-9, 9))
        found, exact = (
            self.mapped(fn, (P("d"),) * 2, kind)(self.x, self.y)
            for fn in (lambda x, y: fit(x, y).params, lambda x, y: self.exact(x, y, 0.1))
        )
        np.testing.assert_allclose(found, exact, atol=1e-3)

    def test_with_its_own_penalty_and_derivatives(self):
        def fit(own, shared, y):
            loss = lambda w, batch, more: self.ridge(w, batch, own[0] + shared * more)
            options = {"args": (shared,), "optimizer": optax.lbfgs(), "tol": 1e-4}
            return sq.minimize(loss, jnp.zeros(3), (self.x, y), **options).params

        def slopes(fn):
            mapped = self.mapped(fn, (P("d"), P(), P()))
            total = lambda *args: jnp.sum(mapped(*args) ** 2)
            return jax.value_and_grad(total, (0, 1, 2))(jnp.array([0.1, 1]), 0.5, self.y)

        exact = slopes(lambda own, shared, y: self.exact(self.x, y, own[0] + shared**2))
        for a, b in zip(*map(jax.tree.leaves, (slopes(fit), exact)), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-3 * np.abs(b).max())

    def test_each_has_its_own_standard_errors(self):
        errors = lambda y: sq.standard_errors(lambda w, y: jnp.mean((y - w) ** 2), y.mean(), y)
        found = self.mapped(errors, (P("d"),))(self.y)
        np.testing.assert_allclose(found, self.y.reshape(2, 40).std(1) / 40**0.5, rtol=1e-4)

    def test_a_collective_in_the_loss_is_refused(self):
        loss = lambda w, batch: jax.lax.pmean(self.ridge(w, batch, 0), "d")
        fit = lambda *data: sq.minimize(loss, jnp.zeros(3), data).params
        with pytest.raises(ValueError, match="a fit of its own"):
            self.mapped(fit, (P("d"),) * 2)(self.x, self.y)


def test_a_sweep_s_folds_on_sharded_rows(place):
    settings, options = [{"l1": 0.01}, {"l1": 0.001}], {"folds": 2, "score": LOSS}
    spread, single = (sq.sweep(LOSS, START, x, settings, **options) for x in (place(DATA), DATA))
    assert (spread.status == sq.Status.CONVERGED).all()
    np.testing.assert_allclose(spread.scores, single.scores, rtol=1e-3)
