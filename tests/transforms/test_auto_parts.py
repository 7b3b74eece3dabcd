import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spidersqn_jax.newton.bases import Block
from spidersqn_jax.stochastic import epochs, model, safeguard, scaling, step_size
from spidersqn_jax.transforms import memory
from spidersqn_jax.transforms.proximal.quadratic import Quadratic

ORIGIN, ONE, YES = jnp.zeros(2), jnp.float32(1), jnp.array(True)
EAST = jnp.array([1.0, 0.0])


def check(state, point, value, grad):
    return safeguard.judge(state, point, jnp.float32(value), grad, jnp.int32(10), ONE)


@pytest.fixture
def guard():
    """Started at a loss of 2, and now anchored at the origin with a loss of 1."""
    return check(check(safeguard.start(ORIGIN), -EAST, 2, -EAST), ORIGIN, 1, -EAST)


@pytest.mark.parametrize(
    ("value", "slope", "accepted"),
    [
        (0.9, 5, True),
        (1.1, -1, False),
        (np.nan, -1, False),
        (-np.inf, -1, False),
        (0.9, np.nan, False),
        (1 + 1e-6, 0, True),  # within rounding, the gradients decide
        (1, 3, False),
    ],
)
def test_safeguard_accepts_only_a_fall(guard, value, slope, accepted):
    state = check(guard, 2 * EAST, value, slope * EAST)
    assert state.accepted == accepted
    np.testing.assert_array_equal(state.anchor, 2 * EAST if accepted else ORIGIN)
    assert state.radius == (guard.radius if accepted else 0.5)


def test_safeguard_limits_steps_and_widens_a_limit_that_binds(guard):
    step, state = safeguard.clip(guard, 100 * EAST, jnp.int32(2))
    np.testing.assert_allclose(step, guard.radius / 2 * EAST, rtol=1e-6)
    assert check(state, step, 0.5, -EAST).radius == 4 * guard.radius
    np.testing.assert_array_equal(safeguard.clip(guard, jnp.nan * EAST, jnp.int32(2))[0], ORIGIN)


@pytest.mark.parametrize(("value", "stalls"), [(1, True), (50, False)])
def test_safeguard_stalls_on_a_level_loss_but_not_on_overshooting(guard, value, stalls):
    for _ in range(safeguard.STALL_PASSES):
        assert not safeguard.stalled(guard)
        guard = check(guard, EAST, value, EAST)
    assert safeguard.stalled(guard) == stalls


def test_step_size_is_a_share_of_the_inverse_smoothness():
    fresh = step_size.start(ORIGIN)
    state = step_size.measure(fresh, sy=2 * ONE, yhy=20 * ONE)
    assert step_size.current(fresh, 0.5) == 1
    assert step_size.current(state, 0.5) == pytest.approx(step_size.BOLDNESS / 10)
    assert step_size.current(state, 0.0) < step_size.current(state, 1.0)
    assert step_size.measure(state, ONE, jnp.nan * ONE) == state
    careful = step_size.next_epoch(state, rejected=YES, outdated=~YES)
    assert step_size.current(careful, 0.5) == step_size.current(state, 0.5) / 2
    assert step_size.next_epoch(careful, rejected=~YES, outdated=YES) == fresh
    assert step_size.next_epoch(state, rejected=~YES, outdated=~YES) == state


def test_a_large_batch_is_never_sampled():
    for steps in (epochs.sampled_steps, jax.jit(epochs.sampled_steps)):
        assert steps(0.5) == 0
        assert steps(0.025) == 15


@pytest.mark.parametrize(("hessian", "secant"), [([1e-3, 1, 1e3], True), ([1, 1.5, 2], False)])
def test_the_diagonal_inverts_the_hessians_only_when_scales_differ_widely(hessian, secant):
    state, hessian = scaling.start(jnp.zeros(3)), jnp.array(hessian)
    for s in jnp.asarray(np.random.default_rng(0).normal(size=(8, 3))) / jnp.sqrt(hessian):
        state = scaling.observe_pair(state, s, hessian * s, s @ (hessian * s), YES)
    diagonal = scaling.rebuild(state).diagonal
    np.testing.assert_allclose(diagonal, 1 / hessian if secant else 1, rtol=1e-3)


@pytest.mark.parametrize(("change", "expected"), [(1e-4, 1), (1e4, 3)])
def test_the_estimate_leans_on_the_batch_gradient_only_after_a_long_move(change, expected):
    y = change * EAST
    estimate, _ = model.observe(
        model.start(ORIGIN), memory.empty(ORIGIN, 2), EAST - y, 3 * EAST, EAST, y
    )
    np.testing.assert_allclose(estimate, expected * EAST, rtol=1e-3)


def test_the_root_of_a_quadratic_model_squares_to_its_matrix():
    rng = np.random.default_rng(0)
    scales, roots, rows = rng.uniform(1, 2, 6), rng.uniform(2, 3, 6), rng.normal(size=(2, 6)) / 2
    rotation, signs = np.linalg.qr(rng.normal(size=(6, 6)))[0], np.r_[1.0, -1]
    model = Quadratic(scales, Block(rotation), roots, rows, signs)
    root = jax.tree.map(jnp.float32, model).root()
    matrix = rotation @ (np.diag(roots**2) + rows.T * signs @ rows) @ rotation.T
    np.testing.assert_allclose(root.T @ root, scales[:, None] * matrix * scales, atol=1e-4)
