"""When a run measures its curvature, and on how many rows."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.drivers.problem.objective import Objective
from spidersqn_jax.drivers.survey import measurement
from spidersqn_jax.drivers.survey.measurement import Measurement
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import curvature, region
from spidersqn_jax.transforms.constraints import subgradient

# A run spends this many times a measurement's cost before the next, but waits no more passes than
# the second number for the first, twice that for the next, and so on. The wait for a measurement
# that only informs the verdict grows by the third.
WORK_PER_MEASUREMENT, LONGEST_WAIT, WAIT_GROWTH = 2, 16, 3
# A sample that has proved too small grows by this factor.
SAMPLE_GROWTH = 8
# A measurement holds at the minimum if it was made within so many standard errors of it, on
# average over the axes, and with a gradient of at most this share of a row's along one axis.
NEAR_ERRORS, NEAR_SHARE = 3.0, 0.1


class Survey(NamedTuple):
    """The last measurement, and the state of the search for a verdict."""

    measured: Measurement
    turns: jax.Array
    draws: jax.Array  # samples in a measurement
    due: jax.Array  # the passes after which to measure again
    spent: jax.Array  # passes
    settled: jax.Array  # whether the measurement will hold at the minimum
    rank: jax.Array  # the highest that a measurement has shown
    grad: optax.Updates  # at the best point
    gap: jax.Array  # likewise
    idle: jax.Array  # checks since that last halved
    origin: optax.Params
    moved: jax.Array  # whether the driver has moved the params, which must then be checked

    @property
    def known(self) -> jax.Array:
        return self.measured.curvature.age >= 0


def start(objective: Objective, params: optax.Params, at_once: bool, steers: bool) -> Survey:
    """`at_once` asks for a measurement at the first check, if it `steers` and is cheap."""
    zero, count, no = vectors.scalar(0, params), jnp.int32(0), jnp.array(False)
    draws = objective.probe.first_draws
    first = wait(objective, params, draws) if steers else LONGEST_WAIT
    due = jnp.where(at_once & (first < LONGEST_WAIT / 2), 0, 1 + first)
    return Survey(
        measured=measurement.nothing(objective, params),
        turns=count,
        draws=count + draws,
        due=zero + due,
        spent=zero,
        settled=no,
        rank=count,
        grad=vectors.zeros(params),
        gap=zero + jnp.inf,
        idle=count,
        origin=vectors.widen(params),
        moved=no,
    )


def gap(measured: Measurement, grad: optax.Updates) -> jax.Array:
    """g.M^-1 g, which is twice the fall that a Newton step would give."""
    whitened = curvature.whiten(measured.curvature, grad)
    return vectors.dot(whitened, whitened)


def wait(
    objective: Objective, params: optax.Params, draws: jax.Array | int, turns: jax.Array | int = 0
) -> jax.Array:
    """The passes that a measurement has to save, given the time that it takes."""
    rows, size, probe = objective.rows, optax.tree.size(params), objective.probe
    cost = measurement.passes(objective, params, draws)
    if probe.dense and probe.count:  # a fit to the times of QR, SVD and a pass on a CPU
        factoring = (draws * float(probe.count) + 10 * size) * (size * (size + 150) / 8)
        cost += factoring / (rows.count * rows.row_cost + 1e6)
    return jnp.minimum(
        WORK_PER_MEASUREMENT * vectors.scalar(cost, params), LONGEST_WAIT * (1 + turns)
    )


def pays(
    survey: Survey,
    objective: Objective,
    now: jax.Array,
    old: jax.Array,
    new: jax.Array,
    target: chex.Numeric,
) -> jax.Array:
    """Whether a measurement is due, and the way from `old` by `new` to `target` is long enough."""
    checks = 2 + wait(objective, survey.origin, survey.draws)
    slow = new * vectors.ratio(new, old, 1) ** checks > target
    return (now >= survey.due) & (new > target) & (slow | (survey.due == 0))


def begin_check(survey: Survey, objective: Objective, rose: jax.Array) -> Survey:
    """If the loss `rose`, the sample may have missed the rows that made it."""
    old = survey.measured.curvature
    measured = survey.measured._replace(curvature=old._replace(age=old.age + (old.age >= 0)))
    survey = survey._replace(measured=measured, moved=jnp.array(False))
    cheap = wait(objective, survey.origin, objective.probe.first_draws) < LONGEST_WAIT
    return _widen(survey, objective, rose & cheap & (old.age >= 0))


def end_check(survey: Survey, objective: Objective, grad: optax.Updates) -> Survey:
    """Take in the gradient at the best point."""
    left = gap(survey.measured, grad)
    # An axis that was lost where the curvature was measured need not be lost here.
    whole = survey.measured.rank[0] >= survey.rank
    return survey._replace(
        grad=grad,
        gap=left,
        idle=jnp.where(left < survey.gap / 2, 0, survey.idle + 1),
        settled=survey.settled & whole & (left <= 4 * _near(survey.measured, objective)),
    )


def renew(
    survey: Survey,
    objective: Objective,
    params: optax.Params,
    grad: optax.Updates,
    now: jax.Array,
    budget: jax.Array,
    steers: bool,
) -> Survey:
    """Measure at `params`, after `now` passes of the `budget`. It `steers` if steps rest on it."""
    old, least = survey.measured, subgradient(objective.constraints, params, grad)
    price = lambda survey: measurement.passes(objective, params, survey.draws)
    clock = lambda new: now + (new.spent - survey.spent)

    def attempt(carry: tuple[Survey, jax.Array]) -> tuple[Survey, jax.Array]:
        last = carry[0]
        new = measurement.measure(objective, params, grad, old.curvature, last.turns, last.draws)
        slope = region.least_slope(objective.constraints, new.curvature, params, grad)
        left, near = gap(new, slope), _near(new, objective)
        usable = jnp.isfinite(left + new.spread)
        last = last._replace(
            measured=optax.tree.where(usable, new, old),
            settled=usable & (left <= near),
            spent=last.spent + price(last),
        )
        # No gradient exceeds the rows' spread, so rows are missing. Near the end, none may be.
        unseen = jax.tree.map(lambda x, g: ((x == 0) & (g != 0)).any(), new.diagonal, least)
        gappy = jnp.array(jax.tree.leaves(unseen)).any() | (new.rank[0] < last.rank)
        wider = _widen(last, objective, (left > 2 * new.spread) | (gappy & (left <= 100 * near)))
        again = (wider.draws > last.draws) & (clock(last) + price(wider) <= budget)
        return optax.tree.where(again, wider, last), again

    new = lax.while_loop(lambda carry: carry[1], attempt, (survey, jnp.array(True)))[0]
    pause = wait(objective, params, new.draws, new.turns + 1)
    return new._replace(
        turns=new.turns + 1,
        due=clock(new) + (pause if steers else jnp.maximum(pause, WAIT_GROWTH * clock(new))),
        rank=jnp.maximum(new.rank, new.measured.rank[1]),
    )


def _near(measured: Measurement, objective: Objective) -> jax.Array:
    size = max(1, optax.tree.size(measured.diagonal))
    return min(NEAR_ERRORS**2 / objective.rows.count, NEAR_SHARE**2 / size) * measured.usual_spread


def _widen(survey: Survey, objective: Objective, flag: jax.Array) -> Survey:
    wider = jnp.minimum(SAMPLE_GROWTH * survey.draws, objective.probe.most_draws)
    return survey._replace(draws=jnp.where(flag, wider, survey.draws))
