"""Regenerate the docs' tables and plot: python -m benchmarks DATA_FOLDER [PART ...]"""

import argparse
import importlib
from pathlib import Path

import jax

PARTS = {
    "suite": "passes",
    "held_out": "passes",
    "networks": "passes",
    "regressions": "real",
    "curves": "real",
    "errors": "errors",
    "wide": "wide.fits",
    "tables": "tables",
    "reading": "reading",
    "constrained_passes": "constrained",
    "constrained_times": "constrained",
    "solution": "clock",
    "plot": "plot",
    "text": "large",
    "reads": "large",
    "first_call": "first",
    "leaves": "first",
    "first_fits": "first",
    "warm_call": "clock",
    "sweeps": "clock",
    "step": "step",
    "sparse": "scale",
    "growth": "scale",
    "memmap": "scale",
    "collectives": "scale",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data files that docs/performance.md lists")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--only", metavar="REGEX", help="print just these models of the part wide")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if args.only is not None and args.parts != ["wide"]:
        parser.error("--only needs the part wide, and no other")
    options = {} if args.only is None else {"only": args.only}
    for part in args.parts or PARTS:
        module = importlib.import_module(f"benchmarks.{PARTS[part]}")
        getattr(module, part)(args.folder, **options)
        jax.clear_caches()


if __name__ == "__main__":
    main()
