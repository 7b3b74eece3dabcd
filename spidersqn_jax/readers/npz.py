"""NumPy .npz archives. Pickles are never loaded."""

import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np

from spidersqn_jax.readers import labels, storage
from spidersqn_jax.readers.table import Layout, Table

_PAIRS = [
    ("x", "y"),
    ("features", "labels"),
    ("images", "labels"),
    ("data", "labels"),
    ("data", "target"),
    ("inputs", "targets"),
]
DAMAGE = (EOFError, RuntimeError, tokenize.TokenError, zipfile.BadZipFile, zlib.error)


def read(path: Path, layout: Layout, dtype: np.dtype) -> Table:
    """Read a pair of arrays, with images flattened and 8-bit images scaled to [0, 1]."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            x_key, y_key = _keys(archive.files, layout)
            storage.check_dense_size(max(member.file_size for member in archive.zip.infolist()))
            x = array(archive, x_key)
            y = array(archive, y_key) if y_key else np.zeros(x.shape[:1], x.dtype)
    except DAMAGE as error:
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
    storage.check_dense_size(x.size * dtype.itemsize)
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
    found = labels.LabelTexts(texts, lambda row: f"{y_key}[{row}]") if y_key else None
    return Table(features, found, "npz", layout)


def _keys(names: list[str], layout: Layout) -> tuple[str, str | None]:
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


def array(archive: np.lib.npyio.NpzFile, key: str) -> np.ndarray:
    """One of its arrays, or an error if that is a pickle."""
    try:
        return np.asarray(archive[key])
    except ValueError as error:
        raise ValueError(
            f"'{key}' cannot be read ({error}); pickles are never loaded, so save it as a plain "
            "array of numbers or strings"
        ) from error
