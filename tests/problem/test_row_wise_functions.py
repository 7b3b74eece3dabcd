"""Each function of `jnp`, `jax.nn` and `jax.scipy` that treats rows apart leaves a mean readable.

They are found by trying them on numbers, so a later JAX brings its new ones into the test.
"""

import contextlib
import importlib
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spidersqn_jax as sq
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.problem import form, numeric_check, objective
from spidersqn_jax.problem.loss import bind

ROWS, CHUNK = 14, 7
X = np.random.default_rng(0).uniform(0.1, 0.9, (ROWS, 3)).astype("f")
GRID = np.float32([0.2, 0.5, 0.7])
STATS = importlib.import_module("jax.scipy.stats")
MODULES = {"jnp": jnp, "nn": jax.nn, "special": importlib.import_module("jax.scipy.special")}
MODULES |= {name: x for name, x in vars(STATS).items() if inspect.ismodule(x)} | {"stats": STATS}
# The first way to call a function that gives rows counts.
CALLS = [
    lambda f, h: f(h, axis=1),
    lambda f, h: f(h),
    lambda f, h: f(h, 1 + h),
    lambda f, h: f(1 + h, 2 + h, h),
    lambda f, h: f((9 * h).astype(int)),
    lambda f, h: f((9 * h).astype(int), (4 * h).astype(int)),
    lambda f, h: f(h, 1),
    lambda f, h: f(h, [h < 0.5], [jnp.sin, jnp.cos]),
    lambda f, h: f(h, GRID),
    lambda f, h: f(GRID, h),
    lambda f, h: f(h, GRID, GRID),
]
# These only seem row-wise in such a call, or loop over whole numbers until every row is done.
LEFT_OUT = "empty_like", "isin", "roll", "gcd", "lcm"
FLAGS = [x for x in ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3") if x in jax.config.values]


def row_wise_call(function):
    """As a function of the rows, or None if no call is seen to treat them apart."""
    for call in CALLS:
        of_rows = lambda h, call=call: jax.tree.leaves(call(function, h))[0]
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            shapes = [jax.eval_shape(of_rows, x).shape for x in (X, X[:CHUNK])]
            if shapes[0][0] == ROWS and shapes[1] == (CHUNK, *shapes[0][1:]):
                of_half = jax.jit(of_rows)
                halves = np.r_[of_half(X[:CHUNK]), of_half(X[CHUNK:])]
                if np.allclose(jax.jit(of_rows)(X), halves, rtol=1e-4, equal_nan=True):
                    return of_rows


def form_of(of_rows):
    def loss(w, x):
        terms = jnp.real(of_rows(w * x)).astype(float).reshape(len(x), -1).sum(1)
        return jnp.average((terms - w) ** 2, weights=x[:, 0])

    w, sizes = np.float32(1), form.Sizes(ROWS, CHUNK, False, False)
    return objective.define(bind(loss, (), w), w, rows_of(X), jax.random.key(0), sizes).form


def faults(functions):
    """Those that hide a mean, or seem to have a rule of the user's."""
    forms = {name: form_of(of_rows) for name, of_rows in functions.items()}
    return sorted(name for name, x in forms.items() if x.split is None or x.has_rules)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("module", ["jnp", "nn", "special", "stats"])
def test_every_row_wise_function_is_read(module, monkeypatch):
    monkeypatch.setattr(numeric_check, "refutes", lambda *_: False)
    others = set(MODULES) - {"jnp", "nn", "special"}
    functions = {
        f"{place}.{name}": of_rows
        for place in (others if module == "stats" else [module])
        for name, x in vars(MODULES[place]).items()
        if callable(x)
        and not isinstance(x, type)
        and not name.startswith(("_", "save", "set_print", *LEFT_OUT))
        if (of_rows := row_wise_call(x))
    }
    assert len(functions) > 20
    assert faults(functions) == []


@contextlib.contextmanager
def upgraded(flags):
    before = {name: jax.config.values[name] for name in flags}
    try:
        for name in flags:
            jax.config.update(name, True)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("flags", [[], FLAGS], ids=["as it is", "upgraded"])
@pytest.mark.slow
def test_searches_rules_and_checkpoints_are_read(flags):
    with upgraded(flags):
        functions = {
            "searchsorted": lambda h: h * jnp.searchsorted(GRID, h),
            "digitize": lambda h: h * jnp.digitize(h, GRID),
            "interp": lambda h: jnp.interp(h, GRID, GRID**2),
            "softplus": jax.nn.softplus,
            "relu": jax.nn.relu,
            "probit": jax.scipy.stats.norm.logcdf,
            "checkpoint": jax.checkpoint(jnp.sin),
        }
        assert faults(functions) == []
        assert form_of(jax.checkpoint(lambda h: h - h.mean(0))).split is None


@pytest.mark.parametrize("flags", [[], FLAGS], ids=["as it is", "upgraded"])
@pytest.mark.parametrize("function", [jax.nn.relu, jax.nn.sigmoid, MODULES["special"].logit])
def test_a_rule_of_the_user_s_around_a_function_of_jax_s_is_known_as_such(flags, function):
    with upgraded(flags):
        wrapped = jax.custom_jvp(function)
        wrapped.defjvps(lambda change, *_: change)
        assert form_of(wrapped).has_rules and not form_of(function).has_rules


class Slope:
    def __call__(self, change, *_):
        return change


@pytest.mark.parametrize("flags", [[], FLAGS], ids=["as it is", "upgraded"])
def test_a_rule_of_the_user_s_in_place_of_jax_s_own_is_known_as_such(flags):
    rule = lambda change, *_: change
    whole, *parts = (jax.custom_jvp(jax.nn.relu.fun) for _ in range(6))
    whole.defjvp(lambda inputs, changes: (inputs[0], changes[0]))
    forms = rule, Slope(), jax.jit(rule), jnp.vectorize(rule), jax.tree_util.Partial(rule)
    for relu, slope in zip(parts, forms, strict=True):
        relu.defjvps(slope)
    with upgraded(flags):
        assert all(form_of(relu).has_rules for relu in (whole, *parts))


@pytest.mark.parametrize("flags", [[], FLAGS], ids=["as it is", "upgraded"])
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
@pytest.mark.slow
def test_a_rule_of_the_user_s_is_read_and_known_as_such(flags, kind):
    def loss(w, x):
        return jnp.average(square(x[:, 0] - w), weights=x[:, 1])

    with upgraded(flags):
        for shift in (0.0, 0.2):
            if kind == "jvp":
                square = jax.custom_jvp(jnp.square)
                square.defjvps(lambda change, _, r: 2 * (r - shift) * change)
            else:
                square = jax.custom_vjp(jnp.square)
                square.defvjp(lambda r: (r * r, r), lambda r, g: (2 * (r - shift) * g,))
            found = form_of(square)
            assert found.split is not None and found.has_rules
            fit = sq.minimize(loss, 0.0, X, optimizer=optax.sgd(0.4), tol=1e-5, chunk_size=CHUNK)
            assert fit.params == pytest.approx(
                np.average(X[:, 0], weights=X[:, 1]) - shift, abs=1e-4
            )
