"""The flags that choose data and a loss, and the problem that they describe."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
from jax.tree_util import Partial

from spidersqn_jax import datasets, readers
from spidersqn_jax.checkpoints.store import saved_fact
from spidersqn_jax.cli import flags
from spidersqn_jax.cli.errors import UsageError
from spidersqn_jax.cli.linear import objective, preparation, targets
from spidersqn_jax.cli.linear.inputs import Inputs, Terms
from spidersqn_jax.cli.linear.model import LinearModel, read_table
from spidersqn_jax.cli.linear.preparation import Scaling
from spidersqn_jax.cli.linear.targets import Targets
from spidersqn_jax.readers import storage
from spidersqn_jax.readers.labels import LabelTexts
from spidersqn_jax.readers.table import Layout, Matrix, Table

_SYNTHETIC_SHAPE = (5000, 100)
# Beyond this many features, those that no row has are left out of the fit if they are the most.
WIDE = 100_000


@dataclasses.dataclass(frozen=True)
class Problem:
    """What `minimize` is given, and the way from its params to a model.

    Attributes:
        name: The file's path, or "synthetic".
        layout: How the file was read.
        warnings: What was doubtful in that.
        terms: The rows, in the file's units.
        features: The rows as they are fitted.
        scaling: Only with `--prepare`. The last of `features` is then the intercept's.
        l2: The weight of the penalty, or `None` for the loss's own.
        steps: What `--prepare` did.
        offset: What the fit's intercept leaves out, so that zero is a good start.
        unit: Of the labels as they are fitted, if it was learnt from them.
    """

    name: str
    layout: Layout
    warnings: tuple[str, ...]
    inputs: Inputs
    terms: Terms
    features: Matrix
    targets: Targets
    l2: float | None
    scaling: Scaling | None = None
    steps: tuple[str, ...] = ()
    offset: float = 0.0
    unit: float | None = None

    @property
    def width(self) -> int:
        """The number of features, with one for each category."""
        return self.features.shape[1] - 1 if self.scaling else self.inputs.width

    @property
    def data(self) -> tuple[Matrix, np.ndarray]:
        """`(features, labels)`."""
        labels = (self.targets.values - self.offset) / (self.unit or 1)
        return self.features, labels.astype(np.float32)

    @property
    def start(self) -> np.ndarray:
        """Zero weights. A Poisson model's intercept starts at the labels' mean."""
        by_class = (len(self.targets.spellings),) * (self.targets.loss == "softmax")
        params = np.zeros((self.features.shape[1], *by_class), np.float32)
        if self.scaling and self.targets.loss == "poisson":
            params[-1] = np.log(self.targets.values.mean())
        return params

    @property
    def loss_fn(self) -> Partial:
        """With any L2 penalty."""
        l2 = None if self.l2 is None else self.on_weights(self.l2)
        return objective.loss_fn(self.targets.loss, l2)

    @property
    def smoothness(self) -> float:
        """A bound on the loss's curvature."""
        return objective.smoothness(self.targets.loss, *self.data, self.l2)

    def on_weights(self, penalty: float) -> np.ndarray:
        """`penalty` for each of the params but the intercept."""
        shape = (self.features.shape[1], 1)[: 1 + (self.targets.loss == "softmax")]
        weights = np.full(shape, penalty, np.float32)
        if self.scaling:
            weights[-1] = 0
        return weights

    def model(self, params: np.ndarray) -> LinearModel:
        """The model that `params` stand for."""
        weights, intercept = params, None
        if self.scaling:
            weights, intercept = self.scaling.undo((self.unit or 1) * params.astype(float))
            intercept = intercept + self.offset
        loss, _, classes, spellings = self.targets
        return LinearModel(loss, self.layout, self.inputs, weights, intercept, classes, spellings)


def add_arguments(parser: argparse.ArgumentParser) -> flags.Group:
    """Add FILE, the flags that say how to read it, and the model's, whose group it returns."""
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="LIBSVM, CSV or TSV (plain, .gz, .bz2, .xz), or .npz (default: a small synthetic set)",
    )
    reading = parser.add_argument_group("file")
    flags.add_layout(reading)
    reading.add_argument(
        "--sparse",
        action=argparse.BooleanOptionalAction,
        help="keep features sparse (default: if under 8%% are nonzero)",
    )
    group = parser.add_argument_group("model")
    add = group.add_argument
    add(
        "--prepare",
        action="store_true",
        help="for a raw table: add an intercept, scale numbers, encode words and fill gaps",
    )
    add(
        "--loss",
        choices=objective.LOSSES,
        help="(default: logistic; with --prepare, as suits the labels)",
    )
    add("--positive", metavar="LABEL", help="the class to tell from all others")
    add(
        "--l2",
        type=flags.penalty,
        metavar="W",
        help="penalise W x the weights' sum of squares (default with --prepare: 1 / (2 x rows))",
    )
    return group


