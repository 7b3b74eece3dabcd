"""To write the fixtures of a new format, run this file with the arguments: fixtures FOLDER."""

import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import spidersqn_jax as sq
from spidersqn_jax import cli
from spidersqn_jax.checkpoints import store as checkpoints
from spidersqn_jax.checkpoints.identity import Identity
from spidersqn_jax.checkpoints.store import Checkpoints

FIXTURES = Path(__file__).parents[1] / "fixtures"
LOSS = sq.losses.nonconvex_logistic
START = np.zeros(3, np.float32)
# Formulas, since the fixtures must outlive any generator of random numbers.
X = np.sin(np.arange(2000)[:, None] * [1.0, 2.3, 3.7]).astype(np.float32)
Y = np.sign(X @ [1, -2, 0.5] + 2 * np.sin(np.arange(2000) * 5.1) + 0.01).astype(np.float32)


def batches(start=0):
    """150 batches, every seventh of them short and one of them not finite."""
    for i in range(start, 150):
        rows = slice(13 * i, 13 * i + (5 if i % 7 == 6 else 13))
        yield X[rows], Y[rows] * (np.nan if i == 8 else 1)


def stream(folder, source=None, loss=LOSS, params=START, **options):
    return sq.minimize_stream(loss, params, source or batches(), checkpoint=folder, **options)


def fit(folder, loss=LOSS, params=START, **options):
    return sq.minimize(loss, params, (X, Y), checkpoint=folder, **options)


def command(folder):
    data = folder.parent / "data.npz"
    np.savez(data, x=X, y=Y)
    cli.main(["fit", str(data), "--json", "--tol", "0", "--checkpoint", str(folder)])


def known(loss):
    return Identity({"loss": loss}, {})


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def kill_during_a_save(job, folder):
    """Run `job` in a process, and kill it when one checkpoint is whole and another half written."""
    saving = lambda: any(folder.glob("*tmp*")) and any(p.name.isdigit() for p in folder.iterdir())
    with subprocess.Popen([sys.executable, __file__, job, folder]) as child:
        try:
            while child.poll() is None:
                if saving():
                    child.send_signal(signal.SIGSTOP)
                    os.waitpid(child.pid, os.WUNTRACED)
                    if saving():
                        return
                    child.send_signal(signal.SIGCONT)
                time.sleep(0.005)
            pytest.fail("The run ended before it could be killed.")
        finally:
            child.kill()


@pytest.fixture(scope="module")
def uninterrupted():
    return stream(None)


def assert_same(result, expected):
    chex.assert_trees_all_equal(tuple(result), tuple(expected))
    assert (result.batches, result.skipped) == (expected.batches, expected.skipped) == (150, 1)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
@pytest.mark.slow
def test_a_killed_stream_resumes_bit_for_bit(tmp_path, uninterrupted):
    kill_during_a_save("stream", tmp_path)
    assert_same(stream(tmp_path), uninterrupted)
    assert len(list(tmp_path.iterdir())) == 3  # the manifest and two checkpoints
    before = contents(tmp_path)
    assert_same(stream(tmp_path), uninterrupted)
    assert contents(tmp_path) == before


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
@pytest.mark.slow
def test_a_killed_fit_resumes_bit_for_bit(tmp_path, capsys):
    def report(folder):
        command(folder)
        out = json.loads(capsys.readouterr().out)
        return {key: out[key] for key in ("value", "grad_norm", "passes", "status")}

    kill_during_a_save("fit", tmp_path / "killed")
    assert report(tmp_path / "killed") == report(tmp_path / "whole")


def test_a_stream_resumes_after_an_error_without_reading_it_all_again(tmp_path, uninterrupted):
    def failing():
        for i, batch in enumerate(batches()):
            if i == 140:
                raise OSError("gone")
            yield batch

    with pytest.raises(OSError, match="gone"):
        stream(tmp_path, failing())
    starts = []
    assert_same(stream(tmp_path, lambda i: starts.append(i) or batches(i)), uninterrupted)
    assert starts[0] == 0 and 60 < starts[1] < 76


