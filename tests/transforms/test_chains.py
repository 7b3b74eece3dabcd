"""One contract: our methods, crossed with Optax's transforms and wrappers on either side.

The truth is SciPy's minimum in float64, and the yardstick is SGD in the same chain.
"""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax.training.train_state import TrainState
from problems import ONLINE

import spidersqn_jax as sq

ROWS, STEPS, RATE = 1024, 900, 0.3
MOMENTA = ["", "_m", "_mer", "_med"]
# Those that end exactly at a minimum, and those that keep some noise from their batches.
EXACT = {f"spider_sqn{x}": getattr(sq, f"spider_sqn{x}")(RATE, 16) for x in MOMENTA} | {
    "spider_boost": sq.spider_boost(RATE, 16),
    "spider_med": sq.spider_med(RATE, 16),
    "sdlbfgs_vr": sq.sdlbfgs_vr(RATE, 16),
    "pieces": optax.chain(sq.spider(16), sq.scale_by_sdlbfgs(), optax.scale(-RATE)),
    "auto_spider_sqn": sq.auto_spider_sqn(),
}
NOISY = {name: getattr(sq, name)(RATE / 3, 8, 16) for name in ONLINE} | {
    "sdlbfgs": sq.sdlbfgs(RATE / 3),
    "online_auto_spider_sqn": sq.online_auto_spider_sqn(),
}
METHODS = EXACT | NOISY
DEFAULTS = ["auto_spider_sqn", "online_auto_spider_sqn"]


@functools.cache
def data_for(size):
    rng = np.random.default_rng(size)
    x = rng.normal(size=(ROWS, size)) @ (np.eye(size) + 0.15 * rng.normal(size=(size, size)))
    y = rng.random(ROWS) < scipy.special.expit(x @ rng.normal(size=size) / 2)
    return np.float32(x), np.float32(y)


def flat(params):
    return jnp.concatenate([params["b"], params["w"]])


def loss(params, batch):
    return optax.sigmoid_binary_cross_entropy(batch[0] @ flat(params), batch[1]).mean()


