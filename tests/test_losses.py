import jax
import numpy as np
import pytest
from problems import classification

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


def test_a_column_of_labels_is_refused_instead_of_broadcast():
    a, b = classification(5, 4)
    with pytest.raises(ValueError, match=r"labels \(n,\)"):
        sq.losses.sigmoid_svm(np.zeros(4), (a, b[:, None]))
