"""`auto_spider_sqn(bounds=, l1=)` in a user's loop, its arguments, and its proximal step."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from problems import classification, draw, logistic, train

import spidersqn_jax as sq
from spidersqn_jax.transforms import constraints
from spidersqn_jax.transforms.constraint_arguments import define
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.proximal import active_set

PARAMS = {"layer": (np.zeros((2, 3), np.float32), np.zeros(3, np.float32)), "scale": np.float32(1)}


def split_minimum(value_and_grad, lower, upper, l1):
    """By L-BFGS-B, on the positive and the negative parts."""
    size = len(l1)

    def both(z):
        value, grad = value_and_grad(z[:size] - z[size:])
        return float(value) + np.tile(l1, 2) @ z, np.r_[l1 + grad, l1 - grad]

    box = scipy.optimize.Bounds(
        *(np.maximum(np.r_[a, -b], 0) for a, b in [(lower, upper), (upper, lower)])
    )
    options = {"ftol": 0, "gtol": 1e-10}
    z = scipy.optimize.minimize(both, box.lb, jac=True, bounds=box, options=options).x
    return z[:size] - z[size:]


@pytest.mark.slow
def test_a_loop_over_several_penalties_reaches_their_minima():
    data, start = classification(2048, 10), {"a": np.full((2, 4), -5.0), "b": np.ones(2)}
    lower, upper = np.float32(-0.3), np.float32(0.7)

    def run(l1):
        opt = sq.auto_spider_sqn(bounds=(lower, {"a": upper, "b": None}), l1={"a": l1, "b": 0})
        params, state, path = train(opt, logistic, start, data, draw(2048, 250, 64))
        return sq.eval_params(state, params), state, path

    penalties = np.array([0.01, 0.08])
    params, states, path = jax.jit(jax.vmap(run))(penalties)
    assert (path["a"].min(), path["a"].max()) == (lower, upper)
    for i, l1 in enumerate(penalties):
        with jax.enable_x64(True):
            evaluate = lambda w: jax.value_and_grad(logistic)(w, data)
            limits = np.full(10, lower), np.r_[[upper] * 8, np.inf, np.inf], np.r_[[l1] * 8, 0, 0]
            exact = split_minimum(evaluate, *limits)
        found, held = (
            np.r_[params["a"][i].ravel(), params["b"][i]],
            np.isin(exact, [0, lower, upper]),
        )
        np.testing.assert_allclose(found, exact, atol=1e-3)
        np.testing.assert_array_equal(found[held], exact[held])
        assert 0 < held.sum() < 10
        assert "Warning" not in sq.diagnose(jax.tree.map(lambda x: x[i], states))


def test_the_state_is_laid_out_as_without_constraints():
    states = (sq.auto_spider_sqn(**kw).init(PARAMS) for kw in ({}, {"bounds": (0, 1), "l1": 0.1}))
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16])
def test_rounding_takes_no_update_past_a_bound_and_a_later_one_lands(dtype):
    rng = np.random.default_rng(0)
    bound = jnp.asarray(rng.normal(size=4000) * 10 ** rng.uniform(-3, 2, 4000), dtype)
    point = (bound + 10 ** rng.uniform(-3, 2, 4000)).astype(dtype)
    assert (point + (bound - point) < bound).any()

    @jax.jit
    def step(point, bound):
        limits = define(point, (bound, None), None)
        return optax.apply_updates(point, constraints.update_to(limits, point, limits.lower))

    for _ in range(6):
        point = step(point, bound)
        assert (point >= bound).all()
    np.testing.assert_array_equal(point, bound)


@pytest.mark.parametrize("seed", range(8))
def test_the_proximal_step_finds_the_minimum_of_its_model(seed, x64):
    rng = np.random.default_rng(seed)
    root, grad, wish = rng.normal(size=(9, 9)) + 2 * np.eye(9), *rng.normal(size=(2, 9))
    lower = rng.choice([-np.inf, -0.5, 0, 0.1], 9)
    upper = np.maximum(lower, rng.choice([np.inf, 0.5, 0], 9))
    limits = Constraints(lower, upper, rng.choice([0, 0.5, 3], 9))
    point = np.clip(rng.normal(size=9) * (rng.random(9) < 0.7), lower, upper)

    def model(y):
        residual = root @ (y - point - wish)
        return grad @ y + residual @ residual / 2, grad + root.T @ residual

    face = jax.jit(active_set.at)(limits, point, root)
    for _ in range(2):  # a step frees each parameter once at most
        found, face = jax.jit(active_set.proximal)(face, limits, point, grad, wish)
    np.testing.assert_allclose(found, split_minimum(model, *limits.separable), atol=1e-5)
    free = np.asarray(constraints.free(limits, found))
    inverse = np.linalg.inv((root.T @ root)[free][:, free])
    np.testing.assert_allclose((face.basis @ face.basis.T)[free][:, free], inverse, atol=1e-9)


def test_each_form_of_a_bound_reaches_its_leaves():
    upper = {"layer": [[1, None, 3], jnp.arange(3)], "scale": None}
    found = constraints.as_vectors(define(PARAMS, (-1, upper), {"layer": 0.5, "scale": 0}), PARAMS)
    np.testing.assert_array_equal(found.lower, -1)
    np.testing.assert_array_equal(found.upper, [1, np.inf, 3, 1, np.inf, 3, 0, 1, 2, np.inf])
    np.testing.assert_array_equal(found.l1, [0.5] * 9 + [0])


def layer(first, second):
    return {"layer": (first, second), "scale": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (layer(0, [0, 2, 0]), 1)}, "params['layer'][1][1] are crossed: 2 is above 1"),
        ({"bounds": (None, layer(np.nan, 1))}, "bound of params['layer'][0] is NaN"),
        ({"bounds": (np.inf, None)}, "params['layer'][0] allow no finite value"),
        ({"bounds": ({"layer": 0, "size": 0}, 1)}, "lacks params['scale'], and has params['size']"),
        ({"bounds": (0, {"layer": (1,), "scale": 1})}, "it lacks params['layer'][1]"),
        ({"bounds": (np.zeros(3), None)}, "of params['scale'] has shape (3,)"),
        ({"bounds": (0, "1")}, "upper bound of params['layer'][0] must be a real number"),
        ({"bounds": [(0, 1)] * 3}, "not a pair for each parameter"),
        ({"bounds": 0}, "must be (lower, upper)"),
        ({"l1": layer(0, -0.1)}, "at least 0, but is -0.1 for params['layer'][1]"),
        ({"l1": np.inf, "bounds": (1, 2)}, "holds params['layer'][0] at 0"),
        ({"l1": {"layer": 0, "scale": {"x": 1}}}, "l1 of params['scale'] must be"),
    ],
)
def test_bad_constraints_name_the_leaf(options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        sq.auto_spider_sqn(**options).init(PARAMS)
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        sq.minimize(logistic, PARAMS, classification(8, 10), **options)


@pytest.mark.parametrize("pairs", [[(0, 1), (0, 2)], ((0, None), (0, None))])
def test_scipys_pairs_for_two_parameters_are_not_misread(pairs):
    with pytest.raises(TypeError, match="not a pair for each parameter"):
        sq.auto_spider_sqn(bounds=pairs).init(np.zeros(2))


@pytest.mark.parametrize("params", [np.zeros(2), np.zeros((1, 2)), [0.0, 0.0]])
@pytest.mark.parametrize("pair", [tuple, list, np.array])
def test_scipys_pairs_for_two_parameters_are_refused_in_any_spelling(params, pair):
    for pairs in ([pair([0, 1]), pair([2, 5])], [pair([0, None]), pair([None, 5])]):
        for bounds in (pairs, np.array(pairs), iter(pairs)):
            with pytest.raises(TypeError, match="not a pair for each parameter"):
                sq.auto_spider_sqn(bounds=bounds).init(params)


def test_a_tuple_of_lists_is_lower_and_upper_and_says_so():
    with pytest.warns(UserWarning, match="not as SciPy's pair"):
        state = sq.auto_spider_sqn(bounds=([0, 1], [2, 5])).init(np.full(2, 9.0))
    assert sq.eval_params(state, np.zeros(2)).tolist() == [2, 5]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds",
    [(np.array([0, 1]), np.array([2, 2])), [[0, 0], [2, 2]], [[1, 0], [2, 2]], [[0, 2], [2, 2]]],
)
def test_bounds_that_leave_no_doubt_are_taken(bounds):
    state = sq.auto_spider_sqn(bounds=bounds).init(np.full(2, 9.0))
    assert sq.eval_params(state, np.zeros(2)).tolist() == [2, 2]
