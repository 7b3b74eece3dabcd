"""JAX's compilation cache, which spares a second command the seconds that the first spent."""

import os
import sys
import warnings
from pathlib import Path

import jax

OFF = "SPIDERSQN_NO_CACHE"
MAX_BYTES = 2**28


def keep_compiled_programs() -> None:
    """Turn the cache on, unless the user has set up JAX's own or wants none."""
    if os.environ.get(OFF) or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = _user_cache() / "spidersqn-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
        _trim(folder)
    except (OSError, RuntimeError):  # no home, or one that cannot be written
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # JAX then compiles as it would without a cache.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _user_cache() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path) -> None:
    """Delete the oldest programs beyond `MAX_BYTES`. JAX's own limit needs another package."""
    held = 0
    for path in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
        held += path.stat().st_size
        if held > MAX_BYTES:
            path.unlink(missing_ok=True)
