"""What tells one run from another, and the first difference between two of them in words."""

import functools
import hashlib
import importlib.metadata
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.transforms import vectors

Json: TypeAlias = Any
Facts: TypeAlias = dict[str, Json]

# Floats in an identity may have been computed on another machine.
TOLERANCE = 1e-4
# So may a converged run's gradient norm, which is a small difference of large terms.
NORM_SLACK = 1.1
VALUE_ROUNDINGS = 100


class Identity(NamedTuple):
    """The record of a run."""

    facts: Facts  # which hold in any release
    traces: Facts  # digests of what JAX traced, which hold only for the same `software`
    format_1: Callable[[], Facts] = dict  # the facts that only format 1 has
    since_format_4: tuple[str, ...] = ()  # the facts that were otherwise for this run before that


def difference(saved: Json, wanted: Json, name: str = "") -> str | None:
    """The first difference between two JSON values, in words."""
    if isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        saved, wanted = dict(enumerate(saved)), dict(enumerate(wanted))
    if isinstance(saved, dict) and isinstance(wanted, dict):
        parts = (
            difference(saved.get(k), wanted.get(k), f"{name} {k}".strip()) for k in wanted | saved
        )
        return next(filter(None, parts), None)
    if {type(saved), type(wanted)} in ({float}, {float, int}):
        same = math.isclose(saved, wanted, rel_tol=TOLERANCE) or repr(saved) == repr(wanted)
    else:
        same = saved == wanted
    if same:
        return None
    if all(isinstance(x, str) and x.startswith("#") for x in (saved, wanted)):
        return f"{name} has changed"
    there, here = ("absent" if x is None else x for x in (saved, wanted))
    return f"{name} is {there} in the checkpoint but {here} in this run"


def as_json(x: Json) -> Json:
    """`x` as it would be read back."""
    return json.loads(json.dumps(x))


def of_digest(digest: int | str) -> str:
    return f"#{digest:016x}" if isinstance(digest, int) else f"#{digest}"


def of_key(key: jax.Array) -> list[int]:
    return np.asarray(jax.random.key_data(key)).tolist()


def of_point(params: optax.Params) -> list[float]:
    """Two sizes, which rounding hardly changes, and another point almost surely does."""
    wave = lambda x: jnp.abs(x - jnp.cos(jnp.arange(x.size, dtype=x.dtype)).reshape(x.shape))
    point = vectors.widen(params)
    return [float(vectors.norm(x)) for x in (point, jax.tree.map(wave, point))]


def same_value(saved: float, now: float, start: float, params: optax.Params) -> bool:
    """Whether two evaluations of a loss differ by no more than rounding."""
    eps = max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(params))
    close = abs(saved - now) <= VALUE_ROUNDINGS * eps * max(abs(saved), abs(start))
    return close or not (math.isfinite(saved) or math.isfinite(now))


@functools.cache
def software() -> str:
    """The versions that decide how a function is traced. Ours is known by its source."""
    root = Path(__file__).parents[1]
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(root.rglob("*.py")))))
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "optax"))
    return ", ".join([*versions, f"spidersqn-jax {source.hexdigest()[:12]}"])
