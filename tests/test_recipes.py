"""Runs the code of docs/recipes.md, which is also the test of each library's integration."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import spidersqn_jax as sq

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text(encoding="utf-8")
SETUP, *BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def hyperparameter_was_set(names):
    assert optax.tree.get(names["state"], "learning_rate") == np.float32(0.05)


def every_step_was_counted(names):
    assert names["training"].step == 100


def leaf_stayed_frozen(names):
    assert names["params"]["b"] == names["start"]["b"]


def converged_with_a_frozen_leaf(names):
    leaf_stayed_frozen(names)
    assert names["result"].status == sq.Status.CONVERGED


def buffers_are_donated(names):
    old = jax.tree.map(lambda x: x.copy(), (names["params"], names["state"]))
    names["step"](*old, names["batch"], names["data"], names["key"])
    assert all(x.is_deleted() for x in jax.tree.leaves(old[0]))


def none_leaves_are_kept(names):
    assert names["params"].activation is None
    assert names["model"](names["x"][0]).shape == ()


def stopped_at_the_best_validation_loss(names):
    assert names["result"].status == sq.Status.STOPPED
    score = lambda params: names["loss"](params, names["validation"])
    assert score(names["params"]) < score(names["result"].params)


def the_score_fell(names):
    assert names["scores"][-1] < names["scores"][0] / 2


def largest_rate_won(names):
    assert (np.diff(names["results"].value) < 0).all()


def the_path_goes_from_no_weights_to_the_true_ones(names):
    assert not names["path"][0].any()
    np.testing.assert_array_equal(np.sign(names["path"][-1]), [1, -1, 1, 0])


def two_weights_are_at_their_bounds(names):
    np.testing.assert_array_equal(names["params"]["w"][:2], np.float32([0.8, -0.8]))


def it_stopped_at_the_exact_fit(names):
    assert names["converged"]
    np.testing.assert_allclose(names["params"]["w"], [1, -1, 0.5, 0], atol=1e-5)


def the_probe_is_scikit_learn_s(names):
    x, y = np.asarray(names["embeddings"], float), names["labels"]
    peer = LogisticRegression(solver="newton-cg", tol=1e-8).fit(x, y)
    np.testing.assert_allclose(names["result"].params["w"], peer.coef_.T, atol=0.01)
    assert np.mean(names["guesses"] == peer.predict(x)) > 0.995


def the_slopes_are_those_of_a_fit_with_dummies(names):
    dummies = scipy.sparse.identity(1200, format="csr")[np.asarray(names["shops"])]
    x = scipy.sparse.hstack([dummies, np.float64(names["columns"]) - [2010, 25]], "csr")
    peer = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-8)
    truth = peer.fit(x, names["sales"]).coef_[-2:]
    np.testing.assert_allclose([names["trend"], names["price"]], truth, atol=5e-5)


def assert_advances_once(old, new, inputs):
    np.testing.assert_allclose(new, 0.9 * old + 0.1 * inputs.mean(0), atol=1e-5)


def nnx_statistics_advance_once(names):
    model, batch = names["model"], names["batch"]
    model.train()
    old, inputs = np.array(model.layers[1].mean[...]), model.layers[0](batch[0])
    names["step"](model, names["optimizer"], batch, names["data"])
    assert_advances_once(old, model.layers[1].mean[...], inputs)


def linen_statistics_advance_once(names):
    params, old, state, batch = (names[x] for x in ("params", "statistics", "state", "batch"))
    new = names["step"](params, old, state, batch, names["data"])[1]
    inputs = batch[0] @ params["Dense_0"]["kernel"] + params["Dense_0"]["bias"]
    assert_advances_once(*(optax.tree.get(x, "mean") for x in (old, new)), inputs)


# The recipes that have a model of their own, by a word that only their block holds.
OWN_MODELS = {
    "probe_loss": the_probe_is_scikit_learn_s,
    "poisson_loss": the_slopes_are_those_of_a_fit_with_dummies,
}
# Further checks, by a word that only their block holds.
CHECKS = {
    "while_loop": it_stopped_at_the_exact_fit,
    "inject_hyperparams": hyperparameter_was_set,
    "TrainState": every_step_was_counted,
    "set_to_zero": leaf_stayed_frozen,
    "stop_gradient": converged_with_a_frozen_leaf,
    "validation": stopped_at_the_best_validation_loss,
    "nn.Dropout": buffers_are_donated,
    "equinox": none_leaves_are_kept,
    "log_decay": the_score_fell,
    "geomspace": the_path_goes_from_no_weights_to_the_true_ones,
    "bounds=": two_weights_are_at_their_bounds,
    "nnx.BatchNorm": nnx_statistics_advance_once,
    "Normalised": linen_statistics_advance_once,
    "nanargmin": largest_rate_won,
}


def test_each_check_has_its_block():
    assert all(sum(word in block for block in BLOCKS) == 1 for word in CHECKS | OWN_MODELS)


# NNX's is not marked, since the slow tests run on a JAX beside which it cannot be imported.
@pytest.mark.filterwarnings("error:Some donated buffers")
@pytest.mark.parametrize(
    "block",
    [pytest.param(x, marks=() if "nnx" in x else pytest.mark.slow) for x in BLOCKS],
    ids=lambda block: block.split("\n")[0][:30],
)
def test_recipe_trains_without_a_warning(block):
    if "nnx" in block and jax.__version_info__ >= (0, 12, 2):
        pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax 0.12.12 fails to, on this JAX
    names = {"__name__": __name__}
    exec(SETUP + block, names)
    for word, check in OWN_MODELS.items():
        if word in block:
            assert names["result"].status == sq.Status.CONVERGED
            return check(names)
    key = [names["key"]] if "key" in names else []
    if "predictions" in names:  # by the running statistics
        value = np.mean((names["predictions"] - names["data"][1]) ** 2)
        assert 0 < names["metrics"]["worst"] < 1
    else:
        value = jax.jit(names["loss"])(names["params"], names["data"], *key)
    assert value < 0.15 * np.var(names["data"][1])
    report = sq.diagnose(names["state"])
    assert re.search(r"Refreshes: [1-9]", report)
    assert report.count("Warning") == report.count("BatchNorm") <= ("BatchNorm" in block)
    for word, check in CHECKS.items():
        if word in block:
            check(names)


@pytest.mark.slow
def test_the_example_trains_a_flax_network_on_mnist_behind_clipping_and_decay(shared):
    example = Path(__file__).parents[1] / "examples" / "flax_mnist.py"
    command = [sys.executable, example, shared / "data" / "mnist.npz", "--steps=800"]
    lines = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    runs = list(map(json.loads, lines.splitlines()))
    assert len(runs) == 5
    # A linear model reaches 0.93.
    assert all(run["accuracy"] > 0.94 and not run["warnings"] for run in runs), runs
