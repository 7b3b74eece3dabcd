"""A checkpoint belongs to one run."""

import json
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from release.stored import LOSS, START, WEIGHTS, X, Y, weighted

import spidersqn_jax as sq
from spidersqn_jax.checkpoints import store

RELEASE = Path(__file__).parents[1] / "fixtures" / "0.1.0"
SGD = optax.sgd(0.5)


def with_one_change(x, row=1234):
    x = x.copy()
    x[row] *= -1
    return x


def clipped(limit=50.0, weights=np.ones(3)):  # noqa: B008
    """Where the runs go, the limit changes nothing."""
    return lambda w, batch, penalty: LOSS(jnp.minimum(w * weights, limit), batch, penalty)


def late(factor):
    return optax.piecewise_constant_schedule(0.5, {5000: factor})


def fit(folder, loss=None, params=START, data=(X, Y), **options):
    options = {"args": (1e-3,), "optimizer": SGD, "max_passes": 6} | options
    return sq.minimize(loss or clipped(), params, data, checkpoint=folder, **options)


def stream(folder, loss=None, params=START, data=(X, Y), seek=False, **options):
    options = {"args": (1e-3,), "optimizer": SGD} | options
    batches = lambda start: (
        (data[0][i : i + 10], data[1][i : i + 10]) for i in range(10 * start, 2000, 10)
    )
    source = batches if seek else batches(0)
    return sq.minimize_stream(loss or clipped(), params, source, checkpoint=folder, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return {
        driver: (folder / driver.__name__, driver(folder / driver.__name__))
        for driver in (fit, stream)
    }


def copy(finished, driver, tmp_path):
    return shutil.copytree(finished[driver][0], tmp_path / "run")


@pytest.mark.parametrize("driver", [fit, stream])
def test_the_same_problem_in_new_objects_resumes_and_compiles_nothing(
    driver, finished, tmp_path, compiles
):
    folder = copy(finished, driver, tmp_path)
    for _ in range(2):
        compiles.clear()
        chex.assert_trees_all_equal(
            tuple(driver(folder, data=(X.copy(), Y.copy()))), tuple(finished[driver][1])
        )
    assert not compiles


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"args": (1.00001e-3,)}, "args has changed"),
        ({"loss": clipped(limit=60.0)}, "the loss has changed"),
        ({"loss": clipped(weights=np.array([1, 1, 1.000001]))}, "an array that the loss reads has"),
        ({"optimizer": optax.sgd(0.500001)}, "the optimizer has changed"),
        ({"optimizer": optax.chain(optax.clip(1e3), SGD)}, "the optimizer has changed"),
        ({"params": START + 0.1}, "the start"),
    ],
)
def test_any_other_problem_or_method_is_refused(driver, change, reason, finished, tmp_path):
    with pytest.raises(ValueError, match=reason):
        driver(copy(finished, driver, tmp_path), **change)


@pytest.mark.parametrize(
    "data", [(with_one_change(X), Y), (X, with_one_change(Y)), (X[::-1], Y[::-1])]
)
def test_other_data_is_refused(data, finished, tmp_path):
    with pytest.raises(ValueError, match="the data has changed"):
        fit(copy(finished, fit, tmp_path / "a"), data=data)
    with pytest.raises(ValueError, match="other rows"):
        stream(copy(finished, stream, tmp_path / "b"), data=data)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_stream_that_can_seek_is_compared_where_it_is_read(finished, tmp_path):
    folder = copy(finished, stream, tmp_path)
    stream(folder, seek=True)
    with pytest.raises(ValueError, match="other rows"):
        stream(folder, seek=True, data=(X, with_one_change(Y, 1900)))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (sq.spider_boost(np.float32(0.1), 8), sq.spider_boost(np.float32(0.2), 8)),
        (sq.spider_boost(0.1, jnp.array(8)), sq.spider_boost(0.1, jnp.array(9))),
        (sq.spider_boost(late(0.1), 8), sq.spider_boost(late(0.2), 8)),
        (optax.chain(sq.spider(8), SGD), optax.chain(sq.spider(9), SGD)),
        (optax.sgd(late(0.1)), optax.sgd(late(0.2))),
        (optax.lbfgs(), optax.lbfgs(scale_init_precond=False)),
        (optax.noisy_sgd(0.1, 1e-9, key=0), optax.noisy_sgd(0.1, 1e-9, key=1)),
        tuple(optax.inject_hyperparams(sq.spider_boost)(0.1, period) for period in (8, 9)),
    ],
    ids=["numpy", "jax", "schedule", "chain", "late", "flag", "key", "injected"],
)
@pytest.mark.slow
def test_any_optimizer_resumes_but_not_with_another_hyperparameter(first, second, tmp_path):
    fit(tmp_path, optimizer=first, max_passes=3)
    resumed = fit(tmp_path, optimizer=first)
    assert resumed.passes > 3
    assert resumed.value < 0.68
    with pytest.raises(ValueError, match=r"method|optimizer"):
        fit(tmp_path, optimizer=second)


