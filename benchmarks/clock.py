"""Time to solution, a warm call's overhead, and sweeps."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import spidersqn_jax as sq
from benchmarks import peers, problems
from benchmarks.report import geometric_mean, publish, ratio
from benchmarks.timing import race, timed

KEYS = [jax.random.key(seed) for seed in range(3)]
LOGISTIC = sq.losses.nonconvex_logistic


def _cell(folder: Path, name: str) -> tuple[jax.Array, Any]:
    data = jax.device_put(problems.load(folder, name))
    return jnp.zeros(data[0].shape[1]), data


def _ours(loss: Any, start: Any, data: Any) -> Any:
    solve = lambda key: sq.minimize(loss, start, data, key=key, tol=peers.TOL)
    assert all(solve(key).status == sq.Status.CONVERGED for key in KEYS)
    return lambda *args: solve(*args).params


def _adam(loss: Any, start: Any, data: Any) -> Any:
    """Adam, as a function of its first learning rate."""
    solve = jax.jit(lambda w, data, rate: peers.adam(loss, w, data, rate)[0])
    return functools.partial(solve, start, data)


def solution(folder: Path) -> None:
    rows, ratios, solved = [], [], []
    for name in problems.FILES:
        start, data = _cell(folder, name)
        for loss_name in ("svm", "logistic"):
            loss = problems.LOSSES[loss_name]
            evaluate = jax.jit(jax.value_and_grad(loss))
            norm = lambda w: float(jnp.linalg.norm(evaluate(w, data)[1]))
            ours, adam = _ours(loss, start, data), _adam(loss, start, data)
            lbfgs, optimistix = (
                functools.partial(jax.jit(functools.partial(peer, loss)), start, data)
                for peer in (peers.optax_lbfgs, peers.optimistix_lbfgs)
            )
            scipy_peer = lambda: peers.scipy_lbfgs(
                lambda w: evaluate(w, data), np.array(start), 600
            )
            reached = [norm(lbfgs(600)[0]), norm(optimistix(600)[0]), scipy_peer()[-1][1]]
            *seeds, a, b, c = race(
                *(functools.partial(ours, key) for key in KEYS),
                lambda: lbfgs(600),
                lambda: optimistix(600),
                scipy_peer,
                rounds=2 if name == "mnist" else 7,
            )
            ours_time = np.mean(seeds)
            ratios.append([t / ours_time for t in (a, b, c)])
            solved.append([g <= 1.01 * peers.TOL for g in reached])
            marks = ["" if done else "*" for done in solved[-1]]
            best, rate = min((norm(adam(rate)), rate) for rate in peers.ADAM_RATES)
            adam_ratio = timed(lambda: adam(rate))[0] / ours_time
            cells = [f"{r:.1f}{mark}" for r, mark in zip(ratios[-1], marks, strict=True)]
            adam_cell = f"{best:.0e} after {adam_ratio:.1f}"
            rows.append([f"{name}, {loss_name}", f"{1e3 * ours_time:.0f}", *cells, adam_cell])
    # The time of a run that gave up is that of its cap, and no time to a solution.
    columns = zip(np.transpose(ratios), np.transpose(solved), strict=True)
    means = [f"**{geometric_mean(column[done]):.1f}**" for column, done in columns]
    rows.append(["**Geometric mean**", "", *means, ""])
    header = ["Problem", "Ours, ms", "`optax.lbfgs`", "Optimistix", "L-BFGS-B", "Adam's norm"]
    publish("solution", header, rows)


def warm_call(folder: Path) -> None:
    """What reading the loss and stepping on NumPy add, against the same run jitted by the user."""
    rows = []
    small = jnp.zeros(5), jax.device_put(sq.datasets.synthetic(200, 5, density=0.8))
    for name, (start, data) in [("200 x 5", small), ("a9a", _cell(folder, "a9a"))]:
        jitted = jax.jit(functools.partial(sq.minimize, LOGISTIC))
        floor, plain = race(
            lambda: jitted(start, data), lambda: sq.minimize(LOGISTIC, start, data), rounds=50
        )
        rows.append([name, f"{1e3 * plain:.0f}", ratio(floor, plain)])
    publish("warm_call", ["Logistic", "Outside `jit`, ms", "Under `jit`"], rows)


def small_fit(folder: Path) -> None:
    """A repeated plain call, beside SciPy's on a jitted gradient. Both have their defaults."""
    rows, evaluate = [], jax.jit(jax.value_and_grad(problems.convex_logistic))
    for name, correlation in [("Independent", 0.0), ("Correlated", 0.9)]:
        start, data = jnp.zeros(8), jax.device_put(problems.large(500, 8, correlation))
        ours = lambda: sq.minimize(problems.convex_logistic, start, data)
        both = lambda w: jax.tree.map(np.float64, evaluate(jnp.asarray(w, start.dtype), data))
        peer = lambda: scipy.optimize.minimize(both, np.zeros(8), jac=True, method="L-BFGS-B").fun
        assert ours().status == sq.Status.CONVERGED and abs(ours().value - peer()) < 1e-5
        seconds, rival = race(ours, peer, rounds=50)
        rows.append([name, f"{1e3 * seconds:.1f}", f"{rival / seconds:.2f}"])
    publish("small_fit", ["Logistic, 500 x 8", "Ours, ms", "L-BFGS-B"], rows)


