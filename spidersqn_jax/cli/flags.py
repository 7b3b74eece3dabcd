"""Types of numeric flags, which refuse a value out of range before any work starts."""

import argparse
import math
from collections.abc import Callable
from typing import TypeVar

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
seed = _checked(int, lambda value: 0 <= value < 2**31, "a whole number from 0 to 2^31 - 1")
positive = _checked(float, lambda value: 0 < value < math.inf, "a number above 0")
not_negative = _checked(float, lambda value: 0 <= value < math.inf, "a number, 0 or more")
