"""`sweep` and `penalty_grid`, against closed forms, scikit-learn and fits on copied rows."""

import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import unequal
from sklearn.linear_model import Lasso

import spidersqn_jax as sq
from spidersqn_jax.drivers.sweeps import problems, warm
from spidersqn_jax.problem import threads

CONVERGED = sq.Status.CONVERGED
slow = pytest.mark.slow
WEIGHTS = (1.0, 0.1, 1e-3)
RIDGES = [{"args": (weight,)} for weight in WEIGHTS]


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def ridge(w, batch, weight):
    return squares(w, batch) + weight * w @ w


def regression(rows=600, columns=5):
    """With folds of three sizes, whose labels have gaps."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)))
    y = np.float32(x @ (np.arange(columns) % 3 - 1) + rng.normal(size=rows))
    return (x, y), rng.choice([7, -2, 40], rows, p=[0.2, 0.3, 0.5])


def solve(x, y, weight):
    x = np.float64(x)
    return np.linalg.solve(x.T @ x / len(y) + weight * np.eye(x.shape[1]), x.T @ y / len(y))


def ridge_scores(x, y, folds):
    held = [folds == label for label in np.unique(folds)]
    error = lambda k, weight: np.mean((x[k] @ solve(x[~k], y[~k], weight) - y[k]) ** 2)
    return np.array([[error(k, weight) for k in held] for weight in WEIGHTS])


def by_hand(loss, score, start, data, settings, folds):
    rows = lambda kept: jax.tree.map(lambda x: x[kept], data)
    held = [folds == label for label in np.unique(folds)]
    fit = lambda k, setting: sq.minimize(loss, start, rows(~k), **setting).params
    return np.array([[score(fit(k, setting), rows(k)) for k in held] for setting in settings])


@pytest.mark.usefixtures("path")
def test_a_ridge_path_and_its_scores_are_the_closed_form_s():
    (x, y), folds = regression()
    fits = sq.sweep(ridge, np.zeros(5, "f"), (x, y), RIDGES, folds=folds, score=squares)
    best = [solve(x, y, weight) for weight in WEIGHTS]
    np.testing.assert_allclose(fits.params, best, atol=2e-3)
    values = [ridge(w, (x, y), weight) for w, weight in zip(best, WEIGHTS, strict=True)]
    np.testing.assert_allclose(fits.value, values, rtol=1e-5)
    np.testing.assert_allclose(fits.scores, expected := ridge_scores(x, y, folds), rtol=1e-3)
    assert fits.best == expected.mean(1).argmin()
    assert (fits.status == CONVERGED).all()


@pytest.mark.parametrize("kind", ["sparse", "memmap", "chunks"])
@pytest.mark.slow
def test_every_kind_of_data(kind, tmp_path):
    (x, y), folds = regression()
    np.save(tmp_path / "x.npy", x)
    given = {"sparse": scipy.sparse.csr_array(x), "memmap": np.load(tmp_path / "x.npy", "r")}
    options = {"folds": folds, "score": squares, "chunk_size": 250 if kind != "sparse" else None}
    fits = sq.sweep(ridge, np.zeros(5, "f"), (given.get(kind, x), y), RIDGES, **options)
    np.testing.assert_allclose(fits.scores, ridge_scores(x, y, folds), rtol=1e-3)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [3, 0, 5, 1, 4, 2]])
def test_a_lasso_path_is_scikit_learn_s_in_any_order(order):
    (x, y), _ = regression(columns=12)
    x, start = x * np.float32(np.geomspace(0.1, 10, 12)) + 3, {"w": np.zeros(12, "f"), "b": 0.0}
    loss = lambda p, batch: jnp.mean((batch[0] @ p["w"] + p["b"] - batch[1]) ** 2) / 2
    grid = np.array(sq.penalty_grid(loss, start, (x, y), l1={"w": 1, "b": 0}, count=6))[order]
    fits = sq.sweep(loss, start, (x, y), grid)
    assert fits.scores is fits.best is None
    for setting, w, value in zip(grid, fits.params["w"], fits.value, strict=True):
        weight = setting["l1"]["w"].item()
        peer = Lasso(weight, tol=1e-12, max_iter=10**5).fit(np.float64(x), y)
        best = {"w": peer.coef_, "b": peer.intercept_}
        least = loss(best, (x, y)) + weight * abs(peer.coef_).sum()
        np.testing.assert_allclose(value, least, rtol=1e-5)
        np.testing.assert_array_equal(w == 0, peer.coef_ == 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_grid_begins_at_the_least_weight_that_leaves_only_zeros(seed):
    rng = np.random.default_rng(seed)
    standard, x = unequal.columns(rng, 3000, 6)
    y = np.float32(standard[:, 0] + rng.logistic(size=3000) > 1)
    loss = lambda p, b: jnp.mean(jax.nn.softplus(t := b[0] @ p["w"] + p["b"]) - b[1] * t)
    start, l1 = {"w": np.zeros(6, "f"), "b": 0.0}, {"w": x.std(0), "b": 0}
    grid = sq.penalty_grid(loss, start, (x, y), l1=l1, count=3, ratio=0.98)
    least = np.max(abs(np.float64(x).T @ (y - y.mean())) / 3000 / x.std(0))
    for setting, share in zip(grid, np.geomspace(1, 0.98, 3), strict=True):
        np.testing.assert_allclose(setting["l1"]["w"], share * least * x.std(0), rtol=1e-3)
    fits = sq.sweep(loss, start, (x, y), grid)
    assert np.count_nonzero(fits.params["w"], 1).tolist() == [0, 1, 1]


def cox(w, batch, weight):
    """The rows are in the order of their times, the latest first."""
    scores = batch[0] @ w
    return jnp.mean(jax.lax.cumlogsumexp(scores) - scores) + weight * w @ w


FORMS = {
    "sum": lambda w, b, a: jnp.sum((b[0] @ w - b[1]) ** 2) + 300 * a * w @ w,
    "count": lambda w, b, a: squares(w, b) + 300 * a * w @ w / len(b[1]),
    "weighted": lambda w, b, a: jnp.average((b[0] @ w - b[1]) ** 2, weights=b[1] ** 2) + a * w @ w,
    "balanced": lambda w, b, a: (
        a * w @ w
        + jnp.sum((b[0] @ w - b[1]) ** 2 / jnp.bincount(high := 1 * (b[1] > 2), length=2)[high])
    ),
    "centred": lambda w, b, a: ridge(w, (b[0] + 1, b[1] - b[1].mean()), a),
    "maximum": lambda w, b, a: ridge(w, (b[0], 5 * b[1] / (b[1].max() - b[1].min())), a),
    "power": lambda w, b, a: squares(w, b) + a * (1 + 1e-3 * w @ w) ** len(b[1]),
    "root": lambda w, b, a: jnp.sqrt(squares(w, b)) + a * w @ w,
    "cox": cox,
}
COPIED = ("power", "root", "cox")


@pytest.mark.parametrize("form", [pytest.param(x, marks=[slow] * (x in COPIED)) for x in FORMS])
@pytest.mark.slow
def test_a_fold_s_fit_is_that_on_the_other_rows(form):
    (x, y), folds = regression(200)
    y, start = y + np.float32(3 * (folds == 7)), np.zeros(5, "f")
    fits = sq.sweep(FORMS[form], start, (x, y), RIDGES[:2], folds=folds, score=squares)
    expected = by_hand(FORMS[form], squares, start, (x, y), RIDGES[:2], folds)
    np.testing.assert_allclose(fits.scores, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "score",
    [
        lambda w, b: jnp.mean((b[0] @ w > 0) != (b[1] > 0)),
        lambda w, b: squares(w, b) / jnp.var(b[1]),
        lambda w, b: jnp.median(abs(b[0] @ w - b[1])),
    ],
)
def test_a_score_sees_the_held_out_rows_alone(score):
    (x, y), folds = regression()
    fits = sq.sweep(ridge, np.zeros(5, "f"), (x, y), RIDGES[:1], folds=folds, score=score)
    held = [folds == label for label in np.unique(folds)]
    expected = [score(solve(x[~k], y[~k], 1), (x[k], y[k])) for k in held]
    np.testing.assert_allclose(fits.scores[0], expected, rtol=2e-3)


def test_an_effect_that_only_held_out_rows_have_stays_at_its_start():
    (x, y), folds = regression()
    group = np.unique(folds, return_inverse=True)[1]
    loss = lambda w, b, a: ridge(w[3:], (b[0], b[1] - w[b[2]]), a)
    data, effect = (x, y + np.float32(5 * group), group), lambda w, b: jnp.mean(w[b[2]])
    fits = sq.sweep(loss, np.zeros(8, "f"), data, RIDGES, folds=folds, score=effect)
    assert (fits.status == CONVERGED).all()
    np.testing.assert_array_equal(fits.scores, 0)


@pytest.mark.slow
def test_a_held_out_row_on_which_the_loss_overflows_spoils_no_fit():
    (x, _), folds = regression(columns=2)
    y = np.float32(np.random.default_rng(1).poisson(np.exp(x[:, 0] / 2)))
    x[np.argmax(folds == -2)] = 1000
    loss = lambda w, b: jnp.mean(jnp.exp(b[0] @ w) - b[1] * (b[0] @ w))
    first = lambda w, b: jnp.mean(w[0] + 0 * b[1])
    fits = sq.sweep(loss, np.zeros(2, "f"), (x, y), [{}], folds=folds, score=first)
    others = folds != -2
    best = unequal.solve("poisson", x[others], y[others], np.zeros(2))[0]
    assert fits.scores[0, 0] == pytest.approx(best[0], abs=5e-3)


@slow
@pytest.mark.parametrize("kind", unequal.KINDS)
def test_each_parameter_is_right_after_a_warm_start(kind):
    model = unequal.draw(kind, 0, 1e5)
    pull = np.float32(1 / model.errors / len(model.data[-1]) ** 0.5)
    loss = lambda w, batch, weight: model.loss(w, batch) + weight * jnp.sum((pull * w) ** 2)
    settings = [{"args": (weight,)} for weight in (1e-6, 1e-9, 0.0)]
    fits = sq.sweep(loss, np.zeros(model.best.shape, "f"), model.data, settings)
    assert fits.status[-1] == CONVERGED
    assert model.miss(fits.params[-1]) < 0.3


@pytest.mark.slow
def test_a_count_gives_even_random_folds_by_the_key():
    data, mean = np.arange(103, dtype="f"), lambda w, b: jnp.mean((w - b) ** 2)
    run = lambda score, seed: sq.sweep(
        mean, 0.0, data, [{}], folds=12, score=score, key=jax.random.key(seed)
    ).scores[0]
    assert sorted(run(lambda w, b: jnp.sum(1 + 0 * b), 0)) == [8] * 5 + [9] * 7
    sums = [run(lambda w, b: jnp.sum(b), seed) for seed in (0, 0, 1)]
    assert sums[0].sum() == data.sum()
    assert (sums[0] == sums[1]).all()
    assert (sums[0] != sums[2]).any()


@pytest.mark.slow
def test_settings_may_differ_in_their_keys_and_flags():
    (x, y), _ = regression()
    loss = lambda w, batch, flip: squares(-w if flip else w, batch)
    settings = [{}, {"bounds": (0, 0.5)}, {"l1": np.full(5, 0.3)}, {"args": (True,), "l1": 0.3}]
    fits = sq.sweep(loss, np.zeros(5, "f"), (x, y), settings, args=(False,))
    for setting, w in zip(settings, fits.params, strict=True):
        alone = sq.minimize(loss, np.zeros(5, "f"), (x, y), **{"args": (False,)} | setting)
        np.testing.assert_allclose(w, alone.params, atol=3e-3)


def test_a_setting_that_fails_leaves_the_others_alone():
    (x, y), folds = regression()
    settings = [RIDGES[0], {"args": (np.nan,)}, RIDGES[1], {"args": (-9.0,)}, RIDGES[2]]
    fits = sq.sweep(ridge, np.zeros(5, "f"), (x, y), settings, folds=folds, score=squares)
    assert (fits.status == CONVERGED).tolist() == [True, False, True, False, True]
    assert fits.status[1] == sq.Status.NON_FINITE
    np.testing.assert_allclose(fits.scores[::2], expected := ridge_scores(x, y, folds), rtol=1e-3)
    assert fits.best == 2 * expected.mean(1).argmin()


def test_a_warm_start_does_not_hide_that_there_is_no_minimum():
    (x, _), _ = regression()
    y = np.sign(x[:, 0] - x[:, 1])
    loss = lambda w, b, a: jnp.mean(jax.nn.softplus(-b[1] * (b[0] @ w))) + a * w @ w
    fits = sq.sweep(loss, np.zeros(5, "f"), (x, y), [{"args": (a,)} for a in (1e-3, 1e-9, 0.0)])
    assert (fits.status == CONVERGED).tolist() == [True, True, False]


class Plain(NamedTuple):
    weight: float

    def __call__(self, w):
        return self.weight * w @ w


class Tenfold(NamedTuple):
    weight: float

    def __call__(self, w):
        return 10 * self.weight * w @ w


def closing_over(weight):
    weights = np.full(5, weight, "f")
    return lambda w: weights @ w**2


@slow
@pytest.mark.parametrize(
    "terms",
    [
        (Plain(1.0), Tenfold(0.01), Plain(1e-3)),
        [jax.tree_util.Partial(lambda weight, w: weight * w @ w, x) for x in WEIGHTS],
        list(map(closing_over, WEIGHTS)),
    ],
    ids=["classes", "Partial", "closures"],
)
def test_each_setting_gets_the_loss_that_its_args_make(terms):
    (x, y), folds = regression()
    loss, settings = lambda w, b, term: squares(w, b) + term(w), [{"args": (t,)} for t in terms]
    fits = sq.sweep(loss, np.zeros(5, "f"), (x, y), settings, folds=folds, score=squares, tol=1e-4)
    np.testing.assert_allclose(fits.scores, ridge_scores(x, y, folds), rtol=1e-3)


@slow
@pytest.mark.parametrize("chunk_size", [None, 64])
@pytest.mark.parametrize(
    "store, odd",
    [(np.asarray, 0.2), (np.asarray, np.nan), (np.asarray, np.inf), (scipy.sparse.csr_array, 0.2)],
)
def test_a_held_out_row_has_no_say_even_where_its_loss_is_not_defined(store, odd, chunk_size):
    x, folds = np.float32(2 + np.arange(300) % 17 / 2)[:, None], np.arange(300) // 100
    y = 3 * np.sqrt(x[:, 0] - 1.5) + 0.01 * np.cos(np.arange(300))
    x[0] = odd
    loss = lambda p, b: jnp.mean((3 * jnp.sqrt(b[0] @ p[:1] - p[1]) - b[1]) ** 2)
    threshold = lambda p, b: p[1] + 0 * jnp.mean(b[1])
    options = {"folds": folds, "score": threshold, "chunk_size": chunk_size}
    with warnings.catch_warnings(action="ignore"):  # the fits that have that row fail
        fits = sq.sweep(loss, jnp.array([1.0, 0.0]), (store(x), y), [{}], **options)
    assert fits.scores[0, 0] == pytest.approx(1.5, abs=0.01)


@slow
def test_a_fold_has_its_own_maximum_of_booleans():
    loss = lambda w, x: jnp.mean((x - w) ** 2) + (x > 19).max() * w**2
    x, score = np.arange(21, dtype="f"), lambda w, x: w + 0 * x.mean()
    fits = sq.sweep(loss, 0.0, x, [{}], folds=np.arange(21) // 7, score=score, tol=1e-4)
    np.testing.assert_allclose(fits.scores, [[13.5 / 2, 10 / 2, 6.5]], rtol=1e-4)


def test_a_fold_that_fails_shows_in_the_status():
    x, y = np.float32(np.linspace(-1, 1, 60)), np.sign(np.linspace(-1, 1, 60)).astype("f")
    y[[3, 54]] *= -1  # without these the classes are separable
    loss = lambda w, b: jnp.mean(jax.nn.softplus(-b[1] * b[0] * w))
    assert sq.minimize(loss, 0.0, (x, y)).status == CONVERGED
    with pytest.warns(UserWarning, match="No setting has converged"):
        fits = sq.sweep(loss, 0.0, (x, y), [{}], folds=np.arange(60) % 3, score=loss)
    assert fits.status[0] != CONVERGED
    assert fits.best is None


@slow
def test_all_settings_and_folds_share_their_programs_and_the_data(compiles):
    (x, y), folds = regression(40_000, 50)
    data = jax.device_put((x, y))
    sq.sweep(ridge, np.zeros(50, "f"), data, RIDGES[:1], folds=2, score=squares)
    compiles.clear()
    tracemalloc.start()
    fits = sq.sweep(ridge, np.zeros(50, "f"), data, RIDGES, folds=folds, score=squares)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not compiles
    assert peak < x.nbytes / 2
    np.testing.assert_allclose(fits.scores, ridge_scores(x, y, folds), rtol=1e-3)


@slow
def test_a_path_takes_under_half_the_passes_of_fits_from_the_start():
    data, start = sq.datasets.synthetic(5000, 30, density=0.3), np.zeros(30, "f")
    loss = lambda w, batch: jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))
    grid = sq.penalty_grid(loss, start, data, l1=1, ratio=0.01)
    cold = sum(sq.minimize(loss, start, data, **setting).passes for setting in grid)
    assert sq.sweep(loss, start, data, grid).passes < cold / 2


@pytest.fixture
def threaded(monkeypatch):
    """Folds run side by side, however small. Gives the threads that have finished a fit."""
    seen, finish = set(), warm.WarmFit.finish
    monkeypatch.setattr(problems, "THREADED_PASS", 0)
    monkeypatch.setattr(threads, "_cores", lambda: 3)
    note = lambda *args: seen.add(threading.current_thread()) or finish(*args)
    monkeypatch.setattr(warm.WarmFit, "finish", note)
    return seen


def test_threads_change_no_digit_also_in_float64(threaded, monkeypatch, x64):
    (x, y), folds = regression()
    data = np.float64(x), np.float64(y)
    run = lambda: sq.sweep(ridge, np.zeros(5), data, RIDGES, folds=folds, score=squares, tol=1e-9)
    together = run()
    assert len(threaded) > 1
    assert not any(thread.is_alive() for thread in threaded)
    np.testing.assert_allclose(together.scores, ridge_scores(x, y, folds), rtol=1e-7)
    monkeypatch.setattr(problems, "THREADED_PASS", np.inf)
    jax.tree.map(np.testing.assert_array_equal, together, run())


@slow
def test_a_sweep_goes_on_when_pools_take_no_more_work(threaded, monkeypatch):
    def refuse(*args):
        raise RuntimeError("cannot schedule new futures after interpreter shutdown")

    monkeypatch.setattr(ThreadPoolExecutor, "submit", refuse)
    (x, y), folds = regression()
    fits = sq.sweep(ridge, np.zeros(5, "f"), (x, y), RIDGES, folds=folds, score=squares, tol=1e-4)
    np.testing.assert_allclose(fits.scores, ridge_scores(x, y, folds), rtol=1e-3)


def test_an_interrupt_ends_the_fits_of_other_threads(threaded, monkeypatch):
    (x, y), folds = regression()

    def endless(fit):
        if fit.task.objective.fold.label < 0:
            raise KeyboardInterrupt
        return True

    monkeypatch.setattr(warm.WarmFit, "advance", endless)
    with pytest.raises(KeyboardInterrupt):
        sq.sweep(ridge, np.zeros(5, "f"), (x, y), RIDGES, folds=folds, score=squares)
    assert threaded
    assert not any(thread.is_alive() for thread in threaded)


def test_an_interrupt_leaves_the_finished_settings(monkeypatch, capsys):
    (x, y), folds = regression()
    finish, calls = warm.WarmFit.finish, iter(range(9))

    def interrupted(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return finish(*args)

    monkeypatch.setattr(warm.WarmFit, "finish", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        sq.sweep(ridge, np.zeros(5, "f"), (x, y), RIDGES, folds=folds, score=squares, progress=True)
    np.testing.assert_allclose(caught.value.result.scores, ridge_scores(x, y, folds)[:2], 1e-3)
    bar = capsys.readouterr().err
    assert "9/12 fits" in bar
    assert bar.count("\n") == 1


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"settings": []}, "settings is empty"),
        ({"settings": {"l1": [1, 2]}}, "sequence of dicts"),
        ({"settings": [0.1]}, r"settings\[0\] must be a dict"),
        ({"settings": [*RIDGES, {"l2": 1}]}, r"settings\[3\] has the unknown key 'l2'"),
        ({"settings": [*RIDGES, {"args": (np.ones(5),)}]}, "must have one shape"),
        ({"settings": [*RIDGES, {"args": (1.0,), "l1": -1}]}, r"(?s)at least 0.*settings\[3\]"),
        ({"folds": 1}, "from 2 to"),
        ({"folds": 601}, "from 2 to"),
        ({"folds": 2.5}, "a count, or an integer label"),
        ({"folds": np.zeros(600, int)}, "at least two labels"),
        ({"folds": np.arange(5)}, "5 labels"),
        ({"score": None}, "folds and score go together"),
        ({"score": "accuracy"}, "score must be a function"),
        ({"score": ridge}, "score must be a function"),
        ({"checkpoint": "folder"}, "no option 'checkpoint'"),
        ({"max_passes": 0}, "max_passes"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(changes, message, compiles):
    arguments = {"settings": RIDGES, "folds": 3, "score": squares} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        sq.sweep(ridge, np.zeros(5, "f"), regression()[0], **arguments)
    assert not compiles


def test_folds_are_refused_where_they_cannot_be_true(tmp_path):
    (x, y), folds = regression()
    options = {"settings": RIDGES, "folds": folds, "score": squares}
    outside = lambda w, batch, weight: ridge(w, (batch[0], y), weight)
    with pytest.raises(ValueError, match="an entry for each row in data"):
        sq.sweep(outside, np.zeros(5, "f"), (x, y), **options)
    np.save(tmp_path / "x.npy", x)
    with pytest.raises(ValueError, match="stays on disk"):
        sq.sweep(cox, np.zeros(5, "f"), (np.load(tmp_path / "x.npy", "r"), y), **options)
    with pytest.raises(TypeError, match="does not work under jit"):
        jax.jit(lambda w: sq.sweep(ridge, w, (x, y), RIDGES))(np.zeros(5, "f"))


@pytest.mark.parametrize(
    "changes, message",
    [({"l1": 0}, "l1 is 0"), ({"ratio": 2}, "ratio"), ({"count": 0}, "count"), ({"l1": -1}, "l1")],
)
def test_a_grid_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        sq.penalty_grid(squares, np.zeros(5, "f"), regression()[0], **{"l1": 1} | changes)
