"""`tol=None`: the answer and the status, against float64 Newton steps, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("optimized", "path")
CONVERGED, STALLED = sq.Status.CONVERGED, sq.Status.STALLED
ROWS = 3000


def squares(p, batch, constant=0.0):
    return jnp.mean((batch[0] @ p - batch[1]) ** 2) / 2 + constant


def logistic(p, batch, constant=0.0):
    x, y = batch
    return jnp.mean(jax.nn.softplus(x @ p) - y * (x @ p)) + constant


def gamma(p, batch, constant=0.0):
    x, y = batch
    return jnp.mean(y * jnp.exp(-x @ p) + x @ p) + constant


def table(loss, rows=ROWS, features=5):
    """Features after an intercept, a target for `loss`, and the true scores."""
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(rows), rng.normal(size=(rows, features))]
    scores = 0.7 * x[:, 1] + x @ rng.normal(size=features + 1) / (2 * features**0.5)
    y = {
        squares: scores + rng.normal(size=rows),
        logistic: 1.0 * (scores + rng.logistic(size=rows) > 0),
        gamma: np.exp(scores) * rng.exponential(size=rows),
    }[loss]
    return x, y, scores


def fit(loss, x, y, constant=0.0, **options):
    return sq.minimize(loss, np.zeros(x.shape[1]), (x, y), args=(constant,), **options)


def errors(loss, x, y, params):
    """The length of Newton's step from `params`, in float64 and in standard errors."""
    t = x @ np.asarray(params, float)
    if loss is squares:
        slopes, bends = t - y, np.ones_like(t)
    elif loss is logistic:
        slopes, bends = (mean := 1 / (1 + np.exp(-t))) - y, mean * (1 - mean)
    else:
        slopes, bends = 1 - y * np.exp(-t), y * np.exp(-t)
    rows = np.sqrt(bends)[:, None] * x
    norms = np.linalg.norm(rows, axis=0)
    rows = rows / np.where(norms > 0, norms, 1)
    step = np.linalg.lstsq(rows, slopes / np.sqrt(bends), rcond=1e-9)[0]
    return np.linalg.norm(rows @ step) / np.sqrt(np.mean(slopes**2) / np.mean(bends))


def assert_solved(loss, x, y, result, within=0.3):
    assert result.status == CONVERGED, sq.diagnose(result.state)
    assert errors(loss, x, y, result.params) < within


@pytest.mark.parametrize("loss", [squares, logistic, gamma])
@pytest.mark.parametrize(
    "scale, shift, constant", [(1, 0, 0), (1e-5, 0, 0), (1e5, 0, 0), (1, 3000, 0), (1, 0, 1e4)]
)
def test_a_column_s_units_and_a_constant_change_nothing(loss, scale, shift, constant):
    x, y, _ = table(loss)
    x[:, 1] = scale * x[:, 1] + shift
    result = fit(loss, x, y, float(constant))
    assert_solved(loss, x, y, result)
    assert result.passes < 30
    if (scale, shift) == (1, 0):
        assert result.grad_norm <= 1e-4


@pytest.mark.parametrize("loss", [squares, gamma])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_target_s_units_change_nothing(loss, scale):
    x, y, _ = table(loss)
    assert_solved(loss, x, scale * y, fit(loss, x, scale * y))


@pytest.mark.parametrize("penalty", [1e-3, 100.0])
@pytest.mark.slow
def test_a_penalty_adds_its_own_curvature_and_no_more(penalty):
    x, y, _ = table(squares, 500)
    ridge = lambda p, batch, weight: squares(p, batch) + weight * p @ p / 2
    result = sq.minimize(ridge, np.full(6, 5.0), (x, 10 * y), args=(penalty,))
    truth = np.linalg.solve(x.T @ x / 500 + penalty * np.eye(6), x.T @ (10 * y) / 500)
    np.testing.assert_allclose(result.params, truth, atol=1e-4)
    assert result.status == CONVERGED
    assert len(result.history.passes) <= 4  # Newton's step is exact, once the radius allows it


@pytest.mark.parametrize(
    "features, scale, shift",
    [(features, scale, 0) for features in (300, 1100) for scale in (1e-5, 1e5)]
    + [(300, 1, 3000), (1100, 1, 3000)],
)
@pytest.mark.slow
def test_one_odd_column_among_many(features, scale, shift):
    x, y, _ = table(squares, 6000, features)
    x[:, 1] = scale * x[:, 1] + shift
    for key in jax.random.split(jax.random.key(0), 3):
        assert_solved(squares, x, y, fit(squares, x, y, key=key))


