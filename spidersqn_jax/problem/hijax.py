"""Operations of `jax.experimental.hijax`, as which newer JAX traces `searchsorted` and the like.

Behind its upgrade flags, so it does custom derivatives and `checkpoint`. Each is an object whose
method `expand` says what it computes.
"""

from typing import Any

import jax
from jax.extend import core

NAME = "call_hi_primitive"
# The parameter that holds the object.
OBJECT = "_prim"
# These of JAX's own have no derivative rule but JAX's.
_PLAIN = ("jax._src.numpy.", "jax._src.ad_checkpoint")


def bodies(operation: Any) -> list[core.ClosedJaxpr]:
    """What it computes, or nothing if that cannot be traced."""
    try:
        return [jax.make_jaxpr(operation.expand)(*operation.in_avals)]
    except Exception:  # it is a user's class, or one of a later JAX
        return []


def rules(operation: Any) -> list[object]:
    """Its derivative rule, with None for one that does not show, or nothing if it has none."""
    plain = type(operation).__module__.startswith(_PLAIN)
    return [] if plain else [getattr(operation, "jvp_rule", None)]
