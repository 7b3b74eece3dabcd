"""`predict`, on models whose arrays are written out here as the manual describes them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from spidersqn_jax.cli import main
from spidersqn_jax.cli.linear import model_file

# 10 + 2 size + 0.5 age + (1 for red, -1 for blue), from a file of id, size, colour, age and price.
PRICES = {
    "format_version": 2,
    "loss": "squared",
    "weights": [2, 0.5, -1, 1],
    "intercept": 10.0,
    "features": 3,
    "numbers": [0, 2],
    "fill": [3.0, 40.0],
    "categories": ["blue", "red"],
    "category_features": [1, 1],
    "header": ["id", "size", "colour", "age", "price"],
    "feature_columns": [1, 2, 3],
    "label_column": 4,
}
ONE_COLUMN = PRICES | {
    "weights": [1.0],
    "intercept": 0.0,
    "features": 1,
    "numbers": [0],
    "fill": [7.0],
    "categories": np.array([], str),
    "category_features": np.array([], int),
    "header": ["net size", "y"],
    "feature_columns": [0],
    "label_column": 1,
}
PLAIN = {"format_version": 1, "weights": np.float32([1, -2]), "loss": "logistic"}
PLAIN |= {"positive": 4.0, "negatives": [2.0]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def predict(capsys):
    def run(model, text, *flags):
        np.savez("m.npz", **model)
        Path("new").write_text(text, "utf-8")
        assert main(["predict", "m.npz", "new", "--output", "out.csv", "--json", *flags]) == 0
        out, err = capsys.readouterr()
        with open("out.csv", encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        return [row["prediction"] for row in rows], json.loads(out) | {"rows": rows, "err": err}

    return run


@pytest.mark.parametrize(
    "text",
    [
        "id,size,colour,age,price\n7,1,red,2,14\n8,2,blue,4,15\n",
        "age,extra,colour,size\n2,x,red,1\n4,y,blue,2\n",
        "AGE;Colour;size\n2,0;red;1\n4;blue;2\n",
        "Stock\n\nsize\tcolour\tage\n1\t red \t2\n2\tblue\t4\n\n",
        "id,size,colour,age\n#7,1,red,2\n8,2,blue,4\n",
        "7,1,red,2,14\n8,2,blue,4,15\n",
        "7,1,red,2,\n8,2,blue,4,\n",
        "7,1,red,2\n8,2,blue,4\n",
        "1,red,2\n2,blue,4\n",
    ],
)
def test_columns_are_found_by_name_or_else_by_position(predict, text):
    assert predict(PRICES, text)[0] == ["14.0", "15.0"]


def test_gaps_and_unseen_words_are_handled_and_counted(predict):
    text = "size,colour,age,price\nNA,red,?,36\n1,green,2,\n,,,\n1,5,,35\n,,,\n"
    predictions, report = predict(PRICES, text)
    assert predictions == ["37.0", "13.0", "36.0", "32.0", "36.0"]
    assert report["gaps"] == {"size": 3, "colour": 2, "age": 4} and report["unseen"] == {
        "colour": 2
    }
    assert (report["scored"], report["rmse"]) == (2, pytest.approx(np.sqrt(5)))


def test_a_word_among_numbers_is_named(predict):
    predictions, report = predict(PRICES, "size,colour,age,price\nbig,red,2,18\n1,red,2,much\n")
    assert predictions == ["18.0", "14.0"] and (report["scored"], report["rmse"]) == (1, 0)
    assert "line 2, column 'size': 'big'" in report["err"]
    assert "line 3, column 'price': the label 'much'" in report["err"]


@pytest.mark.parametrize("text", ["net size\n1,5\n\n2\n\n", 'net size\n1.5\n""\n2\n', "1.5\nNA\n2"])
def test_a_single_column(predict, text):
    assert predict(ONE_COLUMN, text)[0] == ["1.5", "7.0", "2.0"]


@pytest.mark.parametrize(
    ("label", "written"),
    [
        ("=1+1", "'=1+1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("-2+3", "'-2+3"),
        ("+cmd|x", "'+cmd|x"),
        ("a;=1+1", "a;'=1+1"),
        ("-1", "-1"),
        ("+1", "+1"),
        ("007", "007"),
        ("-", "-"),
        ('thé, "vert"', 'thé, "vert"'),
    ],
)
def test_labels_keep_their_spelling_and_are_no_formulas(predict, label, written):
    model = ONE_COLUMN | {"loss": "logistic", "classes": ["no", label], "positive": label}
    quoted = label.replace('"', '""')
    predictions, report = predict(model, f'net size,y\n3,"{quoted}"\n-3,no\n-1,no\n')
    assert predictions == [written, "no", "no"] and report["accuracy"] == 1
    name, chance = list(report["rows"][0].items())[2]
    assert name == "probability_" + written.removeprefix("'")
    assert float(chance) == pytest.approx(expit(3))


@pytest.mark.parametrize(
    ("more", "text", "flags", "scored"),
    [
        ({"columns": ["a", "b"]}, "b,a\n1,3\n1,1\n", [], 0),
        ({"columns": ["a", "b"]}, "id,b,kind,a\n1,1,4,3\n2,1,2,1\n", [], 2),
        ({}, "3,1\n1,1\n", [], 0),
        ({}, "4,3,1\n2,1,1\n", ["--label", "0"], 2),
        ({}, "9,3,1,4\n8,1,1,2\n", ["--ignore", "0"], 2),
        ({"zero_based": False}, "4 1:1 7:9\n2 1:1 2:1\n", [], 2),
        ({"zero_based": True}, "0:1\n0:1 1:1\n", [], 0),
    ],
)
def test_format_1_predicts(predict, more, text, flags, scored):
    predictions, report = predict(PLAIN | more, text, *flags)
    assert predictions == ["4", "2"] and report["scored"] == scored
    assert float(report["rows"][0]["probability_4"]) == pytest.approx(expit(1))
    assert report.get("accuracy") == (1 if scored else None)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("1.250 1250", [1.25, 1250]), ("1,275 800", [1.275, 800]), ("60% 0.61", [60, 0.61])],
)
def test_format_2_reads_cells_as_it_was_trained_to(predict, cells, expected):
    text = "\n".join(["id;net size", *(f"7;{cell}" for cell in cells.split())])
    assert list(map(float, predict(ONE_COLUMN, text)[0])) == expected


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_model_with_any_byte_changed_is_damaged_or_unharmed(folder, save):
    save("m.npz", **PRICES)
    whole, refusals = (folder / "m.npz").read_bytes(), 0
    for place in range(0, len(whole), 3):
        (folder / "m.npz").write_bytes(
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        )
        try:
            model = model_file.load(folder / "m.npz")
        except ValueError as error:
            assert "damaged" in str(error)
            refusals += 1
        else:
            assert model.weights.tolist() == PRICES["weights"] and model.intercept == 10
            assert model.layout.feature_names == ["size", "colour", "age"]
    assert refusals > len(whole) / 6


def test_a_model_whose_list_of_arrays_hides_the_last_is_damaged(refused, folder):
    np.savez("m.npz", **PLAIN, columns=["a", "b"])
    content = bytearray((folder / "m.npz").read_bytes())
    entry = content.rindex(b"PK\x01\x02", 0, content.rindex(b"PK\x01\x02"))
    content[entry + 32] = 255  # the length of its comment
    (folder / "m.npz").write_bytes(content)
    assert "damaged" in refused("m.npz", "new", command="predict")


def test_a_guess_that_moves_the_features_is_a_warning(predict):
    assert "column 2 was taken" in predict(PLAIN, "3,1,4\n1,1,2\n2,0,4\n")[1]["err"]


def test_the_released_weights_predict(capsys):
    path = Path(__file__).parents[1] / "fixtures" / "0.1.0" / "weights.npz"
    Path("new.csv").write_text("c,b,a\n0,0,1\n0,1,0\n")
    assert main(["predict", str(path), "new.csv"]) == 0
    header, *rows = csv.reader(capsys.readouterr().out.splitlines())
    assert header == ["prediction", "probability_no", "probability_yes"]
    with np.load(path) as model:
        np.testing.assert_allclose([float(x[2]) for x in rows], expit(model["weights"][:2]), 1e-6)


def test_an_npz_without_labels_and_a_loss_without_probabilities(capsys):
    np.savez("m.npz", **PLAIN | {"loss": "svm", "negatives": [1.0, 2.0]})
    np.savez("new.npz", x=[[3, 1], [1, 1]])
    assert main(["predict", "m.npz", "new.npz"]) == 0
    assert capsys.readouterr().out == "prediction\n4\nnot 4\n"


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [
        (PRICES, "size,colour\n1,red\n", "no column named 'age'"),
        (PRICES, "id,size\n1,2\n", "no column named 'colour', 'age'"),
        (PRICES, "size,colour,age,age\n1,red,2,3\n", "2 columns are named 'age'"),
        (PRICES, "size,colour,age\na,red,1\nb,red,1\n", "line 2, column 'size'"),
        (PRICES, "1,red\n2,red\n", "it has 2 columns"),
        (PRICES, "1 1:2\n", "it is LIBSVM"),
        (PRICES, "size,colour,age\n", "no rows"),
        (PRICES | {"loss": "poisson"}, "size,colour,age\n1,red,1\n999,red,1\n", "row 2"),
        (PLAIN | {"columns": ["a", "b"]}, "a,b\n1,2\n,\n3,4\n", "line 3, column 'a'.*--prepare"),
        (PRICES | {"format_version": 4}, "", "format 4.*upgrade"),
        (PRICES | {"format_version": 3}, "", "damaged.*lacks the array 'kinds'"),
        (PRICES | {"features": 10**12}, "", "damaged"),
        (PRICES | {"numbers": [0.5, 2]}, "", "damaged"),
        (PRICES | {"feature_columns": [1, 2, -7]}, "", "damaged"),
        (PRICES | {"weights": [1.0]}, "", "wrong shape"),
        (PRICES | {"intercept": np.nan}, "", "not finite"),
        (PRICES | {"categories": np.array([{}, {}])}, "", "pickles are never loaded"),
        ({"format_version": 1, "loss": "svm"}, "", "lacks the array 'weights'"),
        ({"x": [1]}, "", "not a model"),
    ],
)
def test_bad_input_is_one_line_and_keeps_the_old_output(refused, folder, model, text, message):
    np.savez("m.npz", **model)
    (folder / "new").write_text(text)
    (folder / "out.csv").write_text("old")
    error = refused("m.npz", "new", "--output", "out.csv", command="predict")
    assert all(part in error for part in message.split(".*")), error
    assert (folder / "out.csv").read_text() == "old"


def test_no_input_and_no_half_of_a_file_replaces_the_output(refused, folder, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left")

    np.savez("m.npz", **ONE_COLUMN)
    (folder / "new").write_text("net size\n1\n")
    (folder / "out.csv").write_text("old")
    assert "not a model" in refused("new", "m.npz", command="predict")
    for name in ("new", "m.npz"):
        assert "input file" in refused("m.npz", "new", "--output", name, command="predict")
    monkeypatch.setattr("os.fsync", full_disk)
    assert "No space" in refused("m.npz", "new", "--output", "out.csv", command="predict")
    assert (folder / "out.csv").read_text() == "old" and len(list(folder.iterdir())) == 3
