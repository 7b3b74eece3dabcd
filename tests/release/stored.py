"""What a user may have stored with a release, and the programs that store it.

To pin a release, run this with that release installed: python tests/release/stored.py FOLDER
The folder of 0.1.0 also has finished checkpoints, which `test_identity.py` resumes.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import pickle
import re
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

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
# Each holds a parameter at the minimum.
CONSTRAINTS = {"bounds": {"bounds": (-1.0, None)}, "l1": {"l1": 0.06}}
OPTIMIZERS |= {name: sq.auto_spider_sqn(**limits) for name, limits in CONSTRAINTS.items()}
OPTIMIZERS["measuring"] = sq.auto_spider_sqn(measure_curvature=True)
SAVED_STEPS = 5
# Columns that need the measured curvature, and runs on them that are stopped at this check.
RAW_X = (X * [1, 300, 0.01] + [0, 900, 0]).astype(np.float32)
CUT_SHORT = {"measured": {}, "constrained": {"bounds": (None, 0.5), "l1": 1e-3}}
SAVED_CHECKS = 2


def weighted(w, batch):
    x, y, weights = batch
    return jnp.average(jax.nn.softplus(-y * (x @ w)), weights=weights)


def logistic(w, batch):
    x, y = batch
    return jnp.mean(jax.nn.softplus(-y * (x @ w)))


def raw_fit(name, folder, **options):
    return sq.minimize(logistic, START, (RAW_X, Y), checkpoint=folder, **CUT_SHORT[name], **options)


def group_fit(**options):
    penalty = sq.penalties.group_l1(0.02, np.array([0, 0, 1]))
    return sq.minimize(logistic, START, (X, Y), penalty=penalty, **options)


def network_fit(**options):
    loss = lambda p, x: jnp.mean((jnp.tanh(x[:, :1] * p[0] + p[1]) @ p[2] - x[:, 0] ** 3) ** 2)
    start = [np.sin(k * np.arange(44, dtype=np.float32)) / k for k in (1, 2, 9)]
    return sq.minimize(loss, start, X[:300], **options)


def complex_and_frozen_fit(**options):
    def loss(params, batch):
        z = params["z"] * jax.lax.stop_gradient(params["frozen"])
        return logistic(jnp.r_[z.real, z.imag, params["w"]], batch)

    start = {"z": np.complex64(0), "w": np.float32(0), "frozen": np.float32(2)}
    return sq.minimize(loss, start, (X, Y), **options)


# Since 0.4.0. Each with the check at which it is stopped.
OTHER_FITS = {
    "group": (group_fit, 2),
    "network": (network_fit, 4),
    "complex_and_frozen": (complex_and_frozen_fit, 2),
}


def cut_short(fit, at_check):
    checks = []
    result = fit(callback=lambda at: checks.append(at) or len(checks) == at_check)
    assert result.status == sq.Status.STOPPED


def saved_steps(name):
    """Few enough to leave the minimum still to be found."""
    return 1 if name == "measuring" else SAVED_STEPS


def batches(start, stop):
    return ((X[50 * i : 50 * i + 50], Y[50 * i : 50 * i + 50]) for i in range(start, stop))


def own_loop(opt, params, state, start, stop, loss=LOSS):
    @jax.jit
    def step(params, state, batch):
        grads, extra = sq.prepare_step(loss, params, batch, (X, Y))
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    for batch in batches(start, stop):
        params, state = step(params, state, batch)
    return params, state


class Weights(NamedTuple):
    """Its leaves are not in the order of their names."""

    second: dict
    first: jax.Array


TREE = Weights({10: np.zeros((1, 1), np.float32), 2: np.float32(0)}, np.zeros(1, np.float32))
# States for several leaves, each with whether it is one of the paper's.
OF_TREES = {
    "spider_sqn_med": (sq.spider_sqn_med(0.1, 8, delta=0.1), True),
    "sdlbfgs": (sq.sdlbfgs(0.1), True),
    "sdlbfgs_vr": (optax.apply_if_finite(sq.sdlbfgs_vr(0.1, 8), 3), True),
    "online_spider_sqn_m": (sq.online_spider_sqn_m(0.1, 4, 2), True),
    "pieces": (optax.chain(sq.spider(8), sq.scale_by_sdlbfgs(), optax.sgd(0.1, 0.5)), True),
    "auto_spider_sqn": (sq.auto_spider_sqn(5), False),
    "online_auto_spider_sqn": (sq.online_auto_spider_sqn(5), False),
    "measuring": (sq.auto_spider_sqn(5, measure_curvature=True), False),
}
LATER_STEP = 15


def in_one(tree):
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])


def tree_loss(tree, batch):
    return LOSS(in_one(tree), batch)


def chained_fit(**options):
    """It has a transform in front, and begins with a state."""
    opt = optax.chain(optax.clip_by_global_norm(10.0), sq.spider_sqn_m(0.3, 8))
    return sq.minimize(tree_loss, TREE, (X, Y), optimizer=opt, state=opt.init(TREE), **options)


def write_trees(folder):
    """Since 0.4.0: the states, and for the paper's methods where the run went from there."""
    from flax import nnx

    saved, later = {}, {}
    for name, (opt, exact) in OF_TREES.items():
        params, state = own_loop(opt, TREE, opt.init(TREE), 0, saved_steps(name), tree_loss)
        saved[name] = {"params": params, "state": state}
        if exact:
            end = own_loop(opt, params, state, SAVED_STEPS, LATER_STEP, tree_loss)[0]
            later[name] = in_one(end).tolist()
    (folder / "trees.json").write_text(json.dumps(later, indent=1) + "\n")
    (folder / "trees.pickle").write_bytes(pickle.dumps(saved))
    lanes = jax.tree.map(lambda x: jnp.stack([x, x]), saved)  # as of two runs under vmap
    (folder / "lanes.pickle").write_bytes(pickle.dumps(lanes))
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(folder / "lanes", lanes)
    with ocp.CheckpointManager(folder / "trees") as manager:
        manager.save(1, args=ocp.args.StandardSave(saved | {"epoch": 3}))
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(folder / "nnx", nnx.state(nnx_run(SAVED_STEPS)[1]))
    cut_short(functools.partial(chained_fit, checkpoint=folder / "chained"), SAVED_CHECKS)