def start(size=6):
    w = jnp.cos(jnp.arange(size, dtype="f"))
    return {"b": w[: size // 3], "w": w[size // 3 :]}


def train(opt, size=6, batch=64, steps=STEPS, prepared=True, spoil=lambda step, x: x):
    data = jax.device_put(data_for(size))

    def step(carry, k):
        rows = jax.random.randint(jax.random.fold_in(jax.random.key(0), k), batch, 0, ROWS)
        part = data if batch == ROWS else (spoil(k, data[0][rows]), data[1][rows])
        grads, extra = sq.prepare_step(loss, carry[0], part, data)
        if not prepared:
            extra = {"value_fn": lambda p: loss(p, part), "full_value_fn": lambda p: loss(p, data)}
        updates, state = opt.update(grads, carry[1], carry[0], **extra)
        return (optax.apply_updates(carry[0], updates), state), None

    params, state = jax.lax.scan(step, (start(size), opt.init(start(size))), jnp.arange(steps))[0]
    return sq.eval_params(state, params), state


def excess(params, penalty=lambda w: 0):
    w = np.float64(flat(params))
    x, y = map(np.float64, data_for(len(w)))
    total = lambda w: np.mean(np.logaddexp(0, x @ w) - y * (x @ w)) + penalty(w)
    return total(w) - scipy.optimize.minimize(total, 0 * w, tol=1e-10).fun


def after(*transforms):
    return lambda opt: optax.chain(*transforms, opt)


def before(*transforms):
    return lambda opt: optax.chain(opt, *transforms)


def added(penalty):
    gradient = jax.grad(lambda params: penalty(flat(params)))
    return optax.stateless(lambda updates, params: optax.tree.add(updates, gradient(params)))


ridge, none = lambda w: 0.025 * w @ w, lambda w: 0
to_ones, bounded = lambda w: ((w[::2] - 1) ** 2).sum() / 2, lambda w: (w**2 / (1 + w**2)).sum() / 50
DECAY, CLIP = optax.add_decayed_weights(0.05), optax.clip_by_global_norm(0.1)
on_weights = optax.add_decayed_weights(0.05, {"b": False, "w": True})
# Chains with the penalty that they stand for. With the first, no noise need be left.
NOISELESS = {
    "decay": (after(DECAY), ridge),
    "masked decay": (after(on_weights), lambda w: ridge(w[2:])),
    "a pull towards ones": (after(added(to_ones)), to_ones),
    "a nonconvex penalty": (after(added(bounded)), bounded),
    "clipping": (after(CLIP), none),
    "decay, clipping": (after(DECAY, CLIP), ridge),
    "rare clipping, decay": (after(optax.clip_by_global_norm(0.5), DECAY), ridge),
    "a scale, decay": (after(optax.scale(0.5), DECAY), lambda w: 2 * ridge(w)),
    "apply_if_finite": (lambda opt: optax.apply_if_finite(after(DECAY)(opt), 3), ridge),
    "clipping behind": (before(CLIP), none),
}
OTHERS = {
    "MultiSteps": (lambda opt: optax.MultiSteps(opt, 2), none),
    "MultiSteps, decay": (lambda opt: optax.MultiSteps(after(DECAY)(opt), 3), ridge),
    "clipping by entry": (after(optax.clip(0.05)), none),
    "clipping, decay": (after(CLIP, DECAY), ridge),
    "momentum": (after(optax.ema(0.9)), none),
}
CHAINS = NOISELESS | OTHERS
QUICK = [("spider_sqn_med", "decay, clipping"), ("online_spider_sqn", "MultiSteps, decay")]


@functools.cache
def of_sgd(chain, size=6):
    """The mean over some ends of a run, since any one may be lucky."""
    wrap, penalty = CHAINS[chain]
    ends = (train(wrap(optax.sgd(RATE)), size, steps=STEPS - 30 * k)[0] for k in range(3))
    return np.mean([excess(params, penalty) for params in ends])


@pytest.mark.parametrize(
    ("name", "chain"),
    [
        pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.slow)
        for pair in ((name, chain) for chain in CHAINS for name in METHODS)
        # Between links of the user's, the pairs have whatever noise reaches them.
        if pair[0] != "pieces" or pair[1] in NOISELESS
    ],
)
def test_a_chain_ends_at_its_minimum(name, chain):
    wrap, penalty = CHAINS[chain]
    params, state = train(wrap(METHODS[name]))
    exact = name in EXACT and chain in NOISELESS
    assert excess(params, penalty) < (1e-6 if exact else 3 * max(of_sgd(chain), 1e-3))
    assert "Warning" not in sq.diagnose(state) or (name in DEFAULTS and chain in OTHERS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spider_sqn_mer", "sdlbfgs_vr", "auto_spider_sqn"])
class TestDecay:
    @pytest.mark.parametrize("size", [1, 2])
    def test_is_not_taken_for_a_scale_with_few_params(self, name, size):
        assert excess(train(after(DECAY)(METHODS[name]), size)[0], ridge) < 1e-6

    def test_without_prepare_step(self, name):
        assert excess(train(after(DECAY)(METHODS[name]), prepared=False)[0], ridge) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_penalty_s_minimum_is_exact_for_every_method_without_noise(name):
    params, _ = train(after(added(to_ones))(METHODS[name]), batch=ROWS, steps=3 * STEPS)
    assert excess(params, to_ones) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "opt",
    [sq.spider_sqn(0.1, 16, delta=0.01), sq.sdlbfgs_vr(0.1, 16, delta=0.01)],
    ids=["spider_sqn", "sdlbfgs_vr"],
)
def test_the_pairs_know_of_a_decay_that_is_far_stronger_than_the_loss(opt):
    params, _ = train(after(optax.add_decayed_weights(10.0))(opt))
    assert excess(params, lambda w: 5 * w @ w) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spider_sqn", "online_spider_sqn_m", "sdlbfgs", *DEFAULTS])
def test_zero_nans_in_front_drops_a_bad_batch(name):
    spoil = lambda step, x: jnp.where(step % 50 == 7, jnp.nan, x)
    params, _ = train(after(optax.zero_nans())(METHODS[name]), spoil=spoil)
    assert excess(params) < (1e-6 if name in EXACT else 3 * of_sgd("clipping behind"))


@pytest.mark.parametrize("name", ["spider_sqn_med", "sdlbfgs_vr", "online_spider_sqn_mer"])
@pytest.mark.slow
def test_transforms_that_change_nothing_leave_the_paper_s_steps(name):
    idle = after(optax.clip_by_global_norm(1e3), optax.scale(3.0), optax.scale(1 / 3))
    found, expected = (train(x, steps=60)[0] for x in (idle(METHODS[name]), METHODS[name]))
    chex.assert_trees_all_close(found, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULTS)
@pytest.mark.parametrize("first", [optax.scale_by_adam(), optax.ema(0.9), optax.clip(0.03)])
def test_a_default_does_not_drift_along_a_flat_direction(name, first):
    x, opt = jnp.asarray(data_for(6)[0]), optax.chain(first, METHODS[name])
    labels = jnp.argmax(x[:, :3] + jax.random.gumbel(jax.random.key(0), (ROWS, 3)), 1)
    softmax = lambda w, b: optax.softmax_cross_entropy_with_integer_labels(b[0] @ w, b[1]).mean()

    def step(carry, rows):
        grads, extra = sq.prepare_step(softmax, carry[0], (x[rows], labels[rows]), (x, labels))
        updates, state = opt.update(grads, carry[1], carry[0], **extra)
        return (carry[0] + updates, state), None

    w, rows = jnp.zeros((6, 3)), jax.random.randint(jax.random.key(1), (4000, 64), 0, ROWS)
    w, state = jax.lax.scan(step, (w, opt.init(w)), rows)[0]
    best = sq.eval_params(state, w)
    assert softmax(best, (x, labels)) < sq.minimize(softmax, 0 * best, (x, labels)).value + 5e-3
    assert abs(w).max() < 100


class TestTheTestForConvergence:
    """It sees the loss alone, so it must not vouch for a chain that stands for another."""

    @pytest.mark.slow
    @pytest.mark.parametrize(("first", "honoured"), [(CLIP, True), (DECAY, False)])
    def test_in_a_loop(self, first, honoured):
        params, state = train(optax.chain(first, sq.auto_spider_sqn(measure_curvature=True)))
        assert excess(params) < 1e-4
        assert sq.converged(state) == honoured
        assert ("Warning: a transform in front" in sq.diagnose(state)) != honoured

    @pytest.mark.slow
    @pytest.mark.parametrize(("first", "honoured"), [(CLIP, True), (DECAY, False)])
    def test_in_minimize(self, first, honoured):
        opt = optax.chain(first, sq.auto_spider_sqn())
        result = sq.minimize(loss, start(), data_for(6), optimizer=opt)
        assert result.status is (sq.Status.CONVERGED if honoured else sq.Status.STALLED)
        assert ("Warning: a transform in front" in sq.diagnose(result.state)) != honoured


@pytest.mark.parametrize("name", ["spider_sqn", "sdlbfgs_vr", "sdlbfgs", *ONLINE[:1], *DEFAULTS])
def test_a_prepared_step_evaluates_its_batch_twice_whatever_stands_in_front(name):
    data, sizes = data_for(6), []
    counted = lambda params, batch: sizes.append(len(batch[1])) or loss(params, batch)
    opt = after(CLIP, DECAY)(METHODS[name])

    def step(params, state):
        grads, extra = sq.prepare_step(counted, params, (data[0][:8], data[1][:8]), data)
        return opt.update(grads, state, params, **extra)

    jax.eval_shape(step, start(), opt.init(start()))
    assert sizes.count(8) == 2 + (name == "sdlbfgs_vr")  # and once at its anchor


@pytest.mark.slow
@pytest.mark.parametrize(
    "search",
    [optax.scale_by_zoom_linesearch(15), optax.scale_by_backtracking_linesearch(15)],
    ids=["zoom", "backtracking"],
)
def test_a_line_search_behind_ours(search):
    opt = optax.chain(sq.spider(1), sq.scale_by_sdlbfgs(delta=0.01), optax.scale(-1.0), search)
    assert excess(train(opt, batch=ROWS, steps=40)[0]) < 1e-6
    result = sq.minimize(loss, start(), data_for(6), optimizer=opt, tol=1e-3)
    assert result.status is sq.Status.CONVERGED and excess(result.params) < 1e-4


def test_reduce_on_plateau_behind_ours_sees_the_loss():
    opt = optax.chain(METHODS["spider_boost"], optax.contrib.reduce_on_plateau(0.5, patience=5))
    params, (_, plateau) = train(opt, steps=100)
    assert plateau.scale < 0.1
    assert 0 < plateau.best_value < loss(params, data_for(6))  # of a lucky batch


@pytest.mark.parametrize(
    "opt",
    [
        *METHODS.values(),
        sq.auto_spider_sqn(bounds=(-1, 1), l1={"b": 0, "w": 1}, measure_curvature=True),
    ],
    ids=[*METHODS, "measuring"],
)
def test_tree_map_params_reaches_the_vectors_and_no_counter(opt):
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(opt.init, start()))
    mapped = optax.tree_map_params(opt, lambda x: x + 1, state)
    assert jax.tree.structure(mapped) == jax.tree.structure(state)
    changed = [x for x in jax.tree.leaves(mapped) if x.any()]
    assert changed and all(x.shape[-1:] == (6,) for x in changed)