def sweeps(folder: Path) -> None:
    start, data = _cell(folder, "w8a")
    method = lambda rate: sq.spider_sqn(rate, refresh_period=100)

    def own_loop(seed: Any, data: Any, state: Any) -> Any:
        def step(carry: Any, rows: Any) -> Any:
            params, state = carry
            grads, extra = sq.prepare_step(LOGISTIC, params, (data[0][rows], data[1][rows]), data)
            updates, state = method(0.01).update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        batches = jax.random.randint(jax.random.key(seed), (500, 256), 0, len(data[1]))
        return jax.lax.scan(step, (start, state), batches)[0][0]

    by_seed = lambda seed, data, _: sq.minimize(
        LOGISTIC, start, data, key=jax.random.key(seed), tol=peers.TOL
    )
    by_rate = lambda rate, data, _: sq.minimize(
        LOGISTIC, start, data, optimizer=method(rate), max_passes=12, tol=peers.TOL
    )
    rows = []
    for label, run, values in [
        ("`minimize`, seeds", by_seed, jnp.arange(16)),
        ("`minimize` with `spider_sqn`, learning rates", by_rate, jnp.geomspace(1e-3, 3e-2, 16)),
        ("Own loop with a batched state, seeds", own_loop, jnp.arange(4)),
    ]:
        state = method(0.01).init(start)
        states = jax.tree.map(lambda x: jnp.stack([x] * len(values)), state)
        single, lanes = jax.jit(run), jax.jit(jax.vmap(run, (0, None, 0)))
        apart, together = race(
            lambda: [jax.block_until_ready(single(value, data, state)) for value in values],
            lambda: lanes(values, data, states),
            rounds=3,
        )
        rows.append([label, len(values), f"{together:.2f}", ratio(apart, together)])
    publish("sweeps", ["On w8a", "Runs", "Under `vmap`, s", "A loop"], rows)


def wrappers(folder: Path) -> None:
    start, data = _cell(folder, "w8a")
    batches = jax.random.randint(jax.random.key(0), (500, 256), 0, len(data[1]))
    front = optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-4)
    wraps = {
        "Nothing": lambda opt: opt,
        "`apply_if_finite`": lambda opt: optax.apply_if_finite(opt, 3),
        "`MultiSteps`, skipping what is not finite": lambda opt: optax.MultiSteps(
            opt, 2, should_skip_update_fn=optax.skip_not_finite
        ),
        "Clipping and decay in front": lambda opt: optax.chain(*front, opt),
    }

    def run(wrap: Any, rate: jax.Array, data: Any) -> jax.Array:
        def step(carry: Any, rows: Any) -> Any:
            params, state = carry
            grads, extra = sq.prepare_step(LOGISTIC, params, (data[0][rows], data[1][rows]), data)
            updates, state = opt.update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        opt = wrap(sq.spider_sqn(rate, refresh_period=100))
        return jax.lax.scan(step, (start, opt.init(start)), batches)[0][0]

    lanes = (jax.jit(jax.vmap(functools.partial(run, x), (0, None))) for x in wraps.values())
    times = race(*(functools.partial(x, jnp.geomspace(1e-3, 3e-2, 8), data) for x in lanes))
    rows = [[name, f"{t:.2f}", ratio(times[0], t)] for name, t in zip(wraps, times, strict=True)]
    publish("wrappers", ["Around `spider_sqn`", "Eight runs, s", "Without it"], rows)