def test_sparse_data_is_known_by_every_entry(tmp_path):
    for _ in range(2):
        fit(tmp_path, data=(scipy.sparse.csr_array(X), Y))
    with pytest.raises(ValueError, match="the data has changed"):
        fit(tmp_path, data=(scipy.sparse.csr_array(with_one_change(X)), Y))


def test_after_an_upgrade_a_run_resumes_if_its_best_point_has_its_value(
    finished, tmp_path, monkeypatch
):
    folder = copy(finished, fit, tmp_path)
    monkeypatch.setattr(store, "software", lambda: "a later release")
    with pytest.raises(ValueError, match="its best point had the loss"):
        fit(folder, clipped(limit=0.5))
    rewritten = lambda w, batch, penalty: LOSS(w, batch, penalty)
    chex.assert_trees_all_equal(fit(folder, rewritten), finished[fit][1])


def test_the_data_goes_to_the_device_once(tmp_path, capfd):
    with jax.transfer_guard_host_to_device("log_explicit"):
        result = fit(tmp_path, max_passes=30, tol=0, callback=lambda at: False)
    assert len(result.history.value) > 5
    assert capfd.readouterr().err.replace(" ", "").count("[2000,3]") == 1


@pytest.mark.parametrize("tols", [(None, 1e-5), (1e-2, None)])
def test_a_run_goes_on_under_another_stopping_rule(tmp_path, tols):
    loss = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2)
    options = {"optimizer": optax.sgd(0.1), "batch_size": len(X), "checkpoint": tmp_path}
    first, second = (sq.minimize(loss, jnp.zeros(3), (X, Y), tol=tol, **options) for tol in tols)
    assert first.status is second.status is sq.Status.CONVERGED
    assert second.grad_norm <= min(tols[1] or 1e-4, first.grad_norm)
    assert second.history.value[0] == first.history.value[0]
    assert len(second.history.value) > len(first.history.value)


class TestFormat1:
    def resume(self, name, tmp_path, loss=LOSS, data=(X, Y), **options):
        if not (tmp_path / name).exists():
            shutil.copytree(RELEASE / name, tmp_path / name)
        return sq.minimize(loss, START, data, checkpoint=tmp_path / name, **options)

    def test_a_converged_run_is_checked_against_todays_data(self, tmp_path):
        with pytest.raises(ValueError, match="its best point had the loss"):
            self.resume("converged", tmp_path, data=(X, with_one_change(Y)))
        assert self.resume("converged", tmp_path).status is sq.Status.CONVERGED

    def test_a_folder_takes_the_new_format_when_it_is_saved(self, tmp_path):
        for passes in (12, 17):
            result = self.resume("adam", tmp_path, optimizer=optax.adam(0.1), max_passes=passes)
            assert passes - 1 < result.passes <= passes
            assert json.loads((tmp_path / "adam" / store.MANIFEST).read_text())["format"] == 4

    def test_a_weighted_mean_that_was_solved_wrongly_is_solved_anew(self, tmp_path):
        result = self.resume("weighted", tmp_path, weighted, (X, Y, WEIGHTS), chunk_size=500)
        loss = lambda w: np.average(np.logaddexp(0, -Y * (X @ w)), weights=WEIGHTS)
        assert result.status is sq.Status.CONVERGED
        assert result.value == pytest.approx(
            scipy.optimize.minimize(loss, np.zeros(3)).fun, abs=1e-6
        )
