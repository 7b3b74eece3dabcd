"""The methods that a command can run, their flags, and defaults for flags that are left out."""

import argparse
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import optax

import spidersqn_jax as sq
from spidersqn_jax.cli import flags
from spidersqn_jax.cli.errors import UsageError

DEFAULT = "auto_spider_sqn"
BATCH_SIZE = 256

FINITE_SUM = (
    "spider_sqn",
    "spider_sqn_m",
    "spider_sqn_mer",
    "spider_sqn_med",
    "spider_boost",
    "spider_med",
    "sdlbfgs",
    "sdlbfgs_vr",
)
ONLINE = (
    "online_spider_sqn",
    "online_spider_sqn_m",
    "online_spider_sqn_mer",
    "online_spider_sqn_med",
)
NAMES = (DEFAULT, *FINITE_SUM, *ONLINE)

_HYPERPARAMETERS = {
    "learning_rate": (flags.positive, "step size (default: from the data)"),
    "refresh_period": (flags.count, "steps between refreshes (default: 2 x rows / batch size)"),
    "refresh_batches": (flags.count, "batches in an online refresh (default: rows / batch size)"),
    "memory_size": (flags.count, "curvature pairs kept"),
    "delta": (
        flags.positive,
        "least curvature assumed (default: from the data, or 1 with --learning-rate)",
    ),
}


class Method(NamedTuple):
    """An optimizer, the arguments it was built with, and the batch size for `minimize`."""

    optimizer: optax.GradientTransformation
    settings: dict[str, Any]
    batch_size: int | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--method` and the methods' hyperparameters."""
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        choices=NAMES,
        default=DEFAULT,
        metavar="NAME",
        help=f"one of {', '.join(NAMES)} (default: {DEFAULT}, which needs no tuning)",
    )
    for name, (kind, text) in _HYPERPARAMETERS.items():
        metavar = "N" if kind is flags.count else "X"
        group.add_argument(_flag(name), type=kind, metavar=metavar, help=text)
    group.add_argument(
        "--batch-size",
        type=flags.count,
        metavar="N",
        help=f"rows in a batch (default for the paper's methods: {BATCH_SIZE})",
    )


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The hyperparameters on the command line. One that the method does not take is an error."""
    given = {name: value for name in _HYPERPARAMETERS if (value := getattr(args, name)) is not None}
    taken = _taken_by(args.method)
    for name in given:
        if name not in taken:
            raise UsageError(
                f"{_flag(name)} does not apply to {args.method}, which takes "
                f"{', '.join(map(_flag, taken))}; leave it out or choose another --method"
            )
    return given


def build(
    name: str, rows: int, smoothness: float, given: Mapping[str, Any], batch_size: int | None = None
) -> Method:
    """The method `name`, with defaults for what is not `given` from the data's size and scale."""
    defaults: dict[str, Any] = {}
    taken = _taken_by(name)
    if name != DEFAULT:
        batch_size = batch_size or BATCH_SIZE
        defaults["refresh_period"] = max(1, 2 * rows // batch_size)
        defaults["refresh_batches"] = max(1, rows // batch_size)
        if "learning_rate" not in given:
            # No fixed step suits both pixels and prices. SdLBFGS starts from at most I / delta,
            # so there it is delta that carries the scale.
            defaults["learning_rate"] = 0.3 if "delta" in taken else 1 / smoothness
            defaults["delta"] = 0.2 * smoothness
    settings = {key: defaults[key] for key in taken if key in defaults} | dict(given)
    return Method(getattr(sq, name)(**settings), settings, batch_size)


def _taken_by(method: str) -> list[str]:
    parameters = inspect.signature(getattr(sq, method)).parameters
    return [name for name in _HYPERPARAMETERS if name in parameters]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
