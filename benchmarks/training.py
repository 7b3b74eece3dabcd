"""A network in a jitted training step of the user's, beside `optax.lbfgs` and Adam."""

import functools
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq
from benchmarks.report import publish, ratio
from benchmarks.timing import alone, compiled, timed

ROWS, BATCH = 8192, 128
FIRST = 3
SECONDS = 20


class MLP(nn.Module):
    layers: int
    width: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(self.layers - 1):
            x = nn.tanh(nn.Dense(self.width, kernel_init=nn.initializers.orthogonal())(x))
        return nn.Dense(10)(x)


class Transformer(nn.Module):
    """It reads an image as 16 patches."""

    blocks: int
    width: int = 32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Dense(self.width)(x.reshape(-1, 4, 7, 4, 7).swapaxes(2, 3).reshape(-1, 16, 49))
        x += self.param("positions", nn.initializers.normal(0.1), x.shape[1:])
        for _ in range(self.blocks):
            x += nn.MultiHeadAttention(2)(nn.LayerNorm()(x))
            x += nn.Dense(self.width)(nn.gelu(nn.Dense(2 * self.width)(nn.LayerNorm()(x))))
        return nn.Dense(10)(x.mean(1))


# Each with the columns that it reads.
NETWORKS = [
    (MLP(2, 256), 128),
    (MLP(10, 100), 100),
    (MLP(50, 48), 48),
    (MLP(10, 512), 512),
    (Transformer(1), 784),
    (Transformer(6), 784),
]
PEER = "optax.lbfgs"
OPTIMIZERS: dict[str, Callable[[], Any]] = {
    PEER: optax.lbfgs,
    "spider_sqn_med": lambda: sq.spider_sqn_med(0.01, 2 * ROWS // BATCH),
    "auto_spider_sqn": sq.auto_spider_sqn,
}


def _step(model: nn.Module, optimizer: Any, ours: bool) -> Any:
    def loss(params: Any, batch: Any) -> jax.Array:
        logits = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def step(params: Any, state: Any, rows: jax.Array, data: Any) -> Any:
        batch = jax.tree.map(lambda x: x[rows], data)
        if ours:
            grads, extra = sq.prepare_step(loss, params, batch, data)
        else:
            value, grads = jax.value_and_grad(loss)(params, batch)
            extra = {"value": value, "grad": grads, "value_fn": lambda p: loss(p, batch)}
        updates, state = optimizer.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1))


def _start(model: nn.Module, optimizer: Any, data: Any) -> tuple[Any, Any]:
    params = jax.jit(model.init)(jax.random.key(0), data[0][:1])
    return params, jax.tree.map(jnp.copy, jax.jit(optimizer.init)(params))


def _made_up(columns: int) -> Any:
    x = np.random.default_rng(0).normal(size=(ROWS, columns)).astype("f")
    return jax.device_put((x, x[:, :10].argmax(1)))


def _compile(network: int, name: str) -> float:
    (model, columns), optimizer = NETWORKS[network], OPTIMIZERS[name]()
    data = _made_up(columns)
    inputs = *_start(model, optimizer, data), np.arange(BATCH), data
    return compiled(_step(model, optimizer, name != PEER), *inputs)[0]


def training_step(folder: Path) -> None:
    rows = []
    for index, (model, columns) in enumerate(NETWORKS):
        data, optimizers = _made_up(columns), {name: make() for name, make in OPTIMIZERS.items()}
        steps = {name: _step(model, x, name != PEER) for name, x in optimizers.items()}
        runs = {name: _start(model, x, data) for name, x in optimizers.items()}
        leaves = jax.tree.leaves(runs[PEER][0])
        label = f"{type(model).__name__}, {len(leaves)}, {optax.tree.size(leaves):,}"
        times: dict[str, list[float]] = {name: [] for name in steps}
        # They take turns, for a whole epoch. The first steps compile, and do not count.
        batches = np.random.default_rng(0).integers(ROWS, size=(FIRST + 2 * ROWS // BATCH, BATCH))
        for some, name in itertools.product(np.array_split(batches, 8), steps):
            for batch in some:
                seconds, runs[name] = timed(
                    functools.partial(steps[name], *runs[name], batch, data)
                )
                times[name].append(seconds)
        figures = {
            name: (alone(_compile, index, name), np.median(x[FIRST:]), np.mean(x[FIRST:]))
            for name, x in times.items()
        }
        peer = figures.pop(PEER)
        for name, ours in figures.items():
            first, usual, mean = map(ratio, peer, ours)
            rows.append(
                [label, f"`{name}`", f"{ours[0]:.1f}", first, f"{1e3 * ours[1]:.1f}", usual, mean]
            )
            print(*rows[-1], sep=" | ", flush=True)
            label = ""
    header = ["Network, leaves, params", "Method", "Compiling, s", f"`{PEER}`", "A step, ms"]
    publish("training_step", [*header, f"`{PEER}`", "With refreshes"], rows)


def _accuracy(folder: Path, model: nn.Module, name: str, rate: float | None) -> float:
    """On MNIST's test images, after training for `SECONDS`."""
    with np.load(folder / "mnist.npz") as file:
        images = lambda part: file[f"x_{part}"].reshape(-1, 784) / np.float32(255)
        data, test = (
            jax.device_put((images(x), np.int32(file[f"y_{x}"]))) for x in ("train", "test")
        )
    count = len(data[1])
    method = {
        "adam": lambda: optax.adam(rate),
        "spider_sqn_med": lambda: sq.spider_sqn_med(rate, count // BATCH),
        "auto_spider_sqn": sq.auto_spider_sqn,
    }[name]()
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-4), method)
    step, run = _step(model, optimizer, name != "adam"), _start(model, optimizer, data)
    rng, end = np.random.default_rng(0), time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        run = jax.block_until_ready(step(*run, rng.integers(count, size=BATCH), data))
    logits = jax.jit(model.apply)(sq.eval_params(run[1], run[0]), test[0])
    return float(np.mean(logits.argmax(1) == test[1]))


def against_adam(folder: Path) -> None:
    rates: dict[str, list[Any]] = {
        "adam": [1e-3, 3e-3, 1e-2],
        "spider_sqn_med": [0.03, 0.1, 0.3],
        "auto_spider_sqn": [None],
    }
    rows = []
    for label, model in [("MLP, 784-64-10", MLP(2, 64)), ("Transformer, 2 blocks", Transformer(2))]:
        found = [[alone(_accuracy, folder, model, name, x) for x in rates[name]] for name in rates]
        print(label, found, flush=True)
        rows.append([label, *(f"{max(x):.1%}" for x in found)])
    publish(
        "against_adam", ["Test accuracy", "Adam", "`spider_sqn_med`", "`auto_spider_sqn`"], rows
    )
