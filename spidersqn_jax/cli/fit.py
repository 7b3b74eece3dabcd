"""`spidersqn fit`: train one linear model."""

import argparse
import dataclasses
import time
from pathlib import Path

import jax
import numpy as np
import optax

import spidersqn_jax as sq
from spidersqn_jax import readers
from spidersqn_jax.checkpoints.trees import local_folder
from spidersqn_jax.cli import cross_validation, errors, flags, methods, output, problem, summary
from spidersqn_jax.cli.linear import findings, model_file
from spidersqn_jax.cli.linear.inputs import Terms
from spidersqn_jax.cli.linear.model import LinearModel, Truth

# The synthetic set is separable, so its loss need not have a minimum to stop at.
SYNTHETIC_TOL = 1e-4


def add_parser(commands: flags.Commands) -> None:
    """Add the command to `commands`, the result of `add_subparsers`."""
    parser = commands.add_parser(
        "fit",
        help="train a linear model on a file",
        description="Train a linear model. Without --prepare it has no intercept, and takes the "
        "columns as they are.",
    )
    parser.set_defaults(run=run)
    cross_validation.add_arguments(problem.add_arguments(parser))
    methods.add_arguments(parser)
    group = parser.add_argument_group("run")
    flags.add_stopping(group, max_passes=200, tol=None)
    add = group.add_argument
    add(
        "--seed", type=flags.seed, default=0, metavar="N", help="for batches and folds (default: 0)"
    )
    add("--checkpoint", type=Path, metavar="FOLDER", help="save progress here, and resume from it")
    group = parser.add_argument_group("results")
    add = group.add_argument
    add("--test", type=Path, metavar="FILE", help="also score the model on this file")
    add("--output", type=Path, metavar="FILE", help="write the model as .npz, for predict")
    flags.add_reporting(group)


def run(args: argparse.Namespace) -> int:
    """Check everything that can be checked, train, and report. Returns the exit status."""
    given = methods.given_settings(args, [args.method])
    if args.l1 and args.method != methods.DEFAULT:
        raise errors.UsageError(f"--l1 needs --method {methods.DEFAULT}; leave one of them out")
    cross_validation.check(args)
    if args.output:
        output.check_writable(args.output, inputs=(args.file, args.test))
    if args.checkpoint:
        local_folder(args.checkpoint)  # before the file is read
    task = problem.load(args, args.l1, args.checkpoint)
    start, rows = task.start, task.features.shape[0]
    test = _load_test(args.test, task.model(start)) if args.test else None
    method = methods.build(args.method, rows, task.smoothness, given, args.batch_size)
    methods.check_memory(method.optimizer, start.size)
    errors.warn(task.name, task.warnings)

    started, l1, choice = time.perf_counter(), args.l1, None
    tol = SYNTHETIC_TOL if args.file is None and args.tol is None else args.tol
    if args.cv:
        choice, start = cross_validation.choose(task, args, tol)
        if choice.penalty == "l1":
            l1 = choice.weights[choice.best]
        else:
            task = dataclasses.replace(task, l2=choice.weights[choice.best])
    result = sq.minimize(
        task.loss_fn,
        start,
        task.data,
        optimizer=method.optimizer,
        key=jax.random.key(args.seed),
        batch_size=method.batch_size,
        max_passes=args.max_passes,
        tol=tol,
        l1=task.on_weights(l1) if l1 else None,
        progress=args.progress,
        **({"checkpoint": args.checkpoint} if args.checkpoint else {}),
    )
    params = np.asarray(result.params)
    seconds = time.perf_counter() - started

    status, model = sq.Status(int(result.status)), task.model(params)
    scores = model.measure(model.scores(task.terms), task.targets.values)
    if test:
        test_scores = model.measure(model.scores(test[0])[test[1].rows], test[1].targets)
        scores |= {f"test_{name}": value for name, value in test_scores.items()}
    failed = status == sq.Status.NON_FINITE
    coefficients = [] if failed else findings.largest(model, task.features, params)
    report = {
        "rows": rows,
        "features": task.width,
        "sparse": not isinstance(task.features, np.ndarray),
        "positive": model.classes.positive if model.classes else None,
        "classes": model.classes.values if model.classes else None,
        "prepared": task.steps,
        "loss": model.loss,
        "l2": task.l2,
        "l1": l1,
        **({"cv": choice._asdict()} if choice else {}),
        "method": args.method,
        "settings": method.settings,
        "status": status.name,
        "message": status.message,
        "value": float(result.value),
        "grad_norm": float(result.grad_norm),
        "passes": float(result.passes),
        "seconds": seconds,
        **scores,
        "intercept": None if model.intercept is None else np.asarray(model.intercept).tolist(),
        "coefficients": [coefficient._asdict() for coefficient in coefficients],
    }
    if args.json:
        output.print_json(report)
    else:
        table = cross_validation.describe(choice) if choice else ""
        summary.print_fit(task.name, model, report, scores, coefficients, table)

    if failed:
        unwritten = f" {args.output} was not written." if args.output else ""
        errors.report(_advice(status, args, result.state) + unwritten)
        return errors.FAILED
    if status != sq.Status.CONVERGED:
        errors.report(_advice(status, args, result.state), "warning")
    elif not args.prepare and findings.wants_intercept(model, *task.data):
        errors.report("an intercept would fit this data better; --prepare adds one", "warning")
    if args.output:
        model_file.save(args.output, model)
    if choice and args.plot:
        cross_validation.plot(choice, args.plot)
    return 0


def _load_test(path: Path, model: LinearModel) -> tuple[Terms, Truth]:
    """Read a test file with the index base, columns and label mapping of the training file."""
    with readers.naming(path):
        table = model.read(path, model.layout)
        assert table.labels
        truth = model.truth(table.labels)
        if not model.layout.raw or not len(truth.rows):
            known = model.classes.values if model.classes else ()
            table.labels.refuse(table.labels.missing(known), "is a missing value; fill it in")
        strange = np.isnan(truth.targets)
        # Among many classes, a rare one may well be in the test file alone.
        if model.loss != "softmax" or strange.all():
            truth.texts.refuse(strange, f"{model.stranger()}; use the same labels in both files")
    terms = model.inputs.terms(table)
    for name, text in summary.stand_ins(table, terms):
        errors.report(f"{path}: {name}: {text}", "note")
    return terms, truth


def _advice(status: sq.Status, args: argparse.Namespace, state: optax.OptState) -> str:
    """What to try, in terms of flags."""
    remedies = {
        sq.Status.MAX_PASSES: "raise --max-passes, or set a looser --tol",
        sq.Status.STALLED: "set a looser --tol, or a larger --l2",
        sq.Status.NON_FINITE: "scale the features and labels to about 1",
    }
    advice = f"did not converge ({status.name}): {remedies[status]}."
    if status == sq.Status.STALLED:
        lines = sq.diagnose(state).splitlines()
        advice += "".join(f" {line}" for line in lines if line.startswith("Stalled"))
    if not args.prepare:
        advice += " --prepare, which scales the columns and adds an intercept, often helps."
    if args.method != methods.DEFAULT:
        rate = "a lower" if status == sq.Status.NON_FINITE else "another"
        advice += f" Or try {rate} --learning-rate, or --method {methods.DEFAULT}."
    return advice
