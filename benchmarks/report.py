"""Tables that replace their predecessors in the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

DOCS = Path(__file__).resolve().parents[1] / "docs"


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, and put it between `<!-- name -->` and `<!-- /name -->` in the manual."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table, end="\n\n", flush=True)
    block = re.compile(rf"(<!-- {name} -->).*?(<!-- /{name} -->)", re.DOTALL)
    for path in DOCS.glob("*.md"):
        text, found = block.subn(lambda m: f"{m[1]}\n\n{table}\n\n{m[2]}", path.read_text("utf-8"))
        if found:
            path.write_text(text, "utf-8")
            return
    raise ValueError(f"No page of {DOCS} has a place for the table {name!r}.")


def ratio(peer: float, ours: float) -> str:
    """Every ratio of the manual runs this way, so that above 1 we win."""
    value = peer / ours
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:#.2g}"


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
