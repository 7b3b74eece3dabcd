import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import BATCHES, DATA, START, build, draw, logistic, step_fn, train_eagerly

import spidersqn_jax as sq
from spidersqn_jax.transforms import lanes

pytestmark = pytest.mark.usefixtures("x64")
STARTS = np.stack([START, -START, 2 * START]).astype(float)
# The last lane diverges.
SWEEP = {
    "learning_rate": np.array([0.05, 0.1, 1e200]),
    "delta": np.array([0.5, 2.0, 1.0]),
    "refresh_period": np.array([4, 3, 5]),
    "refresh_batches": np.array([2, 3, 1]),
}


def lane(tree, i):
    return jax.tree.map(lambda x: x[i], tree)


@pytest.mark.parametrize("name", ["spider_sqn_mer", "online_spider_sqn_med"])
@pytest.mark.slow
def test_lanes_of_a_users_step_have_their_own_settings_and_fates(name):
    @jax.jit
    @jax.vmap
    def step(settings, carry, rows):
        return step_fn(build(name, **settings), logistic, DATA)(carry, rows)[0]

    batches = np.stack([draw(48, 10, 8, seed) for seed in range(3)])
    carry = STARTS, jax.vmap(lambda s, w: build(name, **s).init(w))(SWEEP, STARTS)
    for rows in batches.swapaxes(0, 1):
        carry = step(SWEEP, carry, rows)
    assert not np.isfinite(carry[0][2]).any()
    for i in range(2):
        alone = train_eagerly(build(name, **lane(SWEEP, i)), logistic, STARTS[i], DATA, batches[i])
        np.testing.assert_allclose(carry[0][i], alone[0], rtol=0, atol=1e-9)
        assert sq.diagnose(lane(carry[1], i)) == sq.diagnose(alone[1])


@pytest.mark.parametrize("name", ["spider_sqn_med", "auto_spider_sqn"])
@pytest.mark.slow
def test_lanes_of_minimize_equal_separate_runs(name):
    def run(settings, start, seed):
        opt, key = build(name, **settings), jax.random.key(seed)
        return sq.minimize(
            logistic, start, DATA, optimizer=opt, key=key, batch_size=4, max_passes=12
        )

    starts = STARTS.copy()
    if name == "auto_spider_sqn":  # it has no setting that would make it diverge
        starts[2] = np.nan
    inputs = SWEEP, starts, np.arange(3)
    results, single = jax.jit(jax.vmap(run))(*inputs), jax.jit(run)
    assert results.status[2] == sq.Status.NON_FINITE
    for i in range(2):
        assert results.value[i] < logistic(starts[i], DATA)
        chex.assert_trees_all_close(lane(results, i)[:-1], single(*lane(inputs, i))[:-1], atol=1e-8)
        assert "Warning" not in sq.diagnose(lane(results.state, i))


def counting(calls):
    """`logistic`, noting each time that the program evaluates it on all the data."""

    def loss(params, batch):
        if len(batch[1]) == 48:
            jax.debug.callback(lambda: calls.append(1))  # once for all lanes, having no argument
        return logistic(params, batch)

    return loss


def test_a_users_lanes_take_a_full_gradient_only_when_one_of_them_refreshes():
    calls = []
    step = lambda period, carry, rows: step_fn(sq.svrg(period), counting(calls), DATA)(carry, rows)
    in_lanes = jax.vmap(step, in_axes=(0, 0, None))
    nested = jax.jit(jax.vmap(in_lanes, in_axes=(0, 0, None)))
    starts = np.broadcast_to(STARTS[:2], (2, 2, 6))
    # Steps 0, 4 and 8; then also 6.
    for periods, refreshes in [([[4, 4], [4, 4]], 3), ([[4, 4], [4, 6]], 4)]:
        calls.clear()
        carry = starts, jax.vmap(jax.vmap(sq.svrg(4).init))(starts)
        for rows in BATCHES:
            carry, _ = nested(jnp.array(periods), carry, rows)
        jax.effects_barrier()
        assert len(calls) == refreshes


def test_lanes_of_minimize_share_their_full_gradients():
    calls, opt = [], sq.spider_boost(0.1, refresh_period=6)
    run = lambda start: sq.minimize(
        counting(calls), start, DATA, optimizer=opt, batch_size=4, max_passes=10, tol=0
    )
    results = jax.block_until_ready(jax.vmap(run)(STARTS))
    jax.effects_barrier()
    assert len(calls) == len(np.unique(results.history.passes[0])) > 3


@pytest.mark.parametrize("name", ["spider_sqn", "auto_spider_sqn"])
def test_a_traced_memory_size_must_be_static(name):
    with pytest.raises(TypeError, match=r"memory_size .* must be static"):
        jax.vmap(lambda size: build(name, memory_size=size).init(START))(jnp.array([2, 3]))


def test_a_branch_for_each_lane_runs_in_no_other():
    seen = []

    def branch(given, old):
        jax.debug.callback(lambda x: seen.append(float(x)), old)
        return given * old

    run = jax.vmap(lambda flag, old: lanes.run_each_if(flag, lambda: branch(10.0, old), old))
    result = jax.jit(run)(np.array([False, True, False]), np.array([1.0, 2.0, 3.0]))
    jax.effects_barrier()
    assert (result.tolist(), seen) == ([1, 20, 3], [2])
