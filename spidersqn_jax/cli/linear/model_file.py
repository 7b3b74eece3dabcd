"""A model as plain arrays in an .npz file.

Format 1 has weights alone, and format 2 any model. Format 3 adds to either one how the training
file wrote its numbers and dates.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spidersqn_jax.cli import output
from spidersqn_jax.cli.linear.inputs import Inputs
from spidersqn_jax.cli.linear.model import LinearModel
from spidersqn_jax.cli.linear.objective import LOSSES
from spidersqn_jax.readers import labels, limits, npz
from spidersqn_jax.readers.labels import Classes
from spidersqn_jax.readers.notation import KINDS, MARKS, Notation
from spidersqn_jax.readers.table import Columns, Layout

FORMAT = 3
Arrays = Mapping[str, Any]


def save(path: Path, model: LinearModel) -> None:
    """In the first format that can hold it."""
    is_plain = model.intercept is None and model.weights.ndim == 1
    arrays = _format_1(model) if is_plain else _format_2(model)
    if (known := model.layout.columns) and known.notations:
        arrays = {**arrays, **_notations(known)}
    has_gaps = len(model.inputs.numbers) < model.inputs.width
    with output.replacing(path) as file:
        (np.savez_compressed if has_gaps else np.savez)(file, **arrays)


def load(path: Path) -> LinearModel:
    """From any format. Pickles are never loaded."""
    not_a_model = (
        "this is not a model, or a damaged one; give the file that 'spidersqn fit --output' wrote "
        "first"
    )
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(not_a_model)
    try:
        with npz.opened(path) as archive:
            if "format_version" not in npz.keys(archive):
                raise ValueError(not_a_model)
            arrays = {name: npz.array(archive, name) for name in npz.keys(archive)}
    except npz.Damaged as error:
        raise ValueError(f"the model is cut off or damaged ({error}); copy it again") from error
    version = arrays["format_version"].tolist()
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"the model has format {version}, and this release reads 1 to {FORMAT}; upgrade"
        )
    try:
        if version not in range(1, FORMAT + 1):
            raise ValueError("it has no known format")
        is_plain = version == 1 or (version == 3 and "features" not in arrays)
        model = _of_format_1(arrays) if is_plain else _of_format_2(arrays)
        model = _with_notations(model, arrays) if version == 3 else model
        _check(model)
    except KeyError as error:
        raise ValueError(
            f"the model is damaged: it has format {version}, but lacks the array {error}; "
            "fit it again"
        ) from error
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"the model is damaged ({error}); fit it again") from error
    return model


def _notations(known: Columns) -> Arrays:
    """Those of the features, and then that of the labels."""
    written = (known.notations[i] for i in (*known.features, known.label) if i is not None)
    kinds, marks = zip(*written, strict=True)
    return {"format_version": 3, "kinds": kinds, "marks": marks}


def _with_notations(model: LinearModel, arrays: Arrays) -> LinearModel:
    known, kinds, marks = model.layout.columns, arrays["kinds"].tolist(), arrays["marks"].tolist()
    if not (known and set(kinds) <= set(KINDS) and set(marks) <= set(MARKS)):
        raise ValueError("a column's kind or mark is unknown")
    written = zip((*known.features, known.label), kinds, marks, strict=True)
    notations = {i: Notation(kind, mark) for i, kind, mark in written if i is not None}
    layout = dataclasses.replace(
        model.layout, columns=dataclasses.replace(known, notations=notations)
    )
    return dataclasses.replace(model, layout=layout)


def _format_1(model: LinearModel) -> Arrays:
    weights = np.zeros(model.inputs.width, model.weights.dtype)
    weights[model.inputs.numbers] = model.weights
    arrays: dict[str, Any] = {"format_version": 1, "weights": weights, "loss": model.loss}
    if model.classes:
        arrays |= {"positive": model.classes.positive, "negatives": model.classes.negatives}
    if model.layout.zero_based is not None:
        arrays["zero_based"] = model.layout.zero_based
    if model.layout.feature_names:
        arrays["columns"] = model.layout.feature_names
    return arrays


def _of_format_1(arrays: Arrays) -> LinearModel:
    weights, classes = arrays["weights"], None
    if "positive" in arrays:
        positive = arrays["positive"].item()
        classes = Classes((*arrays["negatives"].tolist(), positive), positive)
    values = classes.values if classes else ()
    spellings = tuple(x if isinstance(x, str) else labels.show(x) for x in values)
    columns = None
    if "zero_based" not in arrays:
        names = tuple(arrays["columns"].tolist()) if "columns" in arrays else None
        columns = Columns(names, len(weights), tuple(range(len(weights))), None)
    layout = Layout(zero_based=_optional(arrays, "zero_based"), columns=columns)
    inputs = Inputs(len(weights), np.flatnonzero(weights))
    loss = str(arrays["loss"])
    return LinearModel(loss, layout, inputs, weights[inputs.numbers], None, classes, spellings)


def _format_2(model: LinearModel) -> Arrays:
    inputs, layout, known = model.inputs, model.layout, model.layout.columns
    categories = [word for words in inputs.categories.values() for word in words]
    owners = [feature for feature, words in inputs.categories.items() for _ in words]
    arrays = {
        "format_version": 2,
        "loss": model.loss,
        "weights": model.weights,
        "intercept": model.intercept,
        "features": inputs.width,
        "numbers": inputs.numbers,
        "fill": inputs.fill,
        "categories": np.array(categories, str),
        "category_features": np.array(owners, int),
        "classes": model.spellings or None,
        "positive": model.outcomes[1] if model.classes and model.weights.ndim == 1 else None,
        "zero_based": layout.zero_based,
        "decimal": layout.decimal,
    }
    if known:
        arrays |= {
            "header": known.names or [""] * known.width,
            "feature_columns": known.features,
            "label_column": known.label,
        }
    return {name: array for name, array in arrays.items() if array is not None}


def _of_format_2(arrays: Arrays) -> LinearModel:
    owners, words = arrays["category_features"], arrays["categories"].astype(object)
    categories = {feature: words[owners == feature] for feature in dict.fromkeys(owners.tolist())}
    inputs = Inputs(int(arrays["features"]), arrays["numbers"], arrays.get("fill"), categories)
    columns = None
    if "header" in arrays:
        names, used = tuple(arrays["header"].tolist()), tuple(arrays["feature_columns"].tolist())
        label, worded = int(arrays["label_column"]), frozenset(used[i] for i in categories)
        columns = Columns(names if any(names) else None, len(names), used, label, worded)
    layout = Layout(
        decimal=_optional(arrays, "decimal"),
        zero_based=_optional(arrays, "zero_based"),
        columns=columns,
        raw=inputs.fill is not None,
    )
    spellings = tuple(_optional(arrays, "classes") or ())
    classes = Classes(spellings, _optional(arrays, "positive")) if spellings else None
    intercept = arrays["intercept"] if layout.raw else None
    return LinearModel(
        str(arrays["loss"]), layout, inputs, arrays["weights"], intercept, classes, spellings
    )


def _optional(arrays: Arrays, name: str) -> Any:
    return arrays[name].tolist() if name in arrays else None


def _check(model: LinearModel) -> None:
    inputs, known = model.inputs, model.layout.columns
    by_class = (len(model.outcomes),) * (model.loss == "softmax")
    terms = len(inputs.numbers) + sum(map(len, inputs.categories.values()))
    used = np.r_[inputs.numbers, list(inputs.categories)]
    given = [x for x in (model.weights, model.intercept, inputs.fill) if x is not None]
    faults = {
        f"the loss {model.loss!r} is unknown": model.loss not in LOSSES,
        "it has no classes": model.loss in ("svm", "logistic", "softmax") and not model.outcomes,
        "the weights have the wrong shape": model.weights.shape != (terms, *by_class),
        "the intercept has the wrong shape": getattr(model.intercept, "shape", by_class)
        != by_class,
        "a number is not finite": not all(np.isfinite(x).all() for x in given),
        "a feature is out of range": ((used < 0) | (used >= inputs.width)).any()
        or not 0 < inputs.width <= limits.MAX_FEATURES + 1,
        "an array has the wrong type": inputs.numbers.dtype.kind not in "iu"
        or inputs.numbers.ndim != 1
        or any(x.dtype.kind not in "fiu" for x in given),
        "the decimal mark is unknown": model.layout.decimal not in (None, ".", ","),
        "a column is out of range": known is not None
        and not all(0 <= i < known.width for i in (*known.features, known.label or 0)),
        "a gap has no filling": inputs.fill is not None and len(inputs.fill) != len(inputs.numbers),
        "the columns are not the features": known is not None
        and (len(known.features), len(model.layout.feature_names or known.features))
        != (inputs.width, inputs.width),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise ValueError(fault)
