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
_DAMAGE = (EOFError, RuntimeError, tokenize.TokenError, zipfile.BadZipFile, zlib.error)


def read(path: Path, layout: Layout, dtype: np.dtype) -> Table:
    """Read a pair of arrays, with images flattened and 8-bit images scaled to [0, 1]."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            x_key, y_key = _keys(archive.files, layout.split)
            storage.check_dense_size(max(member.file_size for member in archive.zip.infolist()))
            x, y = _array(archive, x_key), _array(archive, y_key)
    except _DAMAGE as error:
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
    for key, array, kinds in ((x_key, x, "biuf"), (y_key, y, "biufSU")):
        if array.dtype.kind not in kinds:
            raise ValueError(f"'{key}' has dtype {array.dtype}; save it as real numbers")
    storage.check_dense_size(x.size * dtype.itemsize)
    with np.errstate(over="ignore"):
        features = x.reshape(len(x), -1).astype(dtype, copy=False)
    if x.dtype == np.uint8 and x.ndim > 2:
        features /= 255
    if not (finite := np.isfinite(features).all(axis=1)).all():
        raise ValueError(
            f"{x_key}[{finite.argmin()}] has a value that is missing, infinite or too large for "
            f"{dtype}; correct or remove the row"
        )
    if y.dtype.kind == "S":
        y = np.char.decode(y, "utf-8", "backslashreplace")
    texts = (y.astype(int) if y.dtype == bool else y).astype(str).tolist()
    return Table(features, labels.parse(texts, lambda row: f"{y_key}[{row}]"), "npz", layout)


def _keys(names: list[str], split: str) -> tuple[str, str]:
    spelled = {name.casefold(): name for name in names}
    other = "test" if split == "train" else "train"
    for form in ("{}_" + split, split + "_{}", "{}", "{}_" + other, other + "_{}"):
        for pair in _PAIRS:
            x, y = map(form.format, pair)
            if x in spelled and y in spelled:
                return spelled[x], spelled[y]
    if sorted(names) == ["arr_0", "arr_1"]:
        return "arr_0", "arr_1"
    raise ValueError(
        f"found no features and labels among the archive's {labels.show_all(names)}; save them "
        "with numpy.savez(path, X=features, y=labels), export a spreadsheet as CSV, or unzip a .zip"
    )


def _array(archive: np.lib.npyio.NpzFile, key: str) -> np.ndarray:
    try:
        return np.asarray(archive[key])
    except ValueError as error:
        raise ValueError(
            f"'{key}' cannot be read ({error}); pickles are never loaded, so save it as a plain "
            "array of numbers or strings"
        ) from error