def load(args: argparse.Namespace, l1: float | None = None, resumed: Path | None = None) -> Problem:
    """The problem that the flags of `add_arguments` describe, given `--l1` and `--checkpoint`."""
    layout = flags.layout(args)
    if args.positive is not None and args.loss in ("softmax", "poisson"):
        raise UsageError(f"--positive does not apply to --loss {args.loss}; leave one of them out")
    if args.file is None and (layout != Layout() or args.positive is not None):
        raise UsageError("flags that say how to read a file were given, but no FILE")
    name, l2 = str(args.file or "synthetic"), args.l2 if l1 is None else args.l2 or 0.0
    with readers.naming(Path(name)):
        raw = args.prepare
        table = _synthetic(raw) if args.file is None else _read(args.file, layout, raw)
        if args.prepare:
            return _prepared(name, table, args, l2)
        assert table.labels
        chosen = targets.choose(table.labels, args.loss or "logistic", args.positive, raw=False)
        sparse = storage.is_mostly_zeros(table.features) if args.sparse is None else args.sparse
        inputs = Inputs(table.features.shape[1], _features_to_fit(table.features, resumed))
        features = storage.store(inputs.terms(table).numbers, sparse)
    terms = Terms(features, None, {}, {})
    warnings = table.warnings + table.labels.doubts() + targets.lone_classes(chosen, table.labels)
    return Problem(name, table.layout, warnings, inputs, terms, features, chosen, l2)


def _read(path: Path, layout: Layout, raw: bool) -> Table:
    table = read_table(path, dataclasses.replace(layout, raw=raw))
    readers.check_options(layout, table)
    return table


def _synthetic(raw: bool) -> Table:
    features, signs = datasets.synthetic(*_SYNTHETIC_SHAPE, density=0.2)
    texts = LabelTexts.of([f"{sign:g}" for sign in signs], lambda row: f"row {row}")
    return Table(features, texts, "npz", Layout(raw=raw))


def _features_to_fit(features: Matrix, resumed: Path | None) -> np.ndarray:
    width = features.shape[1]
    if width <= WIDE or isinstance(features, np.ndarray):
        return np.arange(width)
    used = np.unique(features.indices)
    # A checkpoint of 0.1.0 has a weight for every index.
    has_all = (
        resumed and saved_fact(resumed, "run.position.params", "arrays") == f"float32[{width}]"
    )
    return used if 0 < 2 * len(used) < width and not has_all else np.arange(width)


def _prepared(name: str, table: Table, args: argparse.Namespace, l2: float | None) -> Problem:
    assert table.labels
    warnings = table.warnings + table.labels.doubts()
    table, steps = preparation.labelled_rows(table)
    assert table.labels
    chosen = targets.choose(table.labels, args.loss, args.positive, raw=True)
    warnings += targets.lone_classes(chosen, table.labels)
    table, inputs, scaling, more, doubts = preparation.prepare(table)
    warnings += doubts
    steps += [*more, "added an intercept, which is not penalised"]
    if args.loss is None:
        steps.append(targets.reason(chosen))
    values, offset, unit = chosen.values, 0.0, None
    if chosen.classes is None and chosen.loss == "squared":
        offset = values.mean()
    elif chosen.classes is None and chosen.loss == "robust":
        offset, unit = np.median(values), preparation.typical_deviation(values)
        steps.append(f"measured residuals in units of {unit:.3g}, the labels' typical deviation")
    terms = inputs.terms(table)
    features = preparation.design(terms, scaling, args.sparse)
    # As scikit-learn's LogisticRegression and Ridge have by default.
    l2 = 1 / (2 * len(values)) if l2 is None else l2
    return Problem(
        name,
        table.layout,
        warnings,
        inputs,
        terms,
        features,
        chosen,
        l2,
        scaling,
        tuple(steps),
        offset,
        unit,
    )