@pytest.mark.slow
def test_a_stream_goes_on_with_a_larger_budget_but_not_a_shorter_stream(tmp_path, uninterrupted):
    assert stream(tmp_path, max_batches=30).batches == 30
    with pytest.raises(ValueError, match="has used 29 batches"):
        stream(tmp_path, max_batches=10)
    assert_same(stream(tmp_path), uninterrupted)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="begins with other rows") as caught:
        stream(tmp_path, ((2 * x, y) for x, y in batches()))
    assert contents(tmp_path) == before
    assert caught.value.result.batches == 149
    np.testing.assert_allclose(caught.value.result.params, uninterrupted.params, atol=0.05)


@pytest.mark.slow
def test_a_stream_resumes_although_a_larger_batch_has_joined_its_first_few(tmp_path):
    growing = lambda: ((X[:size], Y[:size]) for size in (8, 8, 16, 16))
    stream(tmp_path, growing(), max_batches=2)
    assert stream(tmp_path, growing()).batches == 4


@pytest.mark.parametrize(
    "name, reason",
    [
        ("demo://bucket/run", "local or mounted"),
        (Path("demo://bucket/run"), "local or mounted"),
        ("/gs/made-up/run", "taken for gs://made-up/run"),
        ("/s3/made-up/run", "taken for s3://made-up/run"),
        ("DOMAIN\\user/run", "a backslash"),
        ("a.__lock/run", "ends in .__lock"),
        ("latin-\udce9/run", "not UTF-8"),
    ],
)
def test_a_name_that_orbax_cannot_keep_is_refused_before_any_work(name, reason, tmp_path, capsys):
    with contextlib.chdir(tmp_path):
        for call in (
            lambda: fit(name, loss=pytest.fail),
            lambda: stream(name, map(pytest.fail, ["it was read"])),
        ):
            with pytest.raises(ValueError, match=reason):
                call()
        assert cli.main(["fit", "absent.csv", "--checkpoint", str(name)]) == 1
    assert reason in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_minimize_resumes_bit_for_bit(tmp_path, monkeypatch):
    expected, save = fit(tmp_path / "whole", tol=1e-6), Checkpoints.save

    def save_and_stop(self, tree):
        save(self, tree)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                fit(tmp_path / "stopped", tol=1e-6)
    chex.assert_trees_all_equal(fit(tmp_path / "stopped", tol=1e-6), expected)


