"""Results that leave a command: tables, strict JSON, and files that appear whole or not at all."""

import contextlib
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from spidersqn_jax.checkpoints.identity import Json
from spidersqn_jax.drivers.progress import Bar
from spidersqn_jax.extras import require


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns that are also Markdown."""
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def progress_bar(total: int, unit: str, shown: bool) -> Bar:
    """A tqdm bar on standard error."""
    return require("tqdm", "cli").tqdm(total=total, unit=unit, disable=not shown)


def print_json(result: dict[str, Json]) -> None:
    """Print one JSON object, with `null` for NaN and infinity, which JSON does not have."""
    print(json.dumps(_finite(result), allow_nan=False))


def check_writable(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Fail now if `replacing(path)` would fail after the work, or would replace an input."""
    if path.exists():
        if not path.is_file():
            raise ValueError(f"cannot write {path}: it is a folder or device; give a file's name")
        if any(other and other.exists() and path.samefile(other) for other in inputs):
            raise ValueError(f"cannot write {path}: it is an input file; give another name")
        if not os.access(path, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only; give another name")
    with _draft(path) as draft:
        draft.touch()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of `path` only once it is complete."""
    with _draft(path) as draft:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path.resolve())


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A temporary path on the file system of `path`, so that renaming it is atomic."""
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".spidersqn-", dir=target.parent) as folder:
            yield Path(folder, target.name)
    except OSError as error:
        raise OSError(f"cannot write {path} in {target.parent}: {error.strerror}") from error


def _finite(value: Json) -> Json:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
