"""What `fit` and `predict` print for a person to read."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TextIO

import numpy as np

from spidersqn_jax.cli.linear.findings import Coefficient
from spidersqn_jax.cli.linear.inputs import GAP, Terms
from spidersqn_jax.cli.linear.model import LinearModel
from spidersqn_jax.cli.output import Json
from spidersqn_jax.readers.labels import show, show_all
from spidersqn_jax.readers.table import Table
from spidersqn_jax.readers.text import quote

_MARGIN = 15

Lines = list[tuple[str, str]]


def print_fit(
    name: str,
    model: LinearModel,
    report: Mapping[str, Json],
    scores: Mapping[str, float | None],
    coefficients: Sequence[Coefficient],
    cross_validation: str,
) -> None:
    """The `report` of a fit to the file `name`."""
    kept = "sparse" if report["sparse"] else "dense"
    settings = [f"{key}={value:.6g}" for key, value in report["settings"].items()]
    penalties = [f"{key}={report[key]:.3g}" for key in ("l2", "l1") if report[key]]
    width = max(shutil.get_terminal_size((100, 0)).columns - _MARGIN, 40)
    wrap = lambda step: "\n".join(textwrap.wrap(step, width, subsequent_indent="  "))
    lines = [
        ("data", f"{name}: {report['rows']:,} rows, {report['features']:,} features, {kept}"),
        ("labels", _labels(model)),
        ("prepared", "\n".join(map(wrap, report["prepared"]))),
        ("validation", cross_validation),
        ("method", ", ".join([report["method"], *settings])),
        (
            "status",
            f"{report['status']} after {report['passes']:.1f} passes, "
            f"{report['seconds']:.1f} s with compilation",
        ),
        ("loss", f"{report['value']:.6g} ({', '.join([model.loss, *penalties])})"),
        ("gradient norm", f"{report['grad_norm']:.2e}"),
        *measures(scores),
        ("intercept", _intercept(model)),
        ("coefficients", _coefficients(coefficients)),
    ]
    print_lines(lines, sys.stdout)


def measures(scores: Mapping[str, float | None]) -> Lines:
    """Accuracies or errors."""
    form = lambda name, value: format(value, ".2%" if "accuracy" in name else ".6g")
    return [
        (name.replace("_", " "), "undefined" if value is None else form(name, value))
        for name, value in scores.items()
    ]


def stand_ins(table: Table, terms: Terms) -> Lines:
    """How many cells were gaps or unseen words, and in which columns."""

    def total(counts: dict[int, int], fate: str) -> str:
        columns = ", ".join(f"{table.title(i)} ({n:,})" for i, n in list(counts.items())[:20])
        return f"{sum(counts.values()):,} {fate}: {columns}{', ...' * (len(counts) > 20)}"

    kinds = {
        "gaps": (terms.gaps, "filled as in training"),
        "unseen": (terms.unseen, "in categories that training lacked, and given no weight"),
    }
    return [(name, total(counts, fate)) for name, (counts, fate) in kinds.items() if counts]


def print_lines(lines: Iterable[tuple[str, str]], file: TextIO) -> None:
    """Each text that is not empty, beside its name."""
    indent = lambda text: text.replace("\n", "\n" + " " * _MARGIN)
    summary = "\n".join(f"{name:<{_MARGIN}}{indent(text)}" for name, text in lines if text)
    # A label or file name that the terminal cannot show must not cost the user the result.
    encoding = file.encoding or "utf-8"
    print(summary.encode(encoding, "backslashreplace").decode(encoding), file=file)


def _labels(model: LinearModel) -> str:
    classes, known = model.classes, model.layout.columns
    if classes is None:
        text = "real-valued (regression)"
    elif classes.positive is None:
        text = f"{len(classes.values):,} classes: {show_all(classes.values)}"
    else:
        text = f"+1 is {show(classes.positive)}; -1 is {show_all(classes.negatives)}"
    if known is None or known.label is None:
        return text
    return f"{text} (column {known.name(known.label) or known.label!r})"


def _intercept(model: LinearModel) -> str:
    if model.intercept is None:
        return "none; --prepare adds one"
    if np.ndim(model.intercept) == 0:
        return f"{model.intercept:.6g}"
    parts = [
        f"{x:.6g} for {quote(c)}" for x, c in zip(model.intercept, model.outcomes, strict=True)
    ]
    return ", ".join(parts[:8]) + ", ..." * (len(parts) > 8)


def _coefficients(coefficients: Sequence[Coefficient]) -> str:
    lines = []
    for column, category, label, value in coefficients:
        term = quote(column) if isinstance(column, str) else f"column {column}"
        if category is not None:
            term += " is missing" if category == GAP else f" is {quote(category)}"
        lines.append(f"{value:>12.6g}  {term}" + ("" if label is None else f", for {quote(label)}"))
    heading = "those with the most effect, in the file's units"
    return "\n".join([heading, *lines]) if lines else ""
