"""The argument `settings`, checked, and laid out so that all share a compiled program."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax

from spidersqn_jax.problem.loss import Loss, LossFn, bind
from spidersqn_jax.problem.penalty import read_penalty
from spidersqn_jax.transforms import constraint_arguments
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

KEYS = ("args", "l1", "bounds", "penalty")


class Setting(NamedTuple):
    loss: Loss
    constraints: Constraints | None

    def has_form_of(self, other: "Setting") -> bool:
        """Whether the two differ only in the numbers that are traced."""
        dtypes = lambda loss: [x.dtype for x in jax.tree.leaves(loss.arrays)]
        kind = lambda x: (x.loss.fixed, dtypes(x.loss), jax.tree.structure(x.constraints))
        return kind(self) == kind(other)


def check_settings(
    loss_fn: LossFn,
    params: optax.Params,
    settings: Sequence[Mapping[str, Tree]],
    defaults: Tree,
    has_aux: bool,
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
        if _layout(loss) != _layout(found[0].loss):
            raise ValueError(
                f"The args of all settings must have one shape, but settings[0] has "
                f"{_layout(found[0].loss)}, and settings[{index}] has {_layout(loss)}."
            )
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


def _layout(loss: Loss) -> Tree:
    """The args, with each array's shape in its place."""
    shapes = iter(x.shape for x in loss.arrays)
    return loss.structure.unflatten(next(shapes) if x is None else "fixed" for x in loss.fixed)


def _in_common_shapes(settings: list[Setting]) -> list[Setting]:
    """One may give a number as its `l1`, and the next an array."""
    common = lambda *leaves: np.broadcast_shapes(*(x.shape for x in leaves))
    limits = [x.constraints for x in settings if x.constraints]
    shapes = jax.tree.map(common, *(x.separable for x in limits))
    spread = lambda x, shape: x.__array_namespace__().broadcast_to(x, shape)
    limits = [x.with_separable(*jax.tree.map(spread, x.separable, shapes)) for x in limits]
    return [Setting(x.loss, new) for x, new in zip(settings, limits, strict=True)]
