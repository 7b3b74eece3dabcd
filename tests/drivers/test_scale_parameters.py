"""Likelihoods with a scale parameter at or near 0, over starts, bounds and units."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import spidersqn_jax as sq

pytestmark = [pytest.mark.usefixtures("optimized", "path"), pytest.mark.slow]
ROWS = [60, 2000]  # all are measured, or a sample
UNITS, SPREADS = [1e-3, 1, 1e3], [0, 0.5, 2]


def random_effects(p, y, xp=jnp):
    """A row is a group. The params are the mean, and the deviations between and within groups."""
    size, centre = y.shape[1], y.mean(1)
    variance = p[2] ** 2 + size * p[1] ** 2
    within = size * y.var(1) / p[2] ** 2 + (size - 1) * xp.log(p[2] ** 2)
    return xp.mean(within + xp.log(variance) + size * (centre - p[0]) ** 2 / variance) / 2


def meta_analysis(p, studies, xp=jnp):
    effect, variance = studies[0], studies[1] + p[1] ** 2
    return xp.mean(xp.log(variance) + (effect - p[0]) ** 2 / variance) / 2


def regression(p, batch, xp=jnp):
    return xp.mean(xp.log(p[2]) + ((batch[1] - p[0] - p[1] * batch[0]) / p[2]) ** 2 / 2)


def assert_reaches(best, loss, start, data, lower, rows):
    """To 0.3 standard errors, by the ratio of the likelihoods."""
    result = sq.minimize(loss, np.array(start, float), data, bounds=(np.array(lower), None))
    assert result.status is sq.Status.CONVERGED, (start, lower)
    rise = loss(np.float64(result.params), data, np) - loss(np.maximum(best, lower), data, np)
    assert 2 * rows * rise < 0.3**2, (start, lower)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(("unit", "spread"), list(itertools.product(UNITS, SPREADS)))
def test_random_effects(rows, unit, spread):
    rng = np.random.default_rng(1)
    y = unit * (3 + spread * rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 4)))
    within = y.var(1, ddof=1).mean()
    between = y.mean(1).var() - within / 4
    best = [y.mean(), *np.sqrt([between, within] if between > 0 else [0, y.var()])]
    for least, start in itertools.product([0, 1e-6, 1e-3], [(0, 0, 1), (0, 1, 1), (5, 0.01, 5)]):
        lower = [-np.inf, least * unit, 1e-3 * unit]
        assert_reaches(best, random_effects, np.multiply(start, unit), y, lower, rows)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(("unit", "spread"), list(itertools.product(UNITS, SPREADS)))
def test_a_meta_analysis_with_and_without_a_bound(rows, unit, spread):
    rng = np.random.default_rng(2)
    variance = unit**2 * rng.uniform(0.3, 2, rows)
    studies = rng.normal(unit, np.sqrt(variance + (spread * unit) ** 2)), variance
    at = lambda x: [np.average(studies[0], weights=1 / (variance + (x * unit) ** 2)), x * unit]
    profile = lambda x: meta_analysis(at(x), studies, np)
    best = at(scipy.optimize.minimize_scalar(profile, bounds=(0, 9)).x)
    for least, start in itertools.product([-np.inf, 0, 1e-6], [0, 1e-5, 1]):
        assert_reaches(
            best, meta_analysis, [0, start * unit], studies, [-np.inf, least * unit], rows
        )


@pytest.mark.parametrize("unit", UNITS)
def test_a_start_on_a_bound_where_the_gradient_has_no_square(unit):
    x, noise = np.random.default_rng(3).normal(size=(2, 60))
    y = unit * (1 + 2 * x + noise)
    line = np.polynomial.Polynomial.fit(x, y, 1).convert()
    best = [*line.coef, np.std(y - line(x))]
    assert_reaches(best, regression, [0, 0, 0], (x, y), [-np.inf, -np.inf, 1e-7 * unit], 60)
