"""A model as plain arrays in an .npz file. Format 1 has weights alone, and format 2 any model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spidersqn_jax.cli import output
from spidersqn_jax.cli.linear.inputs import Inputs
from spidersqn_jax.cli.linear.model import Model
from spidersqn_jax.cli.linear.objective import LOSSES
from spidersqn_jax.readers import labels, npz
from spidersqn_jax.readers.labels import Classes
from spidersqn_jax.readers.table import Columns, Layout

Arrays = Mapping[str, Any]


def save(path: Path, model: Model) -> None:
    """In format 1 if that can hold it."""
    is_plain = model.intercept is None and model.weights.ndim == 1
    arrays = _format_1(model) if is_plain else _format_2(model)
    has_gaps = len(model.inputs.numbers) < model.inputs.width
    with output.replacing(path) as file:
        (np.savez_compressed if has_gaps else np.savez)(file, **arrays)


def load(path: Path) -> Model:
    """From either format. Pickles are never loaded."""
    not_a_model = "this is not a model; give the file that 'spidersqn fit --output' wrote first"
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(not_a_model)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if "format_version" not in archive.files:
                    raise ValueError(not_a_model)
                arrays = {name: npz.array(archive, name) for name in archive.files}
        except npz.DAMAGE as error:
            raise ValueError(f"the model is cut off or damaged ({error}); copy it again") from error
    version = arrays["format_version"].tolist()
    if version not in (1, 2):
        raise ValueError(f"the model has format {version}, and this release reads 1 and 2; upgrade")
    try:
        model = _of_format_1(arrays) if version == 1 else _of_format_2(arrays)
        _check(model)
    except KeyError as error:
        raise ValueError(f"the model lacks the array {error}; fit it again") from error
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"the model's arrays do not fit together ({error}); fit it again"
        ) from error
    return model


def _format_1(model: Model) -> Arrays:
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


def _of_format_1(arrays: Arrays) -> Model:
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
    return Model(loss, layout, inputs, weights[inputs.numbers], None, classes, spellings)


def _format_2(model: Model) -> Arrays:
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


def _of_format_2(arrays: Arrays) -> Model:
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
    return Model(
        str(arrays["loss"]), layout, inputs, arrays["weights"], intercept, classes, spellings
    )


def _optional(arrays: Arrays, name: str) -> Any:
    return arrays[name].tolist() if name in arrays else None


def _check(model: Model) -> None:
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
        "a feature is out of range": ((used < 0) | (used >= inputs.width)).any(),
        "a gap has no filling": inputs.fill is not None and len(inputs.fill) != len(inputs.numbers),
        "the columns are not the features": known is not None
        and (len(known.features), len(model.layout.feature_names or known.features))
        != (inputs.width, inputs.width),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise ValueError(fault)
