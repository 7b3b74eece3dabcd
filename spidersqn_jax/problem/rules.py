"""Whose derivative rule an operation has. Only JAX's own are sure to be the same at every call."""

import contextlib
import functools
import inspect
import os
from collections.abc import Iterator

import jax
from jax.extend import core
from jax.extend.linear_util import WrappedFun

from spidersqn_jax.data import sparse
from spidersqn_jax.problem import hijax

JAX = os.path.dirname(jax.__file__) + os.sep
# The parameters of `custom_jvp` and `custom_vjp` that hold a rule, or a part of one.
PARAMS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# The rules in these places read no variable.
_PLACES: tuple[str, ...] = ("nn", "numpy", "scipy", "third_party/scipy", "ops/special.py")
_PLACES += tuple(f"lax/{name}.py" for name in ("erf", "lax", "other"))
_PURE = (*(os.path.join(JAX, "_src", *place.split("/")) for place in _PLACES), sparse.__file__)
_JITTED = type(jax.jit(abs))


def is_users(eqn: core.JaxprEqn) -> bool:
    """Whether it has a rule, and that is not known to be made of JAX's or our functions alone."""
    parts = [eqn.params[name] for name in PARAMS if name in eqn.params]
    if eqn.primitive.name == hijax.NAME:
        parts = hijax.rules(eqn.params.get(hijax.OBJECT))
    files = set(_files(parts, set()))
    known = any(x.startswith(_PURE) for x in files) and all(map(_is_trusted, files))
    return bool(parts) and not known


def _is_trusted(file: str) -> bool:
    return file.startswith((JAX, *_PURE))


def _files(x: object, seen: set[int]) -> Iterator[str]:
    """Those of the functions that `x` wraps or closes over, with "" for any other callable."""
    if id(x) in seen:
        return
    seen.add(id(x))
    held: list[object] = []
    if inspect.isfunction(x):
        yield (file := x.__code__.co_filename)
        for cell in (x.__closure__ or ()) if _is_trusted(file) else ():
            with contextlib.suppress(ValueError):  # it is empty
                held.append(cell.cell_contents)
    elif isinstance(x, functools.partial):
        held = [x.func, *x.args, *x.keywords.values()]
    elif isinstance(x, _JITTED):
        held = [x.__wrapped__]  # type: ignore[attr-defined]
    elif isinstance(x, WrappedFun):
        held = [x.f]
    elif isinstance(x, tuple | list):
        held = list(x)
    elif callable(x) and not isinstance(x, jax.custom_jvp):  # which its own rule refers to
        yield ""
    for part in held:
        yield from _files(part, seen)
