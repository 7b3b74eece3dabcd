"""From a table's features to a model's terms: its numbers, and then a term for each category."""

import dataclasses
import unicodedata
from typing import NamedTuple

import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.readers import cells, storage
from spidersqn_jax.readers.table import Matrix, Table

# The category of a gap among words.
GAP = ""


class Terms(NamedTuple):
    """A table's rows, and for each feature the number of its gaps and of its unseen words."""

    numbers: Matrix
    indicators: Matrix | None  # sparse
    gaps: dict[int, int]
    unseen: dict[int, int]

    def times(self, weights: np.ndarray) -> np.ndarray:
        """The product with a weight, or a row of weights, for each term."""
        count = self.numbers.shape[1]
        product = self.numbers @ weights[:count]
        return product if self.indicators is None else product + self.indicators @ weights[count:]


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What a model takes from a table of `width` features.

    Attributes:
        numbers: The features that are terms as they are, in rising order.
        fill: For each of them, the number that stands in for a gap. `None` if gaps are errors.
        categories: For each feature of words, those that have a term. Any other word has none.
    """

    width: int
    numbers: np.ndarray
    fill: np.ndarray | None = None
    categories: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def terms(self, table: Table) -> Terms:
        """Those of a table that was read as the training file was."""
        features = storage.with_width(table.features, self.width)
        numbers, gaps, unseen = storage.take_columns(features, self.numbers), {}, {}
        if self.fill is not None and isinstance(numbers, np.ndarray):
            missing = np.isnan(numbers)
            numbers = np.where(missing, self.fill, numbers)
            gaps = dict(zip(self.numbers.tolist(), missing.sum(0).tolist(), strict=True))
        blocks = []
        for feature, known in self.categories.items():
            words, which = words_of(table, feature, known)
            positions = require("pandas", "cli").Index(known).get_indexer(words)[which]
            is_gap, has_term = (words == GAP)[which], positions >= 0
            gaps[feature], unseen[feature] = int(is_gap.sum()), int((~has_term & ~is_gap).sum())
            ones, starts = np.ones(has_term.sum(), np.float32), np.r_[0, np.cumsum(has_term)]
            blocks.append(storage.csr(ones, positions[has_term], starts, len(known)))
        indicators = require("scipy.sparse", "cli").hstack(blocks, "csr") if blocks else None
        counted = lambda counts: {feature: n for feature, n in sorted(counts.items()) if n}
        return Terms(numbers, indicators, counted(gaps), counted(unseen))

    def term(self, index: int) -> tuple[int, str | None]:
        """The feature that a term comes from, and its category if it has one."""
        if index < len(self.numbers):
            return int(self.numbers[index]), None
        index -= len(self.numbers)
        for feature, known in self.categories.items():
            if index < len(known):
                return feature, str(known[index])
            index -= len(known)
        raise IndexError(index)


def words_of(
    table: Table, feature: int, known: np.ndarray | tuple[()] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """A feature's words, with `GAP` for every way to write one, and where each row's is."""
    spellings = [unicodedata.normalize("NFC", word) for word in table.categories[feature]]
    words = np.where(cells.gaps(spellings, known), GAP, np.array(spellings, object))
    return words, table.features[:, feature].astype(int)
