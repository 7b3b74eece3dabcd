"""Slow results, kept between runs."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spidersqn-benchmarks"


def cached(key: str, compute: Callable[[], Any]) -> Any:
    """What `compute()` gave for this key, as JSON reads it back."""
    path = FOLDER / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
    if not path.exists():
        text = json.dumps({"key": key, "value": compute()})
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    return json.loads(path.read_text("utf-8"))["value"]
