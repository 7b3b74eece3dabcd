import shutil
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression

import spidersqn_jax as sq
from spidersqn_jax.cli import main, methods

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(600, 4)).round(3)
TRUTH = np.array([1.0, -2.0, 0.5, 0.0])
SIGNS = np.sign(FEATURES @ TRUTH + 2 * RNG.normal(size=600))
WORDS = np.where(SIGNS > 0, "spam", "ham")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(FEATURES, SIGNS + 3, "train", zero_based=False)
    rows = [
        f"{word};{';'.join(map(str, row))}".replace(".", ",")
        for word, row in zip(WORDS, FEATURES, strict=True)
    ]
    (tmp_path / "train.csv").write_text("\n".join(["kind;a;b;c;d", *rows]))
    return tmp_path


def logistic(weights, features=FEATURES, signs=SIGNS):
    penalty = 0.001 * np.sum(weights**2 / (1 + weights**2))
    return np.logaddexp(0, -signs * (features @ weights)).mean() + penalty


def optimum(features=FEATURES, signs=SIGNS):
    start = np.zeros(features.shape[1])
    return scipy.optimize.minimize(logistic, start, (features, signs), method="L-BFGS-B").fun


def test_report_and_weights_agree_with_scipy(fit):
    report, err = fit("train --output model")
    assert (report["rows"], report["features"], report["status"]) == (600, 4, "CONVERGED")
    assert report["value"] == pytest.approx(optimum(), abs=1e-5)
    assert report["grad_norm"] <= 1e-4 and report["passes"] > 0 and err == ""
    assert not report["sparse"]
    with np.load("model") as model:
        assert logistic(model["weights"]) == pytest.approx(report["value"], abs=1e-6)
        assert report["accuracy"] == np.mean(np.sign(FEATURES @ model["weights"]) == SIGNS)
        assert (model["format_version"], model["positive"], *model["negatives"]) == (1, 4, 2)


def test_without_a_file_it_prints_a_summary_and_a_bar(capsys):
    assert main(["fit"]) == 0
    out, err = capsys.readouterr()
    assert "5,000 rows" in out and "CONVERGED" in out and "accuracy" in out
    assert "pass" in err


@pytest.mark.slow
def test_default_settings_follow_the_scale_of_the_data(fit):
    np.savez("scaled.npz", X=1000 * FEATURES, y=SIGNS)
    report, _ = fit("scaled.npz --method online_spider_sqn_med")
    assert report["value"] == pytest.approx(optimum(), abs=5e-3)


@pytest.mark.parametrize("name", methods.FINITE_SUM + methods.ONLINE)
def test_every_method_builds_without_flags(name):
    settings = methods.build(name, 1280, 2.0, {}).settings
    assert settings["learning_rate"] == (0.3 if "delta" in settings else 0.5)
    assert settings.get("refresh_period") == (None if name == "sdlbfgs" else 10)


@pytest.mark.slow
def test_flags_reach_the_method(fit):
    report, err = fit(
        "train --method spider_sqn --learning-rate 0.2 --refresh-period 7 --memory-size 3",
        "--delta 2 --batch-size 50 --max-passes 9 --seed 5 --output model",
    )
    direct = sq.minimize(
        sq.losses.nonconvex_logistic,
        np.zeros(4, np.float32),
        sq.datasets.load("train"),
        optimizer=sq.spider_sqn(learning_rate=0.2, refresh_period=7, memory_size=3, delta=2.0),
        key=jax.random.key(5),
        batch_size=50,
        max_passes=9,
    )
    with np.load("model") as model:
        assert model["weights"].all()
        np.testing.assert_array_equal(model["weights"], direct.params)
    assert report["status"] == "MAX_PASSES"
    assert "did not converge" in err and "--max-passes" in err


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("train", "2 2:1\n2 2:2\n"),
        ("train", "4 1:1 9:50\n2.0 2:1\n"),
        ("train0", "4 1:-1\n4 1:-2\n"),
        ("train.csv", "d,note,b,c,a,kind\n0,x,1,0,0,ham\n0,y,0,0,1,spam\n"),
        ("train.csv", "ham,0,1,0,0\nham,0,2,0,0\n"),
    ],
)
def test_a_test_file_follows_the_training_file(fit, folder, train, test):
    dump_svmlight_file(FEATURES, SIGNS + 3, "train0", zero_based=True)
    (folder / "test").write_text(test)
    assert fit(train, "--test", "test")[0]["test_accuracy"] == 1


