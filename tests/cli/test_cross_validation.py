"""`fit --cv`, against scikit-learn on the same folds."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_score
from sklearn.preprocessing import scale

import spidersqn_jax as sq
from spidersqn_jax.cli import main

ROWS = 120


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    z = rng.normal(size=(ROWS, 12))
    table = pd.DataFrame(100 * z + 7).add_prefix("x")
    table["y"] = 50 + z[:, 0] - z[:, 1] + 2 * rng.normal(size=ROWS)
    table.to_csv("t.csv", index=False)
    return table


@pytest.fixture
def sweeps(monkeypatch):
    """The folds and the result of each."""
    seen, sweep = [], sq.sweep

    def watched(*args, **options):
        seen.append((options["folds"], sweep(*args, **options)))
        return seen[-1][1]

    monkeypatch.setattr(sq, "sweep", watched)
    return seen


@pytest.mark.parametrize(
    "flag, name, peer",
    [
        ("", "l2", lambda weight, rows: Ridge(2 * weight * rows)),
        pytest.param("--l1 auto", "l1", lambda w, _: Lasso(w, tol=1e-9), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_scores_and_the_saved_model_are_scikit_learn_s(fit, table, sweeps, flag, name, peer):
    report, _ = fit("t.csv --label y --prepare --cv 4 --output m.npz --plot p.png", flag)
    cv, x, y = report["cv"], scale(table.drop(columns="y")), table["y"]
    options = {"cv": PredefinedSplit(sweeps[0][0]), "scoring": "neg_mean_squared_error"}
    scores = [-cross_val_score(peer(w, 90), x, y, **options).mean() / 2 for w in cv["weights"]]
    np.testing.assert_allclose(cv["scores"], scores, rtol=2e-3)
    assert 0 < cv["best"] == np.argmin(scores) < 19
    assert report[name] == cv["weights"][cv["best"]]
    assert main(["predict", "m.npz", "t.csv", "--output", "out.csv"]) == 0
    best = peer(report[name], ROWS).fit(x, y)
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, 0], best.predict(x), atol=0.02)
    with open("p.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


@pytest.mark.slow
def test_a_robust_fold_takes_its_unit_from_its_own_labels(fit, table, sweeps):
    cv = fit("t.csv --label y --prepare --loss robust --cv 3")[0]["cv"]
    (folds, fits), y = sweeps[0], table["y"].to_numpy()
    x, held = np.c_[scale(table.drop(columns="y")), np.ones(ROWS)], folds == 0
    centre = np.median(y[~held])
    targets = (y - centre) / np.median(abs(y[~held] - centre))
    loss = lambda w, b: sq.losses.robust_regression(w, b) + cv["weights"][8] * w[:-1] @ w[:-1]
    params = sq.minimize(loss, np.zeros(13), (x[~held], targets[~held])).params
    score = sq.losses.robust_regression(params, (x[held], targets[held]))
    np.testing.assert_allclose(fits.scores[8, 0], score, rtol=1e-3)


@pytest.mark.slow
def test_folds_share_each_class_and_the_scores_are_printed(table, sweeps, capsys):
    classes = np.digitize(table["y"], [48, 53])
    table.assign(y=np.array(["a", "b", "c"])[classes]).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--label", "y", "--prepare", "--cv", "3", "--no-progress"]) == 0
    assert np.ptp(pd.crosstab(classes, sweeps[0][0]).to_numpy(), axis=1).max() <= 1
    lines = [line for line in capsys.readouterr().out.splitlines() if " l2=" in line]
    assert len(lines) == 21  # the last is the fit's own
    assert [line.endswith("best") for line in lines].count(True) == 1


@pytest.mark.parametrize(
    "flags, status, message",
    [
        ("--l1 auto", 2, "needs --cv"),
        ("--plot p.png", 2, "needs --cv"),
        ("--cv 3 --l2 1", 2, "--cv chooses --l2"),
        ("--cv 3 --method spider_sqn", 2, "--cv needs --method"),
        ("--cv 3 --plot p.txt", 1, "end a plot's name"),
        ("--cv 121", 1, "there are 120"),
        ("--cv 3 --max-passes 1", 1, "no weight converged"),
    ],
)
def test_what_cannot_be_done_is_refused(refused, flags, status, message):
    arguments = f"t.csv --label y --prepare --no-progress {flags}".split()
    assert message in refused(*arguments, status=status)
