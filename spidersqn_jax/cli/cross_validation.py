"""`spidersqn fit --cv`: the weight of a penalty, chosen by cross-validation."""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spidersqn_jax as sq
from spidersqn_jax.cli import flags, methods, output, plots
from spidersqn_jax.cli.errors import UsageError
from spidersqn_jax.cli.linear import objective, preparation
from spidersqn_jax.cli.problem import Problem
from spidersqn_jax.problem.loss import LossFn

AUTO = "auto"
WEIGHTS = 20
# The L2 weights fall from the loss's greatest curvature to this share of what one row adds to it.
LEAST_L2 = 0.01


class Choice(NamedTuple):
    """Each list has an entry for each weight."""

    penalty: str  # "l1" or "l2"
    folds: int
    weights: list[float]
    scores: list[float]  # the loss on held-out rows, without a penalty
    errors: list[float]  # the standard error of that mean over the folds
    statuses: list[str]
    best: int
    passes: float


def add_arguments(group: flags.Group) -> None:
    """Add `--l1`, `--cv` and `--plot`."""
    group.add_argument(
        "--l1",
        type=lambda text: text if text == AUTO else flags.penalty(text),
        metavar="W",
        help="penalise W x the weights' sum of sizes; this or --l2 replaces the default penalty",
    )
    group.add_argument(
        "--cv",
        type=flags.folds,
        metavar="K",
        help="choose --l2, or with --l1 auto that weight, by cross-validation on K folds",
    )
    group.add_argument("--plot", type=Path, metavar="FILE", help="draw the scores of --cv")


def check(args: argparse.Namespace) -> None:
    """Refuse flags that do not go together, before any work."""
    if not args.cv:
        if args.l1 == AUTO or args.plot:
            raise UsageError(
                f"{'--plot' if args.plot else '--l1 auto'} needs --cv K, such as --cv 5"
            )
        return
    if args.l2 is not None and args.l1 != AUTO:
        raise UsageError("--cv chooses --l2; leave one of them out, or give --l1 auto")
    if args.method != methods.DEFAULT:
        raise UsageError(f"--cv needs --method {methods.DEFAULT}; leave one of them out")
    if args.plot:
        plots.check_path(args.plot)
        plots.check_available()
        output.check_writable(args.plot, inputs=(args.file, args.test))


def choose(task: Problem, args: argparse.Namespace, tol: float | None) -> tuple[Choice, np.ndarray]:
    """Also gives the params of the best weight, on all the rows."""
    labels, ones = _folds(task, args.cv, args.seed), task.on_weights(1)
    (loss, score), data = _losses(task, labels), (*task.data, labels)
    if args.l1 == AUTO:
        settings = sq.penalty_grid(loss, task.start, data, args=(task.l2,), l1=ones, count=WEIGHTS)
        weights = [float(setting["l1"].max()) for setting in settings]
    else:
        most = dataclasses.replace(task, l2=0).smoothness
        weights = np.geomspace(most, LEAST_L2 * most / len(labels), WEIGHTS).tolist()
        settings = [{"args": (x,), "l1": args.l1 * ones if args.l1 else None} for x in weights]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No setting has converged")  # the error below says so
        fits = sq.sweep(
            loss,
            task.start,
            data,
            settings,
            folds=labels,
            score=score,
            key=jax.random.key(args.seed),
            tol=tol,
            max_passes=args.max_passes,
            progress=args.progress,
        )
    scores = np.asarray(fits.scores, float)
    statuses = [sq.Status(x).name for x in fits.status.tolist()]
    if fits.best is None:
        raise ValueError(
            f"no weight converged on all folds ({', '.join(dict.fromkeys(statuses))}); raise "
            "--max-passes, set a looser --tol, or scale the columns with --prepare"
        )
    means, errors = scores.mean(1).tolist(), (scores.std(1, ddof=1) / args.cv**0.5).tolist()
    penalty, params = "l1" if args.l1 == AUTO else "l2", np.asarray(fits.params)[fits.best]
    found = Choice(
        penalty, args.cv, weights, means, errors, statuses, fits.best, float(fits.passes)
    )
    return found, params


def describe(choice: Choice) -> str:
    """A line for each weight."""
    lines = [f"{choice.folds} folds; the loss on held-out rows, with its standard error"]
    for index, (weight, score, error, status) in enumerate(zip(*choice[2:6], strict=True)):
        remark = "best" if index == choice.best else "" if status == "CONVERGED" else status
        lines.append(
            f"{choice.penalty}={weight:<10.3g}{score:>12.6g}  ({error:.2g})  {remark}".rstrip()
        )
    return "\n".join(lines)


def plot(choice: Choice, path: Path) -> None:
    """The scores of the weights that converged."""
    figure, [[axes]] = plots.panels(1, 1)
    weights, scores, errors = np.array(choice[2:5])[:, np.equal(choice.statuses, "CONVERGED")]
    axes.plot(weights, scores, marker="o", markersize=4, label=f"mean of {choice.folds} folds")
    axes.fill_between(weights, scores - errors, scores + errors, alpha=0.15, linewidth=0)
    best = choice.weights[choice.best]
    axes.axvline(best, color="black", linestyle=":", label=f"best: {best:.3g}")
    axes.set(xscale="log", xlabel=f"--{choice.penalty}", ylabel="loss on held-out rows")
    plots.save(figure, path)


def _folds(task: Problem, count: int, seed: int) -> np.ndarray:
    """Random ones, which share each class evenly."""
    values = task.targets.values
    if count > len(values):
        raise ValueError(f"--cv {count} needs as many rows, and there are {len(values):,}")
    order = np.random.default_rng(seed).permutation(len(values))
    if task.targets.classes:
        order = order[np.argsort(values[order], kind="stable")]
    return (np.argsort(order) % count).astype(np.int32)


def _losses(task: Problem, labels: np.ndarray) -> tuple[LossFn, LossFn]:
    """With and without a weight for L2. A batch has the features, the targets and their folds.

    Of all that `--prepare` learns from the targets, only their unit changes a minimum. So each
    fold has one from its own rows, as a multiple of the task's.
    """
    bare, ones = objective.without_penalty(task.targets.loss), task.on_weights(1)
    penalty = lambda params, l2: l2 * jnp.sum(ones * jnp.square(params))
    if task.unit is None:
        score = lambda params, batch: bare(params, batch[:2])
        return lambda params, batch, l2: score(params, batch) + penalty(params, l2), score
    count, values = labels.max() + 1, task.targets.values
    units = [preparation.typical_deviation(values[labels != k]) for k in range(count)]
    shares = jnp.array([*units, task.unit]) / task.unit

    def loss(params: jax.Array, batch: tuple[jax.Array, ...], l2: jax.Array) -> jax.Array:
        features, targets, folds = batch
        held_out = jnp.argmin(jax.nn.one_hot(folds, count + 1).sum(0))  # the last has no rows
        return bare(params, (features, targets / shares[held_out])) + penalty(params, l2)

    return loss, lambda params, batch: bare(params, (batch[0], batch[1] / shares[batch[2]]))
