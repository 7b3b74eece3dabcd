import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import classification

import spidersqn_jax as sq
from spidersqn_jax.data.host import stays_on_host

LOSS = sq.losses.nonconvex_logistic
X, Y = classification(3000, 8, dtype=float)


class Lazy:
    """Like an HDF5 data set: it wants increasing indices, and can only be read in parts."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.largest_read = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        assert isinstance(index, slice) or np.all(np.diff(index.astype(int)) > 0)
        self.largest_read = max(self.largest_read, len(self.array[index]))
        return self.array[index]


@pytest.mark.slow
def test_host_arrays_are_read_in_parts_and_give_the_in_memory_result(tmp_path):
    np.save(tmp_path / "x.npy", X)
    mapped, lazy = np.load(tmp_path / "x.npy", mmap_mode="r"), Lazy(Y)
    solve = lambda data: sq.minimize(LOSS, np.zeros(8), data, chunk_size=700)
    result, expected = solve((mapped, lazy)), solve((X, Y))
    assert result.status is sq.Status.CONVERGED
    assert result.passes == expected.passes
    np.testing.assert_allclose(result.params, expected.params, atol=1e-5)
    assert lazy.largest_read == 700
    assert stays_on_host(mapped)
    assert stays_on_host(np.asarray(mapped[10:]))
    assert not stays_on_host(X[10:])


def test_another_host_array_compiles_nothing_and_none_is_kept(tmp_path, compiles):
    opt, loss = optax.sgd(0.25), lambda w, x: jnp.mean((x - w) ** 2)
    for level in (1, 2):
        compiles.clear()
        np.save(tmp_path / f"{level}.npy", np.full(50, level, np.float32))
        x = np.load(tmp_path / f"{level}.npy", mmap_mode="r")
        assert sq.minimize(loss, 0.0, x, optimizer=opt).params == pytest.approx(level, abs=1e-3)
        reference = weakref.ref(x)
        del x
        gc.collect()
        assert reference() is None
    assert not compiles


@pytest.mark.slow
def test_a_jitted_function_keeps_the_host_array_that_it_opened(tmp_path):
    np.save(tmp_path / "x.npy", np.full(50, 3, np.float32))

    @jax.jit
    def solve(start):
        x = np.load(tmp_path / "x.npy", mmap_mode="r")
        return sq.minimize(lambda w, x: jnp.mean((x - w) ** 2), start, x, optimizer=optax.sgd(0.25))

    for start in (0.0, 1.0):
        gc.collect()
        assert solve(start).params == pytest.approx(3, abs=1e-3)


def test_a_failure_to_read_is_raised_as_it_is_with_the_best_point():
    class Failing(Lazy):
        def __getitem__(self, index):
            if seen:
                raise OSError("unplugged")
            return self.array[index]

    seen, data = [], (X, Failing(Y))
    with pytest.raises(OSError, match="unplugged") as caught:
        sq.minimize(LOSS, np.zeros(8), data, optimizer=optax.sgd(0.1), callback=seen.append)
    assert caught.value.result.value == pytest.approx(np.log(2))
