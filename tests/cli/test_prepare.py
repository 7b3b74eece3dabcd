"""`fit --prepare`, the losses and the penalties, against scikit-learn's pipelines."""

import argparse
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.datasets import dump_svmlight_file
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, OneHotEncoder, StandardScaler

from spidersqn_jax.cli import main, problem

ROWS = 400


def raw_table(seed):
    rng = np.random.default_rng(seed)
    z, town = rng.normal(size=(ROWS, 4)), rng.integers(3, size=ROWS)
    score = z[:, :3] @ [1, -0.7, 0] + 0.8 * town + z[:, 3]
    features = pd.DataFrame(
        {
            "customerId": rng.permutation(10**6)[:ROWS],
            "stamp": 1.7e9 + 100 * z[:, 0],
            "dose": np.where(rng.random(ROWS) < 0.1, np.nan, 1e-4 * z[:, 1]),
            "noise": z[:, 2],
            "town": np.array(["Ayr", "Bath", "Cork"])[town],
            "note": [f"row {seed} {i}" for i in range(ROWS)],
        }
    )
    labels = {
        "squared": 1e9 + 1e3 * score,
        "logistic": np.where(score > 1.5, "yes", "no"),
        "softmax": np.array([10, 20, 30])[np.digitize(score, [0, 1.5])],
        "poisson": rng.poisson(np.exp(5 + score / 3)),
    }
    return features, labels


def pipeline(estimator, numbers=("stamp", "dose", "noise"), words=("town",)):
    scaled = make_pipeline(SimpleImputer(), StandardScaler())
    encoded = OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(make_column_transformer((scaled, numbers), (encoded, words)), estimator)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def predicted(capsys, model, file):
    assert main(["predict", model, file, "--output", "out.csv"]) == 0
    capsys.readouterr()
    return pd.read_csv("out.csv")


def prepared(text, *flags):
    """The problem that `fit --prepare` would solve."""
    with open("table.csv", "w", encoding="utf-8") as file:
        file.write(text)
    parser = argparse.ArgumentParser()
    problem.add_arguments(parser)
    return problem.load(parser.parse_args(["table.csv", "--prepare", *flags]))


@pytest.mark.parametrize(
    ("loss", "flags", "peer"),
    [
        ("squared", "", Ridge()),
        ("squared", "--l2 0.5", Ridge(ROWS)),
        ("logistic", "", LogisticRegression(tol=1e-8)),
        ("softmax", "", LogisticRegression(tol=1e-8)),
        ("poisson", "--loss poisson", PoissonRegressor(alpha=1 / ROWS, solver="newton-cholesky")),
    ],
)
def test_a_raw_table_gives_the_predictions_of_a_pipeline(fit, capsys, loss, flags, peer):
    (train, labels), (new, truth) = raw_table(0), raw_table(1)
    train.assign(outcome=labels[loss]).to_csv("train.csv", index=False)
    new.assign(outcome=truth[loss]).to_csv("test.csv", index=False)
    new.iloc[:, ::-1].drop(columns=["note", "customerId"]).to_csv("new.csv", index=False)
    report, err = fit("train.csv --label outcome --prepare --output m.npz --test test.csv", flags)
    assert (report["loss"], report["status"], report["features"]) == (loss, "CONVERGED", 6)
    assert "left out as identifiers: 'customerId', 'note'" in report["prepared"]
    assert "warning" not in err

    peer, ours = pipeline(peer).fit(train, labels[loss]), predicted(capsys, "m.npz", "new.csv")
    if report["classes"]:
        assert list(ours)[1:] == [f"probability_{label}" for label in peer.classes_]
        np.testing.assert_allclose(ours.iloc[:, 1:], peer.predict_proba(new), atol=2e-3)
        assert report["test_accuracy"] == np.mean(ours["prediction"] == truth[loss])
    else:
        error = np.abs(ours["prediction"] - peer.predict(new)).max()
        assert error < 5e-3 * labels[loss].std()
        rmse = np.sqrt(np.mean((ours["prediction"] - truth[loss]) ** 2))
        assert report["test_rmse"] == pytest.approx(rmse)


def test_l1_is_the_lasso_and_coefficients_are_in_the_files_units(fit):
    train, labels = raw_table(0)
    train.assign(y=labels["squared"]).to_csv("train.csv", index=False)
    report, _ = fit("train.csv --prepare --l1 120")
    peer = pipeline(Lasso(120, tol=1e-10)).fit(train, labels["squared"])
    scales = np.r_[peer[0].transformers_[0][1][1].scale_, 1, 1, 1]
    terms = ["stamp", "dose", "noise", "Ayr", "Bath", "Cork"]
    expected = {term: x for term, x in zip(terms, peer[1].coef_ / scales, strict=True) if x}
    found = {x["category"] or x["column"]: x["value"] for x in report["coefficients"]}
    assert "noise" not in expected and found == pytest.approx(expected, rel=5e-3)
    assert list(found)[:2] == ["stamp", "dose"]


