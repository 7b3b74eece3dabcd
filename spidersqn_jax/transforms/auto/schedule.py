"""When a run measures its curvature, and on how many rows."""

from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.auto import curvature, feasible
from spidersqn_jax.transforms.auto.bases import Basis
from spidersqn_jax.transforms.auto.curvature import Measurement, Scatter
from spidersqn_jax.transforms.auto.forms import dense
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import penalty_of, subgradient
from spidersqn_jax.transforms.vectors import Tree

# A run spends this many times a measurement's cost before the next. If that only serves the
# convergence test, it also spends this many times all that it has spent so far.
WORK_PER_MEASUREMENT = 3
# It waits no more passes than these for the first, twice as many for the next, and so on.
LONGEST_WAIT = 16
# The wait for a sketch grows to so many times its cost.
SKETCH_WAIT = 4
# A sample that has proved too small grows by this factor.
SAMPLE_GROWTH = 8
# A measurement holds at the minimum if it was made within so many standard errors of it, on
# average over the axes.
NEAR_ERRORS = 3.0
# The gradient there must also be at most this share of a row's along one axis.
NEAR_SHARE = 0.1
# With over this share of the rows far out on an exponential, a measurement serves for one step.
FAR_SHARE = 0.1


class ScheduleState(NamedTuple):
    """The last measurement, and the plan for the next."""

    measured: Measurement
    turns: jax.Array  # measurements so far
    draws: jax.Array  # samples in one
    stepping: jax.Array  # the passes of the steps and their refreshes
    spent: jax.Array  # and those of measurements and searches
    due: jax.Array  # the sum of the two at which to measure again; 0 for at once
    settled: jax.Array  # whether the measurement will hold at the minimum
    rank: jax.Array  # the highest that a measurement has shown

    @property
    def known(self) -> jax.Array:
        return self.measured.curvature.age >= 0

    @property
    def is_due(self) -> jax.Array:
        return self.stepping + self.spent >= self.due

    @property
    def is_brief(self) -> jax.Array:
        """Whether the measurement serves for one step only."""
        return self.known & (self.due == 0)


def start(params: Tree, basis: Basis | None) -> ScheduleState:
    zero = lambda: vectors.scalar(0, params)
    measured = curvature.unmeasured(params, basis)
    return ScheduleState(
        measured, xp.int32(0), xp.int32(1), zero(), zero(), zero(), xp.array(False), xp.int32(0)
    )


def carried(old: ScheduleState) -> ScheduleState:
    """For a run on a neighbouring problem. It steps by the measurement, but is not tested by it."""
    measured = old.measured.with_least_spread(vectors.scalar(xp.inf, old.due), False)
    clock = {"stepping": old.stepping + old.spent, "spent": xp.zeros_like(old.spent)}
    return old._replace(measured=measured, settled=xp.array(False), turns=xp.int32(1), **clock)


def begin_check(
    state: ScheduleState,
    oracle: Oracle,
    passes: jax.Array,
    rose: jax.Array,
    steers: bool,
    needed: bool,
) -> ScheduleState:
    """After so many more `passes`. If the loss `rose`, the sample may have missed some rows.

    `needed` is whether the convergence test will need a measurement in the end.
    """
    old, plan = state.measured.curvature, oracle.plan
    first = _wait(state, oracle, plan.first_draws)
    at_once = (first < LONGEST_WAIT) & (needed or oracle.traits.batch_fraction == 1)
    # A large matrix takes so long that it had better be the only one.
    at_once |= needed and _matrix_size(state, oracle) > dense.ALWAYS
    if penalty_of(oracle.constraints):  # the steps are dear without one too
        at_once |= plan.form.saves_steps
    due = xp.where(at_once, 0, 1 + (1 if _rivals_batches(state, oracle) else first))
    state = state._replace(
        measured=state.measured._replace(curvature=old._replace(age=old.age + (old.age >= 0))),
        draws=xp.maximum(state.draws, plan.first_draws),
        stepping=state.stepping + passes,
        due=xp.where(state.stepping > 0, state.due, due if steers else 1 + LONGEST_WAIT),
    )
    return _widen(state, oracle, rose & (first < LONGEST_WAIT) & (old.age >= 0))


def pays(
    state: ScheduleState, oracle: Oracle, old: jax.Array, new: jax.Array, target: chex.Numeric
) -> jax.Array:
    """Whether a measurement is due, and the way from `old` by `new` to `target` is long enough."""
    checks = 2 + _wait(state, oracle, state.draws)
    checks = xp.where(state.known, checks, 3) if _rivals_batches(state, oracle) else checks
    slow = new * vectors.ratio(new, old, 1) ** checks > target
    return state.is_due & (new > target) & (slow | (state.due == 0))


def is_stale(state: ScheduleState, oracle: Oracle, old: jax.Array, new: jax.Array) -> jax.Array:
    """Whether the decrement has risen from `old` to more than the rows of a matrix could give."""
    sampled = oracle.plan.form.complete and oracle.plan.count > 0
    return sampled & state.known & (new > xp.maximum(old, 2 * state.measured.spread))


def price(state: ScheduleState, oracle: Oracle, draws: jax.Array | int) -> jax.Array:
    """The passes of a measurement on so many samples."""
    passes = oracle.plan.form.cost(oracle, state.measured.curvature, draws)[0]
    return vectors.scalar(passes, state.due)


