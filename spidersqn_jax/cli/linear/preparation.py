"""`--prepare`: which columns of a raw table to use and how, and a record of it for the user."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spidersqn_jax.cli.linear.inputs import GAP, Inputs, Terms, words_of
from spidersqn_jax.extras import require
from spidersqn_jax.readers import roles, storage
from spidersqn_jax.readers.table import Matrix, Table
from spidersqn_jax.readers.text import quote

# Words tell the rows apart if this share of them differ, and so does a column named as an ID.
DISTINCT_WORDS, DISTINCT_IDS = 0.95, 0.8
# In fewer rows, a run of whole numbers can be chance.
COUNTING_ROWS = 20
# So many categories are kept sparse, whatever else the table has.
MANY_CATEGORIES = 1000
# Such an ending may name a row's number. It may also end a plain word.
_COUNTER = re.compile("(id|index|no|nr|number)$", re.IGNORECASE)
_PLAIN_WORD = re.compile(
    r"(aid|bid|acid|grid|hybrid|lipid|liquid|fluid|valid|solid|humid|rapid|covid|casino)$",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"\W*\d|.*\b\d{4}$")
_IDENTIFIERS = "as identifiers"
_LISTED = 40


class Scaling(NamedTuple):
    """The fit sees (number - centre) / scale."""

    centre: np.ndarray
    scale: np.ndarray

    def undo(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights and intercept, in the file's units, for `params` that end with the latter."""
        weights, count = params[:-1].astype(float), len(self.scale)
        weights[:count] = (weights[:count].T / self.scale).T
        return weights, params[-1] - self.centre @ weights[:count]


class Preparation(NamedTuple):
    """A table without the columns that were left out, and how to make terms of the rest."""

    table: Table
    inputs: Inputs
    scaling: Scaling
    steps: list[str]
    warnings: tuple[str, ...] = ()


def labelled_rows(table: Table) -> tuple[Table, list[str]]:
    """The table without the rows that have no label, and a line on them."""
    assert table.labels
    missing = table.labels.missing()
    if missing.all():
        table.labels.refuse(missing, "is a missing value, as all are; choose another column")
    if not missing.any():
        return table, []
    rows, first = np.flatnonzero(~missing), table.labels.place(int(missing.argmax()))
    table = dataclasses.replace(
        table, features=table.features[rows], labels=table.labels.take(rows)
    )
    return table, [f"left out {count(missing.sum(), 'row')} without a label, first at {first}"]


def prepare(table: Table) -> Preparation:
    """Learn from a raw training table how to treat each of its features."""
    width = table.features.shape[1]
    if storage.is_mostly_zeros(table.features) and not isinstance(table.features, np.ndarray):
        return _prepare_sparse(table)
    if not isinstance(table.features, np.ndarray):
        table = dataclasses.replace(table, features=storage.store(table.features, sparse=False))
    reasons = {feature: _reason_to_leave_out(table, feature) for feature in range(width)}
    steps = [
        f"left out {reason}: {_list([table.title(i) for i in reasons if reasons[i] == reason])}"
        for reason in dict.fromkeys(filter(None, reasons.values()))
    ]
    candidates = np.array([feature for feature, reason in reasons.items() if not reason], int)
    if not len(candidates):
        raise ValueError(f"no feature is left to fit: --prepare {'; '.join(steps)}")
    doubts = (_doubt(table, i) for i, reason in reasons.items() if reason == _IDENTIFIERS)
    warnings = tuple(filter(None, doubts))
    if table.layout.columns:
        table, candidates = _only(table, candidates), np.arange(len(candidates))
    numbers = np.array([i for i in candidates if i not in table.categories], int)
    categories = {i: _categories(table, i) for i in table.categories}
    scaling = _standardise(table.features[:, numbers])
    inputs = Inputs(table.features.shape[1], numbers, scaling.centre, categories)
    return Preparation(table, inputs, scaling, steps + _describe(table, inputs), warnings)


def design(terms: Terms, scaling: Scaling, sparse: bool | None) -> Matrix:
    """What is fitted, in float32: the scaled numbers, the categories, and a column of ones."""
    scipy_sparse, rows = require("scipy.sparse", "cli"), terms.numbers.shape[0]
    if isinstance(terms.numbers, np.ndarray):
        numbers = (terms.numbers - scaling.centre) / scaling.scale
    else:
        numbers = terms.numbers @ scipy_sparse.diags_array(1 / scaling.scale)
    parts = [numbers, *([] if terms.indicators is None else [terms.indicators]), np.ones((rows, 1))]
    if sparse is None:
        filled, width = sum(map(storage.count_nonzeros, parts)), sum(x.shape[1] for x in parts)
        many = width - numbers.shape[1] > MANY_CATEGORIES
        sparse = many or filled < storage.SPARSE_DENSITY * rows * width
    parts = [storage.store(part.astype(np.float32), sparse) for part in parts]
    return scipy_sparse.hstack(parts, "csr") if sparse else np.hstack(parts)


def typical_deviation(labels: np.ndarray) -> float:
    """The unit in which a robust loss measures its residuals."""
    return np.median(np.abs(labels - np.median(labels))) or labels.std() or 1.0


