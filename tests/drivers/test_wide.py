"""Models with over 1,024 params: the answer and the status, against float64 Newton steps."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import normalize

import spidersqn_jax as sq
from spidersqn_jax.newton.kinds import block, diagonal, fitting

pytestmark = pytest.mark.usefixtures("optimized")
CONVERGED = sq.Status.CONVERGED
slow = pytest.mark.slow

# Each row's loss, and its first two derivatives in the score.
LIKELIHOODS = {
    "squares": (lambda t, y: (t - y) ** 2 / 2, lambda t, y: (t - y, np.ones_like(t))),
    "poisson": (lambda t, y: jnp.exp(t) - y * t, lambda t, y: (np.exp(t) - y, np.exp(t))),
    "gamma": (lambda t, y: y * jnp.exp(-t) + t, lambda t, y: (1 - y / np.exp(t), y / np.exp(t))),
}


def one_hot(levels):
    return scipy.sparse.identity(levels.max() + 1, format="csr")[levels]


def panel(likelihood, sets=(1100,), shift=0.0, rows=22_000):
    """Effects, and three columns that the first set of them half explains."""
    rng = np.random.default_rng(0)
    levels = [rng.permutation(np.arange(rows) % size) for size in sets]
    x = rng.normal(size=(rows, 3)) / 2 + rng.normal(size=(sets[0], 3))[levels[0]] / 2
    scores = x @ [0.3, -0.2, 0.1] + sum(rng.normal(0, 0.3, max(k) + 1)[k] for k in levels)
    y = {
        "squares": scores + rng.normal(size=rows),
        "poisson": 1.0 * rng.poisson(np.exp(scores + 1)),
        "gamma": np.exp(scores) * rng.exponential(size=rows),
    }[likelihood]

    def loss(params, batch):
        (effects, slopes), (levels, x, y) = params, batch
        scores = x @ slopes + sum(a[k] for a, k in zip(effects, levels, strict=True))
        return LIKELIHOODS[likelihood][0](scores, y).mean()

    data = levels, np.float32(x * [1, 100, 1] + [shift, 0, 0]), y
    return loss, ([np.zeros(size) for size in sets], np.zeros(3)), data


def flat(params):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(params)], dtype=float)


def errors(likelihood, data, params, lower=None):
    """The length of Newton's step in standard errors. `lower` bounds the effects."""
    (levels, x, y), point = data, flat(params)
    design = scipy.sparse.hstack([*map(one_hot, levels), x], format="csr", dtype=float)
    slopes, bends = LIKELIHOODS[likelihood][1](design @ point, y)
    hessian = (design.T @ design.multiply(bends[:, None])).toarray()
    root = scipy.linalg.cholesky(hessian + 1e-14 * np.diag(np.diag(hessian)))
    whitened = scipy.linalg.solve_triangular(root, -design.T @ slopes, trans="T")
    if lower is not None:
        least = np.r_[lower - point[:-3], np.full(3, -np.inf)]
        whitened = root @ scipy.optimize.lsq_linear(root, whitened, (least, np.inf), "bvls").x
    return np.linalg.norm(whitened) / np.sqrt(np.mean(slopes**2) / np.mean(bends))


@pytest.mark.parametrize(
    "likelihood, sets, shift",
    [
        ("poisson", (1100,), 2000),
        pytest.param("squares", (1100, 200, 12), 5000, marks=slow),
        pytest.param("gamma", (1100, 30), 3000, marks=slow),
        pytest.param("poisson", (1021,), 2000, marks=slow),  # the most that have a matrix
        pytest.param("poisson", (1022,), 2000, marks=slow),
    ],
)
@pytest.mark.slow
def test_effects_do_not_hide_a_shifted_column(likelihood, sets, shift):
    loss, start, data = panel(likelihood, sets, shift)
    for key in jax.random.split(jax.random.key(0), 2):
        result = sq.minimize(loss, start, data, key=key)
        assert result.status == CONVERGED
        assert errors(likelihood, data, result.params) < 0.3


