"""The argument `settings`, checked, and laid out so that all share a compiled program."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers import frozen
from spidersqn_jax.problem.loss import Loss, LossFn, bind
from spidersqn_jax.problem.penalty import read_penalty
from spidersqn_jax.transforms import complex_params, constraint_arguments
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

KEYS = ("args", "l1", "bounds", "penalty")


class Setting(NamedTuple):
    loss: Loss
    constraints: Constraints | None


def check_settings(
    loss_fn: LossFn,
    params: optax.Params,
    settings: Sequence[Mapping[str, Tree]],
    defaults: Tree,
    has_aux: bool,
    rows: Rows,
    key: jax.Array,
) -> list[Setting]:
    """Neighbours with the very same `args` share their `Loss`."""
    if isinstance(settings, Mapping) or not hasattr(settings, "__iter__"):
        raise TypeError(
            f"settings must be a sequence of dicts, such as [dict(l1=0.1), dict(l1=0.01)], but got "
            f"{settings!r:.200}."
        )
    given = [_with_defaults(index, x, defaults) for index, x in enumerate(settings)]
    if not given:
        raise ValueError("settings is empty. Give a dict for each fit, such as dict(l1=0.1).")
    constrained = any(x["l1"] is not None or x["bounds"] is not None for x in given)
    found: list[Setting] = []
    for index, x in enumerate(given):
        try:
            same = index and x["args"] is given[index - 1]["args"]
            loss = found[-1].loss if same else bind(loss_fn, x["args"], params, has_aux)
            l1 = 0 if constrained and x["l1"] is None and x["penalty"] is None else x["l1"]
            limits = constraint_arguments.define(params, x["bounds"], l1, x["penalty"])
            found.append(Setting(loss, read_penalty(limits, params)))
        except (TypeError, ValueError) as error:
            error.add_note(f"That is in settings[{index}].")
            raise
        first, this = ([array.shape for array in x.arrays] for x in (found[0].loss, loss))
        if first != this:
            raise ValueError(
                f"The args of all settings must have one shape, but the arrays of settings[0] "
                f"have {first}, and those of settings[{index}] have {this}."
            )
    point = complex_params.to_real(params)
    found = [
        Setting(loss, frozen.spared(limits, x["penalty"], loss, point, rows, key))
        for (loss, limits), x in zip(found, given, strict=True)
    ]
    return _in_common_shapes(found) if constrained else found


def _with_defaults(index: int, setting: Mapping[str, Tree], defaults: Tree) -> dict[str, Tree]:
    if not isinstance(setting, Mapping):
        raise TypeError(
            f"settings[{index}] must be a dict, such as dict(l1=0.1) or dict(args=(0.1,)), but is "
            f"{setting!r:.200}."
        )
    if unknown := [key for key in setting if key not in KEYS]:
        raise ValueError(
            f"settings[{index}] has the unknown key {unknown[0]!r}. A setting may have "
            f"{', '.join(KEYS)}."
        )
    return {"args": (), "l1": None, "bounds": None, "penalty": None} | defaults | dict(setting)


def _in_common_shapes(settings: list[Setting]) -> list[Setting]:
    """One may give a number as its `l1`, and the next an array."""
    common = lambda *leaves: np.broadcast_shapes(*(x.shape for x in leaves))
    limits = [x.constraints for x in settings if x.constraints]
    shapes = jax.tree.map(common, *(x.separable for x in limits))
    spread = lambda x, shape: x.__array_namespace__().broadcast_to(x, shape)
    limits = [x.with_separable(*jax.tree.map(spread, x.separable, shapes)) for x in limits]
    return [Setting(x.loss, new) for x, new in zip(settings, limits, strict=True)]
