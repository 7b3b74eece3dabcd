"""`spidersqn reproduce`: the paper's study."""

import argparse
import functools
import itertools
from pathlib import Path

from spidersqn_jax.cli import errors, flags, output, plots, runs
from spidersqn_jax.cli.methods import ONLINE
from spidersqn_jax.cli.study import cells, setup, store, stream, summary
from spidersqn_jax.cli.study.setup import LOSSES

FULL = tuple(name for name in setup.DATA_SETS if name != setup.SMALL)
METHODS = (*setup.PAPER_METHODS, setup.AUTO)


def add_parser(commands: flags.Commands) -> None:
    """Add the command to `commands`, the result of `add_subparsers`."""
    parser = commands.add_parser(
        "reproduce",
        help="run the paper's experiments and check its claims",
        description="Run the paper's methods at its settings and at their best, and check its "
        "claims. Finished cells are kept, so the same command goes on after an interruption.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "--data", type=Path, metavar="FOLDER", help="the data sets (default: a small synthetic one)"
    )
    add(
        "--output",
        type=Path,
        default=Path("spidersqn-results"),
        metavar="FOLDER",
        help="for the report, figures and finished cells (default: spidersqn-results)",
    )
    flags.add_subset(parser, "--datasets", FULL)
    flags.add_subset(parser, "--losses", tuple(LOSSES))
    flags.add_subset(parser, "--methods", (*METHODS, *ONLINE))
    add("--seeds", type=flags.count, default=3, metavar="N", help="runs per setting (default: 3)")
    add("--max-passes", type=flags.positive, metavar="X", help="budget (default: by data set)")
    flags.add_reporting(parser)


def run(args: argparse.Namespace) -> int:
    """Run the cells that are not yet kept, and report on all. Returns the exit status."""
    files, missing = _find_data(args.data, args.datasets)
    methods = {name: _methods_for(name, args.methods) for name in files}
    if not any(methods.values()):
        raise errors.UsageError(
            f"the online methods run on --datasets {setup.STREAM}, and the others on the rest"
        )
    plots.check_available()
    (args.output / "cells").mkdir(parents=True, exist_ok=True)
    output.check_writable(args.output / "report.md")

    study = _run_cells(args, files, methods)
    report = summary.as_markdown(study, missing)
    with output.replacing(args.output / "report.md") as file:
        file.write(report.encode())
    summary.save_figures(study, args.output)
    if args.json:
        output.print_json(summary.as_json(study) | {"missing": missing})
    else:
        print(report, end="")
    errors.report(f"the report and figures are in {args.output}", "note")
    return 0


def _run_cells(
    args: argparse.Namespace, files: dict[str, Path | None], methods: dict[str, list[str]]
) -> summary.Study:
    losses = args.losses or tuple(LOSSES)
    total = len(losses) * sum(map(len, methods.values()))
    study: summary.Study = {}
    with output.progress_bar(total, "cell", args.progress) as bar:
        for name, path in files.items():
            data = functools.cache(lambda: runs.on_device(setup.load(name, path)))
            budget = args.max_passes or setup.DATA_SETS[name].max_passes
            source = store.fingerprint(path) if path else None
            conditions = setup.DATA_SETS[name], source, args.seeds, float(budget)
            for method, loss in itertools.product(methods[name], losses):
                bar.set_description(f"{name} {loss} {method}")
                kept = store.place(args.output / "cells", f"{name}-{loss}-{method}", conditions)
                cell = store.read(kept)
                if cell is None:
                    if name == setup.STREAM:
                        cell = stream.run(data(), loss, method, args.seeds)
                    else:
                        cell = cells.run(name, data(), loss, method, args.seeds, budget)
                    store.write(kept, cell)
                study.setdefault((name, loss), {})[method] = cell
                bar.update()
    return study


def _methods_for(name: str, wanted: list[str] | None) -> list[str]:
    suited = ONLINE if name == setup.STREAM else METHODS
    return [method for method in suited if wanted is None or method in wanted]


def _find_data(
    folder: Path | None, wanted: list[str] | None
) -> tuple[dict[str, Path | None], list[str]]:
    """The file of each data set to run (`None` to generate it), and the names without a file."""
    if folder is None and wanted is None:
        return {setup.SMALL: None}, []
    names = wanted or FULL
    stored = [name for name in names if setup.DATA_SETS[name].shape is None]
    if folder is None and stored:
        raise errors.UsageError(f"{', '.join(stored)} must be read from --data FOLDER")
    if folder is not None and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give --data the folder of the data sets")
    found = {name: setup.find(name, folder) for name in stored if folder}
    missing = [name for name in stored if found[name] is None]
    if stored and missing == stored:
        raise ValueError(
            f"{folder} has no file whose name begins with {', '.join(missing)}; "
            "put the data sets there, or leave out --data for a small synthetic study"
        )
    for name in missing:
        errors.report(f"skipping {name}: {folder} has no file named {name}*", "warning")
    return {name: found.get(name) for name in names if name not in missing}, missing
