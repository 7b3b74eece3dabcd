"""Bounds and L1 penalties: passes against L-BFGS-B, and times against the solvers made for L1."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import skglm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import spidersqn_jax as sq
from benchmarks import problems
from benchmarks.report import geometric_mean, publish, ratio
from benchmarks.timing import race, timed

# An answer is right within the first of the reference. No peer has to come nearer than the second.
ACCURACY, FINEST = 1e-5, 1e-7
CAP = 2000
# A peer is given up once one fit has taken this many seconds.
PATIENCE = 10
# L1 weights, as shares of the least that leaves only zeros.
PENALTIES = 1 / 500, 1 / 20
# Boxes, as the quantiles of the free solution's sizes at which they cut.
BOXES = 0.9, 0.25


class Cell(NamedTuple):
    """A logistic regression, or least squares if the labels are not signs."""

    x: Any
    y: np.ndarray
    l1: float = 0.0
    box: float = np.inf

    @property
    def is_logistic(self) -> bool:
        return bool((np.abs(self.y) == 1).all())

    @property
    def decay(self) -> float:
        return 0.0 if self.l1 else problems.DECAY


def _sets(folder: Path) -> Iterator[tuple[str, Any, np.ndarray]]:
    for name in problems.FILES:
        yield name, *problems.load(folder, name)
    yield "mushrooms", *sq.datasets.load(folder / "mushrooms.bz2", sparse=False)
    for seed, (n, d, traits, loss) in enumerate(
        [
            (800, 25, "scaled uncentred", "least squares"),
            (200, 500, "correlated", "least squares"),
            (25000, 120, "correlated uncentred", "least squares"),
            (40000, 45, "scaled noisy sorted", "logistic"),
            (2500, 3000, "correlated", "logistic"),
        ]
    ):
        data = problems.generate(np.random.default_rng(2000 + seed), n, d, traits, loss)
        yield f"{n:,} x {d:,}, {loss}, {traits.split()[0]}", *(np.float32(a) for a in data)
    yield "50,000 x 10,000, like text", *problems.text_like(50000, 10000)
    yield "news20", *sq.datasets.load(folder / "news20.bz2", positive=1)


def _smooth_part(cell: Cell) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Its value and gradient, in NumPy and float64."""
    x, y, logistic = problems.compact(cell.x).astype(float), cell.y.astype(float), cell.is_logistic

    def evaluate(w: np.ndarray) -> tuple[float, np.ndarray]:
        t = x @ w
        losses = np.logaddexp(0, -y * t) if logistic else (t - y) ** 2 / 2
        slopes = -y * expit(-y * t) if logistic else t - y
        return losses.mean() + cell.decay * w @ w, x.T @ slopes / len(y) + 2 * cell.decay * w

    return evaluate


def _lbfgsb(cell: Cell, smooth: Callable[..., Any], cap: int = CAP) -> tuple[np.ndarray, ...]:
    """Its solution and the objective at each evaluation. L1 splits each weight by its sign."""
    d, trace = cell.x.shape[1], []
    weights = lambda z: z[:d] - z[d:] if cell.l1 else z

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = smooth(weights(z))
        trace.append(value + cell.l1 * z.sum())
        return trace[-1], np.r_[cell.l1 + grad, cell.l1 - grad] if cell.l1 else grad

    found = scipy.optimize.minimize(
        evaluate,
        np.zeros(2 * d if cell.l1 else d),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0 if cell.l1 else -cell.box, cell.box),
        options={"ftol": 1e-14, "gtol": 1e-9, "maxfun": cap - 1},
    )
    return weights(found.x), np.array(trace)


def _evaluations(trace: np.ndarray, bar: float) -> int:
    return 1 + int(np.argmax(np.r_[trace[:-1], -np.inf] <= bar))


def _logistic(w: jax.Array, batch: Any, decay: float) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w))) + decay * w @ w


def _squares(w: jax.Array, batch: Any, decay: float) -> jax.Array:
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2 + decay * w @ w


def _ours(cell: Cell) -> Callable[[], sq.Result]:
    x = cell.x if scipy.sparse.issparse(cell.x) else jnp.asarray(cell.x)
    return functools.partial(
        sq.minimize,
        _logistic if cell.is_logistic else _squares,
        jnp.zeros(x.shape[1]),
        (x, jnp.asarray(cell.y)),
        args=(cell.decay,),
        bounds=(-cell.box, cell.box),
        l1=cell.l1,
    )


def _lassos(x: Any, y: np.ndarray) -> list[Cell]:
    top = np.abs(_smooth_part(Cell(x, y))(np.zeros(x.shape[1]))[1]).max()
    return [Cell(x, y, l1=float(share * top)) for share in PENALTIES]


def _boxes(x: Any, y: np.ndarray) -> list[Cell]:
    free = np.abs(_lbfgsb(Cell(x, y), _smooth_part(Cell(x, y)), 100)[0])
    return [Cell(x, y, box=float(np.float32(np.quantile(free[free > 0], q)))) for q in BOXES]


