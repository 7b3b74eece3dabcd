"""NumPy .npz archives. Pickles are never loaded."""

import contextlib
import math
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spidersqn_jax.readers import labels, limits
from spidersqn_jax.readers.table import Layout, Table

_PAIRS = [
    ("x", "y"),
    ("features", "labels"),
    ("images", "labels"),
    ("data", "labels"),
    ("data", "target"),
    ("inputs", "targets"),
]
# No archive that NumPy writes packs more bytes into one.
_MOST_DEFLATED = 1100
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class Damaged(Exception):
    """An archive is not as NumPy wrote it."""


def read(path: Path, layout: Layout, dtype: np.dtype) -> Table:
    """Read a pair of arrays, with images flattened and 8-bit images scaled to [0, 1]."""
    try:
        with opened(path) as archive:
            x_key, y_key = _pair(keys(archive), layout)
            x = array(archive, x_key)
            y = array(archive, y_key) if y_key else np.zeros(x.shape[:1], x.dtype)
    except Damaged as error:
        raise ValueError(
            f"the archive is cut off or damaged ({error}); download or save it again"
        ) from error
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if x.ndim == 0 or y.ndim != 1 or len(x) != len(y) or not x.size:
        raise ValueError(
            f"'{x_key}' has shape {x.shape} and '{y_key}' has shape {y.shape}; "
            "they need at least one row, and one label for each row"
        )
    for key, values, kinds in ((x_key, x, "biuf"), (y_key, y, "biufSU")):
        if values.dtype.kind not in kinds:
            raise ValueError(f"'{key}' has dtype {values.dtype}; save it as real numbers")
    limits.check_dense_size(x.size * dtype.itemsize)
    with np.errstate(over="ignore"):
        features = x.reshape(len(x), -1).astype(dtype, copy=False)
    if x.dtype == np.uint8 and x.ndim > 2:
        features /= 255
    limit = np.finfo(np.float32 if layout.raw else dtype).max
    usable = (np.abs(features) <= limit) | (layout.raw & np.isnan(features))
    if not (finite := usable.all(axis=1)).all():
        raise ValueError(
            f"{x_key}[{finite.argmin()}] has a value that is missing, infinite or too large for "
            f"{limit.dtype}; correct or remove the row, or let 'spidersqn fit --prepare' fill gaps"
        )
    if y.dtype.kind == "S":
        y = np.char.decode(y, "utf-8", "backslashreplace")
    texts = (y.astype(int) if y.dtype == bool else y).astype(str).tolist()
    found = labels.LabelTexts.of(texts, lambda row: f"{y_key}[{row}]") if y_key else None
    return Table(features, found, "npz", layout)


def _pair(names: list[str], layout: Layout) -> tuple[str, str | None]:
    spelled, split = {name.casefold(): name for name in names}, layout.split
    other = "test" if split == "train" else "train"
    for form in ("{}_" + split, split + "_{}", "{}", "{}_" + other, other + "_{}"):
        for pair in _PAIRS:
            x, y = map(form.format, pair)
            if x in spelled and y in spelled:
                return spelled[x], spelled[y]
        for x in (form.format(x) for x, _ in _PAIRS if layout.new_rows):
            if x in spelled:
                return spelled[x], None
    if sorted(names) == ["arr_0", "arr_1"]:
        return "arr_0", "arr_1"
    if layout.new_rows and len(names) == 1:
        return names[0], None
    raise ValueError(
        f"found no features and labels among the archive's {labels.show_all(names)}; save them "
        "with numpy.savez(path, X=features, y=labels), export a spreadsheet as CSV, or unzip a .zip"
    )


@contextlib.contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    """The archive, if it is within the limits."""
    with _as_damage():
        archive = zipfile.ZipFile(path)
    with archive:
        members = archive.infolist()
        usual = (x for x in members if x.compress_type <= zipfile.ZIP_DEFLATED)
        if any(x.file_size > _MOST_DEFLATED * (x.compress_size + 1) for x in usual):
            raise Damaged("an array is said to be larger than it can be")
        # A wrong length in the archive's list makes the next entries a part of this one.
        if any(b"PK\x01\x02" in x.extra + x.comment for x in members):
            raise Damaged("its list of arrays is broken")
        limits.check_unpacked_size(sum(x.file_size for x in members), path.stat().st_size)
        limits.check_dense_size(max((x.file_size for x in members), default=0))
        yield archive


def keys(archive: zipfile.ZipFile) -> list[str]:
    return [name.removesuffix(".npy") for name in archive.namelist()]


def array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    """One of its arrays, or an error if that is a pickle."""
    member = archive.infolist()[keys(archive).index(key)]
    with _as_damage(), archive.open(member) as file:
        shape, _, dtype = _HEADERS[min(np.lib.format.read_magic(file), (2, 0))](file)
        if not dtype.hasobject:
            # NumPy would set aside what the header asks for, before it reads anything.
            if math.prod(shape) * max(1, dtype.itemsize) != member.file_size - file.tell():
                raise ValueError(f"'{key}' does not have the size of its shape")
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
    raise ValueError(
        f"'{key}' holds objects; pickles are never loaded, so save it as a plain array of numbers "
        "or strings"
    )


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds, by the byte that is wrong
        raise Damaged(str(error)[:200]) from error
