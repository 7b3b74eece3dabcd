"""Whether `jit`, `scan` and their like may use the traces that they have kept of a function."""

import contextlib
import itertools
from collections.abc import Iterator

import jax

# They keep one trace for each value of this.
_generation = jax.make_user_context(0)
_generations = itertools.count(1)


def bypassed() -> contextlib.AbstractContextManager[None]:
    """Every function is traced anew, and so reads its variables as they are now."""
    return _generation(next(_generations))


@contextlib.contextmanager
def restored() -> Iterator[None]:
    """For a jitted function that reads no variable, and is slow to trace."""
    with _generation(0), jax.disable_jit(False):
        yield
