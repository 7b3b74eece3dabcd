"""Files as people save them give the clean file's arrays, or an error that names the cause."""

import bz2
import gzip
import lzma
import pickle
import re

import numpy as np
import pytest

from spidersqn_jax import datasets

FEATURES = [[0.5, 0, -2], [0, 1.25, 0], [0, 0, 0], [3, 4, 5]]
LABELS = [1, -1, -1, 1]
LIBSVM = "+1 1:0.5 3:-2\n-1 2:1.25\n-1\n+1 1:3 2:4 3:5\n"
ROWS = "0.5,0,-2,+1\n0,1.25,0,-1\n0,0,0,-1\n3,4,5,+1\n"
CSV = "a,b,c,kind\n" + ROWS
LABEL_FIRST = "1,0.5,0,-2\n0,0,1.25,0\n0,0,0,0\n1,3,4,5\n"


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="data", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return datasets.load(path, **options)

    return write_and_load


@pytest.fixture
def load_npz(tmp_path):
    def save_and_load(arrays, **options):
        np.savez(tmp_path / "data.npz", **arrays)
        return datasets.load(tmp_path / "data.npz", **options)

    return save_and_load


def assert_clean(data):
    np.testing.assert_array_equal(data[0], np.array(FEATURES, np.float32), strict=True)
    np.testing.assert_array_equal(data[1], np.array(LABELS, np.float32), strict=True)


def relabel(text, positive, negative):
    return re.sub(r"[-+]1\b", lambda sign: positive if sign[0] == "+1" else negative, text)


def each_line(text, form):
    return "".join(form.format(i=i, line=line) + "\n" for i, line in enumerate(text.splitlines()))


both_formats = pytest.mark.parametrize("text", [LIBSVM, CSV], ids=["libsvm", "csv"])


@both_formats
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(load, text, encoding, ending):
    content = relabel(text, "bœuf", "thé").replace("\n", ending).encode(encoding)
    assert_clean(load(content, positive="bœuf"))


@both_formats
@pytest.mark.parametrize("archive", [gzip, bz2, lzma])
def test_compression_is_told_from_the_content(load, text, archive):
    assert_clean(load(archive.compress(text.encode("utf-16")), name="My Data.TXT"))
    with pytest.raises(ValueError, match="cut off"):
        load(archive.compress(text.encode())[:-9])


@both_formats
@pytest.mark.parametrize(
    "pair", [("1", "0"), ("2", "1"), ("4", "2"), ("10", "9"), ("Yes", "no"), ("TRUE", "FALSE")]
)
def test_the_greater_of_two_labels_is_positive(load, text, pair):
    assert_clean(load(relabel(text, *pair)))
    assert load(relabel(text, *pair), positive=pair[1])[1].tolist() == [-1, 1, 1, -1]


@pytest.mark.parametrize(
    "text",
    [
        LIBSVM.replace(" ", "\t"),
        LIBSVM.replace(" ", "\xa0").replace("-", "\u2212"),
        "# a, b; c\n\n" + each_line(LIBSVM, "  {line} # 9:9\n"),
        "+1 3:-2 1:0.5\n-1 2:1.25\n-1\n1.0 3:5 1:3 2:4",
        "+1 0:0.5 2:-2\n-1 1:1.25\n-1\n+1 0:3 1:4 2:5\n",
        "+1 qid:7 3:-2 1:5e-1\n-1 qid:7 2:1.25\n-1 qid:8\n+1 qid:8 1:3 2:4 3:5\n",
    ],
)
def test_libsvm_forms(load, text):
    assert_clean(load(text))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:3", "repeats index 2"),
        ("1 2:", "missing value"),
        ("1 2:nan", "missing value"),
        ("1 2:1,5", "not a number"),
        ("1 2:1e39", "too large for float32"),
        ("1 2", "index:value"),
        ("1 -2:1", "negative index"),
        ("1 99999999999:1", "limit of 100,000,000 features"),
        ("1 2000000000:1", "limit of 100,000,000 features"),
        ("2:1 3:1", "label first"),
        ("1,2 3:1", "one label"),
        ("nan 3:1", "missing value"),
        ("l 3:1", "not a number"),
        ("1 3:\0", "binary"),
    ],
)
def test_libsvm_errors_name_the_line(load, line, cause):
    with pytest.raises(ValueError, match=f"data: line 2403.*{cause}"):
        load("# comment\n\n" + LIBSVM * 600 + line + "\n" + LIBSVM)