@pytest.mark.parametrize("bounds", [None, (-np.inf, np.r_[np.inf, 0, np.full(4, np.inf)])])
@pytest.mark.parametrize(
    "columns, target",
    [(1e10, 1e10), (1e-21, 1), (1e21, 1), (1e-12, 1e-12), ([1, 1e-21, 1e10, 1, 1e20, 1e-9], 1e5)],
)
@pytest.mark.slow
def test_units_whose_squares_are_beyond_float32(columns, target, bounds):
    x, y, _ = table(squares, 500)
    result = fit(squares, x * columns, y * target, bounds=bounds)
    params, free = np.float64(result.params) * columns / target, np.arange(6) != (bounds and 1)
    assert result.status == CONVERGED
    assert errors(squares, x[:, free], y, params[free]) < 0.3
    assert not params[~free].any()
    assert 0 < result.history.grad_norm[0] < np.inf


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 1e6])
def test_an_exact_fit_converges(scale):
    x, _, scores = table(squares)
    result = fit(squares, x, scale * scores)
    assert result.status == CONVERGED
    np.testing.assert_allclose(x @ np.asarray(result.params), scale * scores, atol=1e-5 * scale)


@pytest.mark.parametrize("scale", [0, 1e-6])
def test_a_start_far_larger_than_the_answer_does_not_loosen_the_test(scale):
    x, y, _ = table(squares)
    result = sq.minimize(squares, np.ones(6), (x, scale * y), args=(0.0,))
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, np.linalg.lstsq(x, scale * y)[0], atol=4e-9)


@pytest.mark.slow
def test_an_exact_fit_with_several_scores_converges_from_anywhere():
    x = np.random.default_rng(0).integers(-3, 4, (200, 3)).astype(float)
    w = np.arange(6.0).reshape(3, 2)
    for start in (0 * w, w):
        result = sq.minimize(squares, start, (x, x @ w))
        assert result.status == CONVERGED
        np.testing.assert_allclose(result.params, w, atol=1e-5)


@pytest.mark.parametrize("loss", [squares, logistic])
def test_collinear_columns_and_an_empty_category_are_ordinary(loss):
    x, y, _ = table(loss)
    x[:, 2], x[:, 3], x[:, 4] = x[:, 1], 0, x[:, 5] > 0
    x[:, 5] = 1 - x[:, 4]
    result = fit(loss, x, y)
    assert_solved(loss, x, y, result)
    assert np.abs(result.params).max() < 2


@pytest.mark.slow
def test_a_category_of_three_rows_is_fitted():
    x, y, _ = table(squares, 40_000)
    x[:, 5] = np.isin(np.arange(len(x)), [17, 20_001, 39_999])
    y += 5 * x[:, 5]
    assert_solved(squares, x, y, fit(squares, x, y))


@pytest.mark.slow
def test_a_column_beyond_float32_is_blamed_on_precision():
    x, y, _ = table(squares)
    x[:, 1] += 2e6
    result = fit(squares, x, y)
    assert result.status == STALLED
    assert "float64" in sq.diagnose(result.state)
    with jax.enable_x64(True):
        assert_solved(squares, x, y, fit(squares, x, y))


@pytest.mark.slow
def test_the_shift_that_a_softmax_ignores_is_no_hidden_slope():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50_000, 6)).astype(np.float32)
    y = (x @ rng.normal(size=(6, 3)) + rng.gumbel(size=(50_000, 3))).argmax(1)
    loss = lambda p, b: optax.softmax_cross_entropy_with_integer_labels(
        b[0] @ p[0] + p[1], b[1]
    ).mean()
    for seed in range(3):
        start = np.zeros((6, 3), np.float32), np.zeros(3, np.float32)
        assert (
            sq.minimize(loss, start, (x, y), key=jax.random.key(seed)).status == sq.Status.CONVERGED
        )


def test_separable_data_has_no_minimum():
    x, _, scores = table(logistic)
    result = fit(logistic, x, 1.0 * (scores > 0))
    assert result.status == STALLED
    assert "separable" in sq.diagnose(result.state)


def test_a_kink_is_named():
    x, y, _ = table(squares)
    result = sq.minimize(
        lambda p, b: squares(p, b) + 0.3 * jnp.abs(p).sum(), np.zeros(6), (x, y), max_passes=2000
    )
    assert result.status == STALLED
    assert "kink" in sq.diagnose(result.state)


def test_a_saturated_start_is_a_plateau():
    x, _, scores = table(squares)
    loss = lambda p, b: jnp.mean((jnp.tanh(b[0] @ p) - b[1]) ** 2)
    result = sq.minimize(loss, 100 * np.eye(6)[0], (x, np.tanh(scores)))
    assert result.status == STALLED
    assert "plateau" in sq.diagnose(result.state)


