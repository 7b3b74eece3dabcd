"""Regenerate the docs' tables and plot: python -m benchmarks DATA_FOLDER [PART ...]

The part accelerator makes its own data: python -m benchmarks accelerator [--scale SHARE]
"""

import argparse
import importlib
from pathlib import Path

import jax

PARTS = {
    "suite": "passes",
    "held_out": "passes",
    "networks": "passes",
    "digits": "digits",
    "regressions": "real",
    "curves": "real",
    "verdicts": "verdicts",
    "errors": "errors",
    "wide": "wide.fits",
    "tables": "tables",
    "reading": "reading",
    "constrained_passes": "constrained",
    "constrained_times": "constrained",
    "group_lasso": "groups",
    "paths": "paths",
    "solution": "clock",
    "plot": "plot",
    "text": "large",
    "reads": "large",
    "first_call": "first",
    "leaves": "first",
    "first_fits": "first",
    "warm_call": "clock",
    "small_fit": "clock",
    "sweeps": "clock",
    "wrappers": "clock",
    "step": "step",
    "training_step": "training",
    "against_adam": "training",
    "accelerator": "accelerator",
    "sparse": "scale",
    "growth": "scale",
    "memmap": "scale",
    "collectives": "scale",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data files that docs/benchmarks.md lists")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--only", metavar="REGEX", help="print just these models of the part wide")
    parser.add_argument("--scale", type=float, help="a share of the rows of the part accelerator")
    args = parser.parse_args()
    if args.folder == Path("accelerator") and not args.parts:
        args.parts = ["accelerator"]
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if args.only is not None and args.parts != ["wide"]:
        parser.error("--only needs the part wide, and no other")
    if args.scale is not None and (args.parts != ["accelerator"] or not 0 < args.scale <= 1):
        parser.error(
            "--scale needs the part accelerator, and no other, and a share above 0, up to 1"
        )
    options = {name: x for name in ("only", "scale") if (x := getattr(args, name)) is not None}
    for part in args.parts or PARTS:
        module = importlib.import_module(f"benchmarks.{PARTS[part]}")
        getattr(module, part)(args.folder, **options)
        jax.clear_caches()


if __name__ == "__main__":
    main()
