import json

import jax
import numpy as np
import pytest
from matplotlib.image import imread

import spidersqn_jax as sq
from spidersqn_jax.cli import main
from spidersqn_jax.cli.runs import Run
from spidersqn_jax.cli.study import cells, setup, stream, summary

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(600, 4)).astype(np.float32)
SIGNS = np.sign(FEATURES @ [1.0, -2.0, 0.5, 0.0] + 2 * RNG.normal(size=600)).astype(np.float32)
STUDY = "--data data --datasets a9a,w8a --methods spider_boost --seeds 2 --json --no-progress"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    np.savez("data/a9a.npz", X=FEATURES, y=SIGNS)
    return tmp_path


def reproduce(flags):
    return main(["reproduce", *flags.split()])


def run_of(*values, status="MAX_PASSES"):
    history = {"passes": list(range(1, len(values) + 1)), "value": values, "grad_norm": values}
    return Run(status, min(values), min(values), len(values), history)


@pytest.mark.slow
def test_the_study_starts_as_the_paper_does_and_names_missing_files(capsys, folder):
    assert reproduce(STUDY) == 0
    out, err = capsys.readouterr()
    report = json.loads(out, parse_constant=pytest.fail)
    assert report["missing"] == ["w8a"] and "skipping w8a" in err
    results = {(x["loss"], x["setting"]): x for x in report["results"]}

    # At so small a learning rate, SPIDER follows gradient descent. An epoch of 4 steps costs
    # 4.4 passes, so the budget buys about 31 steps.
    drawn = np.random.default_rng(0).normal(size=4)
    for name, loss, weights in [
        ("svm", sq.losses.sigmoid_svm, np.zeros(4)),
        ("robust", sq.losses.robust_regression, drawn),
        ("logistic", sq.losses.nonconvex_logistic, drawn),
    ]:
        step = jax.jit(lambda w: w - 0.001 * jax.grad(loss)(w, (FEATURES, SIGNS)))
        first = float(loss(weights, (FEATURES, SIGNS)))
        for _ in range(31):
            weights = step(weights)
        fall = first - float(loss(weights, (FEATURES, SIGNS)))
        falls = [first - value for value in results[name, "paper"]["values"]]
        assert falls == pytest.approx([fall] * 2, rel=0.1)
        assert results[name, "tuned"]["gap"] < 0.01 * results[name, "paper"]["gap"]
    assert "a9a robust" in (folder / "spidersqn-results/report.md").read_text()
    assert imread("spidersqn-results/tuned.png").std() > 0


def test_only_unfinished_damaged_or_changed_cells_run_again(capsys, folder, monkeypatch):
    started, run = [], cells.run

    def interrupted_once(name, data, loss, *rest):
        started.append(loss)
        if len(started) == 2:
            raise KeyboardInterrupt
        return run(name, data, loss, *rest)

    monkeypatch.setattr(cells, "run", interrupted_once)
    monkeypatch.setattr(summary, "save_figures", lambda *args: None)
    assert (reproduce(STUDY), reproduce(STUDY)) == (130, 0)
    assert started == ["svm", "robust", "robust", "logistic"]
    whole = capsys.readouterr().out

    next(folder.glob("*/cells/a9a-svm-*")).write_text('{"settings": ')
    assert reproduce(STUDY) == 0
    out, err = capsys.readouterr()
    assert started[4:] == ["svm"] and out == whole and "damaged" in err

    np.savez("data/a9a.npz", X=2 * FEATURES, y=SIGNS)
    assert reproduce(STUDY + " --losses robust") == 0
    assert started[5:] == ["robust"]


@pytest.mark.parametrize(("order", "holds"), [(1, 1), (-1, 0), (0, 0)])
def test_the_claims_hold_for_the_papers_order_and_not_for_its_reverse_or_ties(order, holds):
    def cell(rank):
        runs = {key: [run_of(20.0, 10.0 + order * rank)] for key in setup.TITLES}
        return cells.Cell({key: {} for key in runs}, runs, 0.0)

    by_method = {name: cell(rank) for rank, name in enumerate(setup.PAPER_METHODS)}
    claims = summary.as_json({("a9a", "svm"): by_method})["claims"]
    assert len(claims) == 5 * len(setup.TITLES)
    assert {(x["holds"], x["of"]) for x in claims} == {(holds, 1)}


def test_the_sweep_prefers_stable_then_low_then_fast():
    sweep = [
        run_of(1.0, 0.1, 2.0),
        run_of(1.0, 0.1, 0.1, status="NON_FINITE"),
        run_of(1.0, 0.3, 0.3),
        run_of(1.0, 0.9, 0.2),
        run_of(1.0, 0.5, 0.2),
    ]
    assert cells.best_index(sweep) == 4


def test_the_stream_is_scored_on_rows_that_it_did_not_train_on(monkeypatch):
    monkeypatch.setattr(stream, "CHECKS", 2)
    trained, held = (np.resize(FEATURES, (rows, 4)) for rows in (100 * 256, 600))
    data = np.vstack([trained, held]), np.concatenate([np.resize(SIGNS, len(trained)), -SIGNS])
    cell = stream.run(data, "logistic", "online_spider_sqn", seeds=1)
    history = cell.runs["paper"][0].history
    assert history["passes"] == [0, 50, 100]
    # The held-out labels are reversed, so learning the stream can only raise their loss.
    assert history["value"][0] == pytest.approx(np.log(2)) and np.all(np.diff(history["value"]) > 0)


def test_mnist_is_scaled_and_its_test_file_is_passed_over(folder):
    np.savez("data/mnist.npz", X=np.full((3, 2, 2), 255, np.uint8), y=[0, 1, 2])
    (folder / "data/mnist.t").touch()
    features, labels = setup.load("mnist", setup.find("mnist", folder / "data"))
    assert features.tolist() == [[1.0] * 4] * 3 and labels.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--data absent", 1, "not a folder"),
        ("--data .", 1, "no file whose name begins with a9a"),
        ("--datasets a9a", 2, "--data FOLDER"),
        ("--methods online_spider_sqn", 2, "--datasets stream"),
        ("--losses hinge", 2, "'hinge' is not one of"),
        ("--output data/a9a.npz", 1, "a9a.npz"),
    ],
)
def test_bad_flags_fail_before_the_work(flags, status, message, capsys, monkeypatch):
    monkeypatch.setattr(cells, "run", lambda *args: pytest.fail("it trained"))
    assert reproduce(flags) == status
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and message in err
