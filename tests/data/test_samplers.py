import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import rows_of


def batches(sampler, count, size, steps, seed):
    rows = rows_of(jnp.arange(count))
    seed = jax.random.key_data(jax.random.key(seed))
    step = lambda cursor, _: sampler(rows, seed, cursor, size)[::-1]
    return np.asarray(jax.lax.scan(step, jnp.uint32(0), length=steps)[1])


def test_the_papers_batches_are_uniform_and_independent():
    drawn = batches(samplers.uniform, 30, 50, 2000, seed=0)
    for first, second in (drawn[:-1], drawn[1:]), (drawn[:, :-1], drawn[:, 1:]):
        pairs = np.bincount((30 * first + second).ravel(), minlength=900)
        assert scipy.stats.chisquare(pairs).pvalue > 1e-3
    assert np.mean(drawn == batches(samplers.uniform, 30, 50, 2000, seed=1)) < 0.05


@pytest.mark.parametrize(("count", "size"), [(1000, 20), (20480, 512)])
def test_a_sweep_visits_each_row_once_and_spreads_every_batch(count, size):
    drawn = batches(samplers.sweep, count, size, count // size, seed=4)
    np.testing.assert_array_equal(np.sort(drawn.ravel()), np.arange(count))
    assert np.abs(np.mean(drawn < count // 2, axis=1) - 0.5).max() <= 0.1
