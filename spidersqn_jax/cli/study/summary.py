"""A study's cells as tables, JSON and figures."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spidersqn_jax.cli import output, plots, runs
from spidersqn_jax.cli.runs import Run
from spidersqn_jax.cli.study import setup
from spidersqn_jax.cli.study.cells import Cell
from spidersqn_jax.cli.study.claims import CLAIMS, Claim

# The cells of each data set and loss, by method.
Study = dict[tuple[str, str], dict[str, Cell]]


def as_markdown(study: Study, missing: list[str]) -> str:
    """The claims, then for each setting a table of the median gaps."""
    parts = [f"Skipped, for want of a file: {', '.join(missing)}."] if missing else []
    claims = [
        [claim.text, ", ".join(claim.losses), *("{} of {}".format(*x) for x in counts.values())]
        for claim, counts in _claims(study)
    ]
    if claims:
        header = ["The paper's claim", "Losses", *setup.TITLES.values()]
        parts += ["## Problems on which each claim holds", output.table(header, claims)]
    parts.append("Below, a * marks each seed that diverged; its gap is that of its best point.")
    for prefix, part in _split(study).items():
        for setting, title in setup.TITLES.items():
            if methods := _methods(part, setting):
                rows = [[" ".join(key), *_gap_row(cells, setting)] for key, cells in part.items()]
                heading = f"## Median {prefix}loss gap: {title}"
                parts += [heading, output.table(["Problem", *methods], rows)]
        if methods := [name for name in _methods(part, "tuned") if name != setup.AUTO]:
            rows = [
                [" ".join(key), *(_show(cells[name].settings["tuned"]) for name in methods)]
                for key, cells in part.items()
            ]
            heading = f"## Best {prefix}learning rate and delta"
            parts += [heading, output.table(["Problem", *methods], rows)]
    return "\n\n".join(parts) + "\n"


def as_json(study: Study) -> dict[str, object]:
    """The figures of `as_markdown`, unrounded."""
    results = [
        {
            "dataset": name,
            "loss": loss,
            "method": method,
            "setting": setting,
            **cells[method].settings[setting],
            "gap": gap,
            "values": [run.value for run in cells[method].runs[setting]],
            "diverged": sum(run.diverged for run in cells[method].runs[setting]),
        }
        for (name, loss), cells in study.items()
        for setting in setup.TITLES
        for method, gap in _gaps(cells, setting).items()
    ]
    claims = [
        {"claim": claim.text, "setting": setting, "holds": holds, "of": total}
        for claim, counts in _claims(study)
        for setting, (holds, total) in counts.items()
    ]
    return {"results": results, "claims": claims}


def save_figures(study: Study, folder: Path) -> None:
    """Save the loss gaps at each setting, with a row per data set and a column per loss."""
    for prefix, part in _split(study).items():
        for setting in setup.TITLES:
            if _methods(part, setting):
                unit = "batches" if prefix else "passes over the data"
                _plot(part, setting, unit, folder / f"{prefix.replace(' ', '_')}{setting}.png")


def _split(study: Study) -> dict[str, Study]:
    """The finite sums and the stream, whose methods differ, by the word for their titles."""
    parts: dict[str, Study] = {}
    for key, cells in study.items():
        parts.setdefault("online " if key[0] == setup.STREAM else "", {})[key] = cells
    return parts


def _plot(study: Study, setting: str, unit: str, path: Path) -> None:
    columns = len({loss for _, loss in study})
    figure, grid = plots.panels(len(study) // columns, columns, size=(3.3, 2.2))
    for axes, (key, cells) in zip(grid.flat, study.items(), strict=True):
        best = _lowest(cells)
        curves = {
            method: [(run, runs.gaps(run, best)) for run in seeds]
            for method, seeds in _runs(cells, setting).items()
        }
        plots.against_passes(axes, curves)
        axes.set_title(", ".join(key), fontsize="medium")
    for axes in grid[-1]:
        axes.set_xlabel(unit)
    for axes in grid[:, 0]:
        axes.set_ylabel("loss gap")
    figure.suptitle(f"Median and range of the seeds: {setup.TITLES[setting]}")
    plots.save(figure, path)


def _claims(study: Study) -> Iterator[tuple[Claim, dict[str, tuple[int, int]]]]:
    """Each claim that was tested, with the problems where it held and their total, by setting."""
    for claim in CLAIMS:
        counts = {}
        for setting in setup.TITLES:
            found = [claim.holds(loss, _gaps(cells, setting)) for (_, loss), cells in study.items()]
            counts[setting] = found.count(True), len(found) - found.count(None)
        if any(total for _, total in counts.values()):
            yield claim, counts


def _runs(cells: dict[str, Cell], setting: str) -> dict[str, list[Run]]:
    return {method: cell.runs[setting] for method, cell in cells.items() if setting in cell.runs}


def _methods(study: Study, setting: str) -> list[str]:
    return list(_runs(next(iter(study.values())), setting))


def _lowest(cells: dict[str, Cell]) -> float:
    return float(np.fmin.reduce([cell.lowest for cell in cells.values()]))


def _gaps(cells: dict[str, Cell], setting: str) -> dict[str, float]:
    return {
        method: float(np.median([runs.gap(run, _lowest(cells)) for run in seeds]))
        for method, seeds in _runs(cells, setting).items()
    }


def _gap_row(cells: dict[str, Cell], setting: str) -> list[str]:
    return [
        f"{gap:.1e} {'*' * sum(run.diverged for run in cells[method].runs[setting])}".strip()
        for method, gap in _gaps(cells, setting).items()
    ]


def _show(setting: setup.Setting) -> str:
    return ", ".join(f"{value:g}" for value in setting.values())
