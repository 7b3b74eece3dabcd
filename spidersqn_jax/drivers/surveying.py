"""What a check does with measured curvature: take it, give a verdict by it, and leap along it."""

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import Run, Task, affordable, passes, seed
from spidersqn_jax.drivers.stopping import RUNNING, UNSURE, Checked
from spidersqn_jax.drivers.survey import measurement, minimum, schedule, searches
from spidersqn_jax.drivers.survey.minimum import Distance
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto.safeguard import DOUBTFUL_ROUNDINGS, Cause
from spidersqn_jax.transforms.lanes import run_if

# Newton's steps are stuck after this many checks at which the gap did not halve.
STUCK_CHECKS = 3
# A leap is tried where the gradient is this share of a row's along one axis, and taken if it is
# worth the second number of Newton steps.
FAR_SHARE, LEAST_STRIDE = 0.3, 3


def measure_if_due(
    task: Task, run: Run, at: Checked, grad: optax.Updates, start_value: jax.Array
) -> Run:
    """Measure at a new point if that will pay for itself, or if the verdict needs it."""
    assert run.survey is not None
    objective, tol, best = task.objective, task.goal.tol, run.best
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
        far = minimum.distance(survey, objective, gap, at, start_value - at.value)
        by_gap = jnp.sqrt(jnp.stack([survey.gap, gap, far.target]))
        by_norm = jnp.stack([best.grad_norm, at.grad_norm, jnp.zeros_like(gap)])
        wanted = schedule.pays(survey, objective, now, *jnp.where(survey.known, by_gap, by_norm))
        small, stuck = at.grad_norm <= minimum.PLAIN_TOL, survey.idle + 1 >= STUCK_CHECKS
        ends = _is_done(task, far, small, stuck) | far.vanished
        wanted |= jnp.where(survey.known, ends, small)
    budget = task.goal.max_passes - objective.needs_cross_check
    price = measurement.passes(objective, at.params, survey.draws)
    wanted &= lower & ~survey.settled & (now + price <= budget)
    steers = task.solver.takes_curvature and objective.form.dense
    renew = lambda: schedule.renew(survey, objective, at.params, grad, now, budget, steers)
    return run._replace(survey=run_if(wanted, renew, survey))


def conclude(task: Task, run: Run, at: Checked, grad: optax.Updates, start_value: jax.Array) -> Run:
    """After the check of `at`: the verdict of `tol=None`, and the cause of any stall."""
    assert run.survey is not None
    best, status, form = run.best, run.status, task.objective.form
    here = (best.value == at.value) & (best.grad_norm == at.grad_norm)
    survey = schedule.end_check(
        run.survey, task.objective, optax.tree.where(here, grad, run.survey.grad)
    )
    measured, fall = survey.measured, start_value - best.value
    far = minimum.distance(survey, task.objective, survey.gap, best, fall)
    hidden = measured.hidden & ~far.exact
    if task.goal.tol is None:
        small = status == Status.CONVERGED  # by the gradient's norm alone
        status = jnp.where(small, _going_on(task, run), status)
        trusted = survey.settled | (here & (measured.curvature.age == 0))
        done = trusted & _is_done(task, far, small, survey.idle >= STUCK_CHECKS)
        done |= survey.known & far.close & (status == Status.STALLED) & task.solver.judges_points
        # A matrix for linear scores hides nothing, unless the run began on a hilltop or a plateau.
        seen = (vectors.norm(measured.diagonal) > 0) & (measured.convex | (fall > 0))
        end = jnp.where(seen & form.dense & form.has_linear_scores, Status.CONVERGED, UNSURE)
        end = jnp.where(far.faded | hidden, Status.STALLED, end)
        status = jnp.where(trusted & far.vanished, Status.STALLED, status)
        status = jnp.where(done & (status != Status.NON_FINITE), end, status).astype(jnp.int32)
    cause = jnp.int32(Cause.KINK)
    for applies, other in [  # later rows take precedence
        (far.levelling, Cause.NO_MINIMUM),
        (far.blurred | hidden, Cause.PRECISION),
        (far.faded, Cause.PLATEAU),
        (far.vanished, Cause.NO_MINIMUM),
    ]:
        cause = jnp.where(applies, jnp.int32(other), cause)
    return _blame(task, run._replace(survey=survey, status=status), cause, survey.known)


def leap(task: Task, run: Run, at: Checked, grad: optax.Updates) -> Run:
    """After a measurement at `at`, go much further than Newton's step if a batch says so."""
    assert run.survey is not None
    survey, position, objective = run.survey, run.position, task.objective
    measured, rows, size = survey.measured, objective.rows, objective.form.batch_size

    def search() -> tuple[jax.Array, jax.Array]:
        batch = task.solver.sampler(rows, seed(task), position.cursor, size)[0]
        value_fn = objective.on_batch(at.params, batch, ~position.steps)
        return searches.best_stride(value_fn, at.params, measured.step)

    far = (
        schedule.gap(measured, grad) * optax.tree.size(grad) > FAR_SHARE**2 * measured.usual_spread
    )
    dearest = position._replace(batches=position.batches + searches.MOST_STRIDES)
    fresh = (measured.curvature.age == 0) & (run.best.value == at.value)
    wanted = far & fresh & (run.status == RUNNING) & affordable(task, run, dearest)
    stride, count = run_if(wanted, search, (vectors.scalar(0, grad), jnp.int32(0)))
    run = run._replace(position=position._replace(batches=position.batches + count))
    return _move(run, stride >= LEAST_STRIDE, searches.along(at.params, stride, measured.step))


def settle_doubt(task: Task, run: Run) -> Run:
    """End an `UNSURE` run, or move it to the lower point that a search finds."""
    assert run.survey is not None
    survey, best, objective = run.survey, run.best, task.objective
    budget = task.goal.max_passes - passes(task, run, run.position)
    far = minimum.distance(survey, objective, survey.gap, best, run.history[0, 1] - best.value)
    found = searches.look_around(objective, best, survey.grad, survey.measured, budget, far.allowed)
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
    return _blame(task, run, jnp.int32(Cause.PLATEAU), True)


def _is_done(task: Task, far: Distance, small: jax.Array, stuck: jax.Array) -> jax.Array:
    """Whether to end, at a gradient whose norm may be `small`, or a gap that may be `stuck`."""
    if not task.solver.judges_points:  # slower methods keep their test where the units agree
        return (far.plain & far.reached) | (small & far.rough)
    return far.plain & (far.reached | (far.close & stuck & task.objective.form.dense))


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


def _blame(task: Task, run: Run, cause: jax.Array, known: jax.Array | bool) -> Run:
    flag = known & ((run.status == Status.STALLED) | (run.status == Status.CONVERGED))
    state = task.solver.blame(run.position.state, flag, cause * (run.status == Status.STALLED))
    return run._replace(position=run.position._replace(state=state))