def nnx_run(steps):
    from flax import nnx

    zeros = nnx.initializers.zeros
    model = nnx.Linear(3, 1, kernel_init=zeros, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, sq.spider_sqn_m(0.1, 8), wrt=nnx.Param)
    graph = nnx.graphdef(model)
    loss = lambda p, b: jax.nn.softplus(-b[1] * nnx.merge(graph, p)(b[0])[:, 0]).mean()
    for batch in batches(0, steps):
        grads, extra = sq.prepare_step(loss, nnx.state(model), batch, (X, Y))
        optimizer.update(model, grads, **extra)
    return model, optimizer


def fit_command(folder):
    """Run `spidersqn fit` on a small table, and return the path of the weights."""
    rows = (f"{a},{b},{c},{'yes' if y > 0 else 'no'}" for (a, b, c), y in zip(X, Y, strict=True))
    table, weights = folder / "table.csv", folder / "weights.npz"
    table.write_text("\n".join(["a,b,c,label", *rows]))
    assert cli.main(["fit", str(table), "--output", str(weights)]) == 0
    table.unlink()
    return weights


def raw_table(rows):
    """A CSV file's text with numbers, gaps, words, dates, per cents and three classes."""
    lines = ["year,dose,town,seen,share,grade"]
    for i in rows:
        dose, town = "" if i % 11 == 0 else f"{X[i, 1]:.4f}", ["Ayr", "Bath", "Cork"][i % 3]
        grade = np.digitize(X[i, 0] + X[i, 1] + i % 3 / 2 + X[i, 2], [0, 1])
        seen, share = f"{i % 25 + 1}/{i % 7 + 1}/2024", f"{i % 9}0%" if i % 2 else f"0.{i % 9}"
        year, label = 2000 + 10 * X[i, 0], ["low", "mid", "top"][grade]
        lines.append(f"{year:.2f},{dose},{town},{seen},{share},{label}")
    return "\n".join(lines) + "\n"


def prepared_model(folder):
    table, new, model = (folder / name for name in ("table.csv", "new.csv", "prepared.npz"))
    table.write_text(raw_table(range(300)))
    new.write_text(raw_table(range(300, 312)) + "1999,0.5,Derry,1/2/2024,5%,low\n")
    assert cli.main(["fit", str(table), "--label=grade", "--prepare", f"--output={model}"]) == 0
    assert cli.main(["predict", str(model), str(new), f"--output={folder}/predictions.csv"]) == 0
    table.unlink()


def flags():
    """Those that each command's help shows."""

    def of(command):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text.getvalue())))

    return {command: of(command) for command in ("fit", "predict", "compare", "reproduce")}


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
    for file, entries in {"interface.json": interface(), "flags.json": flags()}.items():
        lines = (f" {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        (folder / file).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    results = {
        "minimize": sq.minimize(LOSS, START, (X, Y), max_passes=4),
        "minimize_stream": sq.minimize_stream(LOSS, START, batches(0, SAVED_STEPS)),
        "sweep": sq.sweep(logistic, START, (X, Y), [{"l1": 0.06}, {}], folds=2, score=logistic),
    }
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    with ocp.StandardCheckpointer() as orbax:
        for name, opt in OPTIMIZERS.items():
            params, state = own_loop(opt, START, opt.init(START), 0, saved_steps(name))
            orbax.save(folder / name, {"params": params, "state": state})
    fit_command(folder)
    prepared_model(folder)
    for name in CUT_SHORT:
        cut_short(functools.partial(raw_fit, name, folder / name), SAVED_CHECKS)
    for name, (fit, at_check) in OTHER_FITS.items():
        cut_short(functools.partial(fit, checkpoint=folder / name), at_check)
    sq.minimize_stream(LOSS, START, batches(0, 16), checkpoint=folder / "stream")
    write_trees(folder)
    tidy(folder)


def tidy(folder):
    for manifest in folder.glob("*/spidersqn.json"):
        *earlier, _ = sorted(manifest.parent.glob("[0-9]*"), key=lambda path: int(path.name))
        for path in earlier:
            shutil.rmtree(path)
    for note in folder.rglob("commit_success.txt"):  # Orbax writes the folder's path there
        note.write_text("Checkpoint commit was successful.\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
