"""Fit one model with several processes, each of which loads only its own rows.

On one machine:

    python examples/distributed.py --coordinator 127.0.0.1:7531 --processes 2 --id 0 &
    python examples/distributed.py --coordinator 127.0.0.1:7531 --processes 2 --id 1

Under Slurm, Open MPI or on a TPU pod, leave the flags out: JAX finds them.
"""

import argparse
import json

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import spidersqn_jax as sq

PARTS, ROWS_PER_PART, FEATURES = 8, 2500, 30


def load_part(index: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands for reading one file of a data set."""
    rng = np.random.default_rng(index)
    features = rng.normal(size=(ROWS_PER_PART, FEATURES))
    scores = features @ np.linspace(-1, 1, FEATURES) + rng.logistic(size=ROWS_PER_PART)
    return features.astype(np.float32), np.sign(scores).astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="HOST:PORT of process 0")
    parser.add_argument("--processes", type=int, choices=[1, 2, 4, 8])
    parser.add_argument("--id", type=int)
    args = parser.parse_args()
    jax.distributed.initialize(
        args.coordinator, args.processes, args.id, coordinator_bind_address=args.coordinator
    )

    parts = [load_part(i) for i in range(jax.process_index(), PARTS, jax.process_count())]
    by_rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    data = tuple(
        jax.make_array_from_process_local_data(by_rows, np.concatenate(column))
        for column in zip(*parts, strict=True)
    )
    result = sq.minimize(sq.losses.nonconvex_logistic, np.zeros(FEATURES, np.float32), data)
    summary = {"status": result.status.name, "passes": float(result.passes)}
    print(json.dumps(summary | {"value": float(result.value), "params": result.params.tolist()}))


if __name__ == "__main__":
    main()