def measure(
    state: ScheduleState,
    oracle: Oracle,
    params: Tree,
    grad: Tree,
    slope: Tree,
    budget: chex.Numeric,
    steers: bool,
    noisy: jax.Array,
) -> tuple[ScheduleState, Tree, Scatter | None]:
    """Measure at `params`, with `spent` kept within `budget`. Also renews the least `slope`.

    The scatter is measured only if `noisy` holds.
    """
    old, constraints, form = state.measured, oracle.constraints, oracle.plan.form
    least = subgradient(constraints, params, grad)
    fresh = {"age": xp.int32(0), "first": ~state.known}

    def attempt(carry: Tree) -> Tree:
        last = carry[0]
        spent = last.spent + price(last, oracle, last.draws)
        with jax.numpy_rank_promotion("allow"):
            new, scatter, more, far = form.measure(
                oracle, params, grad, old.curvature, last.turns, last.draws, budget - spent, noisy
            )
        new = new._replace(curvature=new.curvature._replace(**fresh))
        new_slope = feasible.least_slope(constraints, new.curvature, params, grad)
        left = curvature.decrement(new.curvature, new_slope)
        near = _near(new.usual_spread, params, oracle)
        new = new.with_least_spread(vectors.scalar(xp.inf, params), False)
        usable = xp.isfinite(left + new.spread)
        last = last._replace(
            measured=vectors.where(usable, new, old),
            settled=usable & (left <= near),
            spent=vectors.scalar(spent + more, params),
        )
        # No gradient exceeds the rows' spread, so rows are missing. Near the end, none may be.
        unseen = vectors.each(lambda x, g: (x == 0) & (g != 0), new.diagonal, least)
        gappy = vectors.any_of(unseen) | (new.rank[0] < last.rank)
        brief = usable & (far > FAR_SHARE) & ~last.settled
        brief &= form.complete or last.turns == 0  # a later sketch would discard useful pairs
        missing = (left > 2 * new.spread) | (gappy & (brief | (left <= 100 * near)))
        wider = _widen(last, oracle, missing)
        again = (wider.draws > last.draws) & (
            last.spent + price(last, oracle, wider.draws) <= budget
        )
        draws = xp.where(again, wider.draws, last.draws)
        new_slope = vectors.where(usable, new_slope, slope)
        return last._replace(draws=draws), new_slope, scatter, brief, again

    start = state, slope, no_scatter(params, oracle), xp.array(False), xp.array(True)
    new, slope, scatter, brief, _ = backend.while_loop(lambda x: x[-1], attempt, start)
    now, pause = new.stepping + new.spent, _wait(new, oracle, new.draws, new.turns + 1)
    if form.sketched:  # it leaves much to the pairs, which each measurement discards
        growth = xp.minimum(1 + new.turns, SKETCH_WAIT).astype(now.dtype)
        least = xp.maximum(new.spent - state.spent, growth * price(new, oracle, 1))
        pause = xp.maximum(pause, least)
    if steers:
        due = xp.where(brief, 0, now + pause)
    else:
        due = now + xp.maximum(pause, WORK_PER_MEASUREMENT * now)
    rank = xp.maximum(new.rank, new.measured.rank[1])
    return new._replace(turns=new.turns + 1, due=due, rank=rank), slope, scatter


def no_scatter(params: Tree, oracle: Oracle) -> Scatter | None:
    """What stands for that of `measure`, where it is not wanted."""
    form = oracle.plan.form
    whole = form.complete and dense.has_whole_scatter(params)
    return None if form.sketched else curvature.no_scatter(params, whole)


def after_score(state: ScheduleState, passes: jax.Array, anew: jax.Array) -> ScheduleState:
    """The next test waits as a measurement would, unless the curvature is to be measured `anew`."""
    later = state.stepping + state.spent + (1 + WORK_PER_MEASUREMENT) * passes
    return after_search(state._replace(due=xp.maximum(state.due, later)), passes, anew)


def end_check(
    state: ScheduleState, oracle: Oracle, decrement: jax.Array, covered: jax.Array
) -> ScheduleState:
    """Take in the `decrement` at the best point, and whether a working set has `covered` it."""
    # An axis that was lost where the curvature was measured need not be lost here.
    whole = state.measured.rank[0] >= state.rank
    near = decrement <= 4 * _near(state.measured.spread, state.measured.diagonal, oracle)
    return state._replace(settled=state.settled & whole & near & covered)


def after_search(state: ScheduleState, passes: chex.Numeric, moved: jax.Array) -> ScheduleState:
    """If it has `moved` the params, the next check measures."""
    due, settled = xp.where(moved, 0, state.due), state.settled & ~moved
    return state._replace(spent=state.spent + passes, due=due, settled=settled)


def _wait(
    state: ScheduleState, oracle: Oracle, draws: jax.Array | int, turns: jax.Array | int = 0
) -> jax.Array:
    """The passes that a measurement has to save, given the time that it takes."""
    work = oracle.plan.form.cost(oracle, state.measured.curvature, draws)[1]
    wait = WORK_PER_MEASUREMENT * (price(state, oracle, draws) + work)
    return vectors.scalar(xp.minimum(wait, LONGEST_WAIT * (1 + turns)), state.due)


def _matrix_size(state: ScheduleState, oracle: Oracle) -> float:
    return vectors.size(state.measured.diagonal) if oracle.plan.form.complete else 0


def _rivals_batches(state: ScheduleState, oracle: Oracle) -> bool:
    """Whether a first measurement, which ends the batch steps, is quicker than an epoch of them."""
    return oracle.traits.batch_fraction < 1 and 0 < _matrix_size(state, oracle) <= dense.FEW


def _near(spread: jax.Array, params: Tree, oracle: Oracle) -> jax.Array:
    size = max(1, vectors.size(params))
    return min(NEAR_ERRORS**2 / oracle.traits.rows, NEAR_SHARE**2 / size) * spread


def _widen(state: ScheduleState, oracle: Oracle, flag: jax.Array) -> ScheduleState:
    wider = xp.minimum(SAMPLE_GROWTH * state.draws, oracle.plan.most_draws)
    return state._replace(draws=xp.where(flag, wider, state.draws))