def test_hyperparameters_can_be_injected_beside_complex_params():
    squares = lambda z, batch: jnp.sum(abs(z - jnp.array([1j, 2, 3 - 1j])) ** 2)
    opt = optax.inject_hyperparams(sq.spider_sqn_m, static_args="memory_size")(0.5, 4)

    @jax.jit
    def step(z, state):
        grads, extra = sq.prepare_step(squares, z, None)
        updates, state = opt.update(grads, state, z, **extra)
        return z + updates, state

    carry = jnp.zeros(3, "complex64"), opt.init(jnp.zeros(3, "complex64"))
    for _ in range(30):
        carry = step(*carry)
    np.testing.assert_allclose(carry[0], [1j, 2, 3 - 1j], atol=1e-2)


def test_a_train_state_is_told_where_the_arguments_were_lost():
    state = TrainState.create(apply_fn=None, params=start(), tx=METHODS["spider_sqn"])
    grads, extra = sq.prepare_step(loss, start(), data_for(6), data_for(6))
    with pytest.raises(ValueError, match=r"apply_gradients .* call state\.tx\.update") as error:
        state.apply_gradients(grads=grads, **extra)
    assert "value_fn=" not in str(error.value)


@pytest.mark.parametrize(
    "opt", [sq.spider_sqn_m(0.1, 4), sq.auto_spider_sqn(measure_curvature=True)]
)
def test_an_nnx_optimizer_s_state_is_read_as_it_is(opt):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model, data = nnx.Linear(6, 1, rngs=nnx.Rngs(0)), data_for(6)
    optimizer, graph = nnx.Optimizer(model, opt, wrt=nnx.Param), nnx.graphdef(model)
    squares = lambda p, batch: jnp.mean((nnx.merge(graph, p)(batch[0])[:, 0] - batch[1]) ** 2)
    for _ in range(3):
        grads, extra = sq.prepare_step(squares, nnx.state(model), data, data)
        optimizer.update(model, grads, **extra)
    boxed = optimizer.opt_state, nnx.state(model)
    expected, found = sq.eval_params(*nnx.as_pure(boxed)), sq.eval_params(*boxed)
    assert jax.tree.structure(found) == jax.tree.structure(boxed[1])
    chex.assert_trees_all_equal(nnx.as_pure(found), expected)
    assert sq.diagnose(boxed[0]) == sq.diagnose(nnx.as_pure(boxed[0]))
    if "measured" in sq.diagnose(boxed[0]):
        assert sq.converged(boxed[0])


