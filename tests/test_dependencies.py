"""What we assume of JAX, Optax, Orbax and threadpoolctl."""

import collections
import json
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import spidersqn_jax as sq
from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.transforms import blas, linalg

X = np.arange(50, dtype="f")


def squares(w, x):
    return jnp.mean((x - w) ** 2)


@pytest.mark.parametrize(
    "name", ["layers=[64, 64]/run", "why?/**", "50% of {a,b} #1 (é) %41 +&;:'\""]
)
def test_a_checkpoint_resumes_in_a_folder_of_any_name(name, tmp_path):
    folder = tmp_path / name
    first = sq.minimize(squares, 0.0, X, checkpoint=folder)
    again = sq.minimize(squares, 0.0, X, checkpoint=folder, callback=pytest.fail)
    moved = folder.rename(tmp_path / "plain")
    last = sq.minimize(squares, 0.0, X, checkpoint=moved, callback=pytest.fail)
    assert first.params == again.params == last.params


def test_a_save_that_cannot_be_read_back_is_an_error(tmp_path, monkeypatch):
    def lost(self, step):
        raise ValueError("NOT_FOUND")

    monkeypatch.setattr(Checkpoints, "_contents", lost)
    with pytest.raises(OSError, match="cannot be read back"):
        sq.minimize(squares, 0.0, X, checkpoint=tmp_path)


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if "numpy" in x["filepath"]}


@pytest.fixture
def other_thread():
    """With BLAS on two threads, by a limit that no living thread owns."""
    with ThreadPoolExecutor(1) as setter:
        limit = setter.submit(threadpool_limits, 2, "blas").result()
    if blas_threads() != {2}:
        pytest.skip("NumPy has no BLAS of its own")
    with ThreadPoolExecutor(1) as pool:
        yield pool
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limit.restore_original_limits).result()


def test_the_last_of_overlapping_fits_gives_blas_its_threads_back(other_thread):
    first, second, seen = blas.one_thread(), blas.one_thread(), []
    first.__enter__()
    other_thread.submit(second.__enter__).result()
    first.__exit__(None, None, None)
    seen.append(blas_threads())
    other_thread.submit(second.__exit__, None, None, None).result()
    assert [*seen, blas_threads()] == [{1}, {2}]


def test_a_fit_has_one_blas_thread_and_leaves_the_limits_to_other_threads(other_thread):
    seen = []
    sq.minimize(squares, 0.0, X, callback=lambda _: seen.append(blas_threads()))

    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    assert [seen[0], blas_threads(), other_thread.submit(limited).result()] == [{1}, {2}, {1}]


@pytest.mark.parametrize(
    "opt",
    [
        sq.auto_spider_sqn(measure_curvature=True, bounds=(0, None)),
        sq.online_auto_spider_sqn(),
        sq.online_spider_sqn_m(0.1, 4, 4),
        sq.spider_sqn_med(0.1, 4),
        sq.sdlbfgs_vr(0.1, 4),
    ],
)
def test_init_takes_abstract_params(opt):
    real = {"w": jnp.ones((4, 3), "bfloat16"), "b": jnp.ones(3)}
    types = lambda state: jax.tree.map(lambda x: (x.shape, x.dtype), state)
    assert types(opt.init(jax.eval_shape(lambda: real))) == types(opt.init(real))


def noisy(w, x, key):
    return squares(w, x + 0.01 * jax.random.normal(key, x.shape))


def one_step(loss, key):
    opt, w = sq.spider_sqn(0.1, 4), jnp.zeros(())
    grads, extra = sq.prepare_step(loss, w, X[:10], X, key=key if loss is noisy else None)
    return opt.update(grads, opt.init(w), w, **extra)[0]


@pytest.mark.parametrize("loss", [squares, noisy])
@pytest.mark.parametrize(
    "call",
    [
        lambda loss, key: sq.minimize(loss, 0.0, X, key=key).params,
        lambda loss, key: sq.minimize_stream(loss, 0.0, [X] * 9, key=key).params,
        lambda loss, key: sq.sweep(loss, 0.0, X, [{}], folds=2, score=squares, key=key).scores,
        lambda loss, key: sq.standard_errors(loss, 24.5, X),
        one_step,
        jax.jit(lambda loss, key: sq.minimize(loss, 0.0, X, key=key).params, static_argnums=0),
    ],
    ids=["minimize", "stream", "sweep", "errors", "step", "jit"],
)
@pytest.mark.slow
def test_no_key_is_reused(loss, call):
    with jax.debug_key_reuse(True):
        checked = call(loss, jax.random.key(1))
    np.testing.assert_allclose(checked, call(loss, jax.random.key(1)), rtol=1e-5)


@jax.custom_vjp
def by_vjp(x, w):
    return x @ w


by_vjp.defvjp(lambda x, w: (x @ w, (x, w)), lambda old, g: (g @ old[1].T, old[0].T @ g))
by_jvp = jax.custom_jvp(jnp.matmul)
by_jvp.defjvps(lambda dx, _, x, w: dx @ w, lambda dw, _, x, w: x @ dw)


def own_loop(loss, w, data):
    opt = sq.auto_spider_sqn(measure_curvature=True)
    grads, extra = sq.prepare_step(loss, w, data[:10], data)
    return opt.update(grads, opt.init(w), w, **extra)


def fit_with(**options):
    return lambda *args: sq.minimize(*args, **options).params


@pytest.mark.slow
@pytest.mark.parametrize("product", [by_vjp, by_jvp])
@pytest.mark.parametrize(
    ("call", "columns"),
    [
        (fit_with(batch_size=10), 3),
        (fit_with(), 400),
        (fit_with(optimizer=optax.lbfgs()), 3),
        (fit_with(optimizer=optax.chain(sq.auto_spider_sqn()), batch_size=10), 3),
        (own_loop, 3),
        (own_loop, 400),
        (sq.standard_errors, 3),
        (jax.grad(lambda *args: sq.minimize(*args).params.sum(), 2), 3),
    ],
    ids=["default", "wide", "lbfgs", "chain", "loop", "wide loop", "errors", "derivative"],
)
def test_every_product_has_full_precision(product, call, columns):
    loss = lambda w, x: jnp.mean((product(x, w) - 1) ** 2)
    inputs = jnp.zeros((columns, 3)), jnp.ones((200, columns))
    text = jax.jit(lambda *inputs: call(loss, *inputs)).lower(*inputs).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert not [x for x in products if "HIGHEST" not in x]


def test_orbax_lists_a_tree_s_leaves_in_their_order(tmp_path):
    pair = collections.namedtuple("Pair", "second first")
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "tree", pair({10: np.ones(1), 2: np.ones(1)}, np.ones(1)))
    entries = json.loads((tmp_path / "tree" / "_METADATA").read_text())["tree_metadata"].values()
    keys = [[key["key"] for key in entry["key_metadata"]] for entry in entries]
    assert keys == [["second", "2"], ["second", "10"], ["first"]]


@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_no_nan_reaches_a_decomposition_that_iterates(name, monkeypatch):
    seen, method = [], getattr(jnp.linalg, name)
    monkeypatch.setattr(jnp.linalg, name, lambda x: seen.append(x) or method(x))
    found = getattr(linalg, name)(jnp.array([[1, np.nan], [0, np.inf]]))
    assert np.isfinite(seen[0]).all()
    assert all(np.isnan(x).all() for x in found)
