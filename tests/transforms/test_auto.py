"""The default optimizer as a whole. Its parts are in test_auto_parts.py."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import classification, draw, train

import spidersqn_jax as sq

LOSS = sq.losses.nonconvex_logistic
DATA = classification(3000, 8)
START = np.zeros(8, np.float32)


@pytest.mark.slow
def test_it_converges_in_a_users_own_loop():
    params, state, _ = train(sq.auto_spider_sqn(), LOSS, START, DATA, draw(3000, 300, 64))
    best = sq.eval_params(state, params)
    assert np.linalg.norm(jax.grad(LOSS)(best, DATA)) < 1e-4
    assert LOSS(best, DATA) == pytest.approx(float(state.safeguard.anchor_value), rel=1e-6)


@pytest.mark.slow
def test_the_scale_of_the_loss_does_not_matter():
    def solve(scale):
        return sq.minimize(lambda w, b: scale * LOSS(w, b), START, DATA, tol=scale * 1e-4)

    results = jax.vmap(solve)(jnp.array([1, 2.0**-20, 2.0**20]))  # which round alike
    assert np.all(results.status == sq.Status.CONVERGED)
    np.testing.assert_allclose(results.passes, results.passes[0], rtol=0.05)


@pytest.mark.parametrize("rows", [200, 4000])
def test_a_step_into_nan_or_infinity_is_rolled_back(rows):
    def loss(p, x):
        """An exponential distribution's likelihood, and a term that overflows past 0.09."""
        return jnp.mean(p[0] * x - jnp.log(p[0])) + jnp.exp(1000 * p[1]) / 1000 - 2 * p[1]

    x = np.random.default_rng(0).exponential(50, rows).astype(np.float32)
    result = sq.minimize(loss, jnp.array([0.2, -0.02]), x, tol=1e-3)
    assert not np.isfinite(result.history.value).all()
    assert result.status is sq.Status.CONVERGED
    np.testing.assert_allclose(result.params, [1 / x.mean(), np.log(2) / 1000], rtol=2e-3)


def test_it_stalls_when_float32_is_used_up_and_never_ends_above_its_start():
    result = sq.minimize(LOSS, START, DATA, tol=0, max_passes=1000)
    assert result.status is sq.Status.STALLED
    assert result.passes < 150
    assert result.grad_norm < 1e-6
    again = sq.minimize(LOSS, np.asarray(result.params), DATA, tol=0, max_passes=1000)
    assert again.status is sq.Status.STALLED
    assert again.value <= again.history.value[0]


def test_a_saturating_loss_is_not_thrown_onto_its_plateau():
    # Uncentred features and few positive rows: the first gradient points straight at the plateau.
    data = DATA[0] + 1.5, np.where(DATA[0][:, 0] - DATA[0][:, 1] > 1.5, 1, -1).astype(np.float32)
    loss = lambda w, batch: sq.losses.sigmoid_svm(w, batch, penalty=1e-4)
    result = sq.minimize(loss, START, data)
    # Calling every row negative, as the plateau does, costs twice the share of positive rows.
    assert result.value < 0.5 * 2 * np.mean(data[1] > 0)


@pytest.mark.parametrize(
    ("shape", "tol", "batches"),
    [
        ((3000, 8), 1e-4, False),  # a pass is cheap
        ((100_000, 8), None, False),  # the test needs a matrix, and it is small
        ((100_000, 8), 1e-6, True),  # batches, until a matrix pays
        ((4200, 4100), 1e-2, True),  # there can be none
        ((1100, 4100), 1e-2, False),  # more columns than rows
    ],
)
@pytest.mark.slow
def test_batch_steps_are_taken_only_where_they_save_time(shape, tol, batches):
    x, y = classification(*shape)
    x[:, 1] += 10 * x[:, 0]
    result = sq.minimize(LOSS, np.zeros(shape[1], np.float32), (x, y), tol=tol)
    assert result.status is sq.Status.CONVERGED
    assert (result.state.estimator.count > len(result.history.passes)) == batches


@pytest.mark.slow
def test_float64_reaches_a_gradient_of_1e_9_on_a9a(shared, x64):
    data = sq.datasets.load(shared / "data" / "a9a.bz2", dtype=np.float64)
    result = sq.minimize(LOSS, np.zeros(123), data, tol=1e-9)
    assert result.status is sq.Status.CONVERGED
    assert np.linalg.norm(jax.grad(LOSS)(result.params, data)) <= 1.001e-9
    # SciPy's L-BFGS-B takes 54 passes to 1e-4.
    assert result.history.passes[np.argmax(result.history.grad_norm <= 1e-4)] < 54 / 3.5


@pytest.mark.slow
def test_a_tree_of_params_gives_the_result_and_state_of_a_flat_vector():
    split = lambda w: {"a": w[..., 0], "b": (w[..., 1:7].reshape(*w.shape[:-1], 2, 3), w[..., 7:])}
    loss = lambda p, batch: LOSS(jnp.hstack([p["a"], p["b"][0].ravel(), p["b"][1]]), batch)
    tree, flat = sq.minimize(loss, split(START), DATA), sq.minimize(LOSS, START, DATA)
    chex.assert_trees_all_close(tree.params, split(flat.params), atol=1e-4)
    chex.assert_trees_all_close(tree.state.safeguard.anchor, flat.params, atol=1e-4)
