"""`spidersqn predict`: apply a saved model to new rows."""

import argparse
import csv
import dataclasses
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spidersqn_jax import readers
from spidersqn_jax.cli import errors, flags, output, summary
from spidersqn_jax.cli.linear import model_file
from spidersqn_jax.cli.linear.model import LinearModel
from spidersqn_jax.readers import cells
from spidersqn_jax.readers.table import Table

# A spreadsheet that splits at semicolons or tabs starts a cell after those too.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@\uff0b\uff0d\uff1d\uff20])")
_BLOCK_ROWS = 10_000


def add_parser(commands: flags.Commands) -> None:
    """Add the command to `commands`, the result of `add_subparsers`."""
    parser = commands.add_parser(
        "predict",
        help="apply a model to a file",
        description="Write a prediction for each row of FILE, as CSV. If FILE has labels, score "
        "the model against them.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="the file that 'fit --output' wrote")
    add("file", type=Path, metavar="FILE", help="new rows, with the training file's features")
    add("--output", type=Path, metavar="FILE", help="write to this file (default: standard output)")
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    flags.add_layout(parser.add_argument_group("file"))


def run(args: argparse.Namespace) -> int:
    """Predict, write and report. Returns the exit status."""
    if args.output:
        output.check_writable(args.output, inputs=(args.model, args.file))
    with readers.naming(args.model):
        model = model_file.load(args.model)
    given = flags.layout(args)
    options = {name: getattr(given, name) for name in readers.OPTIONS}
    options = {name: value for name, value in options.items() if value is not None}
    with readers.naming(args.file):
        table = model.read(args.file, dataclasses.replace(model.layout, new_rows=True, **options))
        readers.check_options(given, table)
        terms = model.inputs.terms(table)
        scores = model.scores(terms)
        _check_finite(scores, model.predict(scores))
    scored, measures = _score(model, scores, table, args.file)

    if args.output:
        with output.replacing(args.output) as file:
            file.writelines(
                text.encode("utf-8", "backslashreplace") for text in _as_csv(model, scores)
            )
    elif not args.json:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.writelines(_as_csv(model, scores))
    if args.json:
        by_name = lambda counts: {str(table.layout.feature_name(i)): n for i, n in counts.items()}
        counts = {"gaps": by_name(terms.gaps), "unseen": by_name(terms.unseen)}
        output.print_json({"rows": len(scores), **counts, "scored": scored, **measures})
        return 0
    lines = [
        ("data", f"{args.file}: {len(scores):,} rows"),
        *summary.stand_ins(table, terms),
        ("labels", _describe_labels(table, scored)),
        *summary.measures(measures),
        ("predictions", str(args.output or "")),
    ]
    summary.print_lines(lines, sys.stdout if args.output else sys.stderr)
    return 0


def _check_finite(scores: np.ndarray, predictions: np.ndarray) -> None:
    finite = np.isfinite(np.column_stack([scores, predictions])).all(1)
    if not finite.all():
        raise ValueError(
            f"the prediction for row {finite.argmin() + 1} of the data overflows; its numbers are "
            "far beyond those of the training file"
        )


def _score(
    model: LinearModel, scores: np.ndarray, table: Table, path: Path
) -> tuple[int, dict[str, float | None]]:
    """How many rows have a label, and the score on those. Bad labels cost no predictions."""
    if table.labels is None:
        return 0, {}
    examples = np.delete(np.arange(len(scores)), table.totals)
    rows, targets, texts = model.truth(table.labels.take(examples))
    strange = np.isnan(targets)
    counted = np.full(len(rows), not strange.all()) if model.classes else ~strange
    if strange.any():
        fate = "count as wrong" if counted.all() else "are not scored"
        fault = texts.fault(int(strange.argmax()), model.stranger())
        errors.report(f"{path}: {fault}; such rows {fate} ({strange.sum():,} in all)", "warning")
    if not counted.any():
        return 0, {}
    return int(counted.sum()), model.measure(scores[examples[rows[counted]]], targets[counted])


def _describe_labels(table: Table, scored: int) -> str:
    if table.labels is None or not scored:
        return "none to score against"
    column = table.labels.column
    return f"{scored:,} scored" + ("" if column is None else f" (column {column!r})")


def _as_csv(model: LinearModel, scores: np.ndarray) -> Iterator[str]:
    """Blocks of lines with the prediction, and then any probability of each class."""
    outcomes = np.array([_as_text(outcome) for outcome in model.outcomes], object)
    header = ["prediction"]
    if model.probabilities(scores[:1]) is not None:
        header += [_as_text(f"probability_{outcome}") for outcome in model.outcomes]
    for start in range(0, len(scores), _BLOCK_ROWS):
        block, text = scores[start : start + _BLOCK_ROWS], io.StringIO()
        predictions, chances = model.predict(block), model.probabilities(block)
        columns = [outcomes[predictions] if model.classes else predictions.tolist()]
        columns += [] if chances is None else [[f"{p:.8g}" for p in x] for x in chances.T.tolist()]
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([header] * (start == 0) + list(zip(*columns, strict=True)))
        yield text.getvalue()


def _as_text(label: str) -> str:
    """With an apostrophe where a spreadsheet would see a formula, as it does not in '-1' or '+'."""
    return label if label in ("+", "-") or cells.is_number(label) else _FORMULA.sub(r"\1'", label)
