import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import in_two_processes

import spidersqn_jax as sq

HERE = Path(__file__).parent
EXAMPLE = HERE.parents[1] / "examples" / "distributed.py"


@pytest.mark.slow
def test_on_four_devices():
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", HERE / "sharded_cases.py"],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert run.returncode == 0, run.stdout


@pytest.mark.slow
def test_two_processes_reach_the_result_of_one():
    first, second = in_two_processes(
        lambda address, i: [EXAMPLE, "--coordinator", address, "--processes", "2", "--id", i]
    )
    example = runpy.run_path(str(EXAMPLE))
    parts = map(example["load_part"], range(example["PARTS"]))
    data = tuple(map(np.concatenate, zip(*parts, strict=True)))
    single = sq.minimize(sq.losses.nonconvex_logistic, np.zeros(30, np.float32), data)
    assert first == second
    assert first["status"] == "CONVERGED"
    assert first["value"] == pytest.approx(float(single.value), abs=2e-6)
    np.testing.assert_allclose(first["params"], single.params, atol=0.02)