@pytest.mark.parametrize("driver", [fit, stream])
def test_the_first_format_still_resumes(driver, tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1" / driver.__name__, tmp_path / "run")
    last = max(int(p.name) for p in folder.iterdir() if p.name.isdigit())
    resumed, fresh = driver(folder), driver(tmp_path / "fresh")
    assert resumed.status == fresh.status
    np.testing.assert_allclose(resumed.params, fresh.params, atol=0.05)
    assert any(p.name.isdigit() and int(p.name) > last for p in folder.iterdir())
    stored = ocp.PyTreeCheckpointer().restore(
        FIXTURES / "format-1" / driver.__name__ / str(last) / "default"
    )
    if driver is fit:
        history = stored["run.history"][: stored["run.checks"], 1]
    else:
        history = stored["run.history"][stored["run.history"][:, 1] > 0, 2][:-1]
    np.testing.assert_array_equal(resumed.history.value[: len(history)], history)


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize(
    "change, reason",
    [
        ({"loss": sq.losses.sigmoid_svm}, "loss on"),
        ({"loss": functools.partial(LOSS, penalty=0.1)}, "loss on"),
        ({"optimizer": optax.sgd(0.1)}, "method"),
        ({"key": jax.random.key(1)}, "key"),
    ],
)
def test_another_model_or_method_is_refused(driver, change, reason, tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1" / driver.__name__, tmp_path / "run")
    before = contents(folder)
    with pytest.raises(ValueError, match=f"Cannot use the checkpoint.*data: .*{reason}"):
        driver(folder, **change)
    assert contents(folder) == before


@pytest.mark.parametrize("change", [{"l1": 0.01}, {"bounds": (-9, 9)}])
def test_the_first_format_is_not_resumed_under_constraints(change, tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1" / "fit", tmp_path / "run")
    before = contents(folder)
    with pytest.raises(ValueError, match="Cannot use the checkpoint"):
        fit(folder, **change)
    assert contents(folder) == before


def test_optax_methods_with_like_states_are_told_apart(tmp_path):
    stream(tmp_path, optimizer=optax.sgd(0.1), max_batches=2)
    with pytest.raises(ValueError, match="method steps"):
        stream(tmp_path, optimizer=optax.sgd(0.2))


def test_every_state_round_trips(tmp_path):
    params = {"layer/0": jnp.zeros((2, 3)), "b": jnp.zeros((), jnp.bfloat16)}
    offline = ["spider_sqn", "spider_sqn_m", "spider_sqn_mer", "spider_sqn_med"]
    methods = {
        n: getattr(sq, n)(0.1, 4) for n in (*offline, "spider_boost", "spider_med", "sdlbfgs_vr")
    }
    methods |= {f"online_{n}": getattr(sq, f"online_{n}")(0.1, 4, 2) for n in offline}
    methods |= {n: getattr(sq, n)() for n in ("auto_spider_sqn", "online_auto_spider_sqn")}
    methods |= {"sdlbfgs": sq.sdlbfgs(0.1)}
    like = {name: jax.eval_shape(method.init, params) for name, method in methods.items()}
    rng = np.random.default_rng(0)
    states = jax.tree.map(
        lambda x: jax.device_put(np.array(rng.uniform(0, 99, x.shape), x.dtype)), like
    )
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "plain", states)
        orbax.wait_until_finished()
        restored = orbax.restore(
            tmp_path / "plain", jax.tree.map(ocp.utils.to_shape_dtype_struct, states)
        )
    chex.assert_trees_all_equal(restored, states, strict=True)


def test_odd_leaves_and_sharding_survive(tmp_path):
    sharding = jax.NamedSharding(jax.make_mesh((1,), ("rows",)), jax.P("rows"))
    tree = {
        "a.b": jax.device_put(np.arange(4.0), sharding),
        "a": {"b": jnp.ones(2, jnp.bfloat16)},
        "nothing": (None, jnp.zeros((0, 3))),
        "count": np.array(2**40),
        "key": jax.random.key(5),
    }
    with Checkpoints(tmp_path, known(1.0)) as store:
        assert store.due() and store.restore(tree) is None
        store.save(tree)
    shapes = jax.eval_shape(lambda: tree | {"count": 0}) | {k: tree[k] for k in ("a.b", "count")}
    with Checkpoints(tmp_path, known(1.00001)) as store:
        restored = store.restore(shapes)
    assert restored.pop("key") == tree.pop("key")
    chex.assert_trees_all_equal(restored, tree, strict=True)
    assert restored["a.b"].sharding == sharding


def test_a_folder_of_anything_else_is_refused_and_left_alone(tmp_path):
    tree = {"w": np.ones(2, np.float32)}
    with Checkpoints(tmp_path, known(1.0)) as store:
        store.save(tree)
        store.save({"w": 2 * tree["w"]})

    def refused(reason, like=tree, folder=tmp_path, loss=1.0):
        before = contents(tmp_path)
        with pytest.raises(ValueError, match=reason), Checkpoints(folder, known(loss)) as store:
            store.restore(like)
        assert contents(tmp_path) == before

    manifest = tmp_path / checkpoints.MANIFEST
    refused(r"loss is 1.0 in the checkpoint but 1.01 in", loss=1.01)
    refused(r"w is float32\[2\] in the checkpoint but float32\[3\]", {"w": np.ones(3, np.float32)})
    refused(r"but float64\[2\]", {"w": np.ones(2)})
    refused("v is absent in the checkpoint", {"v": tree["w"]})
    refused("holds other files", folder=tmp_path / "1")
    refused("is a file", folder=manifest)
    shutil.rmtree(tmp_path / "2" / "default" / "d")
    refused("2 cannot be read")
    shutil.rmtree(tmp_path / "2")
    with Checkpoints(tmp_path, known(1.0)) as store:
        assert store.restore(tree)["w"].tolist() == [1, 1]
    manifest.write_text(json.dumps({"format": checkpoints.FORMAT + 1}))
    refused("newer format")
    manifest.write_text("{")
    refused("damaged")


def write_fixtures(folder):
    checkpoints.KEPT = 1
    fit(folder / "fit", max_passes=4)
    stream(folder / "stream", max_batches=30)
    for note in folder.rglob("commit_success.txt"):  # Orbax writes the folder's path there
        note.write_text("Checkpoint commit was successful.\n")


if __name__ == "__main__":
    job, folder = sys.argv[1], Path(sys.argv[2])
    if job == "fixtures":
        write_fixtures(folder)
    else:
        checkpoints.WORK_PER_SAVE = 0
        {"stream": stream, "fit": command}[job](folder)
