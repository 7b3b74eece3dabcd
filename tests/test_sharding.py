import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spidersqn_jax as sq

HERE = Path(__file__).parent
EXAMPLE = HERE.parent / "examples" / "distributed.py"


def test_on_four_devices():
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", HERE / "sharded_cases.py"],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stdout


def test_two_processes_reach_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, EXAMPLE, "--coordinator", address, "--processes", "2", "--id"]
    # A proxy must not come between the two processes.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen([*command, i], env=env | {"JAX_PLATFORMS": "cpu"}, stdout=subprocess.PIPE)
        for i in "01"
    ]
    try:
        first, second = (
            json.loads(w.communicate(timeout=300)[0].splitlines()[-1]) for w in workers
        )
    finally:
        for worker in workers:
            worker.kill()

    example = runpy.run_path(str(EXAMPLE))
    parts = map(example["load_part"], range(example["PARTS"]))
    data = tuple(map(np.concatenate, zip(*parts, strict=True)))
    single = sq.minimize(sq.losses.nonconvex_logistic, np.zeros(30, np.float32), data)
    assert first == second
    assert first["status"] == "CONVERGED"
    assert first["value"] == pytest.approx(float(single.value), abs=2e-6)
    np.testing.assert_allclose(first["params"], single.params, atol=0.02)
