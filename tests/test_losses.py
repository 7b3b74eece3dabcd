import jax
import numpy as np
import pytest
from problems import classification
from scipy import stats
from scipy.sparse import csr_array
from scipy.special import gammaln, log_softmax

import spidersqn_jax as sq

FORMULAS = {
    sq.losses.sigmoid_svm: lambda x, t, b: np.mean(1 - np.tanh(b * t)) + 1e-3 * x @ x,
    sq.losses.robust_regression: lambda x, t, b: np.mean(np.log1p((b - t) ** 2 / 2)),
    sq.losses.nonconvex_logistic: lambda x, t, b: (
        np.mean(np.logaddexp(0, -b * t)) + 1e-3 * np.sum(x**2 / (1 + x**2))
    ),
}


@pytest.mark.parametrize("loss", FORMULAS)
@pytest.mark.parametrize(("weight", "feature"), [(0, 1), (1, 1), (1e4, 1), (1, 1e25), (1e15, 1)])
def test_float32_follows_the_formula_at_any_margin(loss, weight, feature):
    a, b = classification(50, 4, dtype=float)
    a, x = feature * a, weight * np.array([0.5, -1, 2, 0.1])
    value, grad = jax.jit(jax.value_and_grad(loss))(x, (a, b))
    assert value == pytest.approx(FORMULAS[loss](x, a @ x, b), rel=1e-5)
    assert np.isfinite(grad).all()
    if feature == 1 and weight <= 1:
        at = lambda x: FORMULAS[loss](x, a @ x, b)
        slopes = [(at(x + h) - at(x - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
        np.testing.assert_allclose(grad, slopes, atol=1e-5)


STANDARD_FORMULAS = {
    sq.losses.squared: lambda t, b: np.mean((b - t) ** 2) / 2,
    sq.losses.poisson: lambda t, b: -np.mean(stats.poisson.logpmf(b, np.exp(t)) + gammaln(b + 1)),
    sq.losses.softmax: lambda t, b: -np.mean(log_softmax(t, axis=1)[np.arange(len(b)), b]),
}


@pytest.mark.parametrize("loss", STANDARD_FORMULAS)
@pytest.mark.parametrize("storage", [np.asarray, csr_array])
def test_the_standard_losses_follow_scipy(loss, storage):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(50, 4)), rng.integers(3, size=50)
    x = 30 * rng.normal(size=(4, 3)) if loss is sq.losses.softmax else rng.normal(size=4)
    expected = STANDARD_FORMULAS[loss](a @ x, b)
    assert loss(x, (storage(a), b)) == pytest.approx(expected, rel=1e-5)
    assert loss(x, (storage(a), b), 0.1) == pytest.approx(expected + 0.1 * np.sum(x**2), rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "shape", "label"),
    [(sq.losses.poisson, 2, -1), *((sq.losses.softmax, (2, 3), label) for label in (-1, 0.5, 3))],
)
def test_a_label_that_a_loss_cannot_take_gives_no_value(loss, shape, label):
    assert np.isnan(loss(np.zeros(shape), (np.eye(2), np.array([1, label]))))


def test_a_column_of_labels_is_refused_instead_of_broadcast():
    a, b = classification(5, 4)
    with pytest.raises(ValueError, match=r"labels \(n,\)"):
        sq.losses.sigmoid_svm(np.zeros(4), (a, b[:, None]))
