"""`auto_spider_sqn(measure_curvature=True)` in a user's own loop, on raw columns."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import spidersqn_jax as sq

ROWS, BATCH, MOST_STEPS = 8192, 256, 600
RNG = np.random.default_rng(0)
X = np.c_[np.ones(ROWS), RNG.normal(size=(ROWS, 4)) * [10, 1e4, 1, 0.01] + [2000, 5e4, 0, 0]]
Y = X @ [-100, 0.05, 1e-4, -1, 0] + RNG.normal(size=ROWS)
DATA = X.astype(np.float32), Y.astype(np.float32)
START = np.zeros(5, np.float32)
MEASURING = sq.auto_spider_sqn(measure_curvature=True)


def squares(w, batch, penalty=0.0):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) + penalty * w[3] ** 2


def errors(w, penalty=0.0, held=()):
    """The distance from the closed form, in standard errors. The `held` weights are 0 in it."""
    free = [i for i in range(5) if i not in held]
    x, y = DATA[0].astype(float), DATA[1].astype(float)
    gram = x.T @ x + ROWS * penalty * np.diag(np.arange(5) == 3)
    off = np.array(w, float)
    off[free] -= np.linalg.solve(gram[np.ix_(free, free)], y @ x[:, free])
    return np.sqrt(off @ gram @ off)


def step(opt, loss, params, state, rows, args=()):
    batch = jax.tree.map(lambda x: jnp.asarray(x)[rows], DATA)
    grads, extra = sq.prepare_step(loss, params, batch, DATA, args=args)
    updates, state = opt.update(grads, state, params, **extra)
    return optax.apply_updates(params, updates), state


def fit(opt, loss=squares, start=START, seed=0, args=()):
    """The answer, the last state and the steps of a loop that stops by itself."""

    def body(carry):
        params, state, count = carry
        rows = jax.random.randint(jax.random.fold_in(jax.random.key(seed), count), BATCH, 0, ROWS)
        return *step(opt, loss, params, state, rows, args), count + 1

    going = lambda carry: ~sq.converged(carry[1]) & (carry[2] < MOST_STEPS)
    params, state, count = jax.lax.while_loop(going, body, (start, opt.init(start), 0))
    return sq.eval_params(state, params), state, count


def eager(opt, params, state, seed, most=MOST_STEPS, loss=squares):
    for rows in np.random.default_rng(seed).integers(ROWS, size=(most, BATCH)):
        if sq.converged(state):
            break
        params, state = step(opt, loss, params, state, rows)
    return params, state


@pytest.mark.slow
def test_a_python_loop_stops_at_the_minimum_and_survives_orbax(tmp_path):
    params, state = eager(MEASURING, START, MEASURING.init(START), 0, most=2)
    assert not sq.converged(state)
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "state", state)
        orbax.wait_until_finished()
        restored = orbax.restore(tmp_path / "state", MEASURING.init(START))
    chex.assert_trees_all_equal(restored, state)
    params, state = eager(MEASURING, params, restored, 1)
    assert sq.converged(state)
    assert errors(sq.eval_params(state, params)) < 0.3
    chex.assert_trees_all_equal_shapes_and_dtypes(state, MEASURING.init(START))


def test_a_loop_that_goes_on_after_the_end_stays_there_and_seldom_reads_all_the_rows():
    params, state = eager(MEASURING, START, MEASURING.init(START), 0)
    best, refreshes = sq.eval_params(state, params), state.steps.estimator.audit.refreshes
    for rows in RNG.integers(ROWS, size=(30, BATCH)):
        params, state = step(MEASURING, squares, params, state, rows)
        assert sq.converged(state)
    np.testing.assert_array_equal(params, best)
    assert state.steps.estimator.audit.refreshes - refreshes == 2  # an epoch has 12 batches


@pytest.mark.slow
def test_lanes_of_seeds_and_penalties_stop_by_themselves_in_a_chain():
    opt, penalties = optax.chain(MEASURING, optax.identity()), jnp.array([0, 0.1, 10])
    lane = lambda seed, penalty: fit(opt, seed=seed, args=(penalty,))
    answers, states, counts = jax.jit(jax.vmap(lane))(jnp.arange(3), penalties)
    np.testing.assert_array_equal(sq.converged(states), [True] * 3)
    assert max(map(errors, answers, np.asarray(penalties))) < 0.3
    assert counts.max() < 200


@pytest.mark.slow
def test_bounds_and_l1_give_exact_zeros_for_a_tree_of_params():
    loss = lambda p, batch: squares(jnp.r_[p["head"], p["bounded"], p["penalised"]], batch)
    start = {"head": START[:3], "bounded": START[3], "penalised": START[4]}
    only = lambda name, value: dict.fromkeys(start) | {name: value}
    limits = {"bounds": (only("bounded", 0), None), "l1": only("penalised", 0.01)}
    opt = sq.auto_spider_sqn(measure_curvature=True, **limits)
    p, state, _ = jax.jit(functools.partial(fit, opt, loss))(start)
    assert sq.converged(state)
    assert p["bounded"] == p["penalised"] == 0
    assert errors(np.r_[p["head"], 0, 0], held=(3, 4)) < 0.3


@pytest.mark.slow
def test_masked_leaves_stay_and_the_rest_converge():
    loss = lambda p, batch: squares(jnp.r_[p["free"], p["frozen"]], batch)
    start, parts = {"free": START[:3], "frozen": START[3:]}, {"free": "free", "frozen": "frozen"}
    opt = optax.partition({"free": MEASURING, "frozen": optax.set_to_zero()}, parts)
    p, state, _ = jax.jit(functools.partial(fit, opt, loss))(start)
    assert sq.converged(state)
    assert errors(np.r_[p["free"], p["frozen"]], held=(3, 4)) < 0.3


@pytest.mark.slow
def test_a_saddle_is_left_and_a_loss_without_a_minimum_never_converges():
    product = lambda p, batch: jnp.mean((p[0] * p[1] * batch[0][:, 3] - batch[0][:, 3]) ** 2)
    params, state = eager(MEASURING, START[:2], MEASURING.init(START[:2]), 0, loss=product)
    assert sq.converged(state)
    assert np.prod(sq.eval_params(state, params)) == pytest.approx(1, abs=1e-4)

    separable = lambda p, batch: jnp.mean(jax.nn.softplus(-p[0] * (1 + batch[0][:, 3] ** 2)))
    state = eager(MEASURING, START[:1], MEASURING.init(START[:1]), 0, 150, separable)[1]
    assert not sq.converged(state)
    assert "no minimum" in sq.diagnose(state)


def test_minimize_runs_the_same_optimizer_and_hands_its_state_over():
    default = sq.minimize(squares, START, DATA)
    result = sq.minimize(squares, START, DATA, optimizer=MEASURING)
    chex.assert_trees_all_equal(result[:6], default[:6])
    assert sq.converged(result.state)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.state, MEASURING.init(START))
    begun = sq.minimize(squares, START, DATA, optimizer=MEASURING, max_passes=3)
    assert not sq.converged(begun.state)
    params, state = eager(MEASURING, begun.params, begun.state, 0)
    assert errors(sq.eval_params(state, params)) < 0.3
    again = sq.minimize(squares, begun.params, DATA, optimizer=MEASURING, state=begun.state)
    assert again.status == sq.Status.CONVERGED


@pytest.mark.filterwarnings("error")
def test_params_may_be_python_numbers_and_float64_arrays():
    loss = lambda p, batch: squares(jnp.r_[p[0], p[1]], batch)
    start = 0.0, np.zeros(4)
    params, state = eager(MEASURING, start, MEASURING.init(start), 0, loss=loss)
    assert sq.converged(state)
    assert errors(np.r_[sq.eval_params(state, params)]) < 0.3


def test_a_new_state_can_be_donated():
    state = sq.auto_spider_sqn(l1=0.1, measure_curvature=True).init(jnp.zeros(3))
    buffers = [x.unsafe_buffer_pointer() for x in jax.tree.leaves(state)]
    assert len(set(buffers)) == len(buffers)


@pytest.mark.parametrize("opt", [sq.auto_spider_sqn(), optax.adam(0.1)])
def test_a_state_that_cannot_know_names_the_optimizer_that_can(opt):
    with pytest.raises(TypeError, match=r"auto_spider_sqn\(measure_curvature=True\) can"):
        sq.converged(opt.init(START))


def test_a_hand_written_full_value_fn_is_refused():
    fn = lambda w: squares(w, DATA)
    with pytest.raises(TypeError, match="prepare_step"):
        MEASURING.update(START, MEASURING.init(START), START, value_fn=fn, full_value_fn=fn)