@pytest.mark.slow
def test_thousands_of_categories_stay_sparse(fit, capsys):
    rng = np.random.default_rng(0)
    shop, x = rng.integers(2000, size=8000), rng.normal(size=8000)
    y = rng.normal(size=2000)[shop] + x + rng.normal(size=8000)
    train = pd.DataFrame({"shop": [f"s{i}" for i in shop], "x": x, "y": y})
    train.to_csv("train.csv", index=False)
    report, _ = fit("train.csv --prepare --output m.npz")
    assert report["sparse"] and report["features"] == len(set(shop)) + 1
    expected = pipeline(Ridge(tol=1e-8), ["x"], ["shop"]).fit(train, y).predict(train)
    ours = predicted(capsys, "m.npz", "train.csv")["prediction"]
    np.testing.assert_allclose(ours, expected, atol=0.02)


@pytest.mark.slow
def test_sparse_libsvm_is_scaled_without_centring(fit, capsys):
    rng = np.random.default_rng(0)
    x = rng.random((500, 40)) * (rng.random((500, 40)) < 0.05) * np.geomspace(0.01, 1e4, 40)
    x[:, 7] = 0
    y = MaxAbsScaler().fit_transform(x) @ rng.normal(size=40) + 50
    dump_svmlight_file(x, y, "train", zero_based=False)
    assert fit("train --prepare --output m.npz")[0]["sparse"]
    expected = make_pipeline(MaxAbsScaler(), Ridge()).fit(x, y).predict(x)
    np.testing.assert_allclose(
        predicted(capsys, "m.npz", "train")["prediction"], expected, atol=5e-3
    )


@pytest.mark.parametrize(
    ("labels", "loss"),
    [
        ("0 1", "logistic"),
        ("+ -", "logistic"),
        ("a b c", "softmax"),
        ("1 2 3", "softmax"),
        ("1 2 3 4+", "softmax"),
        ("1 2 3.5", "squared"),
        (" ".join(map(str, range(12))), "squared"),
        (" ".join(f"${i}" for i in range(12)), "squared"),
    ],
)
def test_the_labels_choose_the_loss(labels, loss):
    rows = [f"{i / 7},{label}" for i, label in enumerate(2 * labels.split())]
    assert prepared("\n".join(["x,y", *rows])).targets.loss == loss


def test_a_line_of_totals_and_numbers_with_a_unit_are_named():
    rows = [f"{i % 12} kg,{i / 7},{'abc'[i % 3]}" for i in range(24)]
    warnings = prepared("\n".join(["mass,x,y", *rows, ",39.4,Total"])).warnings
    assert "'mass' is read as words" in warnings[0]
    assert warnings[1].startswith("line 26, column 'y': the label 'Total'")


@pytest.mark.parametrize(
    ("name", "cell", "warning"),
    [
        ("patid", "{i}", "'patid' is left out, as it seems to number the rows"),
        ("fee", "${i}k", "'fee' is left out, since cells such as '$0k'"),
        ("due", "{i} Mai 2024 um zwei", "'due' is left out"),
        ("due", "1/{month}/20{i:02}", "could have the day or the month first; give --day-first"),
    ],
)
def test_a_column_that_may_be_a_quantity_is_not_left_out_in_silence(name, cell, warning):
    rows = [f"{cell.format(i=i, month=i % 12 + 1)},{np.sin(i)},{i % 2}" for i in range(30)]
    task = prepared("\n".join([f"{name},x,y", *rows]))
    place = 1 if name == "fee" else 0  # the warning about its unit comes first
    assert task.layout.feature_names == ["x"] and warning in task.warnings[place]


@pytest.mark.parametrize("cells", ["None Gd Ex", "2010-11 2011-12 2012-13 2013-14 2014-15 2009-10"])
def test_words_that_look_like_gaps_or_dates_are_categories(cells):
    rows = [f"{cell},{i % 2}" for i, cell in enumerate(2 * cells.split())]
    assert set(prepared("\n".join(["x,y", *rows])).inputs.categories[0]) == set(cells.split())


