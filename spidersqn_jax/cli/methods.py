"""The methods that a command can run, their flags, and defaults for flags that are left out."""

import argparse
import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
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
# Optax's methods to compare with, and the hyperparameters that they are given.
PEERS = {"adam": ["learning_rate"], "lbfgs": ["memory_size"]}
ADAM_RATE = 0.01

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
    settings: dict[str, float]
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
    add_hyperparameters(group)


def add_hyperparameters(group: flags.Group) -> None:
    """Add a flag for each hyperparameter, and `--batch-size`."""
    for name, (kind, text) in _HYPERPARAMETERS.items():
        metavar = "N" if kind is flags.count else "X"
        group.add_argument(_flag(name), type=kind, metavar=metavar, help=text)
    group.add_argument(
        "--batch-size",
        type=flags.count,
        metavar="N",
        help=f"rows in a batch (default for the paper's methods: {BATCH_SIZE})",
    )


def given_settings(args: argparse.Namespace, names: Sequence[str]) -> dict[str, float]:
    """The hyperparameters on the command line. One that none of `names` takes is an error."""
    given = {key: value for key in _HYPERPARAMETERS if (value := getattr(args, key)) is not None}
    taken = dict.fromkeys(key for name in names for key in _taken_by(name))
    for key in given:
        if key not in taken:
            raise UsageError(
                f"{_flag(key)} does not apply to {' or '.join(names)}; leave it out, choose "
                f"another method, or use {', '.join(map(_flag, taken))}"
            )
    return given


def build(
    name: str,
    rows: int,
    smoothness: float,
    given: Mapping[str, float],
    batch_size: int | None = None,
) -> Method:
    """The method `name`, with defaults for what is not `given` from the data's size and scale."""
    defaults: dict[str, float] = {}
    taken = _taken_by(name)
    if name == "lbfgs":
        batch_size = rows
    elif name == "adam":
        defaults["learning_rate"] = ADAM_RATE
    elif name != DEFAULT:
        batch_size = batch_size or BATCH_SIZE
        defaults["refresh_period"] = max(1, 2 * rows // batch_size)
        defaults["refresh_batches"] = max(1, rows // batch_size)
        if "learning_rate" not in given:
            # No fixed step suits both pixels and prices. SdLBFGS starts from at most I / delta,
            # so there it is delta that carries the scale.
            defaults["learning_rate"] = 0.3 if "delta" in taken else 1 / smoothness
            defaults["delta"] = 0.2 * smoothness
    settings = {key: value for key, value in (defaults | dict(given)).items() if key in taken}
    return Method(factory(name)(**settings), settings, batch_size)


def factory(name: str) -> Callable[..., optax.GradientTransformation]:
    """The function of one of `NAMES` or `PEERS`."""
    return getattr(optax if name in PEERS else sq, name)


def check_memory(optimizer: optax.GradientTransformation, width: int, copies: int = 1) -> None:
    """Refuse a model that cannot fit: the system would kill the process without a message."""
    if sys.platform == "win32" or jax.default_backend() != "cpu":
        return
    state = jax.eval_shape(optimizer.init, jax.ShapeDtypeStruct((width,), np.float32))
    needed = copies * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > present:
        raise ValueError(
            f"the optimizer's state for {width:,} features takes {needed / 2**30:,.1f} GiB, and "
            f"this machine has {present / 2**30:,.1f} GiB; lower --memory-size, or renumber the "
            "features without gaps"
        )


def _taken_by(method: str) -> list[str]:
    if method in PEERS:
        return PEERS[method]
    parameters = inspect.signature(factory(method)).parameters
    return [name for name in _HYPERPARAMETERS if name in parameters]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
