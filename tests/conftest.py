import dataclasses
import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

from spidersqn_jax.data import devices
from spidersqn_jax.problem import programs

# The suite's time is compile time. The variable also reaches the processes that tests start.
# Rounding can change a verdict, so the tests of the status undo this with `optimized`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure(config):
    """Workers and other processes share what they compile, in a folder that begins empty."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        jax.config.update("jax_compilation_cache_dir", folder.name)


def pytest_runtest_setup():
    """Spare the collector all that JAX has cached for earlier tests."""
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout: optional, except in CI."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{folder} is absent")
    return folder


@pytest.fixture(scope="module")
def optimized():
    """Compile as for a user."""

    def optimize(flag):
        jax.config.update("jax_disable_most_optimizations", not flag)
        programs.of_kind.cache_clear()

    optimize(True)
    yield
    optimize(False)


@pytest.fixture(params=["cpu", "accelerator"])
def device(request, monkeypatch):
    """Fits take the sizes and the transfers of each kind of device, whichever they run on."""
    chosen = devices.CPU if request.param == "cpu" else devices.ACCELERATOR
    monkeypatch.setattr(devices, "of", lambda tree: chosen)
    return chosen


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def path(request, monkeypatch):
    """Plain calls run on NumPy, or else compiled, with an accelerator's sizes."""
    if request.param == "compiled":
        compiled = dataclasses.replace(devices.ACCELERATOR, host_parameters=0)
        monkeypatch.setattr(devices, "of", lambda tree: compiled)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compiles():
    """A list that grows by one whenever JAX lowers a program."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
