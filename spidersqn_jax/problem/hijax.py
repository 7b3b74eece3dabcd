"""Operations of `jax.experimental.hijax`, as which newer JAX traces `searchsorted` and the like.

Behind its upgrade flags, so it does custom derivatives and `checkpoint`. Each is an object whose
method `expand` says what it computes.
"""

import inspect
from typing import Any

import jax
from jax.extend import core

NAME = "call_hi_primitive"
# The parameter that holds the object.
OBJECT = "_prim"
# These of JAX's own have no derivative rule but JAX's.
_PLAIN = ("jax._src.numpy.", "jax._src.ad_checkpoint")
# JAX wraps each rule in functions of these modules.
_WRAPPERS = ("jax._src.hijax", "jax._src.custom_derivatives")


def bodies(operation: Any) -> list[core.ClosedJaxpr]:
    """What it computes, or nothing if that cannot be traced."""
    try:
        return [jax.make_jaxpr(operation.expand)(*operation.in_avals)]
    except Exception:  # it is a user's class, or one of a later JAX
        return []


def rule_modules(operation: Any) -> list[str]:
    """Where the parts of its derivative rule were written, with "" where that does not show."""
    if type(operation).__module__.startswith(_PLAIN):
        return []
    return _modules(getattr(operation, "jvp_rule", None))


def _modules(rule: Any) -> list[str]:
    module = getattr(rule, "__module__", None) or ""
    if module not in _WRAPPERS or not inspect.isfunction(rule):
        return [module]
    held = inspect.getclosurevars(rule).nonlocals
    parts = filter(None, [held.get("jvp_fun"), *held.get("jvps", ())])
    return [x for part in parts for x in _modules(part)] or [""]