def test_one_class_against_the_rest_and_the_test_arrays_of_an_npz(fit):
    classes = np.where(SIGNS > 0, 0, np.arange(600) % 2 + 1)
    np.savez("all.npz", x_train=FEATURES, y_train=classes, x_test=[-TRUTH] * 4, y_test=[0, 1, 2, 3])
    report, _ = fit("all.npz", "--positive", "0", "--test", "all.npz")
    assert report["value"] == pytest.approx(optimum(), abs=1e-5)
    assert report["test_accuracy"] == 0.75


def test_robust_on_real_labels_is_a_regression(fit):
    np.savez("real.npz", X=FEATURES, y=FEATURES @ TRUTH)
    np.savez("shifted.npz", X=FEATURES, y=FEATURES @ TRUTH + 3)
    report, _ = fit("real.npz --loss robust --test shifted.npz --method spider_boost")
    assert "accuracy" not in report and report["rmse"] < 1e-3
    assert report["test_rmse"] == pytest.approx(3, abs=1e-3)


@pytest.mark.slow
def test_few_nonzeros_are_kept_sparse(fit):
    np.savez("wide.npz", X=np.pad(FEATURES, ((0, 0), (0, 60))), y=SIGNS)
    report, _ = fit("wide.npz --method spider_boost")
    assert report["sparse"] and report["value"] == pytest.approx(optimum(), abs=1e-5)


def test_the_cost_follows_the_indices_in_use(fit, folder, monkeypatch):
    widths, minimize = [], sq.minimize
    spy = lambda loss, start, *args, **kwargs: (
        widths.append(len(start)) or minimize(loss, start, *args, **kwargs)
    )
    monkeypatch.setattr(sq, "minimize", spy)
    (folder / "far").write_text((folder / "train").read_text().replace(" 4:", " 3000000:"))
    report, _ = fit("far --no-sparse --test far --output model")
    assert widths == [4] and report["features"] == 3_000_000
    assert report["test_accuracy"] == report["accuracy"]
    with np.load("model") as model:
        assert logistic(model["weights"][[0, 1, 2, -1]]) == pytest.approx(optimum(), abs=1e-5)


def test_softmax_and_l2_without_prepare(fit, capsys):
    classes = np.digitize(FEATURES @ TRUTH + SIGNS, [-1, 1])
    np.savez("three.npz", X=FEATURES, y=classes)
    fit("three.npz --loss softmax --l2 0.01 --output model")
    peer = LogisticRegression(C=1 / 12, fit_intercept=False, tol=1e-8).fit(FEATURES, classes)
    assert main(["predict", "model", "three.npz"]) == 0
    found = np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(found[:, 1:], peer.predict_proba(FEATURES), atol=2e-3)


def test_a_non_finite_run_fails_and_keeps_the_old_output(fit, folder):
    (folder / "model").write_text("old")
    flags = "--method spider_boost --learning-rate 1e38 --output model"
    report, err = fit("train", flags, status=1)
    assert report["status"] == "NON_FINITE" and "--learning-rate" in err
    assert (folder / "model").read_text() == "old"


