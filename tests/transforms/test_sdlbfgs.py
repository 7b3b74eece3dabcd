"""The invariants of SdLBFGS, seen from outside: histories in, products with H out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from problems import damp, sdlbfgs_matrix

import spidersqn_jax as sq

SIZE, STEPS = 3, 6
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@jax.jit
def play(points, gradients, delta):
    """Each step's direction; the last H, column by column; and the last state."""
    opt = sq.scale_by_sdlbfgs(SIZE, delta)

    def step(state, inputs):
        direction, state = opt.update(inputs[1], state, inputs[0])
        return state, direction

    state, directions = jax.lax.scan(step, opt.init(points[0]), (points, gradients))
    # Without a move there is no new pair, so H stays as it is.
    columns = jax.vmap(lambda v: opt.update(v, state, points[-1])[0])
    return directions, columns(jnp.eye(4, dtype=points.dtype)).T, state


@st.composite
def histories(draw, lowest, highest):
    """Points and gradients, and the scale of each: a power of ten in the given range."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    kinds = st.sampled_from(["convex", "concave", "flat", "arbitrary", "no move"])
    s, y = rng.normal(size=(2, STEPS, 4))
    for k in range(1, STEPS):
        kind = draw(kinds)
        if kind == "no move":
            s[k] = 0
        elif kind != "arbitrary":
            y[k] = {"convex": 1, "concave": -1, "flat": 0}[kind] * rng.uniform(0.1, 3, 4) * s[k]
    length, slope = (10.0 ** draw(st.integers(lowest, highest)) for _ in range(2))
    return length * s.cumsum(axis=0), slope * y.cumsum(axis=0), length, slope


@seeded
@given(histories(-40, 40), st.sampled_from([0.1, 1.0, 10.0]))
def test_invariants_hold_on_any_scale(history, least):
    points, gradients, length, slope = history
    delta = least * slope / length
    with jax.enable_x64(True):
        h = np.array(play(points, gradients, delta)[1])
    expected = sdlbfgs_matrix(points, gradients, SIZE, delta)
    tolerance = 1e-9 * np.abs(expected).max()
    np.testing.assert_allclose(h, expected, rtol=0, atol=tolerance)
    np.testing.assert_allclose(h, h.T, rtol=0, atol=tolerance)
    assert np.linalg.eigvalsh(h).min() > 0

    s, y = points[-1] - points[-2], gradients[-1] - gradients[-2]
    if s.any():
        y_hat, gamma = damp(s, y, delta)
        stored = np.linalg.solve(h, s)  # the secant equation gives back the stored y_hat
        np.testing.assert_allclose(stored, y_hat, rtol=0, atol=1e-6 * np.abs(y_hat).max())
        assert s @ stored >= 0.25 * gamma * (s @ s) * (1 - 1e-6)


@seeded
@given(histories(-25, 14), st.sampled_from([1e-3, 1.0, 1e3]))
def test_float32_directions_are_finite_and_downhill_even_where_squares_underflow(history, least):
    points, gradients, length, slope = history
    assume(1e-12 <= slope / length <= 1e12)
    points, gradients = points.astype(np.float32), gradients.astype(np.float32)
    delta = least * slope / length
    directions = np.array(play(points, gradients, delta)[0], float)
    assert np.isfinite(directions).all()
    assert (np.sum(directions * gradients, axis=1) > 0).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
@pytest.mark.parametrize("where", [0, 1], ids=["params", "gradient"])
def test_pairs_that_are_not_finite_are_skipped(bad, where):
    history = np.random.default_rng(0).normal(size=(2, STEPS, 4)).astype(np.float32)
    history[where, 3, 0] = bad
    _, h, state = play(*history, 1.0)
    history[where, 3, 0] = np.nan  # 1e30 is as bad, since its square overflows
    np.testing.assert_allclose(h, sdlbfgs_matrix(*history.astype(float), SIZE, 1.0), atol=1e-4)
    assert "5 offered, 2 skipped" in sq.diagnose(state)


def test_diagnose_counts_skipped_and_damped_pairs():
    points = np.outer([0, 1, 1, 2, 3, 4], np.ones(4)).astype(np.float32)
    gradients = np.outer([0, 2, 3, 1, 1, 2], np.ones(4)).astype(np.float32)
    state = play(points, gradients, 1.0)[2]
    assert sq.diagnose(state) == "Curvature pairs: 5 offered, 1 skipped, 2 damped."
