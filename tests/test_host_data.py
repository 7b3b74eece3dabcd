import numpy as np
from problems import classification

import spidersqn_jax as sq
from spidersqn_jax.drivers.host import stays_on_host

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
