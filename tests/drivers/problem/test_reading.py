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

import spidersqn_jax as sq
from spidersqn_jax.drivers import fitting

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
        the_body_of_a_loop,
        a_derivative_rule,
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
    calls: list

    def __call__(self, w, x):
        self.calls.append(1)
        return ridge(w, x, self.penalty)


class Module(eqx.Module):
    penalty: jax.Array
    calls: list
    __call__ = Plain.__call__


@pytest.mark.parametrize("driver", [fit, stream])
@pytest.mark.parametrize("kind", [Plain, Module])
def test_an_unhashable_loss_is_neither_compiled_nor_traced_again(driver, kind, compiles):
    loss, other = kind(jnp.array(1.0), []), kind(jnp.array(0.25), [])
    driver = functools.partial(driver, **({"chunk_size": 6} if driver is fit else {}))
    driver(loss)
    compiles.clear()
    calls = len(loss.calls)
    assert driver(loss) == pytest.approx(1, abs=1e-3)
    assert len(loss.calls) == calls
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


def test_a_callback_in_the_loss_reaches_its_own_objects(compiles):
    def counting(calls):
        return lambda w, x: jax.debug.callback(lambda: calls.append(1)) or ridge(w, x, 1)

    def printing(w, x):
        jax.debug.callback(print, w)
        return ridge(w, x, 1)

    first, second = [], []
    fit(counting(first)), fit(counting(second)), fit(printing)
    jax.effects_barrier()
    assert first == second != []
    compiles.clear()
    fit(printing)
    assert not compiles


def test_compiled_programs_are_freed(monkeypatch):
    assert fitting._programs.cache_info().maxsize == 16
    monkeypatch.setattr(fitting, "_programs", functools.lru_cache(1)(fitting._programs.__wrapped__))
    client, counts = jax.devices()[0].client, []
    for i in range(4):
        fit(lambda w, x: ridge(w, x, 1 / (i + 3)))
        if i in (1, 3):
            gc.collect()
            counts.append(len(client.live_executables()))
    assert counts[1] <= counts[0]
