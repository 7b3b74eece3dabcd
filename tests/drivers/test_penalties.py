"""`penalty=`, against scikit-learn, closed forms and a plain proximal method in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit, softmax
from sklearn.linear_model import MultiTaskLasso

import spidersqn_jax as sq
from spidersqn_jax.newton import linearisation
from spidersqn_jax.penalties import group_l1, projection, proximal
from spidersqn_jax.transforms import constraint_arguments

pytestmark = pytest.mark.usefixtures("optimized")
slow = pytest.mark.slow
CONVERGED = sq.Status.CONVERGED
SIMPLEX = projection(optax.projections.projection_simplex)
START, GROUPS = np.zeros(12, "f"), np.r_[-1, 0, 0, 0, 1, 1, 2, 2, 2, 3, 3, 3]


def columns(rng, rows, size, decades=0.0):
    """Correlated and uncentred, and their units."""
    x = rng.normal(size=(rows, size))
    for j in range(1, size):
        x[:, j] = 0.9 * x[:, j - 1] + 0.44 * x[:, j]
    units = 10 ** rng.uniform(-decades, decades, size)
    return np.float32((x + rng.uniform(0, 2, size)) * units), units


def table(rows=800):
    rng = np.random.default_rng(0)
    x = columns(rng, rows, 12)[0] - 1
    x[:, 0] = 1
    return x, np.float32(
        x @ np.r_[1, 1, -1, 0.1, 0, 0, 0, 0, 0, 0, 1, -0.5] + rng.normal(size=rows)
    )


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def fista(gradient, prox, start, step, turns=4000):
    """With restarts, which make it converge linearly."""
    w = ahead = np.float64(start)
    age = 0
    for _ in range(turns):
        old, w = w, prox(ahead - step * gradient(ahead), step)
        age = 0 if np.vdot(ahead - w, w - old) > 0 else age + 1
        ahead = w + age / (age + 3) * (w - old)
    return w


def best_squares(data, prox):
    x, y = map(np.float64, data)
    gram, pull = x.T @ x / len(y), x.T @ y / len(y)
    return fista(lambda w: gram @ w - pull, prox, 0 * pull, 1 / np.linalg.norm(gram, 2))


def sparse_group_prox(weights, l1=0.0, lower=-np.inf):
    def prox(w, step):
        w = np.maximum(np.sign(w) * np.maximum(np.abs(w) - step * l1, 0), lower)
        for label, weight in enumerate(np.broadcast_to(weights, 4)):
            norm = np.linalg.norm(w[label == GROUPS])
            w[label == GROUPS] *= 1 - step * weight / norm if norm > step * weight else 0
        return w

    return prox


def assert_is(result, best, data):
    """Within a tenth of a standard error, for noise of 1, and with the same zeros."""
    assert result.status == CONVERGED
    assert np.linalg.norm(data[0] @ (np.float64(result.params) - best)) < 0.1
    np.testing.assert_array_equal(result.params == 0, best == 0)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize(
    ("weights", "l1", "lower"),
    [
        (0.1, 0, -np.inf),
        (np.r_[0.01, 0, np.inf, 0.2], 0, -np.inf),
        (0.05, 0.03, -np.inf),
        (0.02, 0.01, 0),
        (10, 0, -np.inf),
    ],
)
def test_a_group_lasso_with_l1_and_bounds(weights, l1, lower):
    data, l1, lower = table(), l1 * (GROUPS >= 0), np.where(GROUPS < 0, -5, lower)
    options = {"l1": l1, "bounds": (lower, None), "penalty": group_l1(weights, GROUPS)}
    result = sq.minimize(squares, START + 1, data, **options)
    best = best_squares(data, sparse_group_prox(weights, l1, lower))
    assert_is(result, best, data)
    norms = np.sqrt(np.bincount(GROUPS[1:], best[1:] ** 2))
    value = (
        squares(best, data) + l1 @ np.abs(best) + np.sum(np.where(norms > 0, weights, 0) * norms)
    )
    assert result.value == pytest.approx(float(value), rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "size", "tasks"), [(500, 30, 4), pytest.param(1000, 120, 20, marks=slow)]
)
def test_a_multi_task_lasso_on_raw_columns(rows, size, tasks, path):
    rng = np.random.default_rng(1)
    x, units = columns(rng, rows, size, decades=1.5)
    weights = rng.normal(size=(size, tasks)) * (rng.random((size, 1)) < 0.3) / units[:, None]
    y = np.float32(x @ weights + rng.normal(size=(rows, tasks)))
    loss = lambda p, b: jnp.sum((b[0] @ p[0] + p[1] - b[1]) ** 2, 1).mean() / 2
    start, penalty = (np.zeros((size, tasks)), np.zeros(tasks)), (np.arange(size)[:, None], None)
    result = sq.minimize(loss, start, (x, y), penalty=group_l1(0.1, penalty))
    peer = MultiTaskLasso(0.1, tol=1e-10, max_iter=10**4).fit(np.float64(x), np.float64(y))
    value = lambda w, b: (
        np.sum((x @ w + b - y) ** 2) / 2 / rows + 0.1 * np.linalg.norm(w, axis=1).sum()
    )
    assert result.status == CONVERGED
    assert result.passes <= 30
    assert value(*map(np.float64, result.params)) < value(peer.coef_.T, peer.intercept_) * (
        1 + 1e-5
    )
    np.testing.assert_array_equal(result.params[0] == 0, peer.coef_.T == 0)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow)])
def test_a_simplex_on_raw_columns(seed, path):
    rng = np.random.default_rng(seed)
    x, units = columns(rng, 3000, 25, decades=1.5)
    shares = rng.random(25) * (rng.random(25) < 0.4) / units
    y = x @ shares / shares.sum()
    y = np.float32(y + 0.3 * y.std() * rng.normal(size=3000))
    seen = []
    watch = lambda at: seen.append(at.params)
    result = sq.minimize(squares, 100 * units, (x, y), penalty=SIMPLEX, callback=watch)
    x, y = np.float64(x), np.float64(y)
    best = scipy.optimize.nnls(np.r_[x, 1e6 * np.ones((1, 25))], np.r_[y, 1e6], maxiter=10**4)[0]
    assert result.status == CONVERGED
    assert result.passes <= 30
    assert np.sum((x @ result.params - y) ** 2) < np.sum((x @ best - y) ** 2) * (1 + 1e-5)
    np.testing.assert_array_equal(result.params == 0, best == 0)
    np.testing.assert_allclose(np.sum(seen, 1, float), 1, atol=1e-6)
    assert np.min(seen) == 0


def test_a_projection_of_one_leaf_beside_a_free_one():
    x, y = table()
    loss = lambda p, b: jnp.mean((b[0][:, 1:] @ p["w"] + p["b"] - b[1]) ** 2) / 2
    ball = lambda p: p | {"w": optax.projections.projection_l2_ball(p["w"], 0.5)}
    result = sq.minimize(loss, {"b": 0.0, "w": START[1:]}, (x, y), penalty=projection(ball))
    prox = lambda w, _: np.r_[w[0], w[1:] * min(1, 0.5 / np.linalg.norm(w[1:]))]
    flat = result._replace(params=np.r_[result.params["b"], result.params["w"]])
    assert_is(flat, best_squares((x, y), prox), (x, y))


def soft_threshold(weight):
    prox = lambda w, step: jnp.sign(w) * jnp.maximum(jnp.abs(w) - step * weight, 0)
    return proximal(lambda w: weight * jnp.abs(w).sum(), prox)


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_a_prox_of_one_s_own_from_the_minimum_of_the_loss_alone(tol):
    data = table()
    start = np.float32(np.linalg.lstsq(*map(np.float64, data))[0])
    result = sq.minimize(squares, start, data, penalty=soft_threshold(0.05), tol=tol)
    assert_is(result, best_squares(data, sparse_group_prox(0, 0.05)), data)


@pytest.mark.slow
def test_new_numbers_compile_nothing_and_a_changed_variable_is_seen(compiles):
    data, radius = table(), np.ones(12, "f")
    penalty = projection(lambda w: jnp.clip(w, -radius, radius))
    for _ in range(2):
        compiles.clear()
        radius = radius / 2
        results = [
            sq.minimize(squares, START, data, penalty=x)
            for x in (penalty, group_l1(radius[0] / 4, GROUPS), SIMPLEX)
        ]
    assert not compiles
    assert_is(results[0], best_squares(data, lambda w, _: np.clip(w, -0.25, 0.25)), data)


@slow
@pytest.mark.parametrize("kind", ["groups", "prox"])
def test_under_jit_and_vmap(kind):
    data, weights = table(), np.float32([0.3, 0.03, -1, np.nan])

    def fit(weight, groups):
        penalty = group_l1(weight, groups) if kind == "groups" else soft_threshold(weight)
        return sq.minimize(squares, START, data, penalty=penalty)

    results = jax.jit(jax.vmap(fit, (0, None)))(weights, np.where(GROUPS < 0, -1, 100 * GROUPS))
    for lane, weight in enumerate(weights[:2]):
        prox = sparse_group_prox(weight) if kind == "groups" else sparse_group_prox(0, weight)
        assert_is(jax.tree.map(lambda x: x[lane], results), best_squares(data, prox), data)
    assert (results.status[2 + (kind == "prox") :] == sq.Status.NON_FINITE).all()


@slow
@pytest.mark.parametrize(("measures", "jitted"), [(False, True), (True, True), (True, False)])
@pytest.mark.parametrize("kind", ["groups", "box"])
def test_in_a_loop_of_one_s_own(kind, measures, jitted):
    data, box = table(4000), lambda w: jnp.clip(w, 0, 0.5)
    penalty = group_l1(0.1, GROUPS) if kind == "groups" else projection(box)
    opt = sq.auto_spider_sqn(penalty=penalty, measure_curvature=measures)

    def step(params, state, rows):
        batch = jax.tree.map(lambda x: jnp.asarray(x)[rows], data)
        grads, extra = sq.prepare_step(squares, params, batch, data)
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    step, params, state = jax.jit(step) if jitted else step, START - 1, opt.init(START - 1)
    for rows in np.random.default_rng(0).integers(4000, size=(300, 200)):
        params, state = step(params, state, rows)
        if measures and sq.converged(state):
            break
    prox = sparse_group_prox(0.1) if kind == "groups" else lambda w, _: np.clip(w, 0, 0.5)
    status = CONVERGED if not measures or sq.converged(state) else None
    result = sq.Result(sq.eval_params(state, params), *[None] * 3, status, None, None)
    assert_is(result, best_squares(data, prox), data)


@slow
def test_categories_in_a_wide_sparse_logistic_regression():
    rng, sizes = np.random.default_rng(0), np.tile([5, 20, 50], 20)
    groups, ends = np.repeat(np.arange(60), sizes), np.cumsum(sizes)
    places = ends - 1 - rng.integers(sizes, size=(6000, 60))
    x = scipy.sparse.csr_matrix((np.ones(places.size, "f"), places.ravel(), 60 * np.arange(6001)))
    y = np.float32(rng.random(6000) < expit(x @ (rng.normal(size=1500) * (groups < 9)) / 2))
    loss = lambda w, b: optax.sigmoid_binary_cross_entropy(b[0] @ w, b[1]).mean()
    result = sq.minimize(loss, np.zeros(1500), (x, y), penalty=group_l1(0.007, groups))

    def prox(w, step):
        norms = np.sqrt(np.bincount(groups, w**2))[groups]
        return w * (1 - 0.007 * step / np.maximum(norms, 0.007 * step))

    best = fista(lambda w: x.T @ (expit(x @ w) - y) / 6000, prox, np.zeros(1500), 0.7, 1500)
    assert result.status == CONVERGED
    assert np.linalg.norm(x @ (result.params - best)) / 2 < 0.3
    np.testing.assert_array_equal(result.params == 0, best == 0)


@slow
@pytest.mark.parametrize("size", [20, 250])
def test_a_softmax_selects_its_features(size):
    rng = np.random.default_rng(0)
    x = columns(rng, 3000, size)[0] - 1
    y = np.argmax(x[:, :10] @ rng.normal(size=(10, 5)) / 2 + rng.gumbel(size=(3000, 5)), 1)
    loss = lambda w, b: optax.softmax_cross_entropy_with_integer_labels(b[0] @ w, b[1]).mean()
    penalty = group_l1(0.01, np.arange(size)[:, None])
    result = sq.minimize(loss, rng.normal(size=(size, 5)) / 10, (x, y), l1=0.002, penalty=penalty)

    def prox(w, step):
        w = w - np.clip(w, -0.002 * step, 0.002 * step)
        return w * (1 - 0.01 * step / np.maximum(np.linalg.norm(w, axis=1), 0.01 * step))[:, None]

    gradient = lambda w: x.T @ (softmax(x @ w, 1) - np.eye(5)[y]) / 3000
    best = fista(gradient, prox, np.zeros((size, 5)), 6000 / np.linalg.norm(x, 2) ** 2, 1500)
    assert result.status == CONVERGED
    assert np.abs(result.params - best).max() < 3e-3
    assert np.sum((result.params == 0) != (best == 0)) <= 1


@pytest.mark.parametrize("kind", ["simplex", "ball"])
def test_a_start_on_a_maximum_is_left(kind):
    """On the simplex, the steepest fall of the loss leads out of the set."""
    x = np.float32(np.r_[np.eye(4), 3 * np.ones((4, 4))])
    loss = lambda w, batch: -jnp.mean((batch @ w) ** 2)
    penalty = SIMPLEX if kind == "simplex" else projection(optax.projections.projection_l2_ball)
    result = sq.minimize(loss, np.zeros(4, "f"), x, penalty=penalty)
    assert result.status == CONVERGED
    assert result.value == pytest.approx(-37 / 8 if kind == "simplex" else -145 / 8, rel=1e-5)


@slow
def test_a_path_of_groups_begins_where_the_first_leaves_zero():
    data, relative = table(), np.sqrt([3, 2, 3, 3])
    grid = sq.penalty_grid(squares, START, data, penalty=group_l1(relative, GROUPS), count=4)
    pulls = data[0].T @ (data[1] - data[1].mean()) / len(data[1])
    most = np.max(np.sqrt(np.bincount(GROUPS[1:], pulls[1:] ** 2)) / relative)
    np.testing.assert_allclose(grid[0]["penalty"].weight, most * relative, rtol=2e-3)
    settings = [*grid, {"penalty": soft_threshold(0.1)}, {"l1": 0.1}, {}]
    fits = sq.sweep(squares, START, data, settings, folds=3, score=squares)
    proxes = [sparse_group_prox(x["penalty"].weight) for x in grid]
    proxes += [sparse_group_prox(0, l1) for l1 in (0.1, 0.1, 0)]
    for status, params, prox in zip(fits.status, fits.params, proxes, strict=True):
        fit = sq.Result(params, *[None] * 3, status, None, None)
        assert_is(fit, best_squares(data, prox), data)
    assert not fits.params[0][1:].any()


@slow
@pytest.mark.parametrize("build", [lambda weight: group_l1(weight, GROUPS), soft_threshold])
def test_a_checkpoint_resumes_bit_for_bit_and_knows_its_penalty(build, tmp_path):
    solve = lambda weight, **more: sq.minimize(
        squares, START, table(), penalty=build(weight), **more
    )
    cut = solve(0.1, checkpoint=tmp_path, callback=lambda at: at.passes > 3)
    assert cut.status == sq.Status.STOPPED
    with pytest.raises(ValueError, match="the penalty"):
        solve(0.2, checkpoint=tmp_path)
    np.testing.assert_array_equal(solve(0.1, checkpoint=tmp_path).params, solve(0.1).params)


def test_an_l1_of_infinity_holds_a_parameter_at_zero():
    (x, y), kept = table(), np.arange(12) % 3 > 0
    l1 = np.where(kept, 0, np.inf)
    best = np.zeros(12)
    best[kept] = np.linalg.lstsq(np.float64(x[:, kept]), y)[0]
    assert_is(sq.minimize(squares, START + 1, (x, y), l1=l1), best, (x, y))
    grid = sq.penalty_grid(squares, START, (x, y), l1=l1 + 1, count=2)
    assert grid[0]["l1"][1] == pytest.approx(np.abs(y @ x[:, kept]).max() / len(y), rel=1e-3)
    assert grid[1]["l1"][0] == np.inf


@pytest.mark.parametrize("start", [START, START + 1], ids=["at once", "on the way"])
def test_a_prox_that_gives_nan_is_named(start):
    broken = lambda w, step: jnp.where(w[4] < 0.5, jnp.nan, w - step * 0.1)
    result = sq.minimize(squares, start, table(), penalty=proximal(lambda w: 0.1 * w.sum(), broken))
    assert result.status == sq.Status.NON_FINITE
    assert "prox" in result.status.message
    assert np.isfinite(result.params).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": group_l1(1, GROUPS / 1)}, "must be integer labels"),
        ({"penalty": group_l1(1, GROUPS[1:])}, r"groups of params has shape \(11,\)"),
        ({"penalty": group_l1(1, {"w": GROUPS})}, "groups of params must be"),
        ({"penalty": group_l1(1, GROUPS - 1)}, "the label -2"),
        ({"penalty": group_l1(-1, GROUPS)}, "at least 0, but is -1"),
        ({"penalty": group_l1(np.nan, GROUPS)}, "at least 0, but is nan"),
        ({"penalty": group_l1([1, 2], GROUPS)}, "2 weights, but 4 groups"),
        ({"penalty": group_l1(np.ones((4, 1)), GROUPS)}, r"has shape \(4, 1\)"),
        ({"penalty": group_l1(1, GROUPS), "bounds": (-1, 1)}, "bounds that are 0 or open"),
        ({"penalty": SIMPLEX, "l1": 0.1}, "does not combine"),
        ({"penalty": SIMPLEX, "optimizer": optax.adam(0.1)}, "cannot honour penalty"),
        ({"penalty": projection(lambda w: [w])}, "must return the params' tree"),
        ({"penalty": projection(lambda w: w[1:])}, "must return the params' tree"),
        ({"penalty": proximal(jnp.abs, lambda w, step: w)}, "must be one real number"),
        ({"penalty": jnp.linalg.norm}, "penalty must be"),
        ({"l1": np.inf, "bounds": (1, 2)}, "holds params at 0, which is outside"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.minimize(squares, START, table(), **options)


@slow
def test_a_derivative_is_refused():
    value = lambda weight: sq.minimize(squares, START, table(), penalty=group_l1(weight, GROUPS))[1]
    with pytest.raises(TypeError, match="penalty= has no derivatives"):
        jax.grad(value)(0.1)


@pytest.mark.parametrize("penalty", [group_l1(0.1, [-1, 0, 1]), None], ids=["groups", "prox"])
def test_the_penalty_on_an_uncentred_column_is_not_lost_in_rounding(penalty):
    rng, weights = np.random.default_rng(0), np.float32([0, 0.1, 0.1])
    x = np.float32(np.c_[np.ones(2000), rng.normal(size=2000) + 1000, rng.normal(size=2000)])
    y = np.float32(x @ [-1000, 1, 1] + rng.normal(size=2000))
    prox = lambda w, step: w - jnp.clip(w, -step * weights, step * weights)
    penalty = penalty or proximal(lambda w: weights @ jnp.abs(w), prox)
    result = sq.minimize(squares, np.zeros(3, "f"), (x, y), penalty=penalty)
    x = np.float64(x)
    assert_is(result, np.linalg.solve(x.T @ x, x.T @ y - 2000 * weights), (x, y))


def test_newton_s_step_has_the_pull_on_a_stiff_parameter():
    point, stiffness = jnp.float32([3, 4, 0]), jnp.float32([1e4, 1e4, 1])
    limits = constraint_arguments.define(point, None, None, group_l1(0.1, [0, 0, 1]))
    local = linearisation.around(limits, point, jnp.float32([0, 0, 0.05]), stiffness)
    np.testing.assert_allclose(local.pull, [0.06, 0.08, -0.05], rtol=1e-5)


@slow
def test_under_shard_map():
    data, mesh = table(), jax.sharding.Mesh(jax.devices()[:1], "weights")

    @jax.shard_map(mesh=mesh, in_specs=jax.P("weights"), out_specs=jax.P("weights"))
    def fit(weight):
        result = sq.minimize(squares, START, data, penalty=group_l1(weight[0], GROUPS))
        return jax.tree.map(lambda x: x[None], result)

    result = jax.tree.map(lambda x: x[0], jax.jit(fit)(jnp.float32([0.1])))
    assert_is(result, best_squares(data, sparse_group_prox(0.1)), data)


@slow
@pytest.mark.parametrize("shares", [[0.5, 0.33, 0.2], [0.5, 0.3, 0.17], [1, 0, 0]])
@pytest.mark.parametrize("radius, tol", [(1e6, None), (1e6, 0.02), (2e5, None)])
def test_a_large_parameter_hides_neither_a_set_s_edge_nor_a_slope(radius, shares, tol):
    x = np.random.default_rng(0).normal(size=(300, 3))
    x, best = x - x.mean(0), np.array([0.5, 0.3, 0.2])
    loss = lambda p, b: jnp.mean((b[0] @ p[:3] - b[1]) ** 2) + 1e-8 * (p[3] - 2.1e5) ** 2
    simplex, ball = optax.projections.projection_simplex, optax.projections.projection_l2_ball
    both = projection(lambda p: jnp.concatenate([simplex(p[:3]), ball(p[3:], radius)]))
    start = np.float32([*shares, min(2.1e5, np.nextafter(np.float32(radius), np.inf))])
    fit = sq.minimize(loss, start, (x, x @ best), penalty=both, tol=tol)
    assert fit.params[:3].sum() == pytest.approx(1, abs=1e-5)
    assert fit.status != CONVERGED or np.abs(fit.params[:3] - best).max() < 0.02
