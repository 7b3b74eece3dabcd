"""What a check does with measured curvature: take it, give a verdict by it, and leap along it."""

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import (
    Run,
    Task,
    affordable,
    passes,
    seed,
    start_value,
    with_state,
    with_subgradient,
)
from spidersqn_jax.drivers.stopping import RUNNING, Checked, Errand
from spidersqn_jax.drivers.survey import measurement, minimum, schedule, searches
from spidersqn_jax.drivers.survey.minimum import Distance
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.safeguard import DOUBTFUL_ROUNDINGS, Cause

# Newton's steps are stuck after this many checks at which the gap did not halve.
STUCK_CHECKS = 3
# A leap is tried where the gradient is this share of a row's along one axis, and taken if it is
# worth the second number of Newton steps.
FAR_SHARE, LEAST_STRIDE = 0.3, 3


def consider_measuring(task: Task, run: Run, at: Checked) -> Run:
    """Ask to measure at a new point if that will pay for itself, or if the verdict needs it."""
    assert run.survey is not None
    objective, tol, best, grad = task.objective, task.goal.tol, run.best, run.evaluation.slope
    rounding = DOUBTFUL_ROUNDINGS * jnp.finfo(at.value.dtype).eps * jnp.abs(at.value)
    lower = jnp.isfinite(at.value + at.grad_norm) & (at.value <= best.value + rounding)
    survey, now = (
        schedule.begin_check(run.survey, objective, ~lower),
        passes(task, run, run.position),
    )
    if tol is not None:
        wanted = schedule.pays(survey, objective, now, best.grad_norm, at.grad_norm, tol)
    else:
        gap = schedule.gap(survey.measured, grad)
        far = minimum.distance(survey, objective, gap, at, start_value(task, run) - at.value)
        by_gap = jnp.sqrt(jnp.stack([survey.gap, gap, far.target]))
        by_norm = jnp.stack([best.grad_norm, at.grad_norm, jnp.zeros_like(gap)])
        wanted = schedule.pays(survey, objective, now, *jnp.where(survey.known, by_gap, by_norm))
        small, stuck = at.grad_norm <= minimum.PLAIN_TOL, survey.idle + 1 >= STUCK_CHECKS
        ends = _is_done(task, far, small, stuck) | far.vanished
        wanted |= jnp.where(survey.known, ends, small)
    price = measurement.passes(objective, at.params, survey.draws)
    wanted &= lower & ~survey.settled & (now + price <= _budget(task))
    return _ask(run._replace(survey=survey), wanted, Errand.MEASURE)


def measure(task: Task, run: Run) -> Run:
    assert run.survey is not None
    objective, at, grad = task.objective, run.position, run.evaluation.grad
    steers, now = task.solver.takes_curvature and objective.form.dense, passes(task, run, at)
    survey = schedule.renew(run.survey, objective, at.params, grad, now, _budget(task), steers)
    return with_subgradient(task, run._replace(survey=survey, status=jnp.int32(RUNNING)))


def conclude(task: Task, run: Run, at: Checked) -> Run:
    """After the check of `at`: the verdict of `tol=None`, and a request for any stall's cause."""
    assert run.survey is not None
    here = (run.best.value == at.value) & (run.best.grad_norm == at.grad_norm)
    grad = optax.tree.where(here, run.evaluation.slope, run.survey.grad)
    survey = schedule.end_check(run.survey, task.objective, grad)
    run = run._replace(survey=survey)
    if task.goal.tol is None:
        run = run._replace(status=_verdict(task, run, here))
    if not task.solver.judges_points:
        return run
    run = _blame(task, run, survey.known & (run.status == Status.CONVERGED), jnp.int32(0))
    return _ask(run, survey.known & (run.status == Status.STALLED), Errand.EXPLAIN_STALL)


def explain_stall(task: Task, run: Run) -> Run:
    """End the run, and note the likely cause for `diagnose`."""
    assert run.survey is not None
    far, cause = _distance(task, run), jnp.int32(Cause.KINK)
    for applies, other in [  # later rows take precedence
        (far.levelling, Cause.NO_MINIMUM),
        (far.blurred | (run.survey.measured.hidden & ~far.exact), Cause.PRECISION),
        (far.faded, Cause.PLATEAU),
        (far.vanished, Cause.NO_MINIMUM),
    ]:
        cause = jnp.where(applies, jnp.int32(other), cause)
    return _blame(task, run._replace(status=jnp.int32(Status.STALLED)), jnp.array(True), cause)


def consider_leaping(task: Task, run: Run, at: Checked) -> Run:
    """Ask for a leap if `at`, which has just been measured, is far from the minimum."""
    assert run.survey is not None
    measured, position = run.survey.measured, run.position
    far = run.survey.gap * optax.tree.size(at.params) > FAR_SHARE**2 * measured.usual_spread
    dearest = position._replace(batches=position.batches + searches.MOST_STRIDES)
    fresh = (measured.curvature.age == 0) & (run.best.value == at.value)
    wanted = far & fresh & (run.status == RUNNING) & affordable(task, run, dearest)
    return _ask(run, wanted, Errand.LEAP)


