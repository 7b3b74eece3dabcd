"""A run of `minimize` as one program, which is how `jit`, `vmap` and `grad` need it."""

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import loop, progress
from spidersqn_jax.drivers.derivatives import implicit
from spidersqn_jax.drivers.results import History, Result
from spidersqn_jax.drivers.run import RunState, Task
from spidersqn_jax.problem import programs


def solve(task: Task, params: optax.Params, state: optax.OptState | None) -> Result:
    whole = lambda *args: implicit.with_derivatives(_solve)(*args)[0]
    on_host, rules = task.objective.rows.on_host, task.objective.form.has_rules
    return programs.call(whole, task, params, state, name=solve, on_host=on_host, has_rules=rules)


def _solve(task: Task, params: optax.Params, state: optax.OptState | None) -> implicit.Solution:
    def to_end(task: Task, params: optax.Params, run: RunState) -> RunState:
        if not task.packs(params):
            return loop.run_to_end(task, run)
        run = loop.run_to_end(task.packed(params), loop.pack(task, params, run))
        return loop.unpack(task, params, run)

    task = task.with_totals(task.totals(params))
    run = loop.start(task, params, state)
    run = meshes.with_auto_axes(to_end, task, params, run, like=run)
    used, state = loop.outcome(task, run)
    if task.progress:
        jax.debug.callback(progress.close, used)
    entries = jnp.minimum(jnp.arange(task.history_size), run.checks - 1)  # the last is repeated
    (params, value, grad_norm), history = run.best, History(*run.history[entries].T)
    result = Result(params, value, grad_norm, used, run.status, history, state)
    return result, run.newton.curvature.metric if run.newton else None