@pytest.mark.slow
def test_no_budget_ends_converged_in_the_valley():
    loss, start, data = panel("poisson", shift=2000)
    results = [sq.minimize(loss, start, data, max_passes=most) for most in range(5, 120, 7)]
    assert {result.status for result in results} == {CONVERGED, sq.Status.MAX_PASSES}
    for most, result in zip(range(5, 120, 7), results, strict=True):
        assert result.passes <= most + 2
        assert result.status != CONVERGED or errors("poisson", data, result.params) < 0.3


@slow
def test_an_effect_on_its_bound_does_not_block_the_valley():
    """The effects must rise by hundreds together, and at first many are held at 0."""
    loss, start, (levels, x, y) = panel("poisson", shift=-2000)
    result = sq.minimize(loss, start, (levels, x, y), bounds=((0, None), None))
    assert result.status == CONVERGED
    assert errors("poisson", (levels, x, y), result.params, lower=0) < 0.3


@slow
def test_effects_under_jit_and_vmap():
    loss, start, data = panel("poisson", shift=2000)
    fit = jax.jit(jax.vmap(lambda key, data: sq.minimize(loss, start, data, key=key), (0, None)))
    results = fit(jax.random.split(jax.random.key(0), 2), data)
    assert (results.status == CONVERGED).all()
    for lane in range(2):
        assert errors("poisson", data, jax.tree.map(lambda x: x[lane], results.params)) < 0.3


def own_loop(loss, start, data):
    opt, rows = sq.auto_spider_sqn(measure_curvature=True), len(data[-1])

    def step(carry, data):
        params, state, count = carry
        chosen = jax.random.randint(jax.random.key(count), 256, 0, rows)
        grads, extra = sq.prepare_step(loss, params, jax.tree.map(lambda x: x[chosen], data), data)
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state, count + 1

    @jax.jit
    def run(params, data):
        going = lambda carry: ~sq.converged(carry[1]) & (carry[2] < 1000)
        return jax.lax.while_loop(going, lambda x: step(x, data), (params, opt.init(params), 0))

    params, state, _ = run(jax.tree.map(jnp.asarray, start), data)
    assert sq.converged(state)
    return sq.eval_params(state, params)


@slow
def test_effects_in_a_loop_of_one_s_own():
    loss, start, data = panel("poisson", shift=2000)
    assert errors("poisson", data, own_loop(loss, start, data)) < 0.3


@slow
def test_a_wide_run_resumes_bit_for_bit(tmp_path):
    loss, start, data = panel("poisson", shift=2000)
    whole = sq.minimize(loss, start, data)
    stop = lambda at: at.passes > whole.passes / 2
    assert sq.minimize(loss, start, data, checkpoint=tmp_path, callback=stop).passes < whole.passes
    resumed = sq.minimize(loss, start, data, checkpoint=tmp_path)
    np.testing.assert_array_equal(flat(resumed.params), flat(whole.params))


def classes(sparse=False, shift=0.0, rows=6000, count=8):
    """Words, or columns that are correlated and far from centred, as an embedding's are."""
    rng = np.random.default_rng(0)
    if sparse:
        x = scipy.sparse.random(rows, 400, 0.02, "csr", np.float32, rng)
        scores = x @ rng.normal(size=(400, count))
    else:
        factors = rng.normal(size=(rows, 140)) / np.arange(1, 141) ** 0.7
        x = np.float32(5 * factors @ np.linalg.qr(rng.normal(size=(140, 140)))[0] + 1)
        x[:, 0] += shift
        scores = factors @ rng.normal(size=(140, count))
    return x, (scores + rng.gumbel(size=scores.shape)).argmax(1)


def softmax(params, batch):
    (weights, intercepts), (x, y) = params, batch
    losses = optax.softmax_cross_entropy_with_integer_labels(x @ weights + intercepts, y)
    return losses.mean() + jnp.sum(weights**2) / 12_000


