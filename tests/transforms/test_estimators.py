import jax
import numpy as np
import optax
import pytest
from problems import BATCHES, DATA, START, logistic, train_eagerly
from problems import logistic_gradient as gradient

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("x64")
POINTS = np.random.default_rng(0).normal(size=(12, 6))


def estimates(estimator, batches, points=POINTS):
    """The estimates along a path that owes nothing to them."""
    state, found = estimator.init(points[0]), []
    for point, rows in zip(points, batches, strict=True):
        value_fn = lambda p: logistic(p, (DATA[0][rows], DATA[1][rows]))
        v, state = estimator.update(
            jax.grad(value_fn)(point),
            state,
            point,
            value_fn=value_fn,
            full_value_fn=lambda p: logistic(p, DATA),
        )
        found.append(v)
    return np.array(found)


@pytest.mark.parametrize("estimator", [sq.spider, sq.svrg])
@pytest.mark.parametrize(("period", "batches"), [(5, [np.arange(48)] * 12), (1, BATCHES)])
def test_whole_batches_or_constant_refreshes_give_the_full_gradient(estimator, period, batches):
    expected = [gradient(w) for w in POINTS]
    np.testing.assert_allclose(estimates(estimator(period), batches), expected, atol=1e-12)


def test_spider_follows_its_recursion():
    expected = []
    for k, (w, rows) in enumerate(zip(POINTS, BATCHES, strict=True)):
        change = gradient(w, rows) - gradient(POINTS[k - 1], rows)
        expected.append(expected[-1] + change if k % 5 else gradient(w))
    np.testing.assert_allclose(estimates(sq.spider(5), BATCHES), expected, atol=1e-12)


def test_svrg_corrects_from_its_anchor():
    anchors = POINTS[np.arange(12) // 5 * 5]
    expected = [
        gradient(w, rows) - gradient(anchor, rows) + gradient(anchor)
        for w, anchor, rows in zip(POINTS, anchors, BATCHES, strict=True)
    ]
    np.testing.assert_allclose(estimates(sq.svrg(5), BATCHES), expected, atol=1e-12)


def test_a_refresh_clears_an_estimate_that_is_not_finite():
    points = POINTS.copy()
    points[2] = np.nan
    found = estimates(sq.spider(5), BATCHES, points)
    assert np.isnan(found[4]).all()
    np.testing.assert_allclose(found[5:], estimates(sq.spider(5), BATCHES)[5:])


def test_momentum_without_boost_changes_nothing():
    plain, start = sq.spider_boost(0.1, 4), START.astype(float)
    coupled = optax.chain(plain, sq.coupled_momentum(lambda k: 2 / (k + 1), boost=0))
    params, state, path = train_eagerly(coupled, params=start)
    np.testing.assert_array_equal(path, train_eagerly(plain, params=start)[2])
    np.testing.assert_array_equal(sq.eval_params(state, params), params)
