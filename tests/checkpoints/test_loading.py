"""`load_state` on what this release saves. `tests/release` has what earlier ones did."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from problems import DATA, build, logistic, train_eagerly

import spidersqn_jax as sq

PARAMS = {"w": jnp.ones((2, 2)), "b": jnp.arange(2.0)}


def like(name="spider_sqn_m", params=PARAMS):
    return {"state": build(name).init(params), "key": jax.random.key(0), "epoch": 0, "note": ""}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    state = train_eagerly(build("spider_sqn_m"), params=PARAMS)[1]
    tree = {"state": state, "key": jax.random.key(7), "epoch": 3, "note": "first run"}
    folder = tmp_path_factory.mktemp("saved")
    ocp.PyTreeCheckpointer().save(folder / "plain", tree)
    (folder / "plain").rename(folder / "run[1]")
    (folder / "run.pickle").write_bytes(pickle.dumps(tree))
    return folder, tree


@pytest.mark.parametrize("name", ["run[1]", "run.pickle"])
def test_all_that_was_saved_comes_back(saved, name):
    folder, tree = saved
    found = sq.load_state(str(folder / name), like())
    chex.assert_trees_all_equal(found["state"], tree["state"], strict=True)
    assert (found["key"], found["epoch"], found["note"]) == (tree["key"], 3, "first run")


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: like("spider_sqn"), r"state\.3\.\w+ is .* there, but absent in like"),
        (lambda: like("auto_spider_sqn"), "is absent there"),
        (lambda: like(params=jnp.ones(7)), r"float32\[6\] there, but float32\[7\]"),
        (lambda: like() | {"more": np.ones(2)}, "more is absent there"),
    ],
)
def test_another_tree_is_refused(saved, other, reason):
    with pytest.raises(ValueError, match=reason):
        sq.load_state(saved[0] / "run[1]", other())


def test_what_holds_no_state_is_named(saved, tmp_path):
    with pytest.raises(TypeError, match="like="):
        sq.load_state(saved[0] / "run[1]")
    with pytest.raises(ValueError, match="name one step"):
        sq.load_state(tmp_path, like())
    with pytest.raises(FileNotFoundError):
        sq.load_state(tmp_path / "missing")
    (tmp_path / "text").write_text("a,b")
    with pytest.raises(ValueError, match="cannot be read as a pickle"):
        sq.load_state(tmp_path / "text")


def test_a_result_s_state_is_like_a_new_one_and_goes_on(tmp_path):
    first = sq.minimize(logistic, PARAMS, DATA, max_passes=3)
    (tmp_path / "result").write_bytes(pickle.dumps(first))
    found = sq.load_state(tmp_path / "result")
    chex.assert_trees_all_equal(found, first)
    chex.assert_trees_all_equal_shapes(found.state, sq.auto_spider_sqn().init(PARAMS))
    assert sq.minimize(logistic, found.params, DATA, state=found.state).status.name == "CONVERGED"


@pytest.mark.slow
def test_a_stream_s_result_opens_with_its_counts_or_without(tmp_path):
    run = lambda count: sq.minimize_stream(
        lambda w, x: jnp.mean((x - w) ** 2), 0.0, [DATA[1]] * count
    )
    result, other = run(3), run(3)._replace(batches=9, params=jnp.float32(9))
    for saved, batches in (result, 3), (sq.Result(*result), None):
        ocp.PyTreeCheckpointer().save(tmp_path / str(batches), saved)
        found = sq.load_state(tmp_path / str(batches), like=other)
        assert (found.params, found.batches) == (result.params, batches)
