"""A digest of all that a Python function can read, so that an unchanged one need not be traced.

It errs on one side only. Whatever it cannot see through (a module of the user's, a file, a large
array, an object written in C) gives no digest, and the function is then traced at every call.
"""

import builtins
import dis
import functools
import hashlib
import pickle
import sys
import types
from typing import Any

import jax
import numpy as np

from spidersqn_jax.data import meshes

# Tracing is quicker than reading more than this.
MAX_BYTES = 2**17
# What these packages export computes from its arguments alone.
_PURE = {"builtins", "chex", "equinox", "jax", "math", "optax", "spidersqn_jax", "abc", "typing"}
_IMPURE_BUILTINS = {"__import__", "eval", "exec", "globals", "id", "input", "open"}
_JITTED = type(jax.jit(lambda: None))
# Entries of a class that have no part in calling an instance that exists already.
_BOOKKEEPING = {
    *("__abstractmethods__", "__annotations__", "__dataclass_fields__", "__dataclass_params__"),
    *("__dict__", "__doc__", "__weakref__", "__slotnames__", "_abc_impl", "__orig_bases__"),
    *("__init__", "__new__", "__repr__", "__setattr__", "__delattr__", "__hash__", "__eq__"),
    *("_make", "_replace", "_asdict", "__getnewargs__"),
}


class _Hidden(Exception):
    """Something may have changed without showing."""


def snapshot(x: object) -> bytes | None:
    """Equal for two objects only if they, and all that their code can reach, are alike."""
    sink = _Sink()
    try:
        _Walker(sink, protocol=4).dump(x)
    except Exception:  # pickle refuses in many ways, and each means that we cannot tell
        return None
    return sink.hash.digest()


class _Sink:
    def __init__(self) -> None:
        self.hash, self.size = hashlib.sha256(), 0

    def write(self, data: bytes) -> None:
        self.hash.update(data)
        self.size += len(data)
        if self.size > MAX_BYTES:
            raise _Hidden


class _Walker(pickle.Pickler):
    """Pickle walks containers, attributes and cycles. Code is added here, by its contents."""

    def reducer_override(self, x: object) -> Any:
        contents = _contents(x)
        return NotImplemented if contents is None else (tuple, (), contents)


def _contents(x: Any) -> tuple[object, ...] | None:
    """What stands for `x`, or None if pickle sees all of it."""
    if x is tuple or x is Ellipsis:
        return None
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        return _array(x)
    if isinstance(x, jax.ShapeDtypeStruct):
        return x.shape, str(x.dtype)
    if isinstance(x, np.dtype):
        return (repr(x),)
    if type(x) in (functools.partial, jax.tree_util.Partial):
        return x.func, x.args, x.keywords, vars(x)
    if isinstance(x, types.MethodType):
        return x.__func__, x.__self__
    if type(x) is types.SimpleNamespace:
        return (vars(x),)
    if name := _library_name(x):
        return (name,)
    if isinstance(x, _JITTED):
        return "jit", vars(x)["__wrapped__"]
    if isinstance(x, types.FunctionType):
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        read = [x.__globals__.get(n, vars(builtins).get(n)) for n in _globals(x.__code__)]
        return x.__code__, x.__defaults__, x.__kwdefaults__, vars(x), cells, read
    if isinstance(x, types.CodeType):
        arguments = x.co_varnames, x.co_argcount, x.co_kwonlyargcount, x.co_flags
        return x.co_code, x.co_consts, x.co_names, x.co_exceptiontable, arguments
    if isinstance(x, type) and "__module__" in vars(x):  # it may be written in Python
        entries = {k: v for k, v in vars(x).items() if k not in _BOOKKEEPING}
        fields = getattr(x, "_fields", ())  # a named tuple's getters are written in C
        return x.__name__, x.__bases__, {k: v for k, v in entries.items() if k not in fields}
    if isinstance(x, property):
        return "property", x.fget
    if isinstance(x, staticmethod | classmethod):
        return type(x), x.__func__
    own_way = any(
        getattr(type(x), name) is not getattr(object, name)
        for name in ("__reduce__", "__reduce_ex__", "__getstate__")
    )
    if own_way or isinstance(x, type | types.ModuleType):
        raise _Hidden
    return None


def _array(x: jax.Array | np.ndarray | np.generic) -> tuple[object, ...]:
    plain = isinstance(x, jax.Array | np.generic) or type(x) is np.ndarray
    if not plain or x.dtype == object or x.nbytes > MAX_BYTES or meshes.is_spread(x):
        raise _Hidden
    bits = np.asarray(meshes.without_keys(x)).tobytes()
    return type(x).__name__, x.shape, str(x.dtype), getattr(x, "weak_type", None), bits


def _library_name(x: object) -> str | None:
    """The name of a module, function or class of a pure package."""
    if isinstance(x, types.ModuleType):
        return x.__name__ if x.__name__.partition(".")[0] in _PURE - {"builtins"} else None
    module, name = getattr(x, "__module__", None), getattr(x, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)) or name in _IMPURE_BUILTINS:
        return None
    exported = getattr(sys.modules.get(module), name, None) is x
    return f"{module}.{name}" if exported and module.partition(".")[0] in _PURE else None


@functools.lru_cache(maxsize=1024)
def _globals(code: types.CodeType) -> tuple[str, ...]:
    """The global names that `code` reads, also in the functions that it defines."""
    instructions = list(dis.get_instructions(code))
    if any(i.opname == "IMPORT_NAME" for i in instructions):
        raise _Hidden
    own = [i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    inner = [_globals(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return tuple(own) + sum(inner, ())
