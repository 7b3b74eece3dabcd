"""Long files, which take a quicker way, and files that are past a limit."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pytest

from spidersqn_jax import datasets
from spidersqn_jax.readers import limits, text

VALUES = np.random.default_rng(0).normal(size=(1000, 3)).round(4)
LINES = ["a,b,y", *(",".join(map(str, row)) for row in VALUES)]


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        content = content if isinstance(content, bytes) else "\n".join(content).encode()
        (tmp_path / "data").write_bytes(content)
        return np.column_stack(datasets.load(tmp_path / "data", dtype=float, **options))

    return write_and_load


def with_line(line):
    return [*LINES[:700], line, *LINES[700:]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("block", [text.PIECE, 37])
@pytest.mark.parametrize(
    "lines",
    [
        LINES,
        [*LINES, "", "", ""],
        [f"{line}\r" for line in LINES],
        ["\r".join(LINES)],
        "\r\n".join(LINES).encode("utf-16"),
        [f"{line}," for line in LINES],
        ['"' + line.replace(",", '","') + '"' for line in LINES],
        [line.replace(",", ";").replace(".", ",") for line in LINES],
        [line.replace("-", "\u2212") for line in LINES],
        *map(with_line, ["", ",,", " , ,", "# a note, with, commas"]),
    ],
    ids=lambda lines: "",
)
def test_lines_far_down_are_read_as_the_first_are(load, lines, block, monkeypatch):
    monkeypatch.setattr(text, "PIECE", block)
    np.testing.assert_allclose(load(lines), VALUES, rtol=1e-15)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,two,3", "line 701, column 'b': 'two'"),
        ("1,2,", "line 701, column 'y'.*missing"),
        ("1,2,3,4", "line 701 has 4 cells"),
        ("a,b,y", "line 701 repeats the header"),
        ("1,\0,3", "line 701 holds binary"),
    ],
)
def test_faults_far_down_name_their_line(load, line, message):
    with pytest.raises(ValueError, match=message):
        load(with_line(line))


def test_a_total_under_a_long_table(load):
    with pytest.warns(UserWarning, match="line 1002.*totals"):
        assert len(load([*LINES, ",".join(f"{x:.4f}" for x in VALUES.sum(0))])) == 1000


@pytest.mark.parametrize(
    ("start", "unit", "mebibytes", "message"),
    [
        (b"a,y\n", b"1", 40, "line 2 is longer than the limit of 32 MiB"),
        (b"a,y\n", b"1,0\n", 600, "unpacks to more than the limit, which is 512 MiB or 100 times"),
        (b"", b"1 1:1 \n\n", 600, "unpacks to more than the limit"),
    ],
)
@pytest.mark.slow
def test_archives_past_a_limit(load, start, unit, mebibytes, message):
    with pytest.raises(ValueError, match=message):
        load(gzip.compress(start) + gzip.compress(unit * (2**20 // len(unit))) * mebibytes)


def test_an_archive_may_pass_either_size_but_not_both(load, monkeypatch):
    plain = ("\n".join(LINES) + "\n").encode()
    tight = bz2.compress(b"a,y\n" + b"1,0\n2,1\n" * 50_000)
    assert len(load(tight)) == 100_000
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    assert len(load(gzip.compress(plain))) == 1000
    with pytest.raises(ValueError, match="unpacks"):
        load(tight)
    archive = io.BytesIO()
    np.savez_compressed(archive, x=np.zeros((10**5, 9)), y=np.zeros(10**5))
    with pytest.raises(ValueError, match="unpacks"):
        load(archive.getvalue())


def test_too_many_blank_lines_or_columns(load):
    with pytest.raises(ValueError, match="more blank lines in a row than the limit of 2,000,000"):
        load(b"a,y\n" + b"\n" * 3_000_000)
    with pytest.raises(ValueError, match="line 1 has more columns than the limit of 1,000,000"):
        load(b"1," * 10**6 + b"1")


@pytest.mark.parametrize(
    "cell", ["1" * 10**5 + "x", "1" + " " * 10**5 + "x:"], ids=["digits", "spaces"]
)
def test_a_long_cell_is_a_word(load, cell):
    with pytest.raises(ValueError, match=r"line 3.*is not a number"):
        load(["a,y", "1,0", f"{cell},1"])


def test_an_array_whose_header_asks_for_terabytes(load):
    header, archive = io.BytesIO(), io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 1)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(archive, "w") as file:
        for name in ("x.npy", "y.npy"):
            file.writestr(name, header.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        load(archive.getvalue())
