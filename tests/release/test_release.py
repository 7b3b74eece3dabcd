"""Programs written against a release keep working, and what they stored opens and goes on."""

import json
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest
import scipy.optimize
import stored
from stored import LOSS, START, X, Y

import spidersqn_jax as sq
from spidersqn_jax import cli

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = [FIXTURES / version for version in ("0.1.0", "0.2.0", "0.3.0", "0.4.0")]
since_second = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)
since_fourth = pytest.mark.parametrize("release", RELEASES[3:], ids=lambda folder: folder.name)
INTERFACES = {r.name: json.loads((r / "interface.json").read_text()) for r in RELEASES}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def numpy_loss(w, x=X, penalty=1e-3, l1=0.0):
    w = np.asarray(w, float)
    smooth = np.mean(np.logaddexp(0, -Y * (x @ w))) + penalty * np.sum(w**2 / (1 + w**2))
    return smooth + l1 * np.abs(w).sum()


def minimum(x=X, penalty=1e-3, l1=0.0, bounds=(None, None)):
    """The least `numpy_loss`, by a simplex search over standardised weights."""
    scales = x.std(0)
    limits = [[None if side is None else side * scale for side in bounds] for scale in scales]
    loss, options = lambda v: numpy_loss(v / scales, x, penalty, l1), {"fatol": 1e-10}
    found = np.full(3, 1e-3)
    for _ in range(3):  # a simplex can collapse on a bound
        found = scipy.optimize.minimize(
            loss, found, method="Nelder-Mead", bounds=limits, options=options
        ).x
    return loss(found)


@pytest.fixture(scope="module")
def least():
    return minimum()


