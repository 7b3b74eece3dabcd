"""One of two processes of test_processes.py: ADDRESS INDEX FOLDER. It prints JSON."""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq

X = np.sin(np.arange(2000, dtype=np.float32)) + np.arange(2000, dtype=np.float32) / 1000
WEIGHTS = np.linspace(0, 1, 2000, dtype=np.float32)
SGD = optax.sgd(0.02)
SIZES = [16] * 20 + [6]


def loss(w, batch):
    return jnp.average((batch[0] - w) ** 2, weights=batch[1])


def main(address, index, folder):
    jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
    rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
    place = lambda *xs: tuple(
        jax.make_array_from_process_local_data(rows, np.split(x, 2)[index]) for x in xs
    )

    def fit(x=X, **options):
        return sq.minimize(loss, 0.0, place(x, WEIGHTS), optimizer=SGD, max_passes=30, **options)

    def stream(x=X, **options):
        ends = np.cumsum(SIZES)
        batches = (
            place(x[end - n : end], 1 + 0 * X[:n]) for n, end in zip(SIZES, ends, strict=True)
        )
        return sq.minimize_stream(loss, 0.0, batches, optimizer=SGD, **options)

    stop = lambda at: index == 1 and (at.batches or at.passes) > 7  # the other must stop too
    out = {}
    for run in (fit, stream):
        saving = {"checkpoint": folder / run.__name__}
        results = run(), run(callback=stop, **saving), run(**saving)
        out[run.__name__] = [[r.status.name, float(r.params), float(r.value)] for r in results]
    try:
        fit(np.where(np.arange(2000) == 1999, 0, X), checkpoint=folder / "fit")
    except ValueError as error:
        out["refusal"] = str(error)
    try:
        stream(X + 1, checkpoint=folder / "stream")
    except ValueError as error:
        out["other rows"] = str(error)
    print(json.dumps(out))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