@pytest.mark.parametrize(
    ("labels", "classes", "warning"),
    [
        ("EU NA AS", ("AS", "EU", "NA"), "is read as a class"),
        ("Europe NA Asia", ("Asia", "Europe"), "is read as missing; if 'NA' is a class"),
    ],
)
def test_the_label_na(labels, classes, warning):
    task = prepared("\n".join(["x,y", *(f"{i / 7},{x}" for i, x in enumerate(2 * labels.split()))]))
    assert task.targets.spellings == classes
    assert task.warnings[0].startswith(f"line 3, column 'y': the label 'NA' {warning}")


@pytest.mark.parametrize("flags", ["--prepare --l2 0", "--loss squared"])
@pytest.mark.parametrize(
    ("train", "values", "new", "expected"),
    [
        ("0,5|800|1000", [0.5, 800, 1000], "1.250|1250", [1250, 1250]),
        ("0,5|800|1000", [0.5, 800, 1000], "1.250|7.5", [1.25, 7.5]),
        ("800|1,275|2,000", [800, 1275, 2000], "1,500", [1500]),
        ("60%|0.7|0.2", [0.6, 0.7, 0.2], "50%|40%", [0.5, 0.4]),
        ("60%|70%|20%", [60, 70, 20], "50%|40", [50, 40]),
        ("$5|$7|$1,000.00", [5, 7, 1000], "$1,200|6", [1200, 6]),
        ("13/01/1970|01/02/1970|01/04/1970", [12, 31, 90], "02/03/1970", [60]),
        ("01/13/1970|02/01/1970|04/01/1970", [12, 31, 90], "02/03/1970", [33]),
        ("01/13/1970|02/01/1970|04/01/1970", [12, 31, 90], "1970-01-03|3 Feb 1970", [2, 33]),
        ("1970-01-13|1970-02-01|1970-04-01", [12, 31, 90], "19700103", [2]),
    ],
)
def test_a_model_reads_cells_as_its_training_file_wrote_them(
    fit, capsys, folder, flags, train, values, new, expected
):
    """The label is twice the cell, so the prediction shows how a cell was read."""
    rows = [f"{cell};{round(20 * x)}e-1" for cell, x in zip(train.split("|"), values, strict=True)]
    (folder / "t.csv").write_text("\n".join(["x;y", *rows]), "utf-8")
    (folder / "new.csv").write_text("\n".join(["id;x", *(f"7;{x}" for x in new.split("|"))]))
    fit("t.csv --output m.npz", flags)
    found = predicted(capsys, "m.npz", "new.csv")["prediction"]
    np.testing.assert_allclose(found, 2 * np.array(expected), rtol=1e-3)
    with np.load("m.npz") as model:
        assert model["format_version"] == 3


def test_new_dates_in_doubt_need_the_flag_and_a_total_is_predicted(fit, capsys, folder):
    (folder / "t.csv").write_text(
        "day,x,y\n1970-01-01,1,1\n1970-01-02,0,2.0\n1970-02-01,3,32\n1970-03-01,7,60\n"
    )
    (folder / "new.csv").write_text("day,x\n02/01/1970,1\n01/02/1970,2\nTotal,3\n")
    fit("t.csv --prepare --l2 0 --output m.npz")
    assert main(["predict", "m.npz", "new.csv"]) == 1
    assert "line 2, column 'day': '02/01/1970' could have the day" in capsys.readouterr().err
    assert main(["predict", "m.npz", "new.csv", "--day-first"]) == 0
    out, err = capsys.readouterr()
    np.testing.assert_allclose(np.array(out.split()[1:], float), [2, 32, 23.75], atol=0.01)
    assert "'Total' is in a row of totals" in err