def count(number: int, noun: str) -> str:
    """Such as '1 row' and '2,000 rows'."""
    plural = re.sub("y$", "ie", noun) + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def _prepare_sparse(table: Table) -> Preparation:
    """Centring would fill in the zeros, and a standard deviation would magnify rare features."""
    used, width = np.unique(table.features.indices), table.features.shape[1]
    if not len(used):
        raise ValueError("no feature is left to fit: all are zero")
    scaler = require("sklearn.preprocessing", "cli").MaxAbsScaler()
    scale = scaler.fit(storage.take_columns(table.features, used)).scale_
    steps = [f"left out {count(width - len(used), 'feature')} that no row has"] * (
        len(used) < width
    )
    steps.append(f"scaled {count(len(used), 'sparse feature')} to a largest size of 1")
    zeros = np.zeros(len(used))
    return Preparation(table, Inputs(width, used, zeros), Scaling(zeros, scale), steps)


def _reason_to_leave_out(table: Table, feature: int) -> str | None:
    known, values = table.layout.columns, table.features[:, feature]
    name = known.name(known.features[feature]) if known and known.names else None
    named = name is not None and roles.is_identifier(name)
    if feature in table.categories:
        words, which = words_of(table, feature)
        values, gappy = values[(words != GAP)[which]], (words == GAP)[which].any()
        different = len(np.unique(values))
        if different + gappy > 1 and different >= max(
            3, (DISTINCT_IDS if named else DISTINCT_WORDS) * len(values)
        ):
            return _IDENTIFIERS
        return "as constant or empty" if different + gappy < 2 else None
    values = values[~np.isnan(values)]
    if not len(values) or values.min() == values.max():
        return "as constant or empty"
    unnamed_first = known is not None and name is None and known.features[feature] == 0
    is_counter = _COUNTER.search(name or "") and not _PLAIN_WORD.search(name or "")
    if not (named or unnamed_first or is_counter):
        return None
    if named and not (values % 1).any() and len(np.unique(values)) >= DISTINCT_IDS * len(values):
        return _IDENTIFIERS
    return _IDENTIFIERS if _counts_rows(values) and table.features.shape[1] > 1 else None


def _doubt(table: Table, feature: int) -> str | None:
    """A warning for an identifier that its name does not show to be one, and may be a quantity."""
    name, title = table.layout.feature_name(feature), table.title(feature)
    if isinstance(name, str) and roles.is_identifier(name):
        return None
    if feature not in table.categories:
        return (
            f"{title} is left out, as it seems to number the rows; to fit it, give it another name"
        )
    words = [word for word in table.categories[feature][:_LISTED] if _QUANTITY.match(word)]
    if 2 * len(words) <= min(_LISTED, len(table.categories[feature])):
        return None
    return (
        f"{title} is left out, since cells such as {quote(words[0])} are no numbers or dates here"
    )


def _counts_rows(values: np.ndarray) -> bool:
    """Whether they are row numbers, or a good part of them in any order."""
    if len(values) < COUNTING_ROWS or np.ptp(values) >= 2 * len(values) or (values % 1).any():
        return False
    return len(np.unique(values)) == len(values)


def _only(table: Table, kept: np.ndarray) -> Table:
    """A CSV table with the `kept` features alone, so that a model asks for no others."""
    known = table.layout.columns
    assert known
    features = tuple(known.features[i] for i in kept)
    known = dataclasses.replace(known, features=features, words=known.words & set(features))
    categories = {new: table.categories[i] for new, i in enumerate(kept) if i in table.categories}
    return dataclasses.replace(
        table,
        features=storage.take_columns(table.features, kept),
        layout=dataclasses.replace(table.layout, columns=known),
        categories=categories,
    )


def _categories(table: Table, feature: int) -> np.ndarray:
    words, which = words_of(table, feature)
    return np.unique(words[np.unique(which)])


def _standardise(numbers: np.ndarray) -> Scaling:
    if not numbers.shape[1]:
        return Scaling(np.zeros(0), np.ones(0))
    scaler = require("sklearn.preprocessing", "cli").StandardScaler().fit(numbers)
    # The spread is that after the gaps are filled.
    spread = np.sqrt(scaler.var_ * scaler.n_samples_seen_ / len(numbers))
    return Scaling(scaler.mean_, np.where(spread > 0, spread, 1))


def _describe(table: Table, inputs: Inputs) -> list[str]:
    steps, numbers = [], inputs.numbers.tolist()
    gaps = np.isnan(table.features).sum(0)
    if gappy := [f"{table.title(i)} ({gaps[i]:,})" for i in numbers if gaps[i]]:
        steps.append(f"filled gaps with the column's mean: {_list(gappy)}")
    known = table.layout.columns
    for kind, unit in (("date", "days since 1970"), ("time", "parts of a day")):
        if known and (
            dated := [i for i in numbers if known.notations[known.features[i]].kind == kind]
        ):
            steps.append(f"read {kind}s as {unit}: {_list([table.title(i) for i in dated])}")
    if numbers:
        titles = _list([table.title(i) for i in numbers])
        steps.append(f"centred and scaled {count(len(numbers), 'column')} of numbers: {titles}")
    if words := [
        f"{table.title(i)} ({len(found):,}{', one for gaps' * (GAP in found)})"
        for i, found in inputs.categories.items()
    ]:
        steps.append(f"encoded words as categories: {_list(words)}")
    leads = known and len(numbers) > 1 and numbers[0] == 0
    leads = leads and known and known.notations[known.features[0]].kind != "date"
    if leads and _counts_rows(table.features[:, 0]):
        steps.append(f"kept {table.title(0)}; if it only numbers the rows, --ignore it")
    return steps


def _list(items: Sequence[str]) -> str:
    rest = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + rest