def test_index_base_is_decided_over_the_whole_file(load):
    features, _ = load(LIBSVM * 600 + "1 0:7\n")
    assert features[[0, -1]].tolist() == [[0, 0.5, 0, -2], [7, 0, 0, 0]]
    assert load(LIBSVM, zero_based=True)[0][0].tolist() == [0, 0.5, 0, -2]
    with pytest.raises(ValueError, match=r"line 5.*index 0"):
        load(LIBSVM + "1 0:7\n", zero_based=False)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ROWS, {}),
        (CSV.replace(",", "\t"), {}),
        (CSV.replace(",", " , "), {}),
        (ROWS.replace(",", "  "), {}),
        (CSV.replace(",", ";").replace(".", ","), {}),
        (ROWS.replace(",", "\t").replace(".", ","), {}),
        (re.sub(r"(\d)\.(\d+)", r'"\1,\2"', CSV), {}),
        ("sep=;\n" + CSV.replace(",", ";"), {}),
        ("Survey, spring\n\n" + CSV, {}),
        ("Survey,,,\nExported,2024,,\n,,,\n" + CSV + ",,,\n", {}),
        ("Survey\n" + ROWS, {}),
        ("Survey, spring\n" + ROWS, {"header": False}),
        ("# by hand\n" + each_line(CSV, ",{line},"), {}),
        ('"a, in\nmetres",b,c,kind\n' + ROWS, {}),
        (",a,b,c,kind\n" + each_line(ROWS, "{i},{line}"), {}),
        ("id,a,b,c,kind\n" + each_line(ROWS, "row {i},{line}"), {"ignore": ["id"]}),
        ("0,1,2,kind\n" + ROWS, {}),
        ("0,1,2,3\n" + ROWS, {"header": True}),
        ("1990,2000,2010,kind\n" + ROWS, {"label": "kind"}),
        ("Label,a,b,c\n" + LABEL_FIRST, {}),
        ("kind,a,b,c\n" + LABEL_FIRST, {"label": "Kind"}),
        (LABEL_FIRST, {"label": 0}),
        (ROWS, {"label": -1}),
        ("yes,0.5,0,-2\nno,0,1.25,0\nno,0,FALSE,0\nyes,3,4,5\n", {"label": 0}),
        (relabel(ROWS, "+", "-"), {}),
        ("a,b,c,kind\n-,-,-,-\n" + ROWS, {}),
        ("label,a,b,c\n-,$,,-\n" + LABEL_FIRST, {}),
        ("order,a,b,c,kind\n" + each_line(ROWS, "#10{i},{line}"), {"ignore": "order"}),
        ("#10," + ROWS.replace("\n", "\n11,", 3), {"ignore": 0}),
        ("# order,a,b,c,kind\n" + each_line(ROWS, "#10{i},{line}"), {"ignore": "order"}),
        (each_line(ROWS, "#10{i},{line}") + "# one, two, three, four, end\n", {"ignore": 0}),
        ("# run,1,2,3\n" + CSV + "# checked, by, two, people\n", {}),
        ("# made today\n# target,a,b,c\n" + LABEL_FIRST, {}),
        ("#kind,a,b,c\n" + LABEL_FIRST, {"label": "kind"}),
        ("# y a b c\n" + LABEL_FIRST.replace(",", " "), {}),
        ("# kind,a,b,c\n" + LABEL_FIRST.replace(",", " "), {"label": "kind"}),
        ("# target,a,b,c\n" + ROWS, {"header": False}),
        ("1990,2000,2010,2020\n" + ROWS, {"label": "2020"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_csv_forms(load, text, options):
    assert_clean(load(text, **options))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "1,,3,1\n", "line 6, column 'b'.*missing value"),
        (CSV + "#N/A,2,3,1\n", "line 6, column 'a'.*missing value"),
        (CSV + "1,inf,3,1\n", "line 6, column 'b'.*missing value"),
        (CSV + "1,2,3\n", "line 6, column 'kind'.*missing value"),
        ("1,2,3,\n" + ROWS, "line 1, column 3.*missing value"),
        ("a,b,c,kind\n1,2\n" + ROWS, "line 2, column 'c'.*missing value"),
        (CSV + "1,2,3,4,1\n", "line 6 has 5 cells"),
        (CSV + "1,two,3,1\n", "line 6, column 'b': 'two' is not a number"),
        (CSV + "1,1e39,3,1\n", "line 6, column 'b'.*too large"),
        (CSV + '1,"2,3,1\n', "line 6.*never closed"),
        ("1,two,3,1\n" + ROWS, "line 1.*--header"),
        ("0,1,2,3\n" + ROWS, "line 1.*--header"),
        ("a,b,kind\n" + ROWS, "line 1 has 3 names for 4 columns"),
        ("a;label\n1,5;1\n1.234;0\n", "line 3.*decimal mark"),
        ("a\tlabel\n1,234\t1\n2\t0\n", "line 2.*decimals or thousands"),
        (LABEL_FIRST, "first column.*--label"),
        ("a,b,label\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_csv_errors_name_the_line(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text, name="data.csv")


@pytest.mark.parametrize(
    ("text", "label"),
    [
        (CSV + "#7,8,9,1\n", 3),
        ("# 7,8,9,1\n" + ROWS, 3),
        ("y,0.5,0,-2\nn,0,1.25,0\n# y,7,8,9\nn,0,0,0\ny,3,4,5\n", 0),
    ],
)
def test_a_row_that_is_commented_out_is_skipped_with_a_warning(load, text, label):
    with pytest.warns(UserWarning, match=r"line \d starts with '#'"):
        assert_clean(load(text, label=label))


@pytest.mark.parametrize(
    ("text", "taken", "other"),
    [
        ("sex,age,lived\nm,1,0\nf,2,0\nf,3,1\n", "sex", "lived"),
        ("smoker,age,cost\nyes,1,7.5\nno,2,3.5\nno,3,1\n", "smoker", "cost"),
        ("class,age,lived\n3,1,0\n1,2,0\n1,3,1\n", "class", "lived"),
        ("lived,age,sex\n0,1,m\n0,2,f\n1,3,f\n", "sex", "lived"),
        ("age,label,target\n1,1,0\n2,0,0\n3,0,1\n", "label", "target"),
    ],
)
def test_two_columns_that_could_be_the_label_are_both_named(load, text, taken, other):
    with pytest.warns(UserWarning, match=f"'{taken}' or '{other}'.*--label"):
        assert load(text)[1].tolist() == [1, -1, -1]


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.slow
def test_a_very_wide_csv(load, quote):
    values = np.random.default_rng(0).normal(size=(3, 25_000)).round(4)
    rows = [[f"gene{i}" for i in range(25_000)], *values]
    features, labels = load("\n".join(",".join(f"{quote}{x}{quote}" for x in row) for row in rows))
    np.testing.assert_array_equal(np.c_[features, labels], values.astype(np.float32))


def test_decimal_settles_a_doubtful_comma(load):
    assert load("a\tlabel\n1,250\t1\n2\t0\n", decimal=",")[0].tolist() == [[1.25], [2]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CSV, {"label": "d"}, "columns are 'a', 'b', 'c', 'kind'"),
        (ROWS, {"label": "d"}, "no header"),
        (ROWS, {"label": 4}, "0 to 3"),
        (LIBSVM, {"label": 0}, "is for CSV files"),
        (LIBSVM, {"positive": 7}, "labels are -1, 1"),
        ("a 1:1\nb 1:2\nc 1:3\n", {}, "--positive"),
        ("1 99999999:1\n" * 200, {"sparse": False}, "limit is 64 GiB"),
        (LIBSVM, {"dtype": int}, "dtype"),
        (LIBSVM, {"n_features": 0}, "n_features"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_options_that_do_not_fit_the_file(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, **options)


@pytest.mark.parametrize(
    "keys", [("X", "y"), ("x_train", "y_train"), ("features", "labels"), ("arr_0", "arr_1")]
)
@pytest.mark.parametrize("labels", [LABELS, [[True], [False], [False], [True]], list("baab")])
def test_npz_forms(load_npz, keys, labels):
    assert_clean(load_npz(dict(zip(keys, (FEATURES, labels), strict=True))))


def test_npz_images_are_flattened_and_scaled(load_npz):
    images = np.array([[[0, 51], [102, 255]]] * 3, np.uint8)
    arrays = {"x_train": images, "y_train": [0, 1, 2], "x_test": images[:2], "y_test": [2, 0]}
    features, labels = load_npz(arrays)
    np.testing.assert_allclose(features, [[0, 0.2, 0.4, 1]] * 3)
    assert labels.tolist() == [0, 1, 2]
    assert load_npz(arrays, split="test", positive=0)[1].tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"weights": LABELS}, "no features and labels.*'weights'"),
        ({"X": FEATURES, "y": LABELS[:3]}, "one label for each row"),
        ({"X": [[1], [np.nan]], "y": [0, 1]}, r"X\[1\].*missing"),
        ({"X": [[1], [2]], "y": [0, np.nan]}, r"y\[1\].*missing"),
        ({"X": [[1j], [2]], "y": [0, 1]}, "real numbers"),
    ],
)
def test_npz_errors(load_npz, arrays, message):
    with pytest.raises(ValueError, match=message):
        load_npz(arrays)


def test_a_cut_off_npz(load, load_npz, tmp_path):
    load_npz({"X": FEATURES, "y": LABELS})
    with pytest.raises(ValueError, match="cut off"):
        load((tmp_path / "data.npz").read_bytes()[:-40])


def test_pickles_are_never_loaded(load, load_npz, tmp_path):
    class Trace:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    with pytest.raises(ValueError, match="pickles are never loaded"):
        load_npz({"X": np.array([Trace()]), "y": [1]})
    with pytest.raises(ValueError, match="binary"):
        load(pickle.dumps(Trace()), name="pickle.npz")
    assert not (tmp_path / "unpickled").exists()
