"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). Install the '{extra}' "
            f'extra: pip install "spidersqn-jax[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from error
