"""Large fits on JAX's default device, whichever that is, with data that is generated there.

Each run has a process of its own, so that its first call compiles, and it has the device to itself.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import spidersqn_jax as sq
from benchmarks import peers, problems
from benchmarks.report import publish
from benchmarks.timing import alone, race, timed

PRECISIONS = ("highest", "tensorfloat32", "bfloat16")
LEAST_ROWS = 2000
STEPS, BATCH = 200, 256


class Case(NamedTuple):
    rows: int
    features: int
    classes: int = 0  # none for a logistic regression
    penalties: int = 0  # none for one fit, outside vmap

    def scaled(self, scale: float) -> "Case":
        classes = self.classes and max(3, round(self.classes * scale))
        return self._replace(rows=max(LEAST_ROWS, round(self.rows * scale)), classes=classes)

    def __str__(self) -> str:
        model = f"Softmax, {self.classes:,} classes" if self.classes else "Logistic"
        lanes = f", {self.penalties} penalties" if self.penalties else ""
        return f"{model}, {self.rows:,} x {self.features:,}{lanes}"


CASES = [
    Case(1_000_000, 100),
    Case(10_000_000, 100),
    Case(1_000_000, 1000),
    Case(1_280_000, 1024, classes=1000),
    Case(1_000_000, 100, penalties=32),
]


def _loss(w: jax.Array, batch: Any, decay: Any) -> jax.Array:
    scores, labels = batch[0] @ w, batch[1]
    if w.ndim == 1:
        return jnp.mean(jax.nn.softplus(-labels * scores)) + decay * w @ w
    losses = optax.softmax_cross_entropy_with_integer_labels(scores, labels)
    return losses.mean() + decay * jnp.sum(w * w)


@functools.partial(jax.jit, static_argnums=0)
def _generate(case: Case) -> tuple[jax.Array, Any]:
    """The start and the data. Each column follows its neighbour by 0.9."""
    keys, columns = jax.random.split(jax.random.key(0), 3), jnp.arange(case.features)
    root = jnp.linalg.cholesky(0.9 ** jnp.abs(columns[:, None] - columns))
    x = jax.random.normal(keys[0], (case.rows, case.features)) @ root.T
    truth = jax.random.normal(keys[1], (case.features, case.classes or 1))
    scores = 2 * x @ (truth / jnp.linalg.norm(root.T @ truth, axis=0))
    if case.classes:
        return 0 * truth, (x, jax.random.categorical(keys[2], scores))
    return 0 * truth[:, 0], (x, jnp.sign(scores[:, 0] + jax.random.logistic(keys[2], case.rows)))


def _fit(case: Case, precision: str | None) -> tuple[float, float, float, bool]:
    """Seconds for a first fit, a repeated one and a read; and whether the fit reached the norm.

    Given a `precision` of matrix products, the fit is Optax's.
    """
    start, data = jax.block_until_ready(_generate(case))

    def solve(decay: Any, data: Any) -> jax.Array:
        if precision is None:
            return sq.minimize(_loss, start, data, args=(decay,), tol=peers.TOL).params
        with jax.default_matmul_precision(precision):
            return peers.optax_lbfgs(lambda w, data: _loss(w, data, decay), start, data)[0]

    def norm(w: jax.Array, decay: Any, data: Any) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return optax.tree.norm(jax.grad(_loss)(w, data, decay))

    fit: Callable[..., jax.Array] = solve if precision is None else jax.jit(solve)
    decay, check = problems.DECAY, norm
    if case.penalties:
        decay = jnp.geomspace(1e-6, 1e-2, case.penalties)
        fit, check = jax.jit(jax.vmap(solve, (0, None))), jax.vmap(norm, (0, 0, None))
    first, params = timed(lambda: fit(decay, data))
    reads = jax.jit(jnp.sum), jax.jit(lambda x: x @ x[0])
    again, *read = race(
        lambda: fit(decay, data), *(lambda f=f: f(data[0]) for f in reads), rounds=2
    )
    return (
        first,
        again,
        min(read),
        bool((jax.jit(check)(params, decay, data) < 1.05 * peers.TOL).all()),
    )


def _steps(case: Case) -> list[list[str]]:
    """A step of each method in a jitted loop of one's own, with its share of the refreshes."""
    start, data = _generate(case)
    loss, period = problems.convex_logistic, case.rows // BATCH
    methods = {"optax.adam": optax.with_extra_args_support(optax.adam(1e-3))}
    methods |= {x: getattr(sq, x)() for x in ("auto_spider_sqn", "online_auto_spider_sqn")}
    methods["sdlbfgs"] = sq.sdlbfgs(1e-3)
    for name in ("sdlbfgs_vr", "spider_boost", "spider_med"):
        methods[name] = getattr(sq, name)(1e-3, period)
    for name in (f"spider_sqn{momentum}" for momentum in ("", "_m", "_mer", "_med")):
        methods[name] = getattr(sq, name)(1e-3, period)
        methods[f"online_{name}"] = getattr(sq, f"online_{name}")(1e-3, 20, 4)

    def run(optimizer: Any, data: Any) -> jax.Array:
        def step(carry: Any, key: jax.Array) -> Any:
            (params, state), rows = carry, jax.random.randint(key, BATCH, 0, case.rows)
            grads, extra = sq.prepare_step(loss, params, (data[0][rows], data[1][rows]), data)
            updates, state = optimizer.update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        keys = jax.random.split(jax.random.key(0), STEPS)
        return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]

    loops = [jax.jit(functools.partial(run, optimizer)) for optimizer in methods.values()]
    times = race(*(functools.partial(loop, data) for loop in loops))
    pairs = zip(methods, times, strict=True)
    return [[f"`{name}`", f"{1e6 * t / STEPS:,.0f}", f"{times[0] / t:.2f}"] for name, t in pairs]


def _device() -> tuple[str, str]:
    return jax.devices()[0].platform, jax.devices()[0].device_kind


def accelerator(folder: Path, scale: float = 1.0) -> None:
    (platform, kind), rows = alone(_device), []
    precisions = PRECISIONS[:1] if platform == "cpu" else PRECISIONS  # a CPU has only the one
    for case in (case.scaled(scale) for case in CASES):
        first, again, read, solved = alone(_fit, case, None)
        rivals = [run for run in (alone(_fit, case, x) for x in precisions) if run[3]]
        cells = []
        for index, ours in enumerate((first, again)):
            best = min((run[index] for run in rivals), default=None)
            cells += [
                f"{ours:.2f}" + "*" * (not solved),
                f"{best / ours:.1f}" if best else "gave up",
            ]
        rows.append([case, *cells, f"{again / read:.0f}"])
        print(*rows[-1], sep=" | ", flush=True)
    where, peer = f"Device: {kind}", "`optax.lbfgs`"
    publish("accelerator", [where, "First fit, s", peer, "Repeated, s", peer, "Reads"], rows)
    steps = alone(_steps, CASES[0].scaled(scale))
    publish("accelerator_steps", [where, "A step, µs", "Adam"], steps)
