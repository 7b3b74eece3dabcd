import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import bfgs_matrix

from spidersqn_jax.transforms import memory

pytestmark = pytest.mark.usefixtures("x64")
SIZE = 3
RNG = np.random.default_rng(0)
V, DIAGONAL = RNG.normal(size=6), RNG.uniform(0.5, 2, size=6)
# Each pair has a Hessian of its own, so that s_i.y_j and s_j.y_i differ.
PAIRS = [(s, s * RNG.uniform(0.1, 10, size=6)) for s in RNG.normal(size=(8, 6))]


def nest(w):
    return {"matrix": w[:4].reshape(2, 2), "rest": (w[4], w[5:], w[:0])}


@jax.jit
def push(pairs, s, y, keep):
    return memory.push(pairs, nest(s), nest(y), s @ y, keep)


@jax.jit
def products(pairs):
    initial = lambda q: jax.tree.map(jnp.multiply, nest(DIAGONAL), q)
    flat = lambda tree: jnp.concatenate(jax.tree.leaves(tree), axis=None)
    both = [flat(memory.two_loop(pairs, nest(V), initial, solves)) for solves in (False, True)]
    return both, memory.quadratic_form(pairs, nest(V), initial)


def filled(new, pairs=None):
    pairs = memory.empty(nest(V), SIZE) if pairs is None else pairs
    for s, y in new:
        pairs = push(pairs, s, y, True)
    return pairs


def assert_holds(pairs, expected):
    product = bfgs_matrix(expected, np.diag(DIAGONAL)) @ V
    found, form = products(pairs)
    np.testing.assert_allclose(found, [product] * 2, rtol=1e-11)
    np.testing.assert_allclose(form, V @ product, rtol=1e-11)


@pytest.mark.parametrize("count", range(9))
def test_two_loop_equals_the_dense_product_when_empty_partly_full_and_wrapped(count):
    assert_holds(filled(PAIRS[:count]), PAIRS[:count][-SIZE:])


@pytest.mark.parametrize("count", [0, 2, 4])
@pytest.mark.parametrize("value", [0.0, 1.0, np.nan, np.inf])
def test_a_pair_that_is_not_kept_leaves_no_trace(count, value):
    pairs = push(filled(PAIRS[:count]), np.full(6, value), np.full(6, value), False)
    assert_holds(pairs, PAIRS[:count][-SIZE:])
    assert_holds(filled(PAIRS[count : count + 1], pairs), PAIRS[: count + 1][-SIZE:])


def test_forgotten_pairs_leave_no_trace():
    pairs = filled(PAIRS[:4])
    assert_holds(memory.forget(pairs, jnp.array(False)), PAIRS[1:4])
    assert_holds(filled(PAIRS[4:6], memory.forget(pairs, jnp.array(True))), PAIRS[4:6])


def test_a_matrix_s_pairs_are_written_in_place():
    def copies(shape):
        def step(pairs, s):
            pairs = memory.push(pairs, s, s, jnp.vdot(s, s), s.sum() > 0)
            return pairs, memory.two_loop(pairs, s, lambda q: q)

        run = jax.jit(lambda steps: jax.lax.scan(step, memory.empty(steps[0], 7), steps)[1])
        text = run.lower(jnp.ones((5, *shape))).compile().as_text()
        return len(re.findall(r"f64\[7,(?:50,40|2000)\]\S* copy\(", text))

    assert copies((50, 40)) <= copies((2000,))
