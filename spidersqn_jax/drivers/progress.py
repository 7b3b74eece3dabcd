"""A progress bar on standard error, driven by callbacks so that it works under `jit` too."""

from typing import Any

from spidersqn_jax.extras import require

# A compiled program is cached with its callbacks, so the bar cannot live in a closure.
_open_bars: list[Any] = []


def tqdm() -> Any:
    return require("tqdm.auto", "cli").tqdm


def report(done: Any, total: Any, value: Any, grad_norm: Any, unit: str = "passes") -> None:
    """Move the bar, opening one if there is none. `total` may be infinite."""
    if not _open_bars:
        bounded = float(total) < float("inf")
        counts = "|{bar}| {n:.0f}/{total:g}" if bounded else "{n:.0f}"
        layout = counts + " {unit} [{elapsed}{postfix}]"
        _open_bars.append(tqdm()(total=float(total), unit=unit, bar_format=layout))
    bar = _open_bars[-1]
    bar.set_postfix_str(f"loss {float(value):.6g}, gradient {float(grad_norm):.1e}", refresh=False)
    bar.update(max(0, min(float(done), bar.total or float("inf")) - bar.n))


def close(*after: Any) -> None:
    """Close the bar. As a callback, this waits for the arrays `after`."""
    while _open_bars:
        _open_bars.pop().close()