@pytest.mark.slow
def test_a_robust_loss_leaves_the_plateau_that_a_large_target_makes():
    x, y, scores = table(squares)
    y = 1e4 * (5 + scores) + (y - scores)
    result = sq.minimize(sq.losses.robust_regression, np.zeros(6), (x, y))
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, np.linalg.lstsq(x, y)[0], atol=0.1)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.slow
def test_a_factorisation_moves_off_zero(transform):
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 12, 2))
    i, j = rng.integers(12, size=(2, 600))
    data = i, j, np.sum(u[i] * v[j], 1) + rng.normal(0, 0.1, 600)
    loss = lambda p, b: jnp.mean((jnp.sum(p[0][b[0]] * p[1][b[1]], 1) - b[2]) ** 2)
    result = transform(lambda data: sq.minimize(loss, np.zeros((2, 12, 2)), data))(data)
    assert result.status == CONVERGED
    assert result.value <= loss(np.stack([u, v]), data)


@pytest.mark.slow
def test_a_run_moves_off_a_maximum():
    x = table(squares)[0]
    result = sq.minimize(lambda p, x: jnp.mean(jnp.cos(x @ p)) + 0.01 * p @ p, np.zeros(6), x)
    assert result.status == CONVERGED
    assert result.value < 0.5


def test_a_saddle_without_curvature_is_not_called_a_minimum():
    x, y, _ = table(squares)
    loss = lambda p, b: jnp.mean((p[0] * p[1] * p[2] * b[0] - b[1]) ** 2)
    result = sq.minimize(loss, np.zeros(3), (x[:, 1], y))
    assert result.status == STALLED
    assert "plateau" in sq.diagnose(result.state)


@jax.custom_vjp
def opaque_square(r):
    return r * r


opaque_square.defvjp(
    lambda r: (r * r, r),
    lambda r, g: (
        g * jax.pure_callback(lambda r: 2 * np.asarray(r), r, r, vmap_method="broadcast_all"),
    ),
)


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, b: jnp.mean(opaque_square(b[0] @ p - b[1])),
        lambda p, b: jnp.sqrt(squares(p, b)),
    ],
    ids=["no second derivative", "no mean"],
)
@pytest.mark.slow
def test_other_forms_of_least_squares(loss):
    x, y, _ = table(squares)
    x, y = x * [1, 1e4, 1, 1, 1e-3, 1], 1e4 * y
    assert_solved(squares, x, y, sq.minimize(loss, np.zeros(6), (x, y)))


@pytest.mark.slow
def test_a_likelihood_with_two_scores():
    x, y, _ = table(squares)
    x[:, 1], y = 2000 + 10 * x[:, 1], 1e4 * y
    loss = lambda p, b: squares(p["w"] / jnp.exp(p["s"]), (b[0], b[1] / jnp.exp(p["s"]))) + p["s"]
    result = sq.minimize(loss, {"w": np.zeros(6), "s": 0.0}, (x, y))
    assert result.status == CONVERGED
    assert errors(squares, x, y, result.params["w"]) < 0.3
    assert np.exp(result.params["s"]) == pytest.approx(
        np.std(x @ np.array(result.params["w"]) - y), 0.01
    )


@pytest.mark.slow
def test_a_curve_agrees_with_least_squares():
    t = np.linspace(0, 400, 40)
    model = lambda p, t: p[0] + p[1] * 2 ** (-t / p[2])
    y = model([80, 1e3, 140], t) + np.random.default_rng(0).normal(size=40)
    start = np.array([10.0, 100, 30])
    best = scipy.optimize.least_squares(lambda p: model(p, t) - y, start, x_scale="jac").x
    result = sq.minimize(lambda p, b: jnp.mean((model(p, b[0]) - b[1]) ** 2), start, (t, y))
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, best, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e4])
@pytest.mark.slow
def test_another_optimizer_gets_the_verdict_too(scale, optimizer=optax.lbfgs()):  # noqa: B008
    x, y, _ = table(squares)
    result = fit(squares, x, scale * y, optimizer=optimizer)
    assert_solved(squares, x, scale * y, result, 0.3 * 6**0.5)  # 0.3 on average over the axes


def test_a_number_is_still_a_gradient_norm():
    x, y, _ = table(squares)
    result = fit(squares, x, 1e-6 * y, tol=1e-4)
    assert result.status == CONVERGED
    assert result.passes == 1


@pytest.mark.slow
def test_lanes_get_their_own_verdicts():
    x, y, scores = table(logistic)
    x[:, 1] *= 1e4
    results = jax.vmap(lambda y: fit(logistic, x, y))(np.stack([y, 1.0 * (scores > 0)]))
    assert results.status.tolist() == [CONVERGED, STALLED]
    assert errors(logistic, x, y, results.params[0]) < 0.3