class TestUnderVmap:
    """Optax's wrappers branch, and a branch under `vmap` broadcasts all that it reads."""

    @staticmethod
    def run(wrap, rate, data, method=sq.spider_sqn):
        opt = wrap(method(rate, 4))

        def step(carry, rows):
            grads, extra = sq.prepare_step(loss, carry[0], (data[0][rows], data[1][rows]), data)
            updates, state = opt.update(grads, carry[1], carry[0], **extra)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (start(), opt.init(start())), jnp.arange(160).reshape(10, 16))[0][
            0
        ]

    guarded = staticmethod(functools.partial(run, lambda opt: optax.apply_if_finite(opt, 3)))
    bare = staticmethod(functools.partial(run, lambda opt: opt))
    rates = np.float32([0.1, 0.2, 0.3])

    @pytest.mark.slow
    @pytest.mark.parametrize("closed_over", [False, True])
    def test_the_data_is_not_copied_for_each_lane(self, optimized, closed_over):
        data = jax.device_put(data_for(6))
        lane = lambda rate, given: self.guarded(rate, data if closed_over else given)
        program = jax.jit(jax.vmap(lane, (0, None))).lower(self.rates, data).compile()
        assert f"f32[3,{ROWS},6]" not in program.as_text()
        expected = jax.vmap(self.bare, (0, None))(self.rates, data)
        chex.assert_trees_all_close(program(self.rates, data), expected, atol=1e-5)

    @pytest.mark.slow
    @pytest.mark.parametrize("axes", [[(0, None), (None, 0)], [(None, 0), (0, None)]])
    def test_lanes_with_data_of_their_own_keep_it(self, axes):
        x, y = data_for(6)
        sets = np.stack([x, x[::-1] / 2]), np.stack([y, y])
        nested = lambda fn: jax.jit(jax.vmap(jax.vmap(fn, axes[0]), axes[1]))(self.rates, sets)
        chex.assert_trees_all_close(nested(self.guarded), nested(self.bare), atol=1e-5)

    @pytest.mark.slow
    def test_the_steps_can_be_differentiated(self):
        def slopes(fn):
            lane = functools.partial(fn, method=sq.spider_boost)
            total = lambda *args: flat(jax.vmap(lane, (0, None), -1)(*args)).sum()
            return jax.jit(jax.grad(total, (0, 1)))(self.rates, data_for(6))

        expected = slopes(self.bare)
        assert np.isfinite(expected[0]).all()
        chex.assert_trees_all_close(slopes(self.guarded), expected, rtol=1e-2, atol=1e-4)
