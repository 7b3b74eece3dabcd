"""The loss is read as it is at each call, and compiled only when that has changed."""

import dataclasses
import functools
import gc
import os
import time
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, mlir

import spidersqn_jax as sq
from spidersqn_jax.data import meshes
from spidersqn_jax.problem import programs
from spidersqn_jax.problem.loss import bind

X = np.linspace(1, 3, 16, dtype=np.float32)
SGD = optax.sgd(0.2)
config = types.ModuleType("config")


def ridge(w, x, penalty):
    """Its minimum is at 2 / (1 + penalty)."""
    return jnp.mean((x - w) ** 2) + penalty * w**2


def fit(loss, **options):
    return float(sq.minimize(loss, 0.0, X, optimizer=SGD, **options).params)


def stream(loss, **options):
    return float(sq.minimize_stream(loss, 0.0, [X] * 40, optimizer=SGD, **options).params)


def a_global():
    return lambda w, x: ridge(w, x, PENALTY), lambda v: globals().update(PENALTY=v)  # noqa: F821


def a_closure():
    penalty = None

    def change(value):
        nonlocal penalty
        penalty = jnp.array(value)

    return lambda w, x: ridge(w, x, penalty), change


def an_attribute():
    class Model:
        def loss(self, w, x):
            return ridge(w, x, self.penalty)

    model = Model()
    return model.loss, functools.partial(setattr, model, "penalty")


def a_class_attribute():
    class Base:
        @property
        def penalty(self):
            return self.weight

    @dataclasses.dataclass
    class Loss(Base):
        def __call__(self, w, x):
            return ridge(w, x, self.penalty)

    return Loss(), functools.partial(setattr, Base, "weight")


