"""A user's array in the type that JAX computes with, or an error if that would change it."""

import sys
from typing import TypeAlias

import jax
import numpy as np

# A NumPy or JAX array, a pandas frame or series, or whatever else `numpy.asarray` takes.
Convertible: TypeAlias = object


def checked(x: Convertible, name: str) -> np.ndarray:
    """`x` as a NumPy array of a dtype that JAX keeps. It is a copy only if it has to be."""
    array = _numbers(x, name)
    return narrowed(array, jax_dtype(array.dtype, name), name)


def jax_dtype(dtype: np.dtype, name: str) -> np.dtype:
    """The dtype in which JAX holds numbers of `dtype`."""
    if dtype.kind in "OSUTMm" or dtype.names:
        raise TypeError(f"{name} has dtype {dtype}. Encode it as numbers.")
    return jax.dtypes.canonicalize_dtype(dtype if dtype.isnative else dtype.newbyteorder("="))


def narrowed(x: np.ndarray, dtype: np.dtype, name: str) -> np.ndarray:
    """`x` in `dtype`, which may round its numbers but not wrap them or make them infinite."""
    x = _unmasked(x, name)
    if dtype.kind in "iu" and dtype.itemsize < x.dtype.itemsize and x.size:
        for extreme in (x.min(), x.max()):
            if not np.iinfo(dtype).min <= extreme <= np.iinfo(dtype).max:
                raise _too_large(name, extreme, dtype)
    try:
        with np.errstate(all="ignore", over="raise"):
            return x.astype(dtype, copy=False)
    except FloatingPointError:
        raise _too_large(name, np.abs(x[np.isfinite(x)]).max(), dtype) from None


def _too_large(name: str, value: np.number, dtype: np.dtype) -> ValueError:
    return ValueError(
        f"{name} holds {value}, which would overflow in JAX's {dtype}. Shift or scale it, or turn "
        "on 64-bit numbers with jax.config.update('jax_enable_x64', True)."
    )


def _unmasked(x: Convertible, name: str) -> np.ndarray:
    if np.ma.is_masked(x):
        raise ValueError(
            f"{name} is a masked array, and JAX would drop its mask. Leave those rows out, or pass "
            "x.filled(0) and ~x.mask as two arrays, and take a masked mean in the loss."
        )
    return np.asarray(x)


def _numbers(x: Convertible, name: str) -> np.ndarray:
    pandas = sys.modules.get("pandas")  # whoever made a frame has imported it
    if pandas is None or not isinstance(x, pandas.DataFrame | pandas.Series):
        return _unmasked(x, name) if isinstance(x, np.ndarray) else np.asarray(x)
    # NumPy would make objects of booleans beside numbers, and of the dtypes that allow gaps.
    columns = list(x.items()) if x.ndim == 2 else [(x.name, x)]
    dtypes = []
    for label, column in columns:
        where = name if x.ndim == 1 else f"{name}[{label!r}]"
        dtype = getattr(column.dtype, "categories", column).dtype
        if not pandas.api.types.is_numeric_dtype(dtype):
            raise TypeError(f"{where} has dtype {column.dtype}. Encode it as numbers.")
        if not isinstance(column.dtype, np.dtype) and column.hasnans:
            raise ValueError(f"{where} has missing values. Fill them, or leave their rows out.")
        dtypes.append(getattr(dtype, "numpy_dtype", dtype))
    return x.to_numpy(np.result_type(bool, *dtypes))