def softmax_errors(data, weights, intercepts):
    """The root of twice the excess in the penalized log-likelihood, over scikit-learn's."""
    x, y = (
        np.asarray(data[0].toarray() if scipy.sparse.issparse(data[0]) else data[0], float),
        data[1],
    )
    peer = LogisticRegression(solver="newton-cg", tol=1e-9, max_iter=500).fit(x - x.mean(0), y)

    def total(scores, weights):
        fit = scipy.special.logsumexp(scores, 1) - scores[np.arange(len(y)), y]
        return fit.sum() + np.sum(np.float64(weights) ** 2) / 2

    ours = total(x @ np.asarray(weights) + np.asarray(intercepts), weights)
    return np.sqrt(2 * abs(ours - total(peer.decision_function(x - x.mean(0)), peer.coef_)))


@pytest.mark.parametrize(
    "options, spread",
    [
        ({}, 0),
        pytest.param({}, 0.1, marks=slow),  # only the penalty brings the classes' sum back to 0
        pytest.param({"shift": 3000}, 0, marks=slow),
        pytest.param({"sparse": True}, 0, marks=slow),
    ],
)
@pytest.mark.slow
def test_a_softmax(options, spread):
    data = classes(**options)
    weights = np.random.default_rng(1).normal(0, spread, (data[0].shape[1], 8))
    result = sq.minimize(softmax, (weights, np.zeros(8)), data)
    assert result.status == CONVERGED
    assert softmax_errors(data, *result.params) < 0.3


@slow
def test_a_probe_that_stops_short_of_the_whole_step_has_each_weight_right():
    x, y = classes(count=30)
    result = sq.minimize(softmax, (np.zeros((140, 30)), np.zeros(30)), (x, y))
    design = np.c_[np.float64(x), np.ones(len(x))]
    point, ridge = np.vstack(result.params), np.r_[np.ones(140), 0][:, None] * np.ones(30)
    shares = scipy.special.softmax(design @ point, 1)
    outer = lambda rows: (design[:, :, None] * rows[:, None]).reshape(len(x), -1)
    hessian = -(mixed := outer(shares)).T @ mixed + np.diag(ridge.ravel() + 1e-6)
    for k in range(30):
        hessian[k::30, k::30] += design.T @ (design * shares[:, [k]])
    inverse = np.linalg.inv(hessian)
    step = inverse @ (design.T @ (shares - np.eye(30)[y]) + ridge * point).ravel()
    assert result.status == CONVERGED
    assert np.abs(step / np.sqrt(np.diag(inverse))).max() < 0.1


@slow
def test_a_softmax_with_its_classes_first_in_a_loop_of_one_s_own():
    data, loss = classes(), lambda params, batch: softmax((params[0].T, params[1]), batch)
    weights, intercepts = own_loop(loss, (np.zeros((8, 140)), np.zeros(8)), data)
    assert softmax_errors(data, weights.T, intercepts) < 0.3


def affine_squares(params, batch):
    return optax.l2_loss(batch[0] @ params[0] + params[1], batch[1]).mean()


@slow
@pytest.mark.parametrize(("shift", "wrap"), [(0, lambda f: f), (3000, lambda f: f), (0, jax.jit)])
def test_a_lasso_has_the_zeros_of_coordinate_descent(shift, wrap):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(2000, 20)) @ rng.normal(size=(20, 1500)) / 5)
    x += 0.5 * rng.normal(size=x.shape)
    y = x[:, :30] @ rng.normal(size=30) + rng.normal(size=2000)
    x[:, 0] += shift
    peer = Lasso(0.02, tol=1e-10, max_iter=10**5).fit(np.float64(x), y)
    fit = lambda data: sq.minimize(affine_squares, (np.zeros(1500), 0.0), data, l1=(0.02, 0))
    result = wrap(fit)((x, y))
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params[0], peer.coef_, atol=5e-3)
    assert np.sum((result.params[0] == 0) != (peer.coef_ == 0)) <= 2


