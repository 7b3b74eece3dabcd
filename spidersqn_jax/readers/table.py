"""What a reader is told about a file, and what it gives back."""

import dataclasses
from typing import Any, Literal

import numpy as np

# A NumPy array or a SciPy CSR array; SciPy is optional and has no type information.
Matrix = Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to read a file. A reader works out whatever is `None`.

    The fields are options of `datasets.load`, but for `names` and `columns`: the header of a CSV
    training file, and the names of its features.
    """

    label: str | int | None = None
    ignore: tuple[str | int, ...] | None = None
    header: bool | None = None
    decimal: str | None = None
    names: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    zero_based: bool | None = None
    split: Literal["train", "test"] = "train"


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's content.

    Attributes:
        features: One row per example.
        labels: As in the file: float64, or strings.
        format: The kind of file.
        layout: How the file was read, so that a test file can be read the same way.
    """

    features: Matrix
    labels: np.ndarray
    format: Literal["LIBSVM", "CSV", "npz"]
    layout: Layout