@pytest.mark.parametrize(
    ("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 1)]
)
def test_a_failed_write_keeps_the_old_output(folder, monkeypatch, capsys, fault, status):
    def write_half(file, **arrays):
        file.write(b"PK")
        raise fault

    (folder / "model").write_text("old")
    before = set(folder.iterdir())
    monkeypatch.setattr(np, "savez", write_half)
    assert main(["fit", "train", "--output", "model", "--no-progress"]) == status
    assert capsys.readouterr().err.count("\n") == 1
    assert (folder / "model").read_text() == "old" and set(folder.iterdir()) == before


@pytest.mark.parametrize(
    ("args", "content", "message"),
    [
        ("absent", "", "absent: No such file"),
        (".", "", "folder"),
        ("bad", "1 1:1\n2 1:x\n", "bad: line 2"),
        ("bad", "1 1:1\n1 1:2\n", "every row has the label 1"),
        ("bad", "1 1:1\n2 1:2\n3 1:1\n", "--positive"),
        ("train --positive 3", "", "labels are 2, 4"),
        ("train --label 0", "", "for CSV files"),
        ("train --test bad", "1 1:1\n", "bad: line 1: the label '1' is not among"),
        ("train --test bad", "2 0:1\n", "--zero-based"),
        ("train.csv --test bad", "kind,a,b,c\nham,1,2,3\n", "named 'd'"),
        ("train --output absent/model", "", "cannot write absent/model"),
        ("train --output .", "", "folder"),
        ("train --output ./train", "", "input file"),
        ("bad --method sdlbfgs --memory-size 100000000", "1 1:1\n2 99999:1\n", "--memory-size"),
    ],
)
def test_bad_input_is_one_line(refused, folder, args, content, message):
    (folder / "bad").write_text(content)
    assert message in refused(*args.split())


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("--learning-rate 0.1", "--learning-rate does not apply to auto_spider_sqn"),
        ("--method spider_boost --memory-size 3", "--memory-size does not apply"),
        ("--method spider_sqn --refresh-batches 3", "--refresh-batches does not apply"),
        ("--method adam", "spider_sqn_med"),
        ("--l1 0.1 --method spider_sqn", "--l1 needs"),
        ("--l2 -1", "--l2"),
        ("train --loss softmax --positive 2", "--positive does not apply"),
        ("--tol nan", "--tol"),
        ("--batch-size 0", "--batch-size"),
        ("--positive 1", "no FILE"),
    ],
)
def test_bad_flags_are_one_line(refused, args, message):
    assert message in refused(*args.split(), status=2)


def test_a_missing_extra_gives_the_install_command(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert 'pip install "spidersqn-jax[cli]"' in refused("train.csv")


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_ends_an_endless_run():
    # A test run in the background inherits an ignored SIGINT.
    script = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('spidersqn_jax', run_name='__main__')"
    )
    flags = ["fit", "--method", "sdlbfgs", "--max-passes", "1e9", "--tol", "0"]
    with subprocess.Popen([sys.executable, "-c", script, *flags], stderr=subprocess.PIPE) as child:
        try:
            shown = b""
            while shown.count(b"loss") < 2 and (more := child.stderr.read1()):
                shown += more
            child.send_signal(signal.SIGINT)
            err = child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert child.returncode == 130 and b"interrupted" in err and b"Traceback" not in err


@pytest.mark.slow
def test_a9a_comes_close_to_scipy(fit, shared):
    path = shutil.copy(shared / "data" / "a9a.bz2", "a9a.bz2")
    features, signs = sq.datasets.load(path, dtype=np.float64, sparse=True)

    def gradient(weights, features, signs):
        slopes = -signs / (1 + np.exp(signs * (features @ weights)))
        return features.T @ slopes / len(signs) + 0.002 * weights / (1 + weights**2) ** 2

    peer = scipy.optimize.minimize(logistic, np.zeros(123), (features, signs), "L-BFGS-B", gradient)
    assert fit("a9a.bz2 --loss logistic")[0]["value"] == pytest.approx(peer.fun, abs=2e-3)