@pytest.mark.parametrize(("version", "name"), [(v, n) for v in INTERFACES for n in INTERFACES[v]])
def test_a_call_that_worked_still_binds_alike(version, name):
    then, now = INTERFACES[version][name], stored.interface()[name]
    if isinstance(then, dict):
        assert then.items() <= now.items()
    elif all(isinstance(field, str) for field in then):
        assert now == then
    else:
        positional = [p for p in then if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert now[: len(positional)] == positional
        # CHANGELOG.md announces the one default that has changed.
        then = [[*p[:2], "None"] if (name, p[0]) == ("minimize", "tol") else p for p in then]
        assert all(p in now for p in then)
        assert all(p[2] != "required" for p in now if p not in then)


@since_second
def test_every_flag_is_still_there(release):
    now = stored.flags()
    for command, flags in json.loads((release / "flags.json").read_text()).items():
        assert set(flags) <= set(now[command])


def test_a_pickled_result_goes_on(release, least):
    old = sq.load_state(release / "results.pickle")["minimize"]
    params, value, _, passes, status, history, state = old
    assert status is sq.Status.MAX_PASSES
    assert history.passes[-1] == passes
    assert value == pytest.approx(float(LOSS(params, (X, Y))), rel=1e-6)
    assert f"Refreshes: {len(history.value)}." in sq.diagnose(state)
    result = sq.minimize(LOSS, params, (X, Y), state=state)
    assert result.status is sq.Status.CONVERGED
    assert result.value == pytest.approx(least, abs=1e-6)


@pytest.mark.slow
def test_a_pickled_result_of_a_stream_goes_on(release, least):
    old = sq.load_state(release / "results.pickle")["minimize_stream"]
    assert (old.batches, old.skipped) == (stored.SAVED_STEPS, 0)
    result = sq.minimize_stream(LOSS, old.params, stored.batches(old.batches, 40), state=old.state)
    assert result.state.pool.batches == 40
    assert LOSS(result.params, (X, Y)) < least + 1e-3


@pytest.mark.parametrize(
    "folder",
    [r / name for r in RELEASES for name in stored.OPTIMIZERS if (r / name).exists()],
    ids=lambda folder: f"{folder.parent.name}-{folder.name}",
)
@pytest.mark.slow
def test_a_state_saved_with_orbax_goes_on(folder):
    opt, limits = stored.OPTIMIZERS[folder.name], stored.CONSTRAINTS.get(folder.name, {})
    least, loss = minimum(**limits), lambda w: numpy_loss(w, l1=limits.get("l1", 0))
    saved = sq.load_state(folder, {"params": START, "state": opt.init(START)})
    assert loss(saved["params"]) > least + 1e-3
    done = stored.saved_steps(folder.name)
    params, state = stored.own_loop(opt, saved["params"], saved["state"], done, 40)
    assert loss(sq.eval_params(state, params)) == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("name", stored.OF_TREES)
@pytest.mark.slow
@since_fourth
def test_a_state_for_several_leaves_goes_on_as_it_would_have(release, name, least):
    like = {
        name: jax.eval_shape(lambda p, opt=opt: {"params": p, "state": opt.init(p)}, stored.TREE)
        for name, (opt, _) in stored.OF_TREES.items()
    }
    whole = sq.load_state(release / "trees" / "1", like | {"epoch": 0})
    assert whole.pop("epoch") == 3
    chex.assert_trees_all_equal_shapes_and_dtypes(whole, like)
    chex.assert_trees_all_equal(sq.load_state(release / "trees.pickle", like), whole)
    (opt, exact), done = stored.OF_TREES[name], stored.saved_steps(name)
    for saved in (whole[name], sq.load_state(release / "trees.pickle")[name]):
        stop = stored.LATER_STEP if exact else 40
        params, state = stored.own_loop(opt, *saved.values(), done, stop, stored.tree_loss)
        if exact:
            later = json.loads((release / "trees.json").read_text())[name]
            np.testing.assert_allclose(stored.in_one(params), later, rtol=1e-4)
        else:
            found = numpy_loss(stored.in_one(sq.eval_params(state, params)))
            assert found == pytest.approx(least, abs=1e-3)


@pytest.mark.slow
@since_fourth
def test_the_states_of_runs_under_vmap_keep_their_lanes(release):
    stacked = lambda tree: jax.tree.map(lambda x: np.stack([x, x]), tree)
    expected = stacked(sq.load_state(release / "trees.pickle"))
    chex.assert_trees_all_equal(sq.load_state(release / "lanes.pickle"), expected, strict=True)
    chex.assert_trees_all_equal(sq.load_state(release / "lanes", expected), expected, strict=True)


@pytest.mark.parametrize("name", ["spider_sqn_med", "sdlbfgs", "auto_spider_sqn", "measuring"])
@pytest.mark.slow
@since_fourth
def test_minimize_takes_up_a_pickled_state(release, name, least):
    params, state = sq.load_state(release / "trees.pickle")[name].values()
    options = {"optimizer": stored.OF_TREES[name][0], "state": state, "max_passes": 60}
    result = sq.minimize(stored.tree_loss, params, (X, Y), **options)
    assert result.value == pytest.approx(least, abs=1e-3)


@since_fourth
def test_the_state_of_an_nnx_optimizer_opens(release):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    expected = nnx.state(stored.nnx_run(stored.SAVED_STEPS)[1])
    found = sq.load_state(release / "nnx", nnx.state(stored.nnx_run(0)[1]))
    chex.assert_trees_all_close(found, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@since_fourth
def test_the_checkpoint_of_a_chain_that_began_with_a_state_goes_on(release, tmp_path):
    folder = shutil.copytree(release / "chained", tmp_path / "run")
    result, fresh = stored.chained_fit(checkpoint=folder), stored.chained_fit()
    assert result.status is sq.Status.CONVERGED
    np.testing.assert_allclose(result.history.value[:4], fresh.history.value[:4], rtol=1e-5)
    assert result.history.passes[1] == fresh.history.passes[1]


@pytest.mark.parametrize("name", stored.CUT_SHORT)
@pytest.mark.slow
@since_second
def test_a_checkpoint_that_was_cut_short_goes_on(release, name, tmp_path):
    folder = shutil.copytree(release / name, tmp_path / name)
    [last] = folder.glob("[0-9]*")
    saved = ocp.PyTreeCheckpointer().restore(last / "default")
    [age] = (x for key, x in saved.items() if key.endswith(".measured.curvature.age"))
    assert age >= 0
    result = stored.raw_fit(name, folder)
    assert result.status is sq.Status.CONVERGED
    history = np.stack(result.history, 1)
    assert len(history) > saved["run.checks"] == stored.SAVED_CHECKS
    np.testing.assert_array_equal(history[:2], saved["run.history"][:2])
    least = minimum(stored.RAW_X, 0, **stored.CUT_SHORT[name])
    assert result.value == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("name", stored.OTHER_FITS)
@pytest.mark.slow
@since_fourth
def test_a_checkpoint_of_another_kind_of_fit_goes_on(release, name, tmp_path):
    fit, checks = stored.OTHER_FITS[name]
    folder = shutil.copytree(release / name, tmp_path / name)
    [last] = folder.glob("[0-9]*")
    saved = ocp.PyTreeCheckpointer().restore(last / "default")["run.history"][:checks]
    result = fit(checkpoint=folder)
    np.testing.assert_array_equal(np.stack(result.history, 1)[:checks], saved)
    assert result.value < saved[:, 1].min()
    assert result.value == pytest.approx(float(fit().value), abs=1e-6)


@since_fourth
def test_a_pickled_sweep_opens(release):
    old = sq.load_state(release / "results.pickle")["sweep"]
    assert (old.best, old.scores.shape) == (1, (2, 2))
    least = [minimum(penalty=0, l1=l1) for l1 in (0.06, 0)]
    np.testing.assert_allclose(old.value, least, atol=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
@since_second
def test_the_checkpoint_of_a_stream_goes_on(release, tmp_path, least):
    folder, asked = shutil.copytree(release / "stream", tmp_path / "run"), []
    watch = lambda at: asked.append(at.batches)
    result = sq.minimize_stream(
        LOSS, START, stored.batches(0, 40), checkpoint=folder, callback=watch
    )
    assert asked == [24, 32, 40]
    assert LOSS(result.params, (X, Y)) < least + 1e-3


@since_second
def test_a_prepared_model_predicts_what_it_predicted(release, tmp_path):
    inputs, output = [str(release / "prepared.npz"), str(release / "new.csv")], tmp_path / "out.csv"
    assert cli.main(["predict", *inputs, "--output", str(output)]) == 0
    then = pd.read_csv(release / "predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(output), then, rtol=1e-6)


def test_fit_writes_the_arrays_that_it_wrote(release, tmp_path):
    with np.load(release / "weights.npz") as then, np.load(stored.fit_command(tmp_path)) as now:
        assert now.files == then.files
        for name in then.files:
            assert now[name].dtype == then[name].dtype
            if name == "weights":
                np.testing.assert_allclose(now[name], then[name], atol=5e-3)
            else:
                np.testing.assert_array_equal(now[name], then[name])