@slow
def test_a_spline_s_penalty_gets_a_matrix():
    rng, size = np.random.default_rng(0), 1200
    places = rng.integers(size, size=5000)
    y = np.sin(places / 100) + rng.normal(size=5000)
    loss = lambda p, b: optax.l2_loss(p[b[0]], b[1]).mean() + jnp.sum(jnp.diff(p, 2) ** 2) / 2
    result = sq.minimize(loss, np.zeros(size), (places, y))
    bends = np.diff(np.eye(size), 2, axis=0)
    hessian = np.diag(np.bincount(places, minlength=size)) + 5000 * bends.T @ bends
    miss = np.asarray(result.params) - np.linalg.solve(hessian, np.bincount(places, y, size))
    assert result.status == CONVERGED
    assert np.sqrt(miss @ hessian @ miss) < 0.3


def raw_network():
    """Ten tanh units on columns in the hundreds, which saturate most of them at the start."""
    rng = np.random.default_rng(0)
    standard = rng.normal(size=(1200, 8))
    y = 35 + 10 * np.tanh(standard[:, 0] + standard[:, 1]) + 8 * standard[:, 2]
    x = standard * rng.uniform(5, 100, 8) + rng.uniform(0, 1000, 8)

    def loss(params, batch):
        hidden, biases, weights, bias = params
        guess = jnp.tanh(batch[0] @ hidden + biases) @ weights + bias
        return optax.l2_loss(guess, batch[1]).mean() + 1e-4 * optax.tree.norm(params, squared=True)

    start = lambda: (rng.normal(0, 0.35, (8, 10)), np.zeros(10), rng.normal(0, 0.3, 10), 0.0)
    return loss, start, (x, y + rng.normal(size=1200))


@slow
def test_a_smooth_network_on_raw_columns_is_fitted_and_has_no_kink():
    loss, start, (x, y) = raw_network()
    results = [sq.minimize(loss, start(), (x, y)) for _ in range(15)]
    assert not any("kink" in sq.diagnose(result.state) for result in results)
    line = np.c_[x, np.ones(len(x))]
    linear = np.mean((line @ np.linalg.lstsq(line, y)[0] - y) ** 2) / 2
    assert np.median([result.value for result in results]) < linear


def test_a_wrong_gradient_is_no_kink():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4))

    def loss(p, batch):
        tilt = p.sum() - jax.lax.stop_gradient(p.sum())
        return optax.l2_loss(batch[0] @ p, batch[1]).mean() + tilt

    result = sq.minimize(loss, np.zeros(4), (x, rng.normal(size=500)), max_passes=2000)
    assert result.status == sq.Status.STALLED
    assert "Check any gradient of your own" in sq.diagnose(result.state)
    assert "kink" not in sq.diagnose(result.state)


@pytest.mark.slow
def test_a_wide_fit_sees_the_noise_of_periodic_rows():
    """Its groups have 100 rows here, so their first rows would all be loud, or all quiet."""
    rng, noise = np.random.default_rng(0), np.where(np.arange(6400) % 4, 0.01, 1)[:, None]
    x = np.float32(rng.normal(size=(6400, 80)))
    y = np.float32(x @ rng.normal(size=(80, 15)) + noise * rng.normal(size=(6400, 15)))
    loss = lambda w, batch: jnp.mean(jnp.sum((batch[0] @ w - batch[1]) ** 2, 1)) / 2
    optimizer = sq.auto_spider_sqn(measure_curvature=True)
    fit = sq.minimize(loss, np.zeros((80, 15), "f"), (x, y), optimizer=optimizer)
    variance = 6400 * np.mean(fit.state.kinds["kronecker"][1].errors ** 2)
    assert 0.5 < variance / np.mean(noise**2) < 2


