"""A run compiles only what it needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import classification

import spidersqn_jax as sq
from spidersqn_jax.drivers import compiling


def test_the_measurement_is_compiled_when_a_run_first_needs_it(compiles):
    x, y = classification(1511, 7)
    solve = lambda x, tol: sq.minimize(
        sq.losses.nonconvex_logistic, np.zeros(7, np.float32), (x, y), tol=tol
    )
    assert solve(x, 10.0).passes == 1
    compiles.clear()
    assert solve(x * np.logspace(-2, 2, 7, dtype=np.float32), 1e-3).status == sq.Status.CONVERGED
    assert 1 <= len(compiles) <= 2  # the measurement, and perhaps the leap
    compiles.clear()
    solve(x * np.logspace(-2, 2, 7, dtype=np.float32), 1e-3)
    assert not compiles


def test_a_jax_that_does_not_know_the_options_still_compiles(monkeypatch):
    monkeypatch.setattr(compiling, "QUICK", {"xla_no_such_option": True})
    monkeypatch.setattr(compiling, "_options", compiling._options.__wrapped__)
    assert compiling.program(jnp.square)(3.0) == 9


@pytest.mark.parametrize("method", [sq.auto_spider_sqn, sq.online_auto_spider_sqn])
def test_a_small_leaf_adds_no_product_to_an_update(method):
    def products(leaves):
        params, opt = [jnp.ones(3)] * leaves, method()
        fn = lambda p: sum(jnp.sum(x**4) for x in p)
        update = lambda p: opt.update(p, opt.init(p), p, value_fn=fn, full_value_fn=fn)
        return str(jax.make_jaxpr(update)(params)).count("dot_general")

    assert products(12) == products(1) > 0
