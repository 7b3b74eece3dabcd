"""One thread for NumPy's BLAS. Its threads spin as they wait, and crawl when the cores are busy."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_callers = 0
_limit: Any = None


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so of several callers the last to leave lifts it."""
    global _callers, _limit
    pools = _pools("scipy.linalg" in sys.modules)
    with _lock, _briefly(pools):
        _limit = _limit if _callers else pools.limit(limits=1)
        _callers += 1
    try:
        yield
    finally:
        with _lock, _briefly(pools):
            _callers -= 1
            if not _callers:
                _limit.restore_original_limits()


def _briefly(pools: Any) -> contextlib.AbstractContextManager[object]:
    """A `with` block of threadpoolctl's that limits nothing.

    Since its 3.8, a thread that sets a limit locks all others out until it leaves such a block.
    """
    return pools.select(user_api=[]).limit()


@functools.cache
def _pools(with_scipy: bool) -> Any:
    """Those loaded so far that all threads share. JAX's own factorizations bring SciPy's."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")
