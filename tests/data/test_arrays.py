"""Data arrives unchanged, or the user is told."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse

import spidersqn_jax as sq
from spidersqn_jax.data.digests import digest
from spidersqn_jax.data.rows import rows_of

SGD = optax.sgd(0.25)
FINE = np.ones((8, 1), np.float32)


def loss(w, x, extra=0.0):
    return jnp.mean((x @ jnp.ones(x.shape[1]) - w) ** 2) + 0 * jnp.sum(extra)


def mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


WAYS_IN = {
    "minimize": lambda x: sq.minimize(loss, 0.0, x, optimizer=SGD),
    "args": lambda x: sq.minimize(loss, 0.0, FINE, args=(x,), optimizer=SGD),
    "stream": lambda x: sq.minimize_stream(loss, 0.0, [FINE, x], optimizer=SGD),
    "batch": lambda x: sq.prepare_step(loss, 0.0, x),
    "data": lambda x: sq.prepare_step(loss, 0.0, FINE, x),
}


def with_last(value, dtype):
    return np.array([[1]] * 7 + [[value]], dtype)


BAD = {
    "masked": (np.ma.masked_equal(with_last(-999, float), -999), "masked array.*filled"),
    "int64": (with_last(1_700_000_000_000, np.int64), "1700000000000.*overflow.*x64"),
    "negative": (with_last(-(2**31) - 1, np.int64), "-2147483649.*overflow"),
    "uint64": (with_last(2**32, np.uint64), "4294967296.*overflow"),
    "float64": (with_last(1e39, float), r"1e\+39.*overflow"),
    "frame": (pd.DataFrame({"id": [2**40] * 8}), "overflow"),
    "gaps": (pd.DataFrame({"age": pd.array([1] * 7 + [None], "Int64")}), "'age'.*missing values"),
    "words": (pd.DataFrame({"town": ["a"] * 8}), "'town'.*Encode"),
    "dates": (pd.DataFrame({"day": pd.date_range("2020", periods=8)}), "'day'.*Encode"),
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("kind", BAD)
def test_what_would_change_is_refused(way, kind):
    x, message = BAD[kind]
    with pytest.raises((ValueError, TypeError), match=message):
        WAYS_IN[way](x)


@pytest.mark.parametrize("kind", ["int64", "float64"])
def test_so_it_is_in_sparse_and_mapped_data(kind, tmp_path):
    x, message = BAD[kind]
    for data in scipy.sparse.csr_array(x), mapped(x, tmp_path):
        for way in ("minimize", "stream"):
            with pytest.raises(ValueError, match=message):
                WAYS_IN[way](data)


def test_what_fits_is_taken():
    for x in np.ma.masked_equal(FINE, 0), with_last(2**31 - 1, np.int64), with_last(np.inf, float):
        np.testing.assert_array_equal(rows_of(x).data, x)


@pytest.mark.parametrize("way", ["minimize", "stream"])
def test_frames_and_series_are_data(way):
    frame = pd.DataFrame(
        {"a": np.arange(8.0), "b": [True, False] * 4, "c": pd.array([2] * 8, "Int64")},
        index=np.arange(8)[::-1] * 10,
    )
    data = frame, pd.Series(np.ones(8), frame.index, "Float64")
    shifted = lambda w, batch: loss(w - batch[1], batch[0])
    driver, data = (sq.minimize, data) if way == "minimize" else (sq.minimize_stream, [data] * 30)
    assert driver(shifted, 0.0, data, optimizer=SGD).params == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.int64, ">f8"])
def test_wide_numbers_on_the_host_keep_every_digit_under_x64(dtype, tmp_path, x64):
    x = mapped((2**40 + np.arange(3000)[:, None]).astype(dtype), tmp_path)
    offset = lambda w, x: loss(w, x - 2**40)
    result = sq.minimize(offset, 1.0, x, optimizer=SGD, max_passes=1, chunk_size=700)
    assert result.value == pytest.approx(np.mean((np.arange(3000) - 1.0) ** 2), rel=1e-13)


def test_more_rows_than_an_index_can_hold_are_refused():
    class Lazy:
        shape, dtype, __getitem__ = (2**31, 1), np.dtype(np.int8), None

    with pytest.raises(ValueError, match=r"2,147,483,648 rows.*minimize_stream"):
        WAYS_IN["minimize"](Lazy())


def test_a_digest_sees_any_entry_and_any_order_but_not_where_the_data_lies(tmp_path):
    x = np.eye(6, dtype=np.float32)[np.random.default_rng(0).integers(6, size=200_000)]
    last = x.copy()
    last[-1, -1] = np.nextafter(last[-1, -1], np.float32(2))
    others = [x, last, x[::-1], x[:, ::-1], -x, x.reshape(-1, 3), x.view(np.int32)]
    assert len(set(map(digest, others))) == len(others)
    assert digest(x) == digest(jax.device_put(x)) == digest(rows_of(mapped(x, tmp_path)).data)


def test_tiny_numbers_are_rounded_whatever_numpy_is_told_to_raise():
    x = np.exp(-np.arange(200.0))[:, None]
    with np.errstate(all="raise"):
        result = sq.minimize(loss, 0.0, x, args=(1e-60,), l1=1e-60, bounds=(1e-60, None))
    assert result.params == pytest.approx(x.mean(), abs=1e-3)
