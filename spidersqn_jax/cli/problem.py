"""The flags that choose data and a loss, and the problem that they describe."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from spidersqn_jax import datasets, losses, readers
from spidersqn_jax.cli.errors import UsageError, report
from spidersqn_jax.drivers.problem.loss import LossFn
from spidersqn_jax.readers import labels, storage
from spidersqn_jax.readers.labels import Classes
from spidersqn_jax.readers.table import Layout, Matrix, Table

LOSSES: dict[str, LossFn] = {
    "svm": losses.sigmoid_svm,
    "robust": losses.robust_regression,
    "logistic": losses.nonconvex_logistic,
}
# The greatest second derivative of each loss with respect to the prediction.
_CURVATURE = {"svm": 0.77, "robust": 1.0, "logistic": 0.25}
_PENALTY_CURVATURE = 0.002
# Below this share of nonzero entries, features are kept sparse.
SPARSE_DENSITY = 0.08
_SYNTHETIC_SHAPE = (5000, 100)
_DTYPE = np.dtype(np.float32)

Data = tuple[Matrix, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Problem:
    """Training data, with what is needed to read a test file the same way.

    Attributes:
        name: The file's path, or "synthetic".
        data: `(features, labels)`, as `minimize` takes them.
        classes: The mapping of labels to -1 and +1, or `None` for a regression.
        layout: How the file was read.
    """

    name: str
    data: Data
    classes: Classes | None
    layout: Layout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, `--loss`, and the flags that say how to read FILE."""
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="LIBSVM, CSV or TSV (plain, .gz, .bz2, .xz), or .npz (default: a small synthetic set)",
    )
    add = parser.add_argument_group("problem").add_argument
    either = argparse.BooleanOptionalAction
    add("--loss", choices=LOSSES, default="logistic", help="(default: logistic)")
    add("--positive", metavar="LABEL", help="the class to tell from all others")
    add("--label", metavar="COLUMN", help="CSV: the column of labels, a name or a position from 0")
    add("--ignore", action="append", metavar="COLUMN", help="CSV: leave out a column (repeatable)")
    add("--header", action=either, help="CSV: whether column names come first (default: detect)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="CSV: '.' or ',' (default: detect)")
    add("--zero-based", action=either, help="LIBSVM: whether indices start at 0 (default: detect)")
    add("--sparse", action=either, help="keep features sparse (default: if under 8%% are nonzero)")


def load(args: argparse.Namespace) -> Problem:
    """The problem that the flags of `add_arguments` describe."""
    layout = Layout(
        label=args.label,
        ignore=tuple(args.ignore) if args.ignore else None,
        header=args.header,
        decimal=args.decimal,
        zero_based=args.zero_based,
    )
    if args.file is None:
        if layout != Layout() or args.positive is not None:
            raise UsageError("flags that say how to read a file were given, but no FILE")
        features, signs = datasets.synthetic(*_SYNTHETIC_SHAPE, density=0.2, sparse=args.sparse)
        return Problem("synthetic", (features, signs), Classes((-1.0, 1.0), 1.0), layout)
    with readers.naming(args.file):
        table = readers.read(args.file, layout, _DTYPE)
        readers.check_options(layout, table)
        classes = _classes(table, args.loss, args.positive)
        rows, width = table.features.shape
        sparse = args.sparse
        if sparse is None:
            nonzeros = storage.count_nonzeros(table.features)
            sparse = nonzeros < SPARSE_DENSITY * rows * width
        data = storage.store(table.features, sparse), labels.targets(table.labels, classes, _DTYPE)
    return Problem(str(args.file), data, classes, table.layout)


def load_test(path: Path, problem: Problem) -> Data:
    """Read a test file with the index base, columns and label mapping of the training file."""
    width = problem.data[0].shape[1]
    with readers.naming(path):
        table = readers.read(path, dataclasses.replace(problem.layout, split="test"), _DTYPE)
        found = table.features.shape[1]
        # Only LIBSVM leaves out zeros; elsewhere another width means that the columns differ.
        if found != width and table.format != "LIBSVM":
            raise ValueError(
                f"it has {found} features and the training data has {width}; "
                "give both the same columns, or CSV headers to match them by"
            )
        targets = labels.targets(table.labels, problem.classes, _DTYPE)
    if found > width:
        report(f"{path}: ignoring features beyond the training data's {width}", "note")
    return storage.with_width(table.features, width), targets


def smoothness(features: Matrix, loss: str) -> float:
    """An upper bound on the curvature of the mean loss, from the mean squared length of a row."""
    values = features if isinstance(features, np.ndarray) else features.data[None]
    mean_square = float(np.einsum("ij,ij->", values, values, dtype=float)) / features.shape[0]
    return min(_CURVATURE[loss] * mean_square + _PENALTY_CURVATURE, float(np.finfo(_DTYPE).max))


def score(weights: np.ndarray, data: Data, classes: Classes | None) -> dict[str, float | None]:
    """Accuracy for a classification, or root mean squared error for a regression."""
    features, targets = data
    with np.errstate(all="ignore"):
        predictions = (features @ weights).astype(float)
        if classes is None:
            return {"rmse": float(np.sqrt(np.mean((predictions - targets) ** 2)))}
    if not np.isfinite(predictions).all():
        return {"accuracy": None}
    return {"accuracy": float(np.mean((predictions > 0) == (targets > 0)))}


def _classes(table: Table, loss: str, positive: str | None) -> Classes | None:
    values = labels.distinct(table.labels)
    where = f" in column {table.layout.label!r}" if table.format == "CSV" else ""
    other_column = ", or choose another column with --label COLUMN" if where else ""
    if len(values) == 1:
        raise ValueError(
            f"every row has the label {labels.show(values[0])}{where}; "
            f"add rows with another label{other_column}"
        )
    classes = labels.choose_classes(table.labels, positive)
    if classes is None and loss != "robust":
        raise ValueError(
            f"--loss {loss} needs two label values, and there are {len(values):,}{where} "
            f"({labels.show_all(values)}); pick one against the rest with --positive LABEL, "
            f"or fit a regression with --loss robust{other_column}"
        )
    return classes
