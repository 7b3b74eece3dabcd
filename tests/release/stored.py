"""What a user may have stored with a release, and the programs that store it.

To pin a release, run this with that release installed: python tests/release/stored.py FOLDER
"""

import dataclasses
import inspect
import json
import pickle
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import spidersqn_jax as sq
from spidersqn_jax import cli

LOSS = sq.losses.nonconvex_logistic
START = np.zeros(3, np.float32)
# Formulas, since the fixtures must outlive any generator of random numbers.
X = np.sin(np.arange(2000)[:, None] * [1.0, 2.3, 3.7]).astype(np.float32)
Y = np.sign(X @ [1, -2, 0.5] + 2 * np.sin(np.arange(2000) * 5.1) + 0.01).astype(np.float32)
WEIGHTS = np.exp(np.arange(2000, dtype=np.float32) / 300)
OPTIMIZERS = {
    "auto_spider_sqn": sq.auto_spider_sqn(),
    "online_auto_spider_sqn": sq.online_auto_spider_sqn(),
    "spider_sqn_med": sq.spider_sqn_med(0.1, 8, delta=0.1),
}
SAVED_STEPS = 5


def weighted(w, batch):
    x, y, weights = batch
    return jnp.average(jax.nn.softplus(-y * (x @ w)), weights=weights)


def batches(start, stop):
    return ((X[50 * i : 50 * i + 50], Y[50 * i : 50 * i + 50]) for i in range(start, stop))


def own_loop(opt, params, state, start, stop):
    @jax.jit
    def step(params, state, batch):
        grads, extra = sq.prepare_step(LOSS, params, batch, (X, Y))
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    for batch in batches(start, stop):
        params, state = step(params, state, batch)
    return params, state


def fit_command(folder):
    """Run `spidersqn fit` on a small table, and return the path of the weights."""
    rows = (f"{a},{b},{c},{'yes' if y > 0 else 'no'}" for (a, b, c), y in zip(X, Y, strict=True))
    table, weights = folder / "table.csv", folder / "weights.npz"
    table.write_text("\n".join(["a,b,c,label", *rows]))
    assert cli.main(["fit", str(table), "--output", str(weights)]) == 0
    table.unlink()
    return weights


def interface():
    """Each public name, with its parameters, fields or members."""

    def describe(x):
        if x is sq.Status:
            return {status.name: status.value for status in x}
        if hasattr(x, "_fields"):
            return list(x._fields)
        if dataclasses.is_dataclass(x):
            return [field.name for field in dataclasses.fields(x)]
        default = lambda p: "required" if p.default is p.empty else repr(p.default)
        return [[p.name, p.kind.name, default(p)] for p in inspect.signature(x).parameters.values()]

    names = {name: getattr(sq, name) for name in sq.__all__}
    for module in filter(inspect.ismodule, list(names.values())):
        short = module.__name__.rpartition(".")[2]
        names |= {f"{short}.{name}": getattr(module, name) for name in module.__all__}
    return {name: describe(x) for name, x in names.items() if callable(x)}


def write(folder):
    folder.mkdir(parents=True)
    lines = (f" {json.dumps(name)}: {json.dumps(x)}" for name, x in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    results = {
        "minimize": sq.minimize(LOSS, START, (X, Y), max_passes=4),
        "minimize_stream": sq.minimize_stream(LOSS, START, batches(0, SAVED_STEPS)),
    }
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    with ocp.StandardCheckpointer() as orbax:
        for name, opt in OPTIMIZERS.items():
            params, state = own_loop(opt, START, opt.init(START), 0, SAVED_STEPS)
            orbax.save(folder / name, {"params": params, "state": state})
    fit_command(folder)
    sq.minimize(LOSS, START, (X, Y), checkpoint=folder / "converged")
    sq.minimize(weighted, START, (X, Y, WEIGHTS), chunk_size=500, checkpoint=folder / "weighted")
    adam = optax.adam(0.1)
    sq.minimize(LOSS, START, (X, Y), optimizer=adam, max_passes=7, checkpoint=folder / "adam")
    for name in ("converged", "weighted", "adam"):
        *earlier, _ = sorted((folder / name).glob("[0-9]*"), key=lambda path: int(path.name))
        for path in earlier:
            shutil.rmtree(path)
    for note in folder.rglob("commit_success.txt"):  # Orbax writes the folder's path there
        note.write_text("Checkpoint commit was successful.\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
