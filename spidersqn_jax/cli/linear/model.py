"""A fitted linear model: reading a table for it, predicting, and scoring."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spidersqn_jax import readers
from spidersqn_jax.cli.errors import report, warn
from spidersqn_jax.cli.linear.inputs import Inputs, Terms
from spidersqn_jax.readers import labels
from spidersqn_jax.readers.labels import Classes, LabelTexts
from spidersqn_jax.readers.table import Layout, Table


class Truth(NamedTuple):
    """The `rows` that have a label, and it as the loss takes it; NaN if the loss cannot."""

    rows: np.ndarray
    targets: np.ndarray
    texts: LabelTexts


@dataclasses.dataclass(frozen=True)
class LinearModel:
    """A row's score is its terms times the `weights`, plus the `intercept`.

    Attributes:
        layout: How the training file was read.
        weights: In the file's own units. For `softmax` there is a column for each class.
        intercept: `None` without `--prepare`.
        classes: `None` in a regression.
        spellings: Of each class.
    """

    loss: str
    layout: Layout
    inputs: Inputs
    weights: np.ndarray
    intercept: np.ndarray | None
    classes: Classes | None
    spellings: tuple[str, ...]

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The classes that it can predict. Of two, the second is the positive one."""
        if self.classes is None or self.classes.positive is None:
            return self.spellings
        rest = list(self.spellings)
        positive = rest.pop(self.classes.values.index(self.classes.positive))
        return rest[0] if len(rest) == 1 else f"not {positive}", positive

    def read(self, path: Path, layout: Layout) -> Table:
        """Another file, whose features are those of the training file."""
        table = read_table(path, dataclasses.replace(layout, split="test"))
        found, width = table.features.shape[1], self.inputs.width
        if layout.raw and layout.columns and table.format != "CSV":
            raise ValueError(
                f"it is {table.format}, and this model needs the columns of a CSV file"
            )
        # Only LIBSVM leaves out zeros; elsewhere another width means that the columns differ.
        if found != width and table.format != "LIBSVM":
            raise ValueError(
                f"it has {found} features and the training data has {width}; "
                "give both the same columns, or CSV headers to match them by"
            )
        if found > width:
            report(f"{path}: ignoring features beyond the training data's {width}", "note")
        warn(path, table.warnings)
        return table

    def scores(self, terms: Terms) -> np.ndarray:
        """For each row; NaN or infinite where the arithmetic overflows."""
        with np.errstate(all="ignore"):
            product = terms.times(self.weights).astype(float)
        return product if self.intercept is None else product + self.intercept

    def predict(self, scores: np.ndarray) -> np.ndarray:
        """Numbers, or positions among the `outcomes`."""
        if self.classes:
            return scores.argmax(1) if scores.ndim > 1 else (scores > 0).astype(int)
        with np.errstate(over="ignore"):
            return np.exp(scores) if self.loss == "poisson" else scores

    def probabilities(self, scores: np.ndarray) -> np.ndarray | None:
        """A column for each of the `outcomes`, if the loss has them."""
        if self.loss not in ("logistic", "softmax"):
            return None
        scores = scores if scores.ndim > 1 else np.column_stack([np.zeros(len(scores)), scores])
        return np.exp(scores - np.logaddexp.reduce(scores, axis=1, keepdims=True))

    def truth(self, texts: LabelTexts) -> Truth:
        """Another file's labels, as those of the training file were taken."""
        known = self.classes.values if self.classes else ()
        rows = np.flatnonzero(~texts.missing(known))
        texts = texts.take(rows)
        if self.classes is None or not len(rows):
            return Truth(rows, np.where(np.isinf(texts.amounts), np.nan, texts.amounts), texts)
        return Truth(rows, self.classes.targets(labels.parse(texts, known)), texts)

    def measure(self, scores: np.ndarray, targets: np.ndarray) -> dict[str, float | None]:
        """Accuracy for a classification, or root mean squared error for a regression."""
        predictions = self.predict(scores)
        if self.classes is None:
            with np.errstate(all="ignore"):
                return {"rmse": float(np.sqrt(np.mean((predictions - targets) ** 2)))}
        if not np.isfinite(scores).all():
            return {"accuracy": None}
        guesses = predictions if scores.ndim > 1 else 2 * predictions - 1
        return {"accuracy": float(np.mean(guesses == targets))}

    def stranger(self) -> str:
        """What is wrong with a label that has no target, for a message."""
        if self.classes is None:
            return "is not a number"
        return f"is not among the training labels ({labels.show_all(self.classes.values)})"


def read_table(path: Path, layout: Layout) -> Table:
    """Raw numbers are read in float64, to keep their digits until they are centred."""
    return readers.read(path, layout, np.dtype(np.float64 if layout.raw else np.float32))
