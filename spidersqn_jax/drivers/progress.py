"""A progress bar on standard error, which the host moves or, under `jit`, a callback."""

from typing import Any, TypeAlias

import chex

from spidersqn_jax.extras import require

Bar: TypeAlias = Any  # tqdm's, which is optional

# A compiled program is cached with its callbacks, so the bar cannot live in a closure.
_open_bars: list[Bar] = []


def tqdm() -> type[Bar]:
    return require("tqdm.auto", "cli").tqdm


def report(
    done: chex.Numeric,
    total: chex.Numeric,
    value: chex.Numeric,
    grad_norm: chex.Numeric,
    unit: str = "passes",
) -> None:
    """Move the bar of a fit."""
    count(done, total, unit, f"loss {float(value):.6g}, gradient {float(grad_norm):.1e}")


def count(done: chex.Numeric, total: chex.Numeric, unit: str, remark: str = "") -> None:
    """Move the bar, opening one if there is none. `total` may be infinite."""
    if not _open_bars:
        bounded = float(total) < float("inf")
        counts = "|{bar}| {n:.0f}/{total:g}" if bounded else "{n:.0f}"
        layout = counts + " {unit} [{elapsed}{postfix}]"
        _open_bars.append(tqdm()(total=float(total), unit=unit, bar_format=layout))
    bar = _open_bars[-1]
    bar.set_postfix_str(remark, refresh=False)
    bar.update(max(0, min(float(done), bar.total or float("inf")) - bar.n))


def close(*after: chex.Array) -> None:
    """Close the bar. As a callback, this waits for the arrays `after`."""
    while _open_bars:
        _open_bars.pop().close()
