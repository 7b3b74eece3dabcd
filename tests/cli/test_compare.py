import json
import sys

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
from matplotlib.image import imread

import spidersqn_jax as sq
from spidersqn_jax.cli import main, methods, plots, runs

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(600, 4)).astype(np.float32)
SIGNS = np.sign(FEATURES @ [1.0, -2.0, 0.5, 0.0] + 2 * RNG.normal(size=600)).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("train.npz", X=FEATURES, y=SIGNS)
    return tmp_path


def compare(flags):
    return main(["compare", "train.npz", "--no-progress", *flags.split()])


@pytest.mark.slow
def test_a_diverged_method_is_a_row_beside_one_that_finds_scipys_optimum(capsys):
    flags = "--methods lbfgs,adam --learning-rate 1e38 --seeds 2"
    assert compare(flags + " --json --plot curves.png") == 0
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    lbfgs, adam = report["methods"]

    def logistic(w):
        return np.logaddexp(0, -SIGNS * (FEATURES @ w)).mean() + 0.001 * np.sum(w**2 / (1 + w**2))

    optimum = scipy.optimize.minimize(logistic, np.zeros(4)).fun
    assert report["best_value"] == lbfgs["value"] == pytest.approx(optimum, abs=1e-6)
    assert (lbfgs["converged"], lbfgs["diverged"], lbfgs["settings"]) == (2, 0, {})
    assert (adam["converged"], adam["diverged"]) == (0, 2)
    assert adam["gap"] == pytest.approx(np.log(2) - optimum, abs=1e-6)
    assert imread("curves.png").std() > 0

    assert compare(flags + " --no-plot") == 0
    row = capsys.readouterr().out.splitlines()[-1]
    assert row.replace("|", " ").split()[:3] == ["adam", "0/2", "2/2"]


@pytest.mark.slow
def test_each_lane_is_the_run_of_its_seed(capsys):
    assert compare("--methods adam --seeds 2 --batch-size 50 --max-passes 12 --json --no-plot") == 0
    first, second = json.loads(capsys.readouterr().out)["methods"][0]["runs"]
    direct = sq.minimize(
        sq.losses.nonconvex_logistic,
        np.zeros(4, np.float32),
        (FEATURES, SIGNS),
        optimizer=optax.adam(0.01),
        key=jax.random.key(1),
        batch_size=50,
        max_passes=12,
        tol=1e-4,
    )
    for name, expected in direct.history._asdict().items():
        np.testing.assert_allclose(second["history"][name], expected, rtol=1e-4)
    assert first["value"] != second["value"]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--methods adam,newton", 2, "'newton' is not one of"),
        ("--methods adam,lbfgs --delta 1", 2, "--delta does not apply to adam or lbfgs"),
        ("--seeds 0", 2, "--seeds"),
        ("--plot curves.txt", 1, ".png"),
        ("--plot absent/curves.png", 1, "cannot write"),
        ("--seeds 2000000000", 1, "GiB"),
    ],
)
def test_bad_flags_fail_before_the_work(flags, status, message, capsys, monkeypatch):
    monkeypatch.setattr(runs, "run_lanes", lambda *args: pytest.fail("it trained"))
    assert compare(flags) == status
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and message in err


def test_a_missing_matplotlib_gives_the_install_command(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert compare("") == 1
    assert "spidersqn-jax[cli]" in capsys.readouterr().err


def test_every_method_has_a_style_of_its_own():
    styles = [plots.style(name) for name in (*methods.NAMES, *methods.PEERS)]
    assert len({(x["color"], x["linestyle"]) for x in styles}) == len(styles)