def constrained_passes(folder: Path) -> None:
    rows, ratios, errors, exact = [], {False: [], True: []}, [], []
    for name, x, y in _sets(folder):
        cells, counts = [], []
        for cell in _lassos(x, y) + _boxes(x, y):
            smooth = _smooth_part(cell)
            (reference, trace), result = _lbfgsb(cell, smooth), _ours(cell)()
            w = np.asarray(result.params, float)
            value = smooth(w)[0] + cell.l1 * np.abs(w).sum()
            least = min(value, trace.min())
            passes = _evaluations(trace, max(value, least + FINEST))
            held = np.abs(reference) == (0 if cell.l1 else cell.box)
            errors.append(value - least)
            exact.append(np.mean(w[held] == reference[held]) if held.any() else 1)
            ratios[len(w) > 1024].append(passes / float(result.passes))
            counts.append(float(result.passes))
            mark = "" if result.status == sq.Status.CONVERGED else f", but `{result.status.name}`"
            cells.append(ratio(passes, counts[-1]) + mark)
        ends = dict.fromkeys(f"{end(counts):.0f}" for end in (min, max))
        rows.append([name, " to ".join(ends), *cells])
        print(*rows[-1], f"{max(errors[-4:]):.1e} {min(exact[-4:]):.2f}", sep=" | ", flush=True)
        jax.clear_caches()
    header = ["Data", "Our passes", "Small L1", "Large L1", "Wide box", "Narrow box"]
    publish("constrained_passes", header, rows)
    totals = [
        ["L-BFGS-B, geometric mean", f"{geometric_mean(ratios[False] + ratios[True]):.1f}"],
        ["The same, up to 1,024 params", f"{geometric_mean(ratios[False]):.1f}"],
        ["The same, with more params", f"{geometric_mean(ratios[True]):.1f}"],
        ["Our largest error in the objective", f"{max(errors):.0e}"],
        [
            "Of L-BFGS-B's zeros and bounds, the least share that we meet exactly",
            f"{min(exact):.0%}",
        ],
    ]
    publish("constrained_totals", [f"Over {len(errors)} problems", ""], totals)


def _peer(solver: str, cell: Cell, x: Any, tol: float, most: int = 10_000) -> np.ndarray:
    options = {"tol": tol, "max_iter": most, "fit_intercept": False}
    if solver == "skglm":
        model = skglm.SparseLogisticRegression(cell.l1, **options | {"max_iter": min(most, 200)})
    else:
        strength = {"C": 1 / (cell.l1 * len(cell.y)), "l1_ratio": 1}
        model = LogisticRegression(solver=solver, random_state=0, **strength, **options)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(x, cell.y).coef_.ravel()


def _peer_time(solver: str, cell: Cell, is_right: Callable[[np.ndarray], bool]) -> float | None:
    """In the layout that suits it best, and at the loosest tolerance that gives a right answer."""
    forms = [problems.compact(cell.x), *([] if scipy.sparse.issparse(cell.x) else [cell.x])]
    if solver == "skglm":  # it goes column by column
        forms = [x.tocsc() if scipy.sparse.issparse(x) else np.asfortranarray(x) for x in forms]
    trials = race(*(functools.partial(_peer, solver, cell, x, 1e-3, 3) for x in forms), rounds=2)
    x = forms[np.argmin(trials)]
    most = int(6 * PATIENCE / min(trials)) if solver == "saga" else 10_000
    for tol in np.geomspace(1e-1, 1e-8, 15):
        seconds, w = timed(lambda: _peer(solver, cell, x, tol, most))
        if is_right(w):
            return min(seconds, timed(lambda: _peer(solver, cell, x, tol, most))[0])
        if seconds > PATIENCE:
            break
    return None


def constrained_times(folder: Path) -> None:
    rows, solvers = [], ("saga", "liblinear", "skglm")
    for name, x, y in _sets(folder):
        if not Cell(x, y).is_logistic or name[0].isdigit():
            continue
        for size, cell in zip(("small", "large"), _lassos(x, y), strict=True):
            smooth, ours = _smooth_part(cell), _ours(cell)
            trace = _lbfgsb(cell, smooth)[1]
            bar = trace.min() + ACCURACY
            is_right = lambda w: smooth(np.asarray(w, float))[0] + cell.l1 * np.abs(w).sum() <= bar
            assert is_right(ours().params)
            lbfgsb = lambda: _lbfgsb(cell, smooth, _evaluations(trace, bar))
            unit, *times = race(lambda: ours().params, lbfgsb, rounds=3)
            times += [_peer_time(solver, cell, is_right) for solver in solvers]
            cells = [f"{t / unit:.{1 + (t < unit)}f}" if t else "gave up" for t in times]
            rows.append([f"{name}, {size} L1", f"{1e3 * unit:.0f}", *cells])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["Problem", "Ours, ms", "L-BFGS-B", "`saga`", "liblinear", "skglm"]
    publish("constrained_times", header, rows)