@pytest.mark.parametrize("place", [0, 3])
def test_a_total_is_not_scored(fit, capsys, folder, place):
    (folder / "t.csv").write_text("x,y\n1,12.0\n2,14.0\n3,16.0\n4,18.0\n")
    rows = ["a,1,13", "b,2,13", "c,5,21"]
    rows.insert(place, "Total,8,47")
    (folder / "new.csv").write_text("\n".join(["shop,x,y", *rows]))
    fit("t.csv --prepare --l2 0 --output m.npz")
    assert main(["predict", "m.npz", "new.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["rows"], report["scored"]) == (4, 3)
    assert report["rmse"] == pytest.approx(1, rel=1e-3)


def test_a_few_rows_of_prices_are_no_classes():
    assert prepared("x,y\n1,100\n2,200\n3,400\n").targets.loss == "squared"


def test_rows_without_a_label_are_left_out_and_teach_nothing():
    task = prepared("x,kind,y\n1,a,0\n900,new,\n3,b,1\n900,new,NA\n,a,1\n")
    assert task.steps[0] == "left out 2 rows without a label, first at line 3, column 'y'"
    assert task.terms.numbers.ravel().tolist() == [1, 3, 2]
    assert task.inputs.categories[1].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "cell", "kept"),
    [
        ("PassengerId", "{odd}", False),
        ("order_id", "{odd}", False),
        ("patid", "{i}", False),
        ("e-mail", "u{i}@example.org", False),
        ("version", "7", False),
        ("spare", "", False),
        ("paid", "{odd}", True),
        ("paid", "{i}", True),
        ("AmountRepaid", "{i}", True),
        ("price", "₹{odd}", True),
        ("year", "{i}", True),
        ("store_id", "{few}", True),
        ("shop", "s{few}", True),
    ],
)
def test_only_plain_identifiers_and_constants_are_left_out(name, cell, kept):
    cells = (cell.format(i=i, odd=i * 7919 % 10007, few=i % 9) for i in range(30))
    rows = [f"{cell},{np.sin(i)},{i % 2}" for i, cell in enumerate(cells)]
    task = prepared("\n".join([f"{name},x,y", *rows]))
    assert (name in task.layout.feature_names) == kept
    assert kept or repr(name) in task.steps[0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ('"$1,200.50" $3 -$4.5 ?', [1200.5, 3, -4.5, 1199 / 3]),
        ("(1.5) -2.5 ($3) 4", [-1.5, -2.5, -3, 4]),
        ("10% 20% N/A 30%", [10, 20, 20, 30]),
        ("TRUE false - TRUE", [1, 0, 2 / 3, 1]),
        ("1.5 unknown 2.5 inf", [1.5, 2, 2.5, 2]),
        ("None None 1 None 3 None", [2, 2, 1, 2, 3, 2]),
        ("n.k. " * 20 + "0 1 2 3 4 5 6 7 8 9 10", [5] * 20 + list(range(11))),
        ("1970-01-02 NA 1970-01-04 soon", [1, 2, 3, 2]),
    ],
)
def test_numbers_as_people_write_them(cells, expected):
    rows = [f"{cell},{i % 2}" for i, cell in enumerate(cells.split())]
    np.testing.assert_allclose(prepared("\n".join(["x,y", *rows])).terms.numbers.ravel(), expected)


@pytest.mark.parametrize(
    "text",
    [
        "kind,size,y\nant,NA,no\nbee,2,yes\nant,3,yes\nbee,4,no\n",
        "kind,size,y\nwasp,,maybe\nbee,2,yes\nbee,3,yes\nwasp,4,no\n",
        "ant,NA,no\nbee,2,yes\nant,3,yes\nbee,4,no\n",
        "kind,size,y\nant,big,no\nbee,big,yes\nant,small,yes\nbee,big,no\n",
        "ant,big,no\nbee,big,yes\nant,small,yes\nbee,big,no\n",
        "kind,size,y\na|b,1,no\na|c,2,yes\na|b,3,yes\na|c,4,no\n",
        "kind;size;y\nat 9:30;1;no\nat 9:45;2;yes\nat 9:30;3;yes\nat 9:45;4;no\n",
        'kind,size,y\n"a, b",1,no\n"a\nc",2,yes\n"a, b",3,yes\n"a\nc",4,no\n',
    ],
)
def test_words_and_gaps_are_not_taken_for_a_header_or_a_separator(text):
    task = prepared(text, "--label", "2")
    assert len(task.targets.values) == 4
    assert task.layout.feature_names == (["kind", "size"] if text.startswith("kind") else [])