def an_array_in_place(size=3):
    array = np.zeros(size, np.float32)
    return lambda w, x: ridge(w, x, jnp.max(array)), functools.partial(array.put, size // 2)


def a_large_array():
    return an_array_in_place(100_000)


def a_flag():
    flags = {}
    loss = lambda w, x: ridge(w, x, 1.0) if flags["strong"] else ridge(w, x, 0.25)
    return loss, lambda value: flags.update(strong=value == 1)


def a_module():
    return lambda w, x: ridge(w, x, config.penalty), functools.partial(setattr, config, "penalty")


def the_environment():
    loss = lambda w, x: ridge(w, x, float(os.environ["SPIDERSQN_TEST_PENALTY"]))
    return loss, lambda value: os.environ.update(SPIDERSQN_TEST_PENALTY=str(value))


def a_jitted_helper():
    inner, change = a_closure()
    helper = jax.jit(inner)
    return lambda w, x: helper(w, x), change


def an_inlined_helper():
    inner, change = a_closure()
    helper = jax.jit(inner, inline=True)
    return lambda w, x: helper(w, x), change


def a_helper_that_is_given_an_array():
    box, scale = [None], np.ones(1, np.float32)

    @jax.jit
    def helper(scale):
        scale *= box[0]  # in place, if it were not traced
        return scale.sum()

    return lambda w, x: ridge(w, x, helper(scale)), functools.partial(box.__setitem__, 0)


def a_helper_of_a_rule():
    box, penalty = [None], jax.custom_vjp(lambda w: 0 * w)
    slope = jax.jit(lambda w: 2 * box[0] * w)
    penalty.defvjp(lambda w: (0 * w, w), lambda w, g: (slope(w) * g,))
    return lambda w, x: ridge(w, x, 0) + penalty(w), functools.partial(box.__setitem__, 0)


def a_rule_for_a_function_of_jax():
    box = [None]

    def loss(w, x):
        relu = jax.custom_jvp(jax.nn.relu)
        relu.defjvps(lambda change, _, w: -2 * box[0] * (w + 9) * change)
        return ridge(w, x, 0) - relu(w - 9)

    return loss, functools.partial(box.__setitem__, 0)


def a_rule_in_place_of_jax_s():
    box = [None]

    def loss(w, x):
        relu = jax.custom_jvp(jax.nn.relu.fun)
        relu.defjvps(lambda change, _, w: -2 * box[0] * (w + 9) * change)
        return ridge(w, x, 0) - relu(w - 9)

    return loss, functools.partial(box.__setitem__, 0)


def the_body_of_a_loop():
    box = [None]
    body = lambda _, w: box[0] * w
    loss = lambda w, x: ridge(w, x, 0) + jax.lax.fori_loop(0, 1, body, w**2)
    return loss, functools.partial(box.__setitem__, 0)


def a_derivative_rule():
    box, penalty = [None], jax.custom_vjp(lambda w: 0 * w)
    penalty.defvjp(lambda w: (0 * w, w), lambda w, g: (2 * box[0] * w * g,))
    loss = lambda w, x: ridge(w, x, 0) + penalty(w)
    return loss, functools.partial(box.__setitem__, 0)


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize(
    "place",
    [
        a_global,
        a_closure,
        an_attribute,
        a_class_attribute,
        an_array_in_place,
        a_large_array,
        a_flag,
        a_module,
        the_environment,
        a_jitted_helper,
        an_inlined_helper,
        a_helper_that_is_given_an_array,
        the_body_of_a_loop,
        a_derivative_rule,
        a_helper_of_a_rule,
        a_rule_for_a_function_of_jax,
        pytest.param(a_rule_in_place_of_jax_s, marks=pytest.mark.slow),
    ],
)
def test_a_change_takes_effect_and_no_change_compiles_nothing(driver, place, compiles):
    loss, change = place()
    for penalty in (1.0, 0.25):
        change(penalty)
        assert driver(loss) == pytest.approx(2 / (1 + penalty), abs=1e-3)
    compiles.clear()
    change(1.0)
    assert driver(loss) == pytest.approx(1, abs=1e-3)
    assert not compiles


@dataclasses.dataclass
class Plain:
    penalty: np.ndarray

    def __call__(self, w, x):
        return ridge(w, x, self.penalty)


class Module(eqx.Module):
    penalty: jax.Array
    __call__ = Plain.__call__


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize("kind", [Plain, Module])
def test_an_unhashable_loss_is_not_compiled_again(driver, kind, compiles):
    loss, other = kind(jnp.array(1.0)), kind(jnp.array(0.25))
    driver = functools.partial(driver, **({"chunk_size": 6} if driver is fit else {}))
    driver(loss)
    compiles.clear()
    assert driver(loss) == pytest.approx(1, abs=1e-3)
    assert driver(other) == pytest.approx(1.6, abs=1e-3)
    assert not compiles


@pytest.mark.parametrize("driver", [fit, stream])
def test_new_values_in_args_and_new_lambdas_compile_nothing(driver, compiles):
    penalties = [1.0, 0.5, np.float64(0.25), np.float32(2), jnp.float32(0), jnp.asarray(0.1)]
    _ = penalties[-1] * np.ones((), np.float32)  # dropping a weak type compiles this, once
    for i, penalty in enumerate(penalties):
        loss = lambda w, x, settings, how: ridge(w, x, settings[how])
        answer = driver(loss, args=({"l2": penalty, "unused": None}, "l2"))
        assert answer == pytest.approx(2 / (1 + float(penalty)), abs=1e-3)
        assert i == 0 or not compiles
        compiles.clear()


@pytest.mark.slow
def test_args_follow_the_key_and_may_be_flags_or_vmapped():
    def loss(w, x, key, penalty=0.0, double=False):
        return ridge(w, x + 0 * jax.random.normal(key), 2 * penalty if double else penalty)

    assert fit(loss, args=(0.5, True)) == pytest.approx(1, abs=1e-3)
    path = jax.vmap(lambda v: sq.minimize(ridge, 0.0, X, args=(v,), optimizer=SGD).params)
    np.testing.assert_allclose(path(jnp.array([0.0, 1.0])), [2, 1], atol=1e-3)
    grad, extra = sq.prepare_step(loss, 1.0, X[:1], X, args=(3.0,), key=jax.random.key(0))
    assert grad == 6
    assert extra["full_value_fn"](1.0) == pytest.approx(float(ridge(1.0, X, 3.0)))


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize(
    ("loss", "args", "message"),
    [
        (lambda w, x, y: jnp.mean(x * w - y), (), "third argument, y, was given a random key"),
        (lambda w, x, y, z: w, (), "args has 0 values"),
        (lambda w, x: w, (1.0,), "args has 1 values"),
        (lambda w: w, (), "loss_fn takes"),
    ],
)
def test_a_loss_of_another_form_is_shown_the_accepted_ones(driver, loss, args, message):
    with pytest.raises(TypeError, match=rf"{message}.*loss_fn\(params, batch, \*args\)"):
        driver(loss, args=args)
    with pytest.raises(TypeError, match="args must be a tuple"):
        driver(ridge, args=0.1)


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("size", [3, 100_000])
def test_no_cache_keeps_an_array_that_the_loss_read(driver, convert, size):
    def run():
        closed, passed = (convert(np.ones(size, np.float32)) for _ in range(2))
        driver(lambda w, x, passed: ridge(w, x, jnp.max(closed * passed)), args=(passed,))
        return weakref.ref(closed), weakref.ref(passed)

    references = run()
    for _ in range(100):  # JAX's threads may let go of an input a moment after its last use
        gc.collect()
        if not (alive := sum(reference() is not None for reference in references)):
            break
        time.sleep(0.01)
    assert not alive


@pytest.mark.slow
def test_a_callback_in_the_loss_reaches_its_own_objects(compiles):
    def counting(calls):
        return lambda w, x: jax.debug.callback(lambda: calls.append(1)) or ridge(w, x, 1)

    def printing(w, x):
        jax.debug.print("{}", w)
        return ridge(w, x, 1)

    first, second = [], []
    fit(counting(first)), fit(counting(second)), fit(printing)
    jax.effects_barrier()
    assert first == second != []
    compiles.clear()
    fit(printing)
    assert not compiles


def test_a_ref_from_outside_is_refused():
    penalty = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match=r"ref\[...\], in args"):
        fit(lambda w, x: ridge(w, x, penalty[...]))


