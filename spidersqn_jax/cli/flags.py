"""Flags that commands share, and types that refuse a value out of range before any work starts."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

from spidersqn_jax.readers.table import Layout

# argparse gives these no public names.
Commands: TypeAlias = argparse._SubParsersAction
Group: TypeAlias = argparse._ActionsContainer

_Number = TypeVar("_Number", int, float)


def _checked(
    kind: Callable[[str], _Number], accepts: Callable[[_Number], bool], expected: str
) -> Callable[[str], _Number]:
    def parse(text: str) -> _Number:
        try:
            if accepts(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


count = _checked(int, lambda value: 0 < value < 2**31, "a whole number from 1 to 2^31 - 1")
folds = _checked(int, lambda value: 2 <= value < 2**31, "a whole number, 2 or more")
seed = _checked(int, lambda value: 0 <= value < 2**31, "a whole number from 0 to 2^31 - 1")
positive = _checked(float, lambda value: 0 < value < math.inf, "a number above 0")
not_negative = _checked(float, lambda value: 0 <= value < math.inf, "a number, 0 or more")
penalty = _checked(float, lambda value: 0 <= value <= 1e30, "a number from 0 to 1e30")


def add_layout(parser: Group) -> None:
    """Add the flags that say how to read a file."""
    add, either = parser.add_argument, argparse.BooleanOptionalAction
    add("--label", metavar="COLUMN", help="CSV: the column of labels, a name or a position from 0")
    add("--ignore", action="append", metavar="COLUMN", help="CSV: leave out a column (repeatable)")
    add("--header", action=either, help="CSV: whether column names come first (default: detect)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="CSV: '.' or ',' (default: detect)")
    add(
        "--day-first",
        action=either,
        help="CSV: whether 01/02/2024 is in February (default: detect)",
    )
    add("--zero-based", action=either, help="LIBSVM: whether indices start at 0 (default: detect)")


def layout(args: argparse.Namespace) -> Layout:
    """What the flags of `add_layout` say."""
    ignore = tuple(args.ignore) if args.ignore else None
    return Layout(args.label, ignore, args.header, args.decimal, args.zero_based, args.day_first)


def add_subset(
    parser: Group, flag: str, names: Sequence[str], default: Sequence[str] | None = None
) -> None:
    """Add a flag that takes some of `names`, separated by commas."""

    def parse(text: str) -> list[str]:
        chosen = list(dict.fromkeys(name.strip() for name in text.split(",")))
        if unknown := [name for name in chosen if name not in names]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(names)}")
        return chosen

    text = f"some of {', '.join(names)} (default: {','.join(default or ['all'])})"
    parser.add_argument(flag, type=parse, default=default, metavar="A,B", help=text)


def add_stopping(parser: Group, max_passes: int, tol: float | None) -> None:
    """Add `--max-passes` and `--tol`."""
    parser.add_argument(
        "--max-passes",
        type=positive,
        default=max_passes,
        metavar="X",
        help=f"budget, in passes over the data (default: {max_passes})",
    )
    parser.add_argument(
        "--tol",
        type=not_negative,
        default=tol,
        metavar="X",
        help=f"gradient norm at which to stop (default: {tol or 'at the minimum, in any units'})",
    )


def add_reporting(parser: Group) -> None:
    """Add `--json` and `--progress`."""
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object in place of the summary"
    )
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="show a progress bar on standard error (default: yes)",
    )