def crowded_problem(size, rows=2500):
    """Five strong factors, and a solution with some 60% of its weights positive."""
    rng = np.random.default_rng(0)
    x = 0.2 * rng.normal(size=(rows, size)) + rng.normal(size=(rows, 5)) @ rng.normal(
        size=(5, size)
    )
    weights = rng.exponential(size=size) * (rng.random(size) < 0.6) / x.std(0)
    return np.float32(x), np.float32(x @ weights + rng.normal(size=rows))


@slow
@pytest.mark.parametrize("size", [1024, 1025])
def test_non_negative_least_squares_on_both_sides_of_the_active_set_s_limit(size):
    x, y = crowded_problem(size)
    result = sq.minimize(sq.losses.squared, np.zeros(size), (x, y), bounds=(0, None))
    best, least = scipy.optimize.nnls(np.float64(x), np.float64(y), maxiter=10**5)
    assert result.status == CONVERGED
    assert result.passes < 40
    assert np.linalg.norm(np.float64(x) @ result.params - y) < least * (1 + 1e-5)
    assert np.sum((result.params == 0) != (best == 0)) <= 2


@slow
def test_a_lasso_with_a_thousand_free_params():
    x, y = crowded_problem(1800, 4000)
    result = sq.minimize(affine_squares, (np.zeros(1800), 0.0), (x, y), l1=(1e-3, 0))
    w, b = (np.float64(part) for part in result.params)
    design, signs = np.c_[x[:, w != 0], np.ones(len(y))], np.r_[np.sign(w[w != 0]), 0]
    best = np.linalg.solve(design.T @ design, design.T @ y - 1e-3 * len(y) * signs)
    assert result.status == CONVERGED
    assert np.count_nonzero(w) > 1000
    assert np.linalg.norm(design @ (np.r_[w[w != 0], b] - best)) < 0.3
    assert np.abs(x.T @ (design @ best - y) / len(y)).max() < 1.02e-3


@slow
def test_an_l1_softmax_on_sparse_text():
    rng = np.random.default_rng(0)
    shares = 1 / (np.arange(1000) + 10)
    x = normalize(scipy.sparse.csr_matrix(rng.poisson(50 * shares / shares.sum(), (5000, 1000))))
    y = np.argmax(4 * x @ rng.normal(size=(1000, 4)) + rng.gumbel(size=(5000, 4)), 1)
    loss = lambda p, b: optax.softmax_cross_entropy_with_integer_labels(b[0] @ p[0] + p[1], b[1])
    start, data = (np.zeros((1000, 4)), np.zeros(4)), (x.astype(np.float32), y)
    result = sq.minimize(lambda p, b: loss(p, b).mean(), start, data, l1=(3e-4, 0))
    peer = LogisticRegression(C=1 / 1.5, l1_ratio=1, solver="saga", tol=1e-6, max_iter=3000)
    peer.fit(x, y)
    least = log_loss(y, peer.predict_proba(x)) + 3e-4 * np.abs(peer.coef_).sum()
    assert result.status == CONVERGED
    assert result.value == pytest.approx(least, abs=1e-5)


@slow
@pytest.mark.parametrize("other", [block.KIND, diagonal.KIND], ids=lambda kind: kind.name)
@pytest.mark.parametrize("backwards", [False, True])
def test_a_checkpoint_resumes_with_curvature_of_another_kind(
    other, backwards, monkeypatch, tmp_path
):
    x, y = crowded_problem(1100)
    solve = lambda **more: sq.minimize(
        sq.losses.squared, np.zeros(1100), (x, y), bounds=(0, 0.5), checkpoint=tmp_path, **more
    )
    orders = [lambda *_: (other, diagonal.KIND), fitting.kinds][:: -1 if backwards else 1]
    monkeypatch.setattr(fitting, "kinds", orders[0])
    begun = solve(callback=lambda at: at.passes > 4)
    monkeypatch.setattr(fitting, "kinds", orders[1])
    resumed = solve(max_passes=60)
    assert begun.status == sq.Status.STOPPED
    assert resumed.history.value[0] == begun.history.value[0]
    assert resumed.value < begun.value
    assert backwards or resumed.status == CONVERGED
