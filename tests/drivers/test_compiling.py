"""A run compiles only what it needs."""

import os
import re
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import classification

import spidersqn_jax as sq

LOSS = sq.losses.nonconvex_logistic
START = np.zeros(7, np.float32)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (1510, {}),
        (1512, {"l1": 0.01}),
        (1513, {"tol": 0}),
        (1514, {"callback": lambda at: None}),
        (1515, {"batch_size": 32, "tol": 1e-4}),
    ],
    ids=["default", "l1", "stalled", "watched", "batches"],
)
def test_a_plain_call_compiles_only_the_loss(rows, options, compiles, device):
    data = classification(rows, 7)
    result = sq.minimize(LOSS, START, data, max_passes=1000, **options)
    assert result.status == (sq.Status.STALLED if options.get("tol") == 0 else sq.Status.CONVERGED)
    of_loss = {"value_and_grad", "_of_rows", "sampled"}
    of_loss |= {"_batch_gradients"} if "batch_size" in options else set()
    assert sorted(seen["fun_name"] for seen in compiles) == sorted(f"jit({x})" for x in of_loss)
    compiles.clear()
    sq.minimize(LOSS, START, data, max_passes=1000, **options)
    assert not compiles


def test_a_jitted_fit_holds_the_loss_once_for_each_kind_of_evaluation():
    """A pass, a sample, and a gradient and a Hessian's product for each of the two searches."""
    loss = lambda w, batch: jnp.mean(jnp.sinh(batch[0] @ w - batch[1]) ** 2)
    lower = lambda **more: (
        jax.jit(lambda data: sq.minimize(loss, START, data, **more))
        .lower(classification(1511, 7))
        .as_text()
    )
    exact, sampled = lower(), lower(batch_size=32)
    assert 0 < len(re.findall(r"sinh .*<1511xf32>", exact)) <= 2 * 5  # with its second derivative
    assert "<32x7xf32>" in sampled
    assert exact.count("\n") < min(6000, 0.9 * sampled.count("\n"))


def test_a_plain_call_gives_jax_arrays_of_the_optimizers_own_types():
    start, seen = {"w": START, "b": np.float32(0)}, []
    loss = lambda p, batch: LOSS(p["w"] + p["b"], batch)
    result = sq.minimize(loss, start, classification(1511, 7), callback=seen.append)
    arrays = result._replace(status=None, history=None), seen[-1].params
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(arrays))
    chex.assert_trees_all_equal_shapes_and_dtypes(result.state, sq.auto_spider_sqn().init(start))


@pytest.mark.parametrize(("size", "l1"), [(8, None), (8, 0.01), (1030, None)])
@pytest.mark.slow
def test_numpy_widens_no_array_of_a_float32_fit(size, l1):
    """The solver takes the size of a rounding from its arrays' dtypes."""
    loss, widened = lambda w, batch: LOSS(w[:7] * (1 + w[7]), batch) + w @ w / 1000, set()

    def watch(frame, event, _):
        if event == "return" and f"{os.sep}newton{os.sep}" in frame.f_code.co_filename:
            arrays = (x for x in frame.f_locals.values() if isinstance(x, np.ndarray))
            widened.update(frame.f_code.co_name for x in arrays if x.dtype == np.float64)

    solve = lambda: sq.minimize(loss, np.zeros(size, np.float32), classification(1511, 7), l1=l1)
    assert solve().status == sq.Status.CONVERGED
    sys.setprofile(watch)
    try:
        solve()
    finally:
        sys.setprofile(None)
    assert not widened


@pytest.mark.parametrize("method", [sq.auto_spider_sqn, sq.online_auto_spider_sqn])
def test_a_small_leaf_adds_no_product_to_an_update(method):
    def products(leaves):
        params, opt = [jnp.ones(3)] * leaves, method()
        fn = lambda p: sum(jnp.sum(x**4) for x in p)
        update = lambda p: opt.update(p, opt.init(p), p, value_fn=fn, full_value_fn=fn)
        return str(jax.make_jaxpr(update)(params)).count("dot_general")

    assert products(12) == products(1) > 0
