"""Finished cells on disk, so that an interrupted study goes on where it stopped."""

import hashlib
import importlib.metadata
import json
from pathlib import Path

from spidersqn_jax.cli import errors, output
from spidersqn_jax.cli.runs import Run
from spidersqn_jax.cli.study.cells import Cell


def fingerprint(path: Path) -> str:
    """A digest of a data file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def place(folder: Path, label: str, *conditions: object) -> Path:
    """The file of a cell. Other `conditions`, or another release, give another file."""
    described = repr((importlib.metadata.version("spidersqn-jax"), conditions))
    return folder / f"{label}-{hashlib.sha256(described.encode()).hexdigest()[:12]}.json"


def write(path: Path, cell: Cell) -> None:
    runs = {key: [run._asdict() for run in runs] for key, runs in cell.runs.items()}
    with output.replacing(path) as file:
        file.write(json.dumps(cell._asdict() | {"runs": runs}).encode())


def read(path: Path) -> Cell | None:
    """The cell, or `None` if it has to be run."""
    try:
        kept = json.loads(path.read_bytes())
        runs = {key: [Run(**run) for run in runs] for key, runs in kept["runs"].items()}
        return Cell(**kept | {"runs": runs})
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError):
        errors.report(f"{path} is damaged; running that cell again", "note")
        return None
