"""What a reader is told about a file, and what it gives back."""

import dataclasses
from typing import Any, Literal

import numpy as np

from spidersqn_jax.readers.labels import LabelTexts
from spidersqn_jax.readers.notation import Notation
from spidersqn_jax.readers.text import quote

# A NumPy array or a SciPy CSR array; SciPy is optional and has no type information.
Matrix = Any


@dataclasses.dataclass(frozen=True)
class Columns:
    """What a CSV training file held in each column, by position from 0.

    Attributes:
        names: Its header, if it had one.
        width: The number of its columns.
        features: The columns of features.
        label: The column of labels, if that is known.
        words: Those of `features` that hold categories.
        notations: How those in use were written. It is empty for plain numbers that are not
            `raw`, and for any model of format 1 or 2.
    """

    names: tuple[str, ...] | None
    width: int
    features: tuple[int, ...]
    label: int | None
    words: frozenset[int] = frozenset()
    notations: dict[int, Notation] = dataclasses.field(default_factory=dict)

    def name(self, position: int) -> str:
        """That of a column, or nothing."""
        return self.names[position] if self.names else ""


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to read a file. A reader works out whatever is `None`.

    The first seven fields are options of `datasets.load`.

    Attributes:
        columns: Those of the training file, to be found again in this one.
        raw: Whether features may have gaps and words.
        new_rows: Whether the rows are to be predicted: they need no labels, and empty ones count.
    """

    label: str | int | None = None
    ignore: tuple[str | int, ...] | None = None
    header: bool | None = None
    decimal: str | None = None
    zero_based: bool | None = None
    day_first: bool | None = None
    split: Literal["train", "test"] = "train"
    columns: Columns | None = None
    raw: bool = False
    new_rows: bool = False

    @property
    def feature_names(self) -> list[str]:
        """Those of the training file, if it had a header."""
        known = self.columns
        return [known.name(i) for i in known.features] if known and known.names else []

    def feature_name(self, feature: int) -> str | int:
        """Its column's name or position in a CSV file, or else its index."""
        if known := self.columns:
            return known.name(known.features[feature]) or known.features[feature]
        return feature + (self.zero_based is False)


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's content.

    Attributes:
        features: One row per example. In a raw table, a gap is NaN and a word is its position
            among the feature's `categories`.
        labels: As the file spells them. Only new rows can be without.
        format: The kind of file.
        layout: How the file was read, so that another can be read the same way.
        categories: The words of each feature that has words.
        warnings: What was doubtful, and how it was read.
        totals: The rows that add up others. Only new rows have any.
    """

    features: Matrix
    labels: LabelTexts | None
    format: Literal["LIBSVM", "CSV", "npz"]
    layout: Layout
    categories: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    totals: tuple[int, ...] = ()

    def title(self, feature: int) -> str:
        """A feature as a message names it."""
        name = self.layout.feature_name(feature)
        return quote(name) if isinstance(name, str) else f"column {name}"
