"""`spidersqn compare`: several methods on one problem."""

import argparse
from pathlib import Path

import numpy as np

import spidersqn_jax as sq
from spidersqn_jax.cli import errors, flags, methods, output, plots, problem, runs
from spidersqn_jax.cli.runs import Run

DEFAULT_METHODS = (methods.DEFAULT, "spider_sqn_med", "spider_boost", "adam", "lbfgs")


def add_parser(commands: flags.Commands) -> None:
    """Add the command to `commands`, the result of `add_subparsers`."""
    parser = commands.add_parser(
        "compare",
        help="run several methods on a file, and plot them",
        description="Run several methods from zero weights, each on several seeds. A "
        "hyperparameter goes to every chosen method that takes it.",
    )
    parser.set_defaults(run=run)
    problem.add_arguments(parser)
    group = parser.add_argument_group("methods")
    flags.add_subset(group, "--methods", (*methods.NAMES, *methods.PEERS), DEFAULT_METHODS)
    methods.add_hyperparameters(group)
    group = parser.add_argument_group("run")
    flags.add_stopping(group, max_passes=100, tol=1e-4)
    group.add_argument(
        "--seeds", type=flags.count, default=3, metavar="N", help="runs per method (default: 3)"
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--plot",
        type=Path,
        default=Path("spidersqn-compare.png"),
        metavar="FILE",
        help=".png, .pdf or .svg (default: spidersqn-compare.png)",
    )
    group.add_argument(
        "--no-plot", dest="plot", action="store_const", const=None, help="write no plot"
    )
    flags.add_reporting(group)


def run(args: argparse.Namespace) -> int:
    """Check everything that can be checked, run each method, and report."""
    given = methods.given_settings(args, args.methods)
    if args.plot:
        plots.check_available()
        plots.check_path(args.plot)
        output.check_writable(args.plot, inputs=(args.file,))
    task = problem.load(args)
    rows, width, loss = task.features.shape[0], task.width, task.targets.loss
    start, smoothness = task.start, task.smoothness
    chosen = {x: methods.build(x, rows, smoothness, given, args.batch_size) for x in args.methods}
    for method in chosen.values():
        methods.check_memory(method.optimizer, start.size, copies=args.seeds)
    errors.warn(task.name, task.warnings)

    loss_fn, data = task.loss_fn, runs.on_device(task.data)
    results = {}
    with output.progress_bar(len(chosen), "method", args.progress) as bar:
        for name, method in chosen.items():
            bar.set_description(name)
            settings = tuple(method.settings.items())
            job = runs.Job(methods.factory(name), settings, method.batch_size, args.max_passes)
            results[name] = runs.run_lanes(job, loss_fn, start, data, args.tol, range(args.seeds))
            bar.update()

    best = runs.lowest(run for seeds in results.values() for run in seeds)
    summaries = [
        {"method": name, "settings": chosen[name].settings, **_summarize(seeds, best)}
        for name, seeds in results.items()
    ]
    if args.json:
        shape = {"rows": rows, "features": width}
        output.print_json(shape | {"loss": loss, "best_value": best, "methods": summaries})
    else:
        print(f"{rows:,} rows, {width:,} features, {loss} loss; medians of {args.seeds} seeds")
        print(_table(summaries))
    if np.isnan(best):
        raise ValueError("the loss is not finite at zero; scale the features and labels to about 1")
    if args.plot:
        _plot(results, best, loss, args.plot)
        errors.report(f"the plot is in {args.plot}", "note")
    return 0


def _summarize(seeds: list[Run], best: float) -> dict[str, output.Json]:
    return {
        "converged": sum(run.status == sq.Status.CONVERGED.name for run in seeds),
        "diverged": sum(run.diverged for run in seeds),
        "passes": float(np.median([run.passes for run in seeds])),
        "value": float(np.median([run.value for run in seeds])),
        "gap": float(np.median([run.value - best for run in seeds])),
        "grad_norm": float(np.median([run.grad_norm for run in seeds])),
        "runs": [run._asdict() for run in seeds],
    }


def _table(summaries: list[dict[str, output.Json]]) -> str:
    header = ["method", "converged", "diverged", "passes", "loss", "gap", "gradient norm"]
    rows = [
        [
            x["method"],
            *(f"{x[count]}/{len(x['runs'])}" for count in ("converged", "diverged")),
            f"{x['passes']:.1f}",
            f"{x['value']:.6g}",
            f"{x['gap']:.1e}",
            f"{x['grad_norm']:.1e}",
        ]
        for x in summaries
    ]
    return output.table(header, rows)


def _plot(results: dict[str, list[Run]], best: float, loss: str, path: Path) -> None:
    figure, grid = plots.panels(1, 2)
    measures = {
        "loss gap": lambda run: runs.gaps(run, best),
        "gradient norm": lambda run: run.history["grad_norm"],
    }
    for axes, (label, measure) in zip(grid.flat, measures.items(), strict=True):
        curves = {name: [(run, measure(run)) for run in seeds] for name, seeds in results.items()}
        plots.against_passes(axes, curves)
        axes.set(xlabel="passes over the data", ylabel=label)
    figure.suptitle(f"Median and range of the seeds: {loss} loss")
    plots.save(figure, path)