def leap(task: Task, run: Run) -> Run:
    """Go much further than Newton's step from the best point, if a batch says so."""
    assert run.survey is not None
    position, objective = run.position, task.objective
    origin, step, size = run.best.params, run.survey.measured.step, objective.form.batch_size
    batch = task.solver.sampler(objective.rows, seed(task), position.cursor, size)[0]
    loss, constraints = objective.on_batch(origin, batch, ~position.steps), objective.constraints
    along = lambda stride: corners.project(constraints, searches.along(origin, stride, step))
    value_fn = lambda at: corners.penalised(constraints, at, vectors.scalar(loss(at), at))
    stride, count = searches.best_stride(lambda stride: value_fn(along(stride)), origin)
    position = position._replace(batches=position.batches + count)
    run = run._replace(position=position, status=jnp.int32(RUNNING))
    return _move(run, stride >= LEAST_STRIDE, along(stride))


def settle_doubt(task: Task, run: Run) -> Run:
    """End the run at a level point, or move it to the lower point that a search finds."""
    assert run.survey is not None
    survey, best, objective = run.survey, run.best, task.objective
    budget = task.goal.max_passes - passes(task, run, run.position)
    allowed = _distance(task, run).allowed
    found = searches.look_around(
        objective, best, run.evaluation.grad, survey.grad, survey.measured, budget, allowed
    )
    # The curvature of a saddle says nothing of how far to step once the run is off it.
    blank = survey._replace(measured=measurement.nothing(objective, best.params))
    last = jnp.minimum(run.checks, task.history_size) - 1
    run = run._replace(
        survey=optax.tree.where(found.lower & objective.form.dense, blank, survey),
        full_passes=run.full_passes + found.passes,
        history=run.history.at[last, 0].add(found.passes),
    )
    status = jnp.where(found.level, Status.STALLED, Status.CONVERGED)
    # If the budget ran out first, the search has shown nothing.
    status = jnp.where(found.lower | (budget - found.passes < 1), _going_on(task, run), status)
    run = _move(run._replace(status=status.astype(jnp.int32)), status == RUNNING, found.point)
    stalled = status == Status.STALLED
    return _blame(task, run, stalled | (status == Status.CONVERGED), stalled * Cause.PLATEAU.value)


def _verdict(task: Task, run: Run, here: jax.Array) -> jax.Array:
    """The status for `tol=None`. The best point is `here` if it was the last to be checked."""
    assert run.survey is not None
    survey, far, form = run.survey, _distance(task, run), task.objective.form
    measured, fallen = survey.measured, run.best.value < start_value(task, run)
    small = run.status == Status.CONVERGED  # by the gradient's norm alone
    status = jnp.where(small, _going_on(task, run), run.status)
    trusted = survey.settled | (here & (measured.curvature.age == 0))
    done = trusted & _is_done(task, far, small, survey.idle >= STUCK_CHECKS)
    done |= survey.known & far.close & (status == Status.STALLED) & task.solver.judges_points
    # A matrix for linear scores hides nothing, unless the run began on a hilltop or a plateau.
    seen = (vectors.norm(measured.diagonal) > 0) & (measured.convex | fallen)
    sure = seen & form.dense & form.has_linear_scores
    end = jnp.where(sure, Status.CONVERGED, Errand.SETTLE_DOUBT)
    end = jnp.where(far.faded | (measured.hidden & ~far.exact), Status.STALLED, end)
    status = jnp.where(trusted & far.vanished, Status.STALLED, status)
    return jnp.where(done & (status != Status.NON_FINITE), end, status).astype(jnp.int32)


def _is_done(task: Task, far: Distance, small: jax.Array, stuck: jax.Array) -> jax.Array:
    """Whether to end, at a gradient whose norm may be `small`, or a gap that may be `stuck`."""
    if not task.solver.judges_points:  # slower methods keep their test where the units agree
        return (far.plain & far.reached) | (small & far.rough)
    if task.objective.constraints:  # the gap also rests while the run looks for the right face
        return far.plain & far.reached
    return far.plain & (far.reached | (far.close & stuck & task.objective.form.dense))


def _distance(task: Task, run: Run) -> Distance:
    """Of the best point."""
    assert run.survey is not None
    fall = start_value(task, run) - run.best.value
    return minimum.distance(run.survey, task.objective, run.survey.gap, run.best, fall)


def _budget(task: Task) -> chex.Numeric:
    return task.goal.max_passes - task.objective.needs_cross_check


def _ask(run: Run, flag: jax.Array, errand: Errand) -> Run:
    return run._replace(status=jnp.where(flag, jnp.int32(errand), run.status))


def _going_on(task: Task, run: Run) -> jax.Array:
    return jnp.where(affordable(task, run, run.position), RUNNING, Status.MAX_PASSES)


def _move(run: Run, flag: jax.Array, point: optax.Params) -> Run:
    """If `flag` holds, the next check is of `point`, and measures there."""
    assert run.survey is not None
    survey, params = run.survey, optax.tree.where(flag, point, run.position.params)
    due, settled = jnp.where(flag, 0, survey.due), survey.settled & ~flag
    return run._replace(
        position=run.position._replace(params=params),
        survey=survey._replace(moved=flag, due=due, settled=settled),
    )


def _blame(task: Task, run: Run, flag: jax.Array, cause: jax.Array) -> Run:
    return with_state(run, task.solver.blame(run.position.state, flag, cause))