@pytest.mark.parametrize(
    ("flags", "labels", "message"),
    [
        ("--loss poisson", "1 0 -2 5", "line 4, column 'y': the label '-2' is negative"),
        ("--loss poisson --prepare", "NA 0 3 -2", "line 5, column 'y': the label '-2' is negative"),
        ("--loss softmax", "1 2.5 3 1", "line 3, column 'y': the label '2.5' is not a class"),
        ("--loss squared", "a b a b", "line 2, column 'y': the label 'a' is not a number"),
        ("--loss squared", "1 2 1e39 4", "line 4, column 'y': the label '1e39' is too large"),
        ("--loss svm --prepare", "a b c a b", "line 4, column 'y': the label 'c' is one of 3"),
        ("--prepare", "1.5 2 oops 4", "line 4, column 'y': the label 'oops' is not a number"),
        ("--prepare", "a b c d e f g h i j k l", "line 2, column 'y': the label 'a' is the only"),
        ("--prepare", "NA ?", "is a missing value, as all are"),
        ("", "a b c", "--prepare"),
        ("", "0 1 NA", "--prepare"),
    ],
)
def test_a_label_that_the_loss_cannot_take_names_its_line(refused, folder, flags, labels, message):
    rows = [f"{i},{label}" for i, label in enumerate(labels.split())]
    (folder / "bad.csv").write_text("\n".join(["x,y", *rows]))
    assert message in refused("bad.csv", *flags.split())


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("", "x,y\n1,0\n,1\n", "--prepare"),
        ("", "x,y\na,0\nb,1\n", "--prepare"),
        ("--prepare", "sex,age,lived\nm,1,0\nf,2,1\n", "'sex' or 'lived'; give --label"),
        ("--prepare", "id,y\n1,0\n2,1\n", "no feature is left"),
        ("--prepare", "x,y\n1,a\nx,y\n2,b\n", "line 3 repeats the header"),
        ("--prepare", "x;y\n1,5;0\n2.5;1\n", "line 3, column 'x': '2.5' is not a number with"),
    ],
)
def test_tables_that_are_refused(refused, folder, flags, text, message):
    (folder / "bad.csv").write_text(text)
    assert message in refused("bad.csv", *flags.split())


@pytest.mark.slow
def test_an_intercept_is_advised_and_then_separates_the_classes(fit, folder):
    (folder / "t.csv").write_text("x,label\n" + "".join(f"{100 + i},{i // 5}\n" for i in range(10)))
    report, err = fit("t.csv")
    assert report["accuracy"] == 0.5 and "intercept" in err and "--prepare" in err
    assert fit("t.csv --prepare")[0]["accuracy"] == 1


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("abalone", 8),
        ("bank", "y"),
        ("hitters", "Salary"),
        ("iris", "Species"),
        ("penguins", "species"),
        ("pima", 8),
        ("wisc_bc", "diagnosis"),
    ],
)
@pytest.mark.slow
def test_public_tables_are_predicted_as_well_as_by_a_pipeline(fit, capsys, shared, name, label):
    form = {"sep": ";" if name == "bank" else ",", "header": None if label == 8 else 0}
    table = pd.read_csv(shared / "tables" / f"{name}.csv.gz", **form)
    train, test = table[table.index % 4 > 0], table[::4].dropna(subset=[label])
    for rows, path in ((train, "train.csv"), (test.drop(columns=label), "new.csv")):
        rows.to_csv(path, sep=form["sep"], header=label != 8, index=False)
    report, _ = fit(f"train.csv --label {label} --prepare --output m.npz")
    assert report["status"] == "CONVERGED"

    is_regression = name in ("abalone", "hitters")
    train, test, label = (
        train.dropna(subset=[label]).rename(columns=str),
        test.rename(columns=str),
        str(label),
    )
    used = train.drop(columns=[label, "id", "Id"], errors="ignore")
    numbers = list(used.select_dtypes("number"))
    peer = Ridge() if is_regression else LogisticRegression()
    peer = pipeline(peer, numbers, [x for x in used if x not in numbers]).fit(used, train[label])
    truth = test[label].to_numpy()
    error = lambda x: np.sqrt(np.mean((x - truth) ** 2)) if is_regression else np.mean(x != truth)
    ours = predicted(capsys, "m.npz", "new.csv")["prediction"].to_numpy()
    assert error(ours) <= 1.05 * error(peer.predict(test))


MONTHS = pd.date_range("2010-01-01", periods=30, freq="MS")


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (MONTHS.strftime("%b-%y"), "'Jan-10' lacks a year of four digits"),
        (MONTHS.strftime("%y %B"), "'10 January' lacks a year of four digits"),
        (MONTHS.strftime("%YM%m"), "have 'M' beside their numbers"),
        ([f"{k}.5{'KM'[k % 2]}" for k in range(30)], "have 'K', 'M' beside their numbers"),
        ([f"${k}{'kmb'[k % 3]}" for k in range(30)], "beside their numbers"),
        ([f"{k + 45}:10" if k < 15 else f"1:{k:02}:10" for k in range(30)], "may be minutes"),
        ([f"A{k % 15}" for k in range(30)], None),
    ],
)
def test_quantities_that_are_read_as_words_are_named(cells, cause):
    rows = [f"{cell},{k % 7},{k}.5" for k, cell in enumerate(cells)]
    warnings = prepared("\n".join(["what,x,y", *rows])).warnings
    assert any(cause in text for text in warnings) if cause else not warnings
