"""`spidersqn fit`: train one linear model."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import spidersqn_jax as sq
from spidersqn_jax.cli import errors, flags, methods, output, problem
from spidersqn_jax.readers.labels import show, show_all

FORMAT_VERSION = 1

# The synthetic set is separable, so its loss need not have a minimum to stop at.
SYNTHETIC_TOL = 1e-4


def add_parser(commands: flags.Commands) -> None:
    """Add the command to `commands`, the result of `add_subparsers`."""
    parser = commands.add_parser(
        "fit",
        help="train a linear model on a file",
        description="Train a linear model, without an intercept, from zero weights.",
    )
    parser.set_defaults(run=run)
    problem.add_arguments(parser)
    methods.add_arguments(parser)
    group = parser.add_argument_group("run")
    flags.add_stopping(group, max_passes=200, tol=None)
    add = group.add_argument
    add("--seed", type=flags.seed, default=0, metavar="N", help="for the batches (default: 0)")
    add("--checkpoint", type=Path, metavar="FOLDER", help="save progress here, and resume from it")
    group = parser.add_argument_group("results")
    add = group.add_argument
    add("--test", type=Path, metavar="FILE", help="also score the model on this file")
    add("--output", type=Path, metavar="FILE", help="write the weights as .npz")
    flags.add_reporting(group)


def run(args: argparse.Namespace) -> int:
    """Check everything that can be checked, train, and report. Returns the exit status."""
    given = methods.given_settings(args, [args.method])
    if args.output:
        output.check_writable(args.output, inputs=(args.file, args.test))
    task = problem.load(args)
    test = problem.load_test(args.test, task) if args.test else None
    rows, width = task.data[0].shape
    smoothness = problem.smoothness(task.data[0], args.loss)
    method = methods.build(args.method, rows, smoothness, given, args.batch_size)
    methods.check_memory(method.optimizer, width)

    started = time.perf_counter()
    result = sq.minimize(
        problem.LOSSES[args.loss],
        np.zeros(width, np.float32),
        task.data,
        optimizer=method.optimizer,
        key=jax.random.key(args.seed),
        batch_size=method.batch_size,
        max_passes=args.max_passes,
        tol=SYNTHETIC_TOL if args.file is None and args.tol is None else args.tol,
        progress=args.progress,
        **({"checkpoint": args.checkpoint} if args.checkpoint else {}),
    )
    weights = np.asarray(result.params)
    seconds = time.perf_counter() - started

    status = sq.Status(int(result.status))
    scores = problem.score(weights, task.data, task.classes)
    if test:
        test_scores = problem.score(weights, test, task.classes)
        scores |= {f"test_{name}": value for name, value in test_scores.items()}
    report = {
        "rows": rows,
        "features": width,
        "sparse": not isinstance(task.data[0], np.ndarray),
        "positive": task.classes.positive if task.classes else None,
        "loss": args.loss,
        "method": args.method,
        "settings": method.settings,
        "status": status.name,
        "message": status.message,
        "value": float(result.value),
        "grad_norm": float(result.grad_norm),
        "passes": float(result.passes),
        "seconds": seconds,
        **scores,
    }
    if args.json:
        output.print_json(report)
    else:
        _print_summary(report, scores, task)

    if status == sq.Status.NON_FINITE:
        unwritten = f" {args.output} was not written." if args.output else ""
        errors.report(_advice(status, args.method, result.state) + unwritten)
        return errors.FAILED
    if status != sq.Status.CONVERGED:
        errors.report(_advice(status, args.method, result.state), "warning")
    if args.output:
        _save(args.output, weights, task, args.loss)
    return 0


def _advice(status: sq.Status, method: str, state: optax.OptState) -> str:
    """What to try, in terms of flags."""
    remedies = {
        sq.Status.MAX_PASSES: "raise --max-passes, or set a looser --tol",
        sq.Status.STALLED: "set a looser --tol, or centre and scale the features",
        sq.Status.NON_FINITE: "scale the features and labels to about 1",
    }
    advice = f"did not converge ({status.name}): {remedies[status]}."
    if status == sq.Status.STALLED:
        lines = sq.diagnose(state).splitlines()
        advice += "".join(f" {line}" for line in lines if line.startswith("Stalled"))
    if method != methods.DEFAULT:
        rate = "a lower" if status == sq.Status.NON_FINITE else "another"
        advice += f" Or try {rate} --learning-rate, or --method {methods.DEFAULT}."
    return advice


def _print_summary(
    report: dict[str, output.Json], scores: dict[str, float | None], task: problem.Problem
) -> None:
    kept = "sparse" if report["sparse"] else "dense"
    labels = "real-valued (regression)"
    if task.classes:
        labels = f"+1 is {show(task.classes.positive)}; -1 is {show_all(task.classes.negatives)}"
    if task.layout.label is not None:
        labels += f" (column {task.layout.label!r})"
    settings = [f"{name}={value:.6g}" for name, value in report["settings"].items()]
    lines = {
        "data": f"{task.name}: {report['rows']:,} rows, {report['features']:,} features, {kept}",
        "labels": labels,
        "method": ", ".join([report["method"], *settings]),
        "status": f"{report['status']} after {report['passes']:.1f} passes, "
        f"{report['seconds']:.1f} s with compilation",
        "loss": f"{report['value']:.6g} ({report['loss']})",
        "gradient norm": f"{report['grad_norm']:.2e}",
    }
    for name, value in scores.items():
        form = ".2%" if task.classes else ".6g"
        lines[name.replace("_", " ")] = "undefined" if value is None else format(value, form)
    summary = "\n".join(f"{name:<15}{text}" for name, text in lines.items())
    # A label or file name that the terminal cannot show must not cost the user the result.
    encoding = sys.stdout.encoding or "utf-8"
    print(summary.encode(encoding, "backslashreplace").decode(encoding))


def _save(path: Path, weights: np.ndarray, task: problem.Problem, loss: str) -> None:
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "weights": weights, "loss": loss}
    if task.classes:
        arrays |= {"positive": task.classes.positive, "negatives": task.classes.negatives}
    if task.layout.zero_based is not None:
        arrays["zero_based"] = task.layout.zero_based
    if task.layout.columns:
        arrays["columns"] = task.layout.columns
    with output.replacing(path) as file:
        np.savez(file, **arrays)