def test_none_in_args_keeps_its_place():
    loss = lambda w, x, once, thrice: ridge(w, x, 3 * thrice if once is None else once)
    assert fit(loss, args=(1.0, None)) == pytest.approx(1, abs=1e-3)
    assert fit(loss, args=(None, 1.0)) == pytest.approx(0.5, abs=1e-3)


@dataclasses.dataclass(eq=False)
class Lookup:
    """Any two print alike."""

    table: np.ndarray = dataclasses.field(repr=False)

    def __call__(self):
        return self.table[1000]


@pytest.mark.parametrize("wrap", [Lookup, lambda table: functools.partial(np.take, table, 1000)])
def test_callbacks_that_look_alike_share_no_program(wrap):
    for penalty in (1.0, 0.25):
        lookup = wrap(np.pad(np.float32([penalty]), 1000))
        loss = lambda w, x: ridge(w, x, jax.pure_callback(lookup, np.float32(0)))
        assert fit(loss, tol=1e-4) == pytest.approx(2 / (1 + penalty), abs=1e-3)


def test_nor_do_two_primitives_of_one_name():
    for penalty in (1.0, 0.25):
        scale = Primitive("scale")
        scale.def_impl(lambda x: penalty * x)
        scale.def_abstract_eval(lambda x: x)
        mlir.register_lowering(scale, mlir.lower_fun(scale.impl, multiple_results=False))
        ad.deflinear2(scale, lambda change, _: [scale.bind(change)])
        loss = lambda w, x: ridge(w, x, 0) + scale.bind(w**2)
        assert fit(loss, tol=1e-4) == pytest.approx(2 / (1 + penalty), abs=1e-3)


def test_the_same_callback_shares_its_program(compiles):
    one = lambda: np.float32(1)
    for _ in range(2):
        compiles.clear()
        loss = lambda w, x: ridge(w, x, jax.pure_callback(one, np.float32(0)))
        assert fit(loss, tol=1e-4) == pytest.approx(1, abs=1e-3)
    assert not compiles


@pytest.mark.slow
def test_rules_that_differ_only_for_an_arg_give_their_own_derivatives():
    for factor in (2.0, -1.0):
        gain = jax.custom_jvp(lambda a: 1.0 * a)
        gain.defjvps(lambda change, *_: factor * change)
        loss = lambda w, x, a: ridge(w, gain(a) * x, 0)
        solve = lambda a: sq.minimize(loss, 0.0, X, args=(a,), optimizer=SGD, tol=1e-4).params
        assert jax.grad(solve)(1.0) == pytest.approx(2 * factor, abs=1e-2)


def test_a_script_with_a_callback_in_a_rule_resumes_its_checkpoint(tmp_path):
    def script():
        calls, square = [], jax.custom_vjp(jnp.square)
        twice = functools.partial(lambda calls, r: calls.append(1) or 2 * np.asarray(r), calls)
        slope = lambda r: jax.pure_callback(twice, r, r, vmap_method="broadcast_all")
        square.defvjp(lambda r: (r * r, r), lambda r, g: (g * slope(r),))
        return fit(lambda w, x: square(x - w).mean(), tol=1e-4, checkpoint=tmp_path)

    assert script() == script() == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("wrap", [lambda loss: loss, jax.jit])
def test_reading_a_loss_leaves_no_traces_behind(wrap):
    loss = bind(wrap(lambda w, x: jax.nn.softplus(w * x).mean()), (), 0.0)
    read = lambda: loss.trace(X[0], X, jax.random.key(0), meshes.NO_MESH)

    def kept():
        gc.collect()
        return sum(type(x) is JaxprEqn for x in gc.get_objects())

    read()
    before = kept()
    for _ in range(30):
        read()
    assert kept() - before < 30


@pytest.mark.slow
def test_compiled_programs_are_freed(monkeypatch):
    assert programs.of_kind.cache_info().maxsize == 32
    monkeypatch.setattr(programs, "of_kind", functools.lru_cache(1)(programs.of_kind.__wrapped__))
    client, counts = jax.devices()[0].client, []
    for i in range(4):
        fit(lambda w, x: ridge(w, x, 1 / (i + 3)))
        if i in (1, 3):
            gc.collect()
            counts.append(len(client.live_executables()))
    assert counts[1] <= counts[0]
